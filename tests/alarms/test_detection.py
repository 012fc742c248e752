"""Each fault gives one alarm that names it, and what is no fault gives none."""

from dataclasses import replace

import numpy as np
import pytest

from slicd.config.settings import Config, Schedule
from slicd.engine import Engine
from slicd.simulate import grids
from tests.engine.playing import (
    alarms_of,
    play,
    played,
    quick_config,
    second,
    simulated,
    worst_score,
)
from tests.windows.feeding import copied

WEATHER = {"rate": 2, "heating_percent": 5, "coloured_share": 0.2, "noise_spread": 3}
LISTED = grids.ieee118(balanced=True)


def named(snapshots, **options):
    return [(alarm.kind, alarm.subjects) for alarm in alarms_of(snapshots, **options)]


@pytest.mark.parametrize(
    ("fault", "kind", "words"),
    [
        ("step BUS65/V38 percent=0.3", "drift", "% high against the baseline"),
        ("step BUS30/V38 percent=-0.3", "drift", "% low"),  # the RQM, and not all the others
        ("step BUS10/V9 degrees=0.25", "drift", "degrees ahead"),
        ("step BUS38/I65 percent=1", "drift", "Check the CT"),
        ("wiring BUS38/I65", "drift", "reversed polarity"),
        ("wiring BUS38/V65 scale=1.732", "drift", "root 3"),
        ("clock BUS65 microseconds=20", "clock", "about 20 microseconds at 60 Hz"),
        ("clock BUS10 microseconds=2000", "clock", "GPS"),
        ("line L38-65 x_percent=5", "line_change", "its reactance by +5"),
        ("line L38-65 b_percent=-30", "line_change", "its charging by -"),
        ("line L38-65 b_percent=5", "line_change", "its charging by +"),
        ("line L38-65 r_percent=100", "line_change", "its resistance by +"),
        ("line L38-65 r_percent=10 x_percent=10 b_percent=10", "line_change", "its reactance"),
    ],
)
def test_a_step_gives_one_alarm_within_two_minutes(fault, kind, words):
    simulation = simulated(f"{fault} at=967s", **WEATHER)
    snapshots = played(simulation, 1500)
    (alarm,) = alarms_of(snapshots)
    assert (alarm.kind, alarm.subjects, alarm.state) == (kind, (fault.split()[1],), "active")
    assert 50 <= second(alarm.raised_us) - 967 <= 120
    assert words in alarm.message
    assert "at about 2026-01-01T00:16:" in alarm.message
    assert worst_score(snapshots[-1], simulation.truth(1400, 1500)) < 4


def test_the_published_factor_follows_a_step_and_its_neighbours_stay_put():
    fault = "step BUS38/I65 at=40m percent=2"
    moved, sound = (played(simulated(*faults, rate=2), 4 * 1800) for faults in ([fault], []))
    for minute in (42, 60, 118):  # the last with the step long out of the window
        for name, channel in moved[minute].channels.items():
            ratio = sound[minute].channels[name].magnitude.value / channel.magnitude.value
            assert ratio == pytest.approx(1.02 if name == "BUS38/I65" else 1, abs=4e-4)
    assert named(moved) == [("drift", ("BUS38/I65",))]


@pytest.mark.parametrize("channel", ["BUS65/V38", "BUS30/V38"])
def test_a_ramp_of_a_week_is_found_and_never_followed_by_the_baseline(channel):
    simulation = simulated(
        f"ramp {channel} at=2h percent=0.3", rate=1 / 20, load="daily", heating_percent=10
    )
    engine = Engine(Config(simulation.network, schedule=Schedule(every_s=3600)))
    (alarm,) = alarms_of(play(engine, simulation, 0, 6 * 86_400))
    assert (alarm.kind, alarm.subjects, alarm.state) == ("drift", (channel,), "active")
    assert 3 < second(alarm.raised_us) / 86_400 < 4.5  # it crosses the limit after 3.6 days
    assert "crept" in alarm.message


def test_two_faults_in_different_places_give_two_alarms():
    faults = "step BUS65/V38 at=16m percent=0.3", "step BUS9/I8 at=16m percent=1"
    found = named(played(simulated(*faults, **WEATHER), 1300))
    assert sorted(found) == [("drift", ("BUS65/V38",)), ("drift", ("BUS9/I8",))]


