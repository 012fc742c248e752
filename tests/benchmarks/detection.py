"""How long a fault takes to raise its alarm, by its size: python -m tests.benchmarks.detection"""

import numpy as np

from slicd.config.settings import Config, Schedule
from slicd.engine import Engine
from slicd.simulate import grids
from tests.benchmarks.false_alarms import DAY_S, WEATHER
from tests.engine.playing import INSTRUMENT_KINDS, play, second, simulated

NETWORK = grids.ieee118()
VTS = [name for name, channel in NETWORK.channels.items() if channel.kind == "voltage"]
CTS = [name for name in NETWORK.channels if name not in VTS]
STATIONS, LINES = list(NETWORK.ends_at), [line.name for line in NETWORK.lines]
STEPS = [
    *((f"VT, {p} %", VTS, "step {} percent=" + str(p)) for p in (0.1, 0.2, 0.3, 1)),
    *((f"CT, {p} %", CTS, "step {} percent=" + str(p)) for p in (0.3, 0.7, 1, 3)),
    *((f"Clock, {us} µs", STATIONS, "clock {} microseconds=" + str(us)) for us in (2, 6, 20)),
    *((f"Reactance, {p} %", LINES, "line {} x_percent=" + str(p)) for p in (1, 3, 10)),
]
RAMPS = [("VT, 0.3 % a week", VTS, 0.3), ("CT, 1 % a week", CTS, 1)]
TRIALS, RAMP_TRIALS, PATIENCE_S = 10, 10, 1200


def first_alarm(snapshots):
    events = (alarm for snapshot in snapshots for alarm in snapshot.events)
    return next((alarm for alarm in events if alarm.kind in INSTRUMENT_KINDS), None)


def row(title, trials, unit_s, unit):
    found = [
        (alarm, delay_s / unit_s) for target, alarm, delay_s in trials if target in alarm.subjects
    ]
    delays = [delay for _, delay in found]
    alone = sum(len(alarm.subjects) == 1 for alarm, _ in found)
    spread = f"{np.median(delays):.3g} {unit} | {max(delays):.3g} {unit}" if found else " | "
    print(
        f"| {title} | {len(found)} | {alone} | {len(trials) - len(found)} | {spread} |", flush=True
    )


def steps(title, targets, fault, rng):
    trials = []
    for seed, target in enumerate(rng.permutation(targets)[:TRIALS].tolist()):
        at_s = 3900 + rng.uniform(0, 600)
        text = f"{fault.format(target)} at={at_s:.1f}s"
        simulation = simulated(text, rate=5, seed=seed, **WEATHER)
        engine = Engine(Config(NETWORK))
        # One solve in five is enough while the baseline is learnt.
        for cycle in engine.ingest([simulation.batch(0, 3800)])[2::5]:
            engine.solve(cycle)
        if alarm := first_alarm(play(engine, simulation, 3800, at_s + PATIENCE_S)):
            trials.append((target, alarm, second(alarm.raised_us) - at_s))
    row(title, trials, 1, "s")


def ramps(title, targets, percent, rng):
    trials = []
    for seed, target in enumerate(rng.permutation(targets)[:RAMP_TRIALS].tolist()):
        simulation = simulated(
            f"ramp {target} at=2h percent={percent}", rate=1, seed=seed, **WEATHER
        )
        engine = Engine(Config(NETWORK, schedule=Schedule(every_s=900)))
        if alarm := first_alarm(play(engine, simulation, 0, 7 * DAY_S)):
            trials.append((target, alarm, second(alarm.raised_us) - 7200))
    row(title, trials, DAY_S, "d")


def main():
    rng = np.random.default_rng(1)
    print("| Fault | Named, of 10 | Named alone | Misnamed | Median delay | Longest |")
    for case in STEPS:
        steps(*case, rng)
    for case in RAMPS:
        ramps(*case, rng)


if __name__ == "__main__":
    main()
