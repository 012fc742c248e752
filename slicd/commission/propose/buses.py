"""Groups line ends into buses, and names buses and lines.

Joining two ends wrongly would force their voltages to agree and spoil every estimate near them.
Leaving them apart only forgoes a constraint. So ends of different stations need strong evidence.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from slicd.commission.propose.neighbours import centred, nearest, profiles
from slicd.commission.propose.pairing import Pairing
from slicd.commission.signals import Signal, usual
from slicd.commission.terminals import Terminal, compare_voltages
from slicd.commission.twoport import rms, steady
from slicd.names import fold_name
from slicd.network import NOMINAL_KV, ROOT3

_SEPARATORS = " _.:/-"


@dataclass(eq=False)
class Bus:
    voltages: list[Signal]
    name: str = ""
    kv: float = 0.0
    # The other currents that balance it, where the data shows that they do.
    others: list[Signal] | None = None
    lines: list[tuple[Pairing, int]] = field(default_factory=list)  # and which end is here

    @property
    def stations(self) -> list[str]:
        return sorted({homes(line)[end] for line, end in self.lines})

    @property
    def measured_kv(self) -> float:
        return float(np.mean([voltage.size for voltage in self.voltages])) * ROOT3 / 1e3


def find_buses(lines: Sequence[Pairing], terminals: Sequence[Terminal]) -> dict[Signal, Bus]:
    """The bus of each voltage that a line uses."""
    voltages = list(dict.fromkeys(voltage for line in lines for voltage in line.voltages))
    bus_of = {voltage: Bus([voltage]) for voltage in voltages}
    far_ends = defaultdict(list)
    for line in lines:
        for near, far in (line.voltages, line.voltages[::-1]):
            far_ends[near].append(far)
    for one, other in _alike(voltages, lines):
        ours, theirs = bus_of[one], bus_of[other]
        joined = any(bus_of[far] is theirs for near in ours.voltages for far in far_ends[near])
        if ours is not theirs and not joined:
            ours.voltages += theirs.voltages
            bus_of.update(dict.fromkeys(theirs.voltages, ours))
    for line in lines:
        for end, voltage in enumerate(line.voltages):
            bus_of[voltage].lines.append((line, end))
    _set_levels(bus_of)
    _name(list(dict.fromkeys(bus_of.values())))
    _find_balances(bus_of, lines, terminals)
    return bus_of


def _alike(voltages: list[Signal], lines: Sequence[Pairing]) -> Iterator[tuple[Signal, Signal]]:
    # How far the voltages of neighbouring buses move apart, over their noise.
    telling = usual(
        np.array([p.ends.voltage.variation / max(p.ends.voltage.noise, 1e-30) for p in lines])
    )
    home = {v: _home(v, c) for p in lines for v, c in zip(p.voltages, p.currents, strict=True)}
    at_station = defaultdict(list)
    for voltage in voltages:
        at_station[home[voltage]].append(voltage)
    pairs = [pair for group in at_station.values() for pair in combinations(group[:24], 2)]
    pairs += [(voltages[p], voltages[q]) for p, q in _moving_together(voltages)]
    for one, other in dict.fromkeys(pairs):
        if (left := compare_voltages(one.values, other.values)) is None:
            continue
        if home[one] == home[other]:
            is_one_bus = left.excess < 4 or left.misfit < 1e-4 * left.size
        else:
            # Buses a short line apart differ by less than the noise, which many instants show.
            instants = np.isfinite(one.values * other.values).sum()
            is_noise = left.excess < min(1.25, 1 + 3 / math.sqrt(instants))
            is_one_bus = left.misfit < 2e-7 * left.size or (is_noise and telling > 4)
        if is_one_bus:
            yield one, other


def _moving_together(voltages: list[Signal]) -> Iterator[tuple[int, int]]:
    if not voltages:
        return iter(())
    reference = max(voltages, key=lambda voltage: int(np.isfinite(voltage.values).sum()))
    with np.errstate(all="ignore"):
        turned = np.array([v.values / np.float32(v.size) for v in voltages])
        turned *= np.exp(-1j * np.angle(reference.values))
        level = [centred(profiles(part))[0] for part in (turned.real, turned.imag)]
        turned /= (level[0] + 1j * level[1])[:, None]
    points = np.hstack([centred(profiles(part))[1] for part in (turned.real, turned.imag)])
    return nearest(points, points, 3)


def _pieces(name: str) -> list[str]:
    return re.findall(r"[^ _.:/-]+|[ _.:/-]", name)


def _common_start(names: Sequence[str]) -> str:
    shared = ""
    for pieces in zip(*map(_pieces, names), strict=False):
        if len(set(pieces)) > 1:
            break
        shared += pieces[0]
    return shared.rstrip(_SEPARATORS)


def _home(voltage: Signal, current: Signal) -> str:
    """The station; in a table that names none, what the names of an end begin with."""
    return voltage.station or _common_start([voltage.name, current.name]) or voltage.name


def _set_levels(bus_of: dict[Signal, Bus]) -> None:
    """All buses that lines connect have one nominal voltage."""
    for start in bus_of.values():
        if start.kv:
            continue
        island, start.kv = [start], math.nan
        for bus in island:
            for line, end in bus.lines:
                if not (far := bus_of[line.voltages[1 - end]]).kv:
                    far.kv = math.nan
                    island.append(far)
        # Grids run a little above their nominal voltage.
        level = usual(np.array([bus.measured_kv for bus in island])) / 1.01
        kv = min(NOMINAL_KV, key=lambda nominal: abs(math.log(nominal / level)))
        for bus in island:
            bus.kv = kv if abs(kv / level - 1) < 0.1 else float(f"{level:.3g}")


def _split_terminal_names(one: str, other: str) -> tuple[str, str, str]:
    """`Sub:4:Ln:4-6` and `Sub:6:Ln:4-6` are the line `Ln:4-6` at `Sub:4` and `Sub:6`."""
    ending = _common_start([one[::-1], other[::-1]])[::-1]
    if len(_pieces(ending)) < 3 or ending in (one, other):
        return one, other, ""
    near, far = (name.removesuffix(ending).rstrip(_SEPARATORS) for name in (one, other))
    return near, far, ending


def homes(line: Pairing) -> tuple[str, str, str]:
    """The stations of a line's ends, and its own name where those hold it."""
    return _split_terminal_names(*map(_home, line.voltages, line.currents))


