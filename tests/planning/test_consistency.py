import pytest

from slicd.config.loading import load_config
from slicd.config.settings import Config
from slicd.errors import InputError
from slicd.planning.consistency import calibrate_halves
from slicd.simulate.faults import parse_fault
from slicd.simulate.grids import ieee118
from slicd.simulate.scenario import Scenario
from slicd.simulate.simulation import Simulation
from slicd.sources.recordings import read_recordings
from tests.needs import shared


def test_the_iso_new_england_recording_is_used_and_its_halves_agree():
    config = load_config(shared("data/field/isone.yaml"))
    recording = shared("data/field/isone_case3_two_lines.csv")
    halves = calibrate_halves(config, lambda: read_recordings([recording], network=config.network))
    # Reactances from a plain least-squares fit, given with the recording.
    for line, x_ohm in {"Ln4-6": 28.05, "Ln1-11": 39.92}.items():
        assert halves.whole.lines[line].frames >= 0.9 * 5400
        assert all(
            0.45 * 5400 <= h.lines[line].frames <= 2701 for h in (halves.first, halves.second)
        )
        assert halves.whole.lines[line].x_ohm.value == pytest.approx(x_ohm, rel=0.02)
        for parameter in ("r_ohm", "x_ohm", "b_us"):
            assert halves.deviations_apart(line, parameter) < 3
    assert not halves.whole.alarms


def test_a_line_that_changes_halfway_fails_the_test_alone():
    change = parse_fault("line L8-9 at=30m x_percent=5")
    simulation = Simulation(ieee118(), Scenario(rate=1, pickup_s=1800, faults=(change,)))
    halves = calibrate_halves(Config(simulation.network), lambda: simulation.rounds(0, 3600, 500))
    apart = {name for name in halves.whole.lines if halves.deviations_apart(name, "x_ohm") > 3}
    assert apart == {"L8-9"}


def test_one_frame_has_no_halves():
    simulation = Simulation(ieee118(), Scenario(rate=1))
    with pytest.raises(InputError, match="too few frames"):
        calibrate_halves(Config(simulation.network), lambda: simulation.rounds(0, 1))
