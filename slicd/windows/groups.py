"""The small groups of channels that obey a linear law, and that law at the database's values.

    line     Vp, Vq, Ip, Iq    (1 + jzb/4)(Vp - Vq) - z/2 (Ip - Iq) = 0     the voltage drop
                               Ip + Iq - jb/2 (Vp + Vq) = 0                 the sum of currents
    pair     Va, Vb            Va - Vb = 0                                  two VTs on one bus
    balance  V, I1 ... In      I1 + ... + In = 0                            a listed bus

A group's first member is always a voltage, which serves as its angle reference. A bus's
voltages are taken in pairs so that one dead PMU does not starve the others.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slicd.arrays import Complex, Index, Mask, Real, offsets, spans
from slicd.network import Network

LINE, PAIR, BALANCE = range(3)


# Each VT is paired with this many after it: all pairs up to nine VTs, and linear cost beyond.
_PAIR_REACH = 4
_BLOCK_GROUPS = 1000  # bounds the temporaries of one operation


@dataclass(frozen=True, slots=True)
class Group:
    kind: int
    name: str  # of the line or bus
    channels: tuple[str, ...]
    weight: float = 1.0  # below 1 where pairs repeat each other's information


@dataclass(frozen=True)
class Block:
    """Groups of one kind and size, for arithmetic on stacks of small matrices."""

    kind: int
    groups: Index  # [group]
    members: Index  # [group, member]
    packed: Index  # [group, member, member]

    @property
    def rows(self) -> int:
        return 2 if self.kind == LINE else 1


def _pairs(bus: str, voltages: list[str]) -> list[Group]:
    count = len(voltages)
    chosen = [
        (voltages[i], voltages[j])
        for i in range(count)
        for j in range(i + 1, count)
        if min(j - i, count - j + i) <= _PAIR_REACH
    ]
    return [Group(PAIR, bus, pair, (count - 1) / len(chosen)) for pair in chosen]


class Groups:
    """A network's groups, lines first, then pairs, then balances, as flat arrays for kernels."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.channels = tuple(network.channels.values())
        self.column = {name: i for i, name in enumerate(network.channels)}
        self.voltages_at = {
            bus: list(dict.fromkeys(end.voltage for end in ends))
            for bus, ends in network.ends_at.items()
        }
        groups = [Group(LINE, line.name, line.channels) for line in network.lines]
        for bus, voltages in self.voltages_at.items():
            groups += _pairs(bus, voltages)
        for bus, others in network.balanced_buses.items():
            currents = [end.current for end in network.ends_at[bus]] + list(others)
            if len(currents) > 1:
                groups.append(Group(BALANCE, bus, (self.voltages_at[bus][0], *currents)))
        self.all = tuple(groups)
        self.row = {group: g for g, group in enumerate(groups)}
        self.kind = np.array([group.kind for group in groups], np.int64)
        self.weight = np.array([group.weight for group in groups])
        self.size = np.array([len(group.channels) for group in groups], np.int64)
        self.start = offsets(self.size)  # [group] -> its first member
        self.sum_start = offsets(self.size**2)  # [group] -> its packed scatter matrix
        self.channel_of = self.columns([name for group in groups for name in group.channels])
        self.group_of = np.repeat(np.arange(len(groups)), self.size)  # [member]
        self.is_voltage = np.array([channel.kind == "voltage" for channel in self.channels])
        self.line_count = len(network.lines)
        self.line_index = {line.name: i for i, line in enumerate(network.lines)}
        self.rows = np.where(self.kind == LINE, 2, 1)  # [group]: equations in its law
        self.database = np.array([line.per_unit for line in network.lines])

    def __len__(self) -> int:
        return len(self.all)

    def columns(self, names: list[str]) -> Index:
        return np.array([self.column[name] for name in names], np.int64)

    def of_kind(self, kind: int) -> range:
        return range(*np.searchsorted(self.kind, [kind, kind + 1]))

    @property
    def line_channels(self) -> Index:
        """[line, (Vp, Vq, Ip, Iq)] -> channel."""
        return self.channel_of[: 4 * self.line_count].reshape(-1, 4)

    @property
    def voltage_links(self) -> Index:
        """[line and then pair, 2] -> channel: the two VTs whose ratio it gives."""
        first = self.start[: self.of_kind(PAIR).stop]
        return np.column_stack([self.channel_of[first], self.channel_of[first + 1]])

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        blocks = []
        for kind, size in sorted(set(zip(self.kind.tolist(), self.size.tolist(), strict=True))):
            alike = np.flatnonzero((self.kind == kind) & (self.size == size))
            for chosen in np.split(alike, range(_BLOCK_GROUPS, len(alike), _BLOCK_GROUPS)):
                members = spans(self.start, chosen).reshape(-1, size)
                packed = spans(self.sum_start, chosen).reshape(-1, size, size)
                blocks.append(Block(kind, chosen, members, packed))
        return tuple(blocks)

    @cached_property
    def at_bus(self) -> dict[tuple[int, str], list[int]]:
        """The pairs, or the balance, of each bus."""
        found: dict[tuple[int, str], list[int]] = {}
        for g in range(self.line_count, len(self)):
            found.setdefault((self.all[g].kind, self.all[g].name), []).append(g)
        return found

    @cached_property
    def concerning(self) -> dict[str, list[int]]:
        """The groups in whose law each line, channel and station takes part."""
        found = {name: [i] for name, i in self.line_index.items()}
        for c, g in np.column_stack([self.channel_of, self.group_of])[self.in_law].tolist():
            for name in (self.channels[c].name, self.channels[c].station):
                found.setdefault(name, []).append(g)
        return found

    @cached_property
    def in_law(self) -> Mask:
        """[member]: false for a balance's voltage, which is only a reference."""
        mask = np.ones(len(self.channel_of), np.bool_)
        mask[self.start[self.of_kind(BALANCE)]] = False
        return mask

    @property
    def keys(self) -> tuple[str, ...]:
        """What identifies each group's sums across a change of configuration."""
        channel = dict(zip(self.column, self.channel_keys, strict=True))
        return tuple(
            f"{group.kind} " + " ".join(channel[name] for name in group.channels)
            for group in self.all
        )

    @property
    def channel_keys(self) -> tuple[str, ...]:
        return tuple(
            f"{channel.base:.9g}:"
            + ",".join(f"{p.name!r}*{complex(p.gain):.9g}" for p in channel.phasors)
            for channel in self.channels
        )

    def law(self, parameters: Real | None = None) -> Complex:
        """[member, row] coefficients at the lines' r, x and b. Only lines have a second row."""
        r, x, b = (self.database if parameters is None else parameters).T
        z, zero, one = r + 1j * x, np.zeros_like(r), np.ones_like(r)
        w = 1 + 0.25j * z * b
        rows = np.zeros((len(self.channel_of), 2), np.complex128)
        rows[:, 0] = self.in_law
        rows[self.start[self.of_kind(PAIR)] + 1, 0] = -1
        lines = rows[: 4 * self.line_count].reshape(-1, 4, 2)
        lines[..., 0] = np.stack([w, -w, -z / 2, z / 2], axis=1)
        lines[..., 1] = np.stack([zero - 0.5j * b, zero - 0.5j * b, one, one], axis=1)
        return rows

    @cached_property
    def database_law(self) -> Complex:
        return self.law()

    @cached_property
    def screening_doubt(self) -> Real:
        """Generous, so that a real change of load is never taken for bad data."""
        return self.doubt(factor_sd=0.05, database_sd=1.0)

    @cached_property
    def ordinary_doubt(self) -> Real:
        return self.doubt(factor_sd=0.008, database_sd=0.3)

    def doubt(self, factor_sd: float, database_sd: float) -> Real:
        """[member, row] variance of each coefficient, from relative errors of these sizes."""
        size = np.abs(self.database_law)
        share = np.full(size.shape, factor_sd)
        lines = share[: 4 * self.line_count].reshape(-1, 4, 2)
        lines[:, 2:, 0] = lines[:, :2, 1] = database_sd
        # A database that gives no charging may only mean that nobody entered it.
        charging = size[: 4 * self.line_count].reshape(-1, 4, 2)[:, :2, 1]
        typical = np.array([line.typical_b_pu / 2 for line in self.network.lines])
        charging += typical[:, None] * (charging == 0)
        return np.asarray((share * size) ** 2)
