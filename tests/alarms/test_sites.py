"""Substations in which each line has a PMU of its own, on one clock and perhaps on one VT."""

import re

import pytest

from slicd.simulate import grids
from slicd.simulate.streams import renamed
from tests.engine.playing import alarms_of, calibrated, played, simulated, worst_score

GRID = grids.ieee118()
# BUS65/V38 and BUS65/I38 become BUS65-38/V and BUS65-38/I.
RELAYS = renamed(GRID, {name: re.sub(r"/([VI])(\d+)", r"-\2/\1", name) for name in GRID.channels})


def stations_at(bus):
    return sorted({c.station for c in RELAYS.channels.values() if c.bus == bus})


def test_a_site_is_the_stations_that_buses_join():
    assert sorted(RELAYS.sites["BUS65-38"]) == ["BUS65-38", "BUS65-64", "BUS65-68"]
    assert RELAYS.sites["BUS10-9"] == ("BUS10-9",)
    assert GRID.sites["BUS65"] == ("BUS65",)


@pytest.mark.parametrize(
    ("stations", "microseconds"),
    [
        (stations_at("BUS65"), 20),
        (stations_at("BUS9"), 20),
        (stations_at("BUS68"), 150),
        (["BUS65-38"], 20),
    ],
)
def test_a_clock_that_steps_is_one_alarm_on_the_stations_that_it_serves(stations, microseconds):
    faults = (f"clock {name} at=967s microseconds={microseconds}" for name in stations)
    simulation = simulated(*faults, network=RELAYS, rate=2)
    snapshots = played(simulation, 1500)
    (alarm,) = alarms_of(snapshots)
    assert (alarm.kind, sorted(alarm.subjects)) == ("clock", stations)
    assert all(name in alarm.message.partition(" have turned")[0] for name in stations)
    assert worst_score(snapshots[-1], simulation.truth(1400, 1500)) < 4


@pytest.mark.parametrize("microseconds", [100, 5556])
@pytest.mark.parametrize("bus", ["BUS65", "BUS68"])
def test_a_clock_that_was_always_wrong_is_one_alarm(bus, microseconds):
    faults = (f"clock {name} microseconds={microseconds}" for name in stations_at(bus))
    simulation = simulated(*faults, network=RELAYS)
    result = calibrated(simulation)
    assert [(a.kind, sorted(a.subjects)) for a in result.alarms] == [("clock", stations_at(bus))]
    assert worst_score(result, simulation.truth(0, 3600)) < 4


@pytest.mark.parametrize("bus", ["BUS65", "BUS9"])
def test_a_bus_vt_that_feeds_every_relay_is_one_alarm(bus):
    inputs = [f"{name}/V" for name in stations_at(bus)]
    faults = (f"step {name} at=967s percent=0.5" for name in inputs)
    (alarm,) = alarms_of(played(simulated(*faults, network=RELAYS, rate=2), 1500))
    assert (alarm.kind, sorted(alarm.subjects)) == ("drift", inputs)
