"""The paper's method, against the paper's own equations and against the truth."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from slicd.config.settings import Config, Slic
from slicd.engine import calibrate
from slicd.estimate.propagate import propagate, traverse
from slicd.estimate.quantize import bin_w, quantize
from slicd.estimate.tls import solve_theta
from slicd.simulate import grids
from tests.engine.playing import calibrated, simulated
from tests.estimate.paper import line_by_paper, per_unit, theta_by_svd

SEEDED = settings(derandomize=True, max_examples=200, deadline=None, database=None)


def factor(channel):
    return cmath.rect(channel.magnitude.value, math.radians(channel.angle_deg.value))


def parameters(line):
    return line.r_pu.value, line.x_pu.value, line.b_pu.value


def test_theta_equals_an_svd_of_the_papers_matrices():
    simulation = simulated(database_error="common")
    batch = simulation.batch(0, 3600)
    for line in simulation.network.lines:
        frames = per_unit(simulation.network, batch, line)
        theta, _ = solve_theta((frames.T @ frames.conj())[None], np.array([3600.0]))
        np.testing.assert_allclose(theta[0], theta_by_svd(frames), rtol=0, atol=1e-8)


@pytest.mark.parametrize("slic", [Slic(), Slic(21, 0.03, 0.02, 0.025)])
def test_the_whole_path_gives_the_papers_figures(slic):
    simulation = simulated(database_error="common")
    result = calibrated(simulation, method="slic", slic=slic)
    line = simulation.network.lines[0]  # the RQM is at its near end
    frames = per_unit(simulation.network, simulation.batch(0, 3600), line)
    steps = slic.step_r, slic.step_x, slic.step_b
    expected, ratios = line_by_paper(frames, (line.r_pu, line.x_pu, line.b_pu), steps, slic.bins)
    assert parameters(result.lines[line.name]) == pytest.approx(expected, rel=1e-12)
    got = [factor(result.channels[name]) for name in line.channels]
    assert got == pytest.approx([1, *ratios], abs=1e-8)
    assert result.lines[line.name].x_pu.sd is None


def test_several_parts_are_solved_apart_and_averaged():
    simulation = simulated(rate=1 / 60, database_error="common", noise_percent=0.003)
    result = calibrated(simulation, method="slic", slic=Slic(parts=3))
    line = simulation.network.lines[0]
    frames = per_unit(simulation.network, simulation.batch(0, 3600), line)
    parts = [line_by_paper(m, (line.r_pu, line.x_pu, line.b_pu)) for m in np.split(frames, 3)]
    expected, ratios = np.mean(parts, axis=0)
    assert parameters(result.lines[line.name]) == pytest.approx(expected.real)
    assert factor(result.channels[line.channels[3]]) == pytest.approx(ratios[2], abs=1e-6)


@pytest.mark.parametrize("rqm", ["BUS30/V38", "BUS38/V30", "BUS10/V9", "BUS81/V68"])
def test_without_noise_it_recovers_the_truth_from_an_rqm_at_any_end(rqm):
    true = grids.ieee118(rqm=[rqm])
    simulation = simulated(network=true, database_error="none", noise_percent=0)
    off = [1 + 0.01 * (3 * i - 14) for i in range(10)]  # each on a bin
    lines = tuple(
        replace(line, r_pu=line.r_pu / k, x_pu=line.x_pu / k, b_pu=line.b_pu / k)
        for line, k in zip(true.lines, off, strict=True)
    )
    result = calibrate(
        Config(replace(true, lines=lines), method="slic"), simulation.rounds(0, 3600)
    )
    truth = simulation.truth(0, 3600)
    for name, line in result.lines.items():
        assert parameters(line) == pytest.approx(truth.lines[name], rel=1e-9)
    for name, channel in result.channels.items():
        assert factor(channel) == pytest.approx(truth.factors[name] / truth.factors[rqm], abs=2e-5)
        assert channel.status == "ok"


@SEEDED
@given(
    st.tuples(st.floats(1e-4, 0.1), st.floats(1e-3, 1), st.floats(1e-3, 3)),
    st.tuples(*[st.floats(1e-3, 0.01)] * 3),
    st.integers(-30, 30),
    st.integers(-30, 30),
)
def test_theorem_1_each_bin_has_a_w_of_its_own_and_is_found_from_it(database, steps, m1, m2):
    database, steps = np.array(database), np.array(steps)
    w1, w2 = bin_w(database, steps, m1), bin_w(database, steps, m2)
    assert (w1 == w2) == (m1 == m2)
    assume(w1.real > 0)  # the branch of the square root; a quarter-wave line is no pi section
    assert quantize(np.array([[w1**2, 1, 1, 1]]), database[None], steps, 61)[0] == [m1]


def test_a_traversal_crosses_loops_once_and_inverts_a_link_taken_backwards():
    links = [(0, 1), (2, 1), (2, 0), None, (4, 5)]
    true = np.array([1, 2, 3j, 4, 5, 6])
    ratio = np.array([true[b] / true[a] for a, b in (link or (0, 3) for link in links)])
    hops = traverse(links, [1])
    assert len(hops) == 2
    found = propagate(hops, [1], ratio, 6)
    np.testing.assert_allclose(found[:3], true[:3] / true[1])
    assert np.isnan(found[3:]).all()


def test_an_island_without_a_voltage_rqm_says_so_and_still_has_line_parameters():
    simulation = simulated(network=grids.ieee118(rqm=["BUS30/I38"]), database_error="common")
    result = calibrated(simulation, method="slic")
    assert {(c.status, "no voltage RQM" in c.reason) for c in result.channels.values()} == {
        ("no_data", True)
    }
    true_x = simulation.truth(0, 3600).lines["L38-65"][1]
    assert result.lines["L38-65"].x_pu.value == pytest.approx(true_x, rel=0.01)


def test_lines_beyond_a_dead_station_say_that_they_are_cut_off():
    result = calibrated(simulated("dropout BUS38 for=2h", database_error="common"), method="slic")
    assert "BUS38/V30 is flagged" in result.lines["L30-38"].reason
    assert "cuts it off" in result.channels["BUS65/V64"].reason
    assert result.channels["BUS65/V64"].status == "no_data"
    assert result.channels["BUS8/V30"].status == "ok"


def test_nothing_reads_ok_on_flat_load():
    result = calibrated(simulated(rate=10, load="flat"), method="slic")
    assert {each.status for each in (*result.lines.values(), *result.channels.values())} == {"weak"}


def test_no_ct_reads_ok_where_the_database_is_not_off_by_one_factor():
    result = calibrated(simulated(), method="slic")
    assert {c.status for c in result.channels.values() if c.kind == "current"} == {"weak"}


def test_a_line_without_charging_has_an_undetermined_bin():
    network = grids.ieee118()
    network = replace(network, lines=(replace(network.lines[0], b_pu=0), *network.lines[1:]))
    line = calibrated(simulated(network=network), method="slic").lines["L30-38"]
    assert (line.status, line.x_pu.value) == ("weak", network.lines[0].x_pu)
    assert "undetermined" in line.reason
