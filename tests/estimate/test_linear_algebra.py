"""The joint fit's kernels against dense NumPy and finite differences."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

from slicd.config.settings import Config
from slicd.engine import whole_window
from slicd.estimate.evidence import gather_evidence
from slicd.estimate.joint.cholesky import Factor, NotPositiveError, Pattern
from slicd.estimate.joint.island import Island
from slicd.estimate.joint.terms import Indices, linearise
from slicd.estimate.joint.unknowns import CREEP, TILT, Unknowns
from slicd.simulate import grids
from slicd.windows.groups import BALANCE, LINE, Groups
from tests.engine.playing import simulated


def factored(matrix, cluster):
    rows, columns = np.nonzero(np.tril(matrix))
    pattern = Pattern(rows, columns, cluster)
    places, values = pattern.locate(rows, columns), np.zeros(len(pattern.row))
    values[places] = matrix[rows, columns]
    return Factor(pattern, values), places, (rows, columns)


@pytest.mark.parametrize("seed", range(5))
def test_the_sparse_factor_solves_and_inverts_as_numpy_does(seed):
    rng = np.random.default_rng(seed)
    root = sparse.random_array((80, 80), density=0.03, rng=rng).toarray()
    matrix, right = root @ root.T + 0.1 * np.eye(80), rng.normal(size=80)
    factor, places, elements = factored(matrix, rng.permutation(80) // (1 + seed))
    np.testing.assert_allclose(factor.solve(right), np.linalg.solve(matrix, right))
    np.testing.assert_allclose(factor.inverse()[places], np.linalg.inv(matrix)[elements])
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(NotPositiveError):
        factored(np.array([[1.0, 2.0], [2.0, 1.0]]), np.arange(2))


@pytest.mark.parametrize("balanced", [False, True])
def test_ordering_by_clusters_leaves_the_factor_as_sparse_as_ordering_each_unknown(balanced):
    groups = Groups(grids.meshed(200, balanced=balanced))
    unknowns = Unknowns(groups, np.arange(len(groups.channels)), {})
    blocks = np.split(unknowns.used, unknowns.used_start[1:-1])
    pairs = [pair for block in blocks for pair in combinations(block, 2)]
    pairs += zip(unknowns.child, unknowns.parent[unknowns.child], strict=True)
    each = Pattern(*np.transpose(pairs), np.arange(len(unknowns)))
    assert len(unknowns.pattern.row) < 1.05 * len(each.row)


@pytest.fixture(scope="module")
def solved():
    simulation = simulated(network=grids.meshed(4, balanced=True), rate=0.1)
    groups = Groups(simulation.network)
    cycle = whole_window(Config(simulation.network), groups, simulation.rounds(0, 3600))
    unknowns, _, fit = Island(groups, simulation.network).fit(gather_evidence(groups, cycle.slices))
    return groups, unknowns, fit


def cost(groups, unknowns, points, x):
    """Total least squares, written out for each point with no heating."""
    total, parameters = 0.0, unknowns.parameters(x)[0]
    for g, group in enumerate(groups.all):
        members = slice(groups.start[g], groups.start[g + 1])
        at = unknowns.first[groups.channel_of[members]]
        factor = np.exp(x[at] + 1j * x[at + 1])
        if group.kind == LINE:
            r, reactance, b, conductance = parameters[g, :4]
            z, y = r + 1j * reactance, conductance + 1j * b
            w = 1 + z * y / 2
            law = np.array([[w, -1, -z, 0], [-1, w, 0, -z]]) * factor
        elif group.kind == BALANCE:
            shunt = x[unknowns.used[unknowns.used_start[g] :][:2]]
            law = np.array([[complex(*shunt), *factor[1:]]])
        else:
            law = np.array([[1, -1]]) * factor
        for k in np.flatnonzero(points.weight[g]):
            e = law @ np.hstack([points.means, points.within])[members, k]
            spread = law * points.variance[members, k] @ law.conj().T
            total += points.weight[g, k] * (e.conj() @ np.linalg.solve(spread, e)).real
    return total


def test_the_analytic_gradient_is_that_of_total_least_squares(solved):
    groups, unknowns, fit = solved
    points = fit.noise.points._replace(walk=np.full(groups.line_count, 1e-22))
    rng = np.random.default_rng(0)
    untilted = ~np.isin(unknowns.kind, (TILT, CREEP))
    x = (fit.x + 1e-3 * rng.normal(size=len(fit.x))) * untilted
    terms = linearise(Indices.of(groups, unknowns), points, x, *unknowns.parameters(x))
    for _ in range(4):
        step = 1e-7 * rng.normal(size=len(x)) * untilted
        ahead, behind = (cost(groups, unknowns, points, x + sign * step) for sign in (1, -1))
        assert terms.gradient @ step == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_changing_a_prior_and_back_restores_the_posterior(solved):
    _, unknowns, fit = solved
    before, i = fit.posterior, unknowns.first[2]
    freed = before.changed(i, 2)
    restored = freed.changed(i, 0)
    assert freed.variance[i] > 1.05 * before.variance[i]
    assert freed.evidence()[i, 0] == pytest.approx(-before.evidence()[i, 2], abs=1e-4)
    np.testing.assert_allclose(restored.x, before.x, atol=1e-9)
    np.testing.assert_allclose(restored.variance, before.variance, rtol=1e-6)