def test_suspects_that_look_alike_are_listed_until_the_load_parts_them():
    simulation = simulated("step BUS81/I68 at=1207s percent=1", **WEATHER | {"rate": 5})
    events = [alarm for snapshot in played(simulation, 2400) for alarm in snapshot.events]
    assert set(events[0].subjects) == {"BUS68/I81", "BUS81/I68"}
    assert events[-1].subjects == ("BUS81/I68",)
    assert len({alarm.id for alarm in events}) == 1


def test_a_feeder_ct_is_found_through_its_bus():
    simulation = simulated("step BUS38/I_OTHER at=16m percent=2", network=LISTED, **WEATHER)
    (alarm,) = alarms_of(played(simulation, 1300))
    assert alarm.subjects == ("BUS38/I_OTHER",)
    assert "not listed" in alarm.message


@pytest.mark.parametrize(
    "faults",
    [
        ["load at=15m percent=60", "load at=20m percent=-70"],
        ["outage L38-65 at=15m for=6m", "outage L9-10 at=17m for=1h"],
        ["short BUS38 at=15m", "spikes percent=1"],
        ["dropout at=15m for=5m", "flagged BUS38 at=21m for=3m", "frozen BUS65/I64 at=14m"],
        ["step BUS65/V38 at=15m percent=3 for=25s"],
        ["step BUS65/V38 at=15m percent=0.1", "step BUS38/I65 at=18m percent=0.3"],
    ],
    ids=["load", "outages", "faults", "lost data", "a burst", "within the limits"],
)
@pytest.mark.parametrize("network", [grids.ieee118(), LISTED], ids=["plain", "listed"])
def test_what_is_no_fault_of_an_instrument_raises_no_alarm_for_one(network, faults):
    assert not alarms_of(played(simulated(*faults, network=network, **WEATHER), 1700))


def test_a_split_bus_raises_no_alarm():
    # Everything on one side of bus 38 turns together, as if the two sections had parted.
    side = [name for name in grids.ieee118().channels if name.endswith("65") and "38/" in name]
    stations = ("BUS65", "BUS64", "BUS63", "BUS68", "BUS81")
    faults = [f"step {name} at=15m degrees=3" for name in side]
    faults += [f"clock {station} at=15m microseconds={3 / 0.0216}" for station in stations]
    assert not alarms_of(played(simulated(*faults, **WEATHER), 1800))


def test_an_alarm_clears_after_the_off_delay_once_the_fault_is_mended():
    simulation = simulated("step BUS65/V38 at=15m percent=0.4 for=5m", **WEATHER)
    (alarm,) = alarms_of(played(simulation, 2100))
    assert 300 <= second(alarm.cleared_us) - 1200 <= 480


def test_an_alarm_holds_inside_its_deadband():
    faults = "step BUS65/V38 at=15m percent=0.3", "step BUS65/V38 at=20m percent=-0.17"
    (alarm,) = alarms_of(played(simulated(*faults, rate=2), 2100))
    assert alarm.state == "active"


def test_the_on_delay_lets_a_short_excursion_pass():
    def raised(minutes):
        simulation = simulated(f"step BUS65/V38 at=15m percent=0.4 for={minutes}m", rate=2)
        return [second(a.raised_us) for a in alarms_of(played(simulation, 1800, on_delay_s=480))]

    assert raised(4) == []
    assert raised(12) == [900 + 480]


def test_a_channel_may_have_a_limit_of_its_own():
    network = grids.ieee118()
    limits = {"BUS65/V38": 1.0, "BUS8/V9": 0.05}
    own = {n: replace(network.channels[n], drift_percent=limit) for n, limit in limits.items()}
    faults = "step BUS65/V38 at=15m percent=0.5", "step BUS8/V9 at=15m percent=0.1"
    simulation = simulated(
        *faults, network=replace(network, channels=network.channels | own), rate=2
    )
    assert named(played(simulation, 1200), kinds=["drift"]) == [("drift", ("BUS8/V9",))]


