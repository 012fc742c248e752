"""Lines, channels, buses and islands, with their per-unit bases.

Voltages are line to neutral, currents flow from the bus into the line, `kv` is line to line,
and b is a line's total charging.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeVar

Kind = Literal["voltage", "current"]

_Node = TypeVar("_Node")

ROOT3 = math.sqrt(3)
THIRD = cmath.rect(1, 2 * math.pi / 3)  # of a turn: phase A leads B by this, and B leads C
SURGE_OHM = 300.0  # the surge impedance of a typical overhead line
# Nominal system voltages in use, line to line.
NOMINAL_KV = (
    0.208, 0.4, 0.48, 0.69, 4.16, 6.6, 10, 11, 12.47, 13.2, 13.8, 15, 20, 22, 24.9, 33, 34.5, 46,
    66, 69, 110, 115, 132, 138, 150, 161, 220, 230, 275, 330, 345, 380, 400, 500, 735, 765, 1000,
)  # fmt: skip


def base_volts(kv: float) -> float:
    return kv * 1e3 / ROOT3


def base_amps(kv: float, base_mva: float) -> float:
    return base_mva * 1e6 / 3 / base_volts(kv)


def base_ohms(kv: float, base_mva: float) -> float:
    return kv**2 / base_mva


@dataclass(frozen=True)
class AccuracyClass:
    name: str
    ratio_percent: float
    angle_minutes: float

    @property
    def angle_rad(self) -> float:
        return math.radians(self.angle_minutes / 60)


@dataclass(frozen=True)
class Phasor:
    """One column of the input, and the factor that mends its known wiring."""

    name: str
    gain: complex = 1


@dataclass(frozen=True)
class Channel:
    """One transformer. Three phasors are phases A, B and C, and it takes the first one's name."""

    name: str
    kind: Kind
    bus: str
    base: float  # volts or amps in one per unit
    accuracy: AccuracyClass
    phasors: tuple[Phasor, ...]
    rqm: bool = False
    drift_percent: float | None = None  # overrides the limit under `alarms`

    @property
    def station(self) -> str:
        """Whose clock stamps it. A table's column may name no station; the bus stands in."""
        station, slash, _ = self.name.partition("/")
        return station if slash else self.bus


@dataclass(frozen=True)
class End:
    bus: str
    voltage: str
    current: str


@dataclass(frozen=True)
class Line:
    """A pi section with its database values."""

    name: str
    kv: float
    base_ohm: float
    r_pu: float
    x_pu: float
    b_pu: float
    from_end: End
    to_end: End
    # How far the database's r, x and b may be off; None leaves that one to the default prior.
    tolerance_percent: tuple[float | None, float | None, float | None] = (None, None, None)

    @property
    def channels(self) -> tuple[str, str, str, str]:
        """From voltage, to voltage, from current, to current."""
        p, q = self.from_end, self.to_end
        return p.voltage, q.voltage, p.current, q.current

    @property
    def per_unit(self) -> tuple[float, float, float]:
        return self.r_pu, self.x_pu, self.b_pu

    @property
    def r_ohm(self) -> float:
        return self.r_pu * self.base_ohm

    @property
    def x_ohm(self) -> float:
        return self.x_pu * self.base_ohm

    @property
    def b_siemens(self) -> float:
        return self.b_pu / self.base_ohm

    @property
    def typical_b_pu(self) -> float:
        """The charging of a typical overhead line of this reactance."""
        return abs(self.x_pu) * (self.base_ohm / SURGE_OHM) ** 2


@dataclass(frozen=True, eq=False)
class Network:
    base_mva: float
    lines: tuple[Line, ...]
    channels: Mapping[str, Channel]
    # Buses where these currents and those of the bus's lines sum to zero.
    balanced_buses: Mapping[str, tuple[str, ...]]

    @cached_property
    def ends_at(self) -> Mapping[str, list[End]]:
        ends = defaultdict(list)
        for line in self.lines:
            for end in (line.from_end, line.to_end):
                ends[end.bus].append(end)
        return dict(ends)

    @cached_property
    def lines_on(self) -> Mapping[str, list[str]]:
        """By channel: several for a shared VT, and none for a bus's other currents."""
        names: dict[str, list[str]] = {name: [] for name in self.channels}
        for line in self.lines:
            for channel in line.channels:
                names[channel].append(line.name)
        return names

    @cached_property
    def feeders(self) -> frozenset[str]:
        """The currents that only a bus's balance sees."""
        return frozenset(name for others in self.balanced_buses.values() for name in others)

    @cached_property
    def has_voltage_rqm(self) -> bool:
        return any(each.rqm and each.kind == "voltage" for each in self.channels.values())

    @cached_property
    def sites(self) -> Mapping[str, tuple[str, ...]]:
        """By station: all that measure at its buses, as where each line has a relay with a PMU.

        They are likely to share a clock.
        """
        site_of = _components(
            (("bus", each.bus), ("station", each.station)) for each in self.channels.values()
        )
        members = defaultdict(list)
        for (what, name), site in site_of.items():
            if what == "station":
                members[site].append(name)
        return {name: site for site in map(tuple, members.values()) for name in site}

    @cached_property
    def islands(self) -> tuple["Network", ...]:
        """The connected sets of lines, in the order of their first line."""
        island_of = _components((line.from_end.bus, line.to_end.bus) for line in self.lines)
        lines = defaultdict(list)
        channels: dict[str, dict[str, Channel]] = defaultdict(dict)
        buses: dict[str, dict[str, tuple[str, ...]]] = defaultdict(dict)
        for line in self.lines:
            lines[island_of[line.from_end.bus]].append(line)
        for name, channel in self.channels.items():
            channels[island_of[channel.bus]][name] = channel
        for bus, currents in self.balanced_buses.items():
            buses[island_of[bus]][bus] = currents
        return tuple(
            Network(self.base_mva, tuple(members), channels[key], buses[key])
            for key, members in lines.items()
        )


def _components(links: Iterable[tuple[_Node, _Node]]) -> dict[_Node, _Node]:
    """For each node, one that stands for all those that links lead to from it."""
    root: dict[_Node, _Node] = {}

    def find(node: _Node) -> _Node:
        while root.setdefault(node, node) != node:
            root[node] = root[root[node]]
            node = root[node]
        return node

    for one, other in links:
        root[find(other)] = find(one)
    return {node: find(node) for node in root}
