"""Counts instrument alarms over many days in which no instrument fails.

python -m tests.benchmarks.false_alarms [DAYS [SEED [EVERY_S]]]
"""

import sys
import time
from collections import Counter

import numpy as np

from slicd.config.settings import Config, Schedule
from slicd.engine import Engine
from slicd.simulate import grids
from tests.engine.playing import INSTRUMENT_KINDS, play, scores, second, simulated

DAY_S = 86_400
WEATHER = {
    "load": "daily",
    "heating_percent": 10,
    "coloured_share": 0.3,
    "correlation_s": 30,
    "noise_spread": 3,
    "noise_floor_a": 0.15,
}


def disturbances(network, days, seed):
    """Each day: a line out, a station and the whole feed lost, a clock flagged, a short circuit
    and a step in the load, at random times. Spikes all along."""
    rng = np.random.default_rng(seed)
    lines, buses = [line.name for line in network.lines], list(network.ends_at)
    faults = ["spikes percent=0.05"]
    for day in range(days):
        for what, longest_s in (
            (f"outage {rng.choice(lines)}", 8 * 3600),
            (f"dropout {rng.choice(buses)}", 3600),
            ("dropout", 1800),
            (f"flagged {rng.choice(buses)}", 900),
            (f"short {rng.choice(buses)}", 1),
            (f"load percent={rng.uniform(-30, 30):.0f}", 4 * 3600),
        ):
            at_s, for_s = (day + rng.random()) * DAY_S, rng.uniform(0.1, 1) * longest_s
            faults.append(f"{what} at={at_s:.0f}s for={for_s:.1f}s")
    return faults


def main(days=30, seed=1, every_s=120):
    network = grids.ieee118(balanced=seed % 2 == 0)
    faults = disturbances(network, days, seed)
    simulation = simulated(*faults, network=network, rate=2, seed=seed, **WEATHER)
    engine = Engine(Config(network, schedule=Schedule(every_s=every_s)))
    alarms, covered, began = {}, [], time.process_time()
    cycles = failed = 0
    for snapshot in play(engine, simulation, 0, days * DAY_S):
        cycles, failed = cycles + 1, failed + snapshot.failed_fits
        for alarm in snapshot.events:
            if alarms.setdefault(alarm.id, alarm) is alarm and alarm.kind in INSTRUMENT_KINDS:
                print(f"day {second(alarm.raised_us) / DAY_S:.3f}: {alarm.message}", flush=True)
        if second(snapshot.time_us) % (6 * 3600) == 0:
            truth = simulation.truth(*map(second, snapshot.window_us))
            parts = scores(snapshot, truth)
            covered.append([np.mean(np.abs(list(part.values())) < 1.96) for part in parts])
    kinds = Counter(alarm.kind for alarm in alarms.values())
    false = sum(kinds[kind] for kind in INSTRUMENT_KINDS)
    lines, factors = np.mean(covered, axis=0)
    print(f"{days} days, {cycles} cycles, {time.process_time() - began:.0f} s of CPU")
    print(f"false instrument alarms: {false} (target 0); data alarms: {kinds['data']}")
    print(
        f"failed fits: {failed}; 95 % intervals held {lines:.0%} of lines, {factors:.0%} of factors"
    )
    return false


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
