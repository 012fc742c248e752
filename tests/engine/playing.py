"""Plays simulations through the engine, and scores what comes out against their truth."""

import math

from slicd.config.settings import Alarms, Config, Schedule
from slicd.engine import Engine, calibrate
from slicd.simulate import grids
from slicd.simulate.faults import parse_fault
from slicd.simulate.scenario import START_US, Scenario
from slicd.simulate.simulation import Simulation

INSTRUMENT_KINDS = ("drift", "out_of_class", "clock", "line_change")


def simulated(*faults, network=None, rate=1, **scenario):
    faults = tuple(map(parse_fault, faults))
    return Simulation(network or grids.ieee118(), Scenario(rate=rate, faults=faults, **scenario))


def calibrated(simulation, seconds=3600, **settings):
    return calibrate(Config(simulation.network, **settings), simulation.rounds(0, seconds))


def quick_config(network, **alarms):
    """An hour's window, and a baseline after ten minutes."""
    alarms = Alarms(**{"baseline_after_s": 600} | alarms)
    return Config(network, schedule=Schedule(window_s=3600), alarms=alarms)


def play(engine, simulation, start_s, end_s):
    """Each snapshot as it falls due."""
    for batches in simulation.rounds(start_s, end_s):
        yield from map(engine.solve, engine.ingest(batches))


def played(simulation, end_s, **alarms):
    return list(play(Engine(quick_config(simulation.network, **alarms)), simulation, 0, end_s))


def second(time_us):
    return (time_us - START_US) / 1e6


def alarms_of(snapshots, kinds=INSTRUMENT_KINDS):
    """The last state of each alarm, in the order raised."""
    events = (alarm for snapshot in snapshots for alarm in snapshot.events)
    return list({alarm.id: alarm for alarm in events if alarm.kind in kinds}.values())


def scores(snapshot, truth):
    """Each estimate's error in its own deviations: for the lines, and for the factors."""
    lines, factors = {}, {}
    for name, line in snapshot.lines.items():
        for part, got, true in zip(
            "rxb", (line.r_pu, line.x_pu, line.b_pu), truth.lines[name], strict=True
        ):
            lines[name, part] = (got.value - true) / got.sd
    for name, channel in snapshot.channels.items():
        true = truth.factors[name]
        turn_deg = channel.angle_deg.value - math.degrees(math.atan2(true.imag, true.real))
        factors[name, "magnitude"] = (channel.magnitude.value - abs(true)) / channel.magnitude.sd
        factors[name, "angle"] = math.remainder(turn_deg, 360) / channel.angle_deg.sd
    return lines, factors


def worst_score(snapshot, truth):
    return max(abs(score) for part in scores(snapshot, truth) for score in part.values())
