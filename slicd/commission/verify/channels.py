"""Faults that show in one channel: its name, its kind, its phases and its level."""

import math
from itertools import product

import numpy as np

from slicd.commission.signals import usual, usual_ratio
from slicd.commission.verify.bench import Bench
from slicd.commission.verify.findings import Fault
from slicd.config.problems import MAX_SHOWN
from slicd.names import nearest
from slicd.network import NOMINAL_KV, ROOT3, THIRD, Channel, Kind

_LEVELS = {
    ROOT3: "root 3 times what {kv:g} kV gives line to neutral, as a line-to-line voltage would",
    1 / ROOT3: "root 3 times too low for {kv:g} kV, as if it had been divided by root 3 twice",
    1e3: "1,000 times too high for {kv:g} kV",
    1e-3: "1,000 times too low for {kv:g} kV, as if kV had been taken for volts",
}
_ONE_PHASE = {-1: "reversed", ROOT3: "root 3 too low", 1 / ROOT3: "root 3 too high"}


def check_names(bench: Bench) -> None:
    sample = bench.sample
    taken = set(bench.columns.values())
    spare = {
        n: k
        for c, (n, k) in enumerate(zip(sample.names, sample.kinds, strict=True))
        if c not in taken
    }
    wanted = [(p.name, c.kind) for c in bench.network.channels.values() for p in c.phasors]
    missing = [(name, kind) for name, kind in wanted if name not in bench.columns]
    for name, kind in missing[:MAX_SHOWN]:
        place = bench.uses(name)[0]
        if match := nearest(name, (n for n, k in spare.items() if k in (kind, None)), 0.7):
            bench.report(
                "missing", [name], place, f"{name} is not in the data; the nearest name is {match}."
            )
            bench.rename(name, match)
            del spare[match]
        else:
            match = nearest(name, sample.names, 0)
            advice = f"No free {kind} has a name like it; the nearest of all is {match}."
            bench.report("missing", [name], place, f"{name} is not in the data. {advice}")
    if rest := [name for name, _ in missing[MAX_SHOWN:]]:
        message = f"{len(rest):,} more channels are not in the data, from {rest[0]} on."
        bench.report("missing", rest, bench.uses(rest[0])[0], message)
    for name, column in bench.columns.items():
        if not np.isfinite(sample.phasors[column]).any():
            bench.notes.append(f"every sample of {name} is missing or flagged")


def true_kind(bench: Bench, name: str, kv: float) -> Kind | None:
    """Some PMUs give every phasor one type, so the size has the last word. None if it is silent."""
    channel = bench.network.channels[name]
    if bench.phases(channel) is None:
        return None
    column = bench.columns[channel.phasors[0].name]
    stated = bench.sample.kinds[column]
    level = usual(np.abs(bench.sample.phasors[column])) * ROOT3 / (1e3 * kv)
    if level > 0.3 and (stated != "current" or kv > 50):
        return "voltage"
    return "current" if level < 0.3 and stated == "current" else None


def check_kinds(bench: Bench) -> None:
    """Mends the cases that need no search. A single wrong kind is left to the test of the ends."""
    for line in bench.network.lines:
        for side, end in (("from", line.from_end), ("to", line.to_end)):
            kinds = [true_kind(bench, name, line.kv) for name in (end.voltage, end.current)]
            if kinds[1] == "voltage" and kinds[0] != "voltage" and bench.size(end.voltage):
                place = (*bench.line_places[line.name], side)
                message = (
                    f"{end.current} is a voltage and is mapped as a current, "
                    f"and {end.voltage} is a current and is mapped as a voltage."
                )
                bench.report("kind", [end.current, end.voltage], (*place, "current"), message)
                voltage, current = (
                    bench.tree.get((*place, role)) for role in ("voltage", "current")
                )
                bench.edit((*place, "voltage"), current)
                bench.edit((*place, "current"), voltage)
    levels = {
        end.bus: line.kv for line in bench.network.lines for end in (line.from_end, line.to_end)
    }
    for bus, names in bench.network.balanced_buses.items():
        if wrong := [name for name in names if true_kind(bench, name, levels[bus]) == "voltage"]:
            message = f"{', '.join(wrong)} is a voltage and is listed as a current of {bus}."
            bench.report("kind", wrong, bench.tree.bus_place(bus), message)
            listed = zip(names, bench.tree.other_currents(bus), strict=True)
            kept = [phases for name, phases in listed if name not in wrong]
            bench.edit((*bench.tree.bus_place(bus), "other_currents"), kept)