def _name(buses: list[Bus]) -> None:
    for bus in buses:
        bus.name = _common_start(bus.stations) or bus.stations[0]
    levels = defaultdict(set)
    for bus in buses:
        levels[bus.name].add(bus.kv)
    names = [f"{b.name}-{b.kv:g}" if len(levels[b.name]) > 1 else b.name for b in buses]
    for bus, name in zip(buses, numbered(names), strict=True):
        bus.name = name


def numbered(names: Sequence[str]) -> list[str]:
    """Names that repeat get a number each."""
    uses = Counter(map(fold_name, names))
    taken, unique = set(uses), []
    for name in names:
        if uses[fold_name(name)] > 1:
            name = next(
                n
                for k in range(1, 2 * len(names) + 1)
                if fold_name(n := f"{name}-{k}") not in taken
            )
            taken.add(fold_name(name))
        unique.append(name)
    return unique


def _find_balances(
    bus_of: dict[Signal, Bus], lines: Sequence[Pairing], terminals: Sequence[Terminal]
) -> None:
    used = {current for line in lines for current in line.currents}
    spare = defaultdict(list)
    for terminal in terminals:
        if terminal.current not in used:
            spare[_home(terminal.voltages[0], terminal.current)].append(terminal)
    for bus in dict.fromkeys(bus_of.values()):
        stations = {_home(line.voltages[end], line.currents[end]) for line, end in bus.lines}
        others = [
            terminal.current
            for station in sorted(stations)
            for terminal in spare[station]
            if abs(terminal.voltages[0].size / bus.voltages[0].size - 1) < 0.1
        ]
        flows = [line.signs[end] * line.currents[end].values for line, end in bus.lines]
        currents = steady(np.array(flows + [c.values for c in others]), bus.voltages[0].values)
        if currents is not None and rms(currents.sum(axis=0)) < 0.01 * sum(map(rms, currents)):
            bus.others = others
