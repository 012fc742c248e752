"""What can move a group's residual: a transformer, a station's clock, a line, or the weather.

Each cause has up to two real sizes. A factor's are the real and imaginary part of its relative
change; a line's are relative changes of two of r, x, b and, relative to b, its conductance g and
a reactor or capacitor at either end.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from slicd.arrays import Complex, Index, Real
from slicd.config.settings import Alarms
from slicd.estimate.priors import parameter_scales
from slicd.estimate.suspects import Label, channel_sets, incidence
from slicd.windows.groups import BALANCE, Groups

R, X, B, G, FROM_SHUNT, TO_SHUNT = range(6)
_PARTS = 6
Family = Label | Literal["line", "corona"]

# In chi-square: how much better a rarer cause must fit than one transformer.
_PENALTY = {
    "transformer": 0, "station": 2, "site": 2, "voltage": 10, "current": 14, "line": 6,
    "corona": -4,
}  # fmt: skip
_LINE_CAUSES = ((X,), (B,), (R,), (R, X), (B, G), (G,), (FROM_SHUNT,), (TO_SHUNT,))


@dataclass(frozen=True, slots=True)
class Cause:
    family: Family
    names: tuple[str, ...]  # channels, or one line
    parts: tuple[int, ...] = ()  # which of a line's parameters

    @property
    def of_line(self) -> bool:
        return bool(self.parts)

    @property
    def has_clock(self) -> bool:
        return self.family in ("station", "site")

    def is_clock(self, change: complex) -> bool:
        return self.has_clock and abs(change.imag) > 2 * abs(change.real)


@dataclass(frozen=True)
class Movement:
    """A change that is put down to a cause."""

    cause: Cause
    change: complex  # a factor's log, or a line's two relative changes
    sd: float
    rivals: tuple[Cause, ...]  # that would explain it about as well

    @property
    def wrapped(self) -> complex:
        """The change without whole turns, which steps may add up to."""
        if self.cause.of_line:
            return self.change
        return complex(self.change.real, math.remainder(self.change.imag, math.tau))


class Causes:
    """Every cause in a network, and how each acts on the elementary changes.

    The elementary changes are two for each channel, then six for each line.
    """

    def __init__(self, groups: Groups, same_as: Index, settings: Alarms) -> None:
        self.groups, self.same_as, self._settings = groups, same_as, settings
        names = list(groups.column)
        self.line_at = 2 * len(names)
        self.width = self.line_at + _PARTS * groups.line_count
        self.all: list[Cause] = []
        acts: list[list[int]] = []
        for members, label in channel_sets(groups, same_as).items():
            self.all.append(Cause(label, tuple(names[c] for c in members)))
            acts += [[2 * c + part for c in members] for part in range(2)]
        for i, line in enumerate(groups.network.lines):
            name, first = (line.name,), self.line_at + _PARTS * i
            for parts in _LINE_CAUSES:
                self.all.append(Cause("corona" if parts == (G,) else "line", name, parts))
                acts += [[first + part for part in parts[k : k + 1]] for k in range(2)]
        self.index = {cause: h for h, cause in enumerate(self.all)}
        self.action = incidence(acts, self.width)  # [2 x cause, elementary]
        self.penalty = np.array(
            [_PENALTY[cause.family] + 4.0 * (len(cause.parts) or 2) for cause in self.all]
        )
        self.is_corona = np.array([cause.family == "corona" for cause in self.all])
        self.of_line = np.array([cause.of_line for cause in self.all])
        self.line_signatures = _line_signatures(groups)

        rows = np.concatenate(
            [2 * groups.channel_of, self.line_at + np.arange(_PARTS * groups.line_count)]
        )
        columns = np.concatenate([groups.group_of, np.repeat(np.arange(groups.line_count), _PARTS)])
        acting = np.concatenate([groups.in_law, np.ones(_PARTS * groups.line_count)])
        within = sparse.csr_array(
            (acting.astype(np.float64), (rows, columns)), (self.width, len(groups))
        )
        self.touches = self.action[::2] @ within  # [cause, group]
        # A change to all of a group's channels alike leaves its law as true as it was.
        moved, law_size = self.touches.data, np.bincount(groups.group_of, groups.in_law)
        moved[:] = (moved > 0) & (moved < law_size[self.touches.indices])
        self.touches.eliminate_zeros()
        # What only a balance sees could as well be a current that nobody listed.
        self.balance_only = self.touches @ (groups.kind != BALANCE).astype(float) == 0
        self.channel_limit = np.array([self._channel_limit(name) for name in names])

    def groups_of(self, h: int) -> Index:
        indices = self.touches.indices[self.touches.indptr[h] : self.touches.indptr[h + 1]]
        return np.asarray(indices, np.int64)

    def excess(self, cause: Cause, change: complex) -> float:
        """The size of a change, in logs, over its alarm limit."""
        settings = self._settings
        if cause.of_line:
            other = settings.line_change_percent
            limits = settings.resistance_change_percent, other, other, math.inf, other, other
            sizes = zip(cause.parts, (change.real, change.imag), strict=False)
            return max(100 * abs(size) / limits[part] for part, size in sizes)
        if cause.is_clock(change):
            return abs(change.imag) / math.radians(settings.clock_deg)
        return abs(change) / min(map(self._channel_limit, cause.names))

    def law_change(self, cause: Cause, change: complex, law: Complex) -> Complex:
        """[member, row]: what a change, in logs, adds to these coefficients."""
        groups, added = self.groups, np.zeros_like(law)
        if cause.of_line:
            i = groups.line_index[cause.names[0]]
            for part, size in zip(cause.parts, (change.real, change.imag), strict=False):
                added[4 * i : 4 * i + 4] += size * self.line_signatures[i, :, part].T
        else:
            moved = np.isin(groups.channel_of, groups.columns(list(cause.names))) & groups.in_law
            added[moved] = law[moved] * np.expm1(change)
        return added

    def _channel_limit(self, name: str) -> float:
        channel, settings = self.groups.network.channels[name], self._settings
        is_voltage = channel.kind == "voltage"
        usual = settings.voltage_drift_percent if is_voltage else settings.current_drift_percent
        return (channel.drift_percent or usual) / 100


def _line_signatures(groups: Groups) -> Complex:
    """[line, row, part, member]: the law's derivatives by relative changes."""
    scales: Real = np.array([parameter_scales(line) for line in groups.network.lines])
    scales = np.copysign(scales, groups.database)
    count = 4 * groups.line_count
    changed = [groups.law(groups.database + scales * np.eye(3)[part]) for part in (R, X, B)]
    r, x, b = ((law - groups.database_law)[:count].reshape(-1, 4, 2) for law in changed)
    # A shunt at one end draws a current, through that end's CT, in step with its voltage.
    law, ends = groups.database_law[:count].reshape(-1, 4, 2), np.zeros((2, *r.shape), complex)
    for end in range(2):
        ends[end, :, end] = -1j * scales[:, B, None] * law[:, 2 + end]
    return np.stack([r, x, b, -1j * b, *ends], axis=1).transpose(0, 3, 1, 2)