def check_phases(bench: Bench) -> None:
    for channel in bench.network.channels.values():
        phases = bench.phases(channel)
        if phases is None or len(phases) == 1:
            continue
        sizes = [usual(np.abs(phase)) for phase in phases]
        # At light load, induction from the next circuit unbalances sound currents.
        if max(sizes) > (
            0.3 * channel.base if channel.kind == "voltage" else 4 * bench.min_current_a
        ):
            largest = phases[int(np.argmax(sizes))]
            _check_set(bench, channel, [usual_ratio(phase, largest) for phase in phases])


def _unbalance(a: complex, b: complex, c: complex) -> float:
    turned = (a, b * THIRD, c / THIRD)
    mean = sum(turned) / 3
    return max(abs(phase - mean) for phase in turned) / max(abs(mean), 1e-9)


def _check_set(bench: Bench, channel: Channel, phases: list[complex]) -> None:
    if _unbalance(*phases) < 0.25:
        return
    names, place = [phasor.name for phasor in channel.phasors], bench.uses(channel.name)[0]
    options = []
    for swapped, (odd, factor) in product((False, True), [(0, 1), *product(range(3), _ONE_PHASE)]):
        a, b, c = (phase * (factor if k == odd else 1) for k, phase in enumerate(phases))
        options.append((_unbalance(*((a, c, b) if swapped else (a, b, c))), swapped, odd, factor))
    left, swapped, odd, factor = min(options)
    if left > 0.15:
        if channel.kind == "voltage" or _unbalance(*phases) > 0.6:
            sizes = ", ".join(
                f"{abs(p):.2f} at {np.angle(p, deg=True):z.0f} degrees" for p in phases
            )
            message = f"{', '.join(names)} are not the phases of one set: they stand as {sizes}."
            bench.report("phases", names, place, message)
            bench.given_up |= set(bench.network.lines_on[channel.name])
        return
    if factor != 1:
        message = f"{names[odd]} is {_ONE_PHASE[factor]}, against the other two phases."
        bench.report("polarity" if factor == -1 else "root3", [names[odd]], place, message)
        bench.multiply([channel.phasors[odd]], factor)
    if swapped:
        message = f"Two of the phases {', '.join(names)} are swapped: they turn the wrong way."
        bench.report("phases", names, place, message)
        bench.set_phases(channel, [names[0], names[2], names[1]])


def check_levels(bench: Bench) -> None:
    """Voltages against the lines' `kv`."""
    network = bench.network
    for island in network.islands:
        kv = island.lines[0].kv
        voltages = [c for c in island.channels.values() if c.kind == "voltage"]
        levels = {
            channel.name: size / channel.base
            for channel in voltages
            if true_kind(bench, channel.name, kv) != "current"
            and (size := bench.size(channel.name))
        }
        factors = {
            name: next((f for f in (1, *_LEVELS) if 0.9 < level / f < 1.12), None)
            for name, level in levels.items()
        }
        measured_kv = kv * usual(np.array(list(levels.values())))
        nominal = min(
            NOMINAL_KV, key=lambda level: abs(math.log(1.02 * level / (measured_kv or 1)))
        )
        all_alike = len(levels) > 1 and all(
            abs(kv * v / nominal - 1) < 0.12 for v in levels.values()
        )
        is_explained = kv in NOMINAL_KV and (None not in factors.values() or nominal == kv)
        if all_alike and 1 not in factors.values() and not is_explained:
            for line in island.lines:
                place = (*bench.line_places[line.name], "kv")
                message = (
                    f"{line.name} has kv: {kv:g}, but its voltages show {measured_kv:.4g} kV "
                    "line to line. Per-unit values must be on the base of the new kv."
                )
                bench.report("kv", [line.name], place, message)
                bench.edit(place, float(nominal))
            continue
        for name, factor in factors.items():
            if factor is not None and factor != 1:
                reading = f"{bench.size(name) / 1e3:.4g} kV"
                message = f"{name} reads {reading}, {_LEVELS[factor].format(kv=kv)}."
                kind: Fault = "root3" if 0.5 < factor < 2 else "ratio"
                bench.report(kind, [name], bench.uses(name)[0], message)
                bench.multiply(network.channels[name].phasors, 1 / factor)