def test_lost_data_holds_an_alarm_and_raises_one_of_its_own():
    faults = "step BUS65/V38 at=15m percent=0.3 for=6m", "dropout BUS65 at=20m for=1h"
    drift, data = alarms_of(played(simulated(*faults), 2400), kinds=("drift", "data"))
    assert (drift.kind, drift.state) == ("drift", "active")
    assert {name.split("/")[0] for name in data.subjects} == {"BUS65"}


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("frozen BUS38/I65", "frozen"),
        ("flagged BUS26", "flagged"),
        ("wiring BUS38/V65 scale=0.001", "near zero while the line carries current"),
    ],
)
def test_unusable_data_raises_one_data_alarm_that_clears_afterwards(fault, words):
    snapshots = played(simulated(f"{fault} at=3m for=4m"), 900)
    (alarm,) = alarms_of(snapshots, kinds=("data",))
    assert words in alarm.message
    assert all(name.startswith(fault.split()[1]) for name in alarm.subjects)
    assert alarm.state == "cleared"


def test_a_line_out_of_service_is_no_data_alarm():
    assert not alarms_of(played(simulated("outage L9-10 at=2m for=1h"), 600), kinds=("data",))


def test_alarms_work_under_the_papers_method_too():
    simulation = simulated("step BUS65/V38 at=15m percent=0.3", "wiring BUS8/I9")
    engine = Engine(replace(quick_config(simulation.network), method="slic"))
    found = named(play(engine, simulation, 0, 1200))
    assert found == [("out_of_class", ("BUS8/I9",)), ("drift", ("BUS65/V38",))]


def test_a_ct_that_reads_nothing_while_the_other_end_carries_load_is_a_data_alarm():
    snapshots = played(simulated("wiring BUS9/I10 scale=0.0001 at=3m"), 500)
    assert named(snapshots, kinds=["data"]) == [("data", ("BUS9/I10",))]


def test_currents_far_noisier_than_voltages_raise_no_alarm_as_the_load_leaves_the_baseline():
    simulation = simulated(rate=1 / 30, load="daily", noise_percent=0.01, noise_floor_a=1.7)
    engine = Engine(Config(simulation.network, schedule=Schedule(every_s=3600)))
    assert not alarms_of(play(engine, simulation, 0, 2 * 86_400))


def test_a_step_in_the_first_minutes_is_mended_and_is_part_of_the_baseline():
    simulation = simulated("step BUS65/V38 at=5m percent=-0.3", rate=2)
    snapshots = played(simulation, 1500)
    assert not alarms_of(snapshots, kinds=["drift"])
    assert worst_score(snapshots[-1], simulation.truth(1400, 1500)) < 4


def test_a_source_whose_every_station_is_flagged_is_one_alarm():
    faults = [f"flagged {station} at=3m for=1h" for station in grids.ieee118().ends_at]
    assert named(played(simulated(*faults), 500), kinds=["data"]) == [("data", ("simulation",))]


def test_rain_on_every_line_is_blamed_on_no_instrument():
    simulation = simulated()
    batch = copied(simulation.batch(0, 2400))
    siemens = 0.003 * 100 / 345**2 * np.clip((np.arange(2400) - 1200) / 300, 0, 1)
    for line in simulation.network.lines:
        columns = list(map(batch.layout.channels.index, line.channels))
        batch.phasors[:, columns[2:]] += siemens[:, None] * batch.phasors[:, columns[:2]]
    engine = Engine(quick_config(simulation.network))
    assert not alarms_of(map(engine.solve, engine.ingest([batch])))


def test_a_line_reactor_that_is_switched_in_is_a_change_in_the_line():
    simulation = simulated()
    batch = copied(simulation.batch(0, 2100))
    v, i = map(batch.layout.channels.index, ("BUS38/V65", "BUS38/I65"))
    batch.phasors[1200:, i] -= 0.5j * 100 / 345**2 * batch.phasors[1200:, v]
    engine = Engine(quick_config(simulation.network))
    (alarm,) = alarms_of(map(engine.solve, engine.ingest([batch])))
    assert (alarm.kind, alarm.subjects) == ("line_change", ("L38-65",))
    assert "at the from end alone, by -4" in alarm.message
