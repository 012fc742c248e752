"""Maximum a posteriori over an island's unknowns, by Gauss-Newton on sparse normal equations.

The data fixes only ratios. All the factors of an island can share one complex error, and on each
line z can grow while b and both CT factors shrink. Those directions are straight lines in the
logs, and the priors settle them. The fit keeps nothing from one cycle to the next, so its
result depends on the window alone.
"""

from dataclasses import dataclass

import numpy as np

from slicd.arrays import Complex, Index, Mask, Real
from slicd.estimate.gross import Start
from slicd.estimate.joint.cholesky import Factor, NotPositiveError
from slicd.estimate.joint.hypotheses import (
    Doubt,
    Posterior,
    choose_states,
    remaining_doubt,
    starting_states,
)
from slicd.estimate.joint.noise import Noise
from slicd.estimate.joint.terms import Indices, Terms, linearise
from slicd.estimate.joint.unknowns import ANGLE, COMMON, MAGNITUDE, PARAMETER, Unknowns
from slicd.windows.groups import Groups

_MAX_STEP = 0.4  # in any log
_MAX_ITERATIONS = 25
_CONVERGED = 0.02  # squared length of a step in deviations, for each thousand unknowns
_GIVE_UP = 4.0
_STRAINED = 4
_RECONSIDERATIONS = 3
_NOMINAL_SD = 0.06  # of a bus voltage about its nominal value
# Two narrower models of an island's database, and the odds of each: the paper's, in which r, x
# and b are off by one factor, and one in which they share next to no error.
_ONE_FACTOR_SD, _ONE_FACTOR_ODDS = 0.002, 0.05
_RIGHT_LENGTH_SD, _RIGHT_LENGTHS_ODDS = 0.015, 0.5


class FitError(ArithmeticError):
    suspects: Mask | None = None  # [group]: without these it may well succeed


@dataclass(frozen=True)
class Fit:
    x: Real
    sd: Real
    doubt: Doubt
    posterior: Posterior
    noise: Noise
    terms: Terms
    start: Start


class _Solver:
    def __init__(
        self, groups: Groups, unknowns: Unknowns, noise: Noise, start: Start, expected: Complex
    ) -> None:
        self.groups, self.unknowns, self.noise = groups, unknowns, noise
        self.indices = Indices.of(groups, unknowns)
        self.x, self.expected = np.zeros(len(unknowns)), np.zeros(len(unknowns))
        for target, logs in ((self.x, np.log(start.factors)), (self.expected, expected)):
            target[unknowns.first], target[unknowns.first + 1] = logs.real, logs.imag
        unknowns.start_clocks(self.x)
        self.states = starting_states(unknowns, unknowns.from_parent(self.x))
        for i in unknowns.after_step.tolist():
            self.x[i] = self.x[unknowns.parent[i]]

        # A VT that reads far from nominal is at fault itself, even if all its neighbours agree.
        off = start.nominal != 1
        self._off_nominal = unknowns.first[off], np.log(start.nominal[off])
        self.terms = self._linearise()

    def prior_variance(self) -> Real:
        return np.take_along_axis(self.unknowns.variance, self.states[:, None], 1)[:, 0]

    def learn_noise(self, *, settled: bool, trim: bool = False) -> None:
        groups, unknowns = self.groups, self.unknowns
        law = groups.law(unknowns.parameters(self.x)[0][:, :3])
        factor = np.exp(self.x[unknowns.latest[groups.channel_of]])
        self.noise.learn(self.terms, np.abs(law * factor[:, None]) ** 2, settled=settled, trim=trim)
        self.move_to(self.x)

    def step(self, variance: Real) -> tuple[Factor, Real, float, float]:
        """The Newton step, its squared length in deviations, and the log evidence."""
        unknowns, pattern, child = self.unknowns, self.unknowns.pattern, self.unknowns.child
        precision, parent = 1 / variance, unknowns.parent[child]
        distance = unknowns.from_parent(self.x) - self.expected
        values = pattern.assemble(unknowns.block_place, self.terms.blocks)
        diagonal = precision + np.bincount(parent, precision[child], len(precision))
        values[unknowns.parent_place] -= precision[child]
        pull = precision * distance
        gradient = self.terms.gradient + pull - np.bincount(parent, pull[child], len(pull))
        off, nominal = self._off_nominal
        diagonal[off] += 1 / _NOMINAL_SD**2
        gradient[off] += (self.x[off] - nominal) / _NOMINAL_SD**2
        values[pattern.diagonal] += diagonal
        try:
            factor = Factor(pattern, values)
        except NotPositiveError as error:
            raise FitError(str(error)) from error
        step = factor.solve(-gradient)
        length = float(-gradient @ step)
        cost = pull @ distance - length + factor.log_determinant + np.log(variance).sum()
        return factor, step, length, -0.5 * float(cost)

    def converge(self, variance: Real, at_most: int = _MAX_ITERATIONS) -> tuple[Factor, Real]:
        """The last factor, and where its step leads."""
        scale, best, stalled = max(1.0, len(self.x) / 1000), np.inf, 0
        for left in reversed(range(at_most)):
            factor, step, length, _ = self.step(variance)
            target = self.x + step
            if length < _CONVERGED * scale:
                return factor, target
            # On flat load the valley is curved, and a full step may look worse before it is better.
            best, stalled = min(best, length), stalled + (length > best / 2)
            damping = 1.0 if stalled < 4 else 0.5
            if left:
                del factor  # before its successor takes as much memory again
            self.move_to(self.x + step * min(damping, _MAX_STEP / np.abs(step).max()))
        if at_most == _MAX_ITERATIONS and not length < _GIVE_UP * scale:
            raise FitError(f"no convergence in {at_most} iterations")
        return factor, target

    def move_to(self, x: Real) -> None:
        self.x = x
        del self.terms  # likewise
        self.terms = self._linearise()

    def reconsider(self, at_most: int = _MAX_ITERATIONS) -> Posterior:
        """Converges, and changes the priors' states until the fit no longer asks for it."""
        for _ in range(_RECONSIDERATIONS):
            posterior = self._posterior(at_most)
            states = choose_states(posterior).states
            if np.array_equal(states, self.states):
                return posterior
            self.states = states
            del posterior  # large, and about to be made again
        return self._posterior(at_most)

    def _posterior(self, at_most: int) -> Posterior:
        factor, x = self.converge(self.prior_variance(), at_most)
        return Posterior.of(self.unknowns, factor, self.states, x, self.expected)

    def _linearise(self) -> Terms:
        return linearise(self.indices, self.noise.points, self.x, *self.unknowns.parameters(self.x))


def _weigh_database_models(solver: _Solver, posterior: Posterior) -> tuple[Real, Real]:
    """The fit under the likeliest model of the database's errors, and its mean squared error."""
    unknowns, ordinary = solver.unknowns, solver.prior_variance()
    own = (unknowns.kind == PARAMETER) & (unknowns.parent >= 0)
    common = (unknowns.kind == COMMON) & (solver.states == 0)
    one_factor = np.where(own, _ONE_FACTOR_SD**2, ordinary)
    right_lengths = np.where(common, _RIGHT_LENGTH_SD**2, ordinary)
    evidence = solver.step(ordinary)[3]
    models = [(0.0, ordinary, posterior.x, posterior.variance)]
    for prior, odds in ((one_factor, _ONE_FACTOR_ODDS), (right_lengths, _RIGHT_LENGTHS_ODDS)):
        factor, step, _, its_evidence = solver.step(prior)
        if (log_odds := its_evidence - evidence + np.log(odds)) > -7:
            variance = factor.spend_on_variances()
            models.append((log_odds, prior, solver.x + step, variance))
        del factor
    most, prior, best, _ = max(models, key=lambda model: model[0])
    weights = np.exp([model[0] - most for model in models])
    error = np.average([v + (x - best) ** 2 for _, _, x, v in models], axis=0, weights=weights)
    if prior is not ordinary:
        solver.converge(prior)
    return solver.x, error


def _strained(unknowns: Unknowns, states: Index) -> Mask:
    """[group]: it takes so many rare things to explain its data that its law must be false."""
    rare = (states > 0) & ~np.isin(unknowns.kind, (MAGNITUDE, ANGLE))
    return np.asarray(np.add.reduceat(rare[unknowns.used], unknowns.used_start[:-1]) >= _STRAINED)


def fit_island(
    groups: Groups, unknowns: Unknowns, noise: Noise, start: Start, expected: Complex
) -> Fit:
    """`expected` holds the log factors that a known drift suggests."""
    solver = _Solver(groups, unknowns, noise, start, expected)
    try:
        solver.learn_noise(settled=False)
        solver.converge(solver.prior_variance(), at_most=3)
        solver.learn_noise(settled=False)
        solver.reconsider(at_most=8)
        solver.learn_noise(settled=True, trim=True)
        solver.converge(solver.prior_variance(), at_most=8)
        solver.learn_noise(settled=True)
        posterior = solver.reconsider()
        doubt = remaining_doubt(posterior)
        x, variance = _weigh_database_models(solver, posterior)
    except FitError as error:
        error.suspects = noise.poor | _strained(unknowns, solver.states)
        raise
    if not (np.isfinite(x).all() and (variance > 0).all() and np.isfinite(doubt.variance).all()):
        raise FitError("the solution is not finite")
    noise.poor |= _strained(unknowns, solver.states)
    sd = np.sqrt(variance + doubt.variance)
    return Fit(x, sd, doubt, posterior, noise, solver.terms, start)
