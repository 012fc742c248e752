"""The unknowns of one island's fit, their priors, and which groups use which.

Every unknown is a real number with a prior on its distance from its parent, or from zero:

    a factor's log magnitude      by its class; a line's two CTs from a ratio error that they share
    a factor's angle              from its station's clock error, by its class
    a station's clock error       from zero; or from its site's, where several stations share a bus
    a factor after a step         from the same factor before it, loosely
    log r, x and b                from the line's common log factor, or from zero by a tolerance
    a line's shunt conductance    from zero, by a small share of b: corona and leakage
    a line's tilt                 tiny, unless its shunt is far out and so may lie at one end
    a line's creep                zero, unless a drift or corona sets in within the window
    unmetered shunt at a bus      from zero, tightly

A prior is a mixture of Gaussians. Its state 0 is the ordinary one, and the others are rare and
wide: a failed transformer, a bad clock, a wrong entry in the database, a forgotten reactor.
"""

from array import array
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from slicd.arrays import Index, Real, offsets
from slicd.estimate.joint.cholesky import Pattern
from slicd.estimate.priors import COMMON_SD, OWN_SD, factor_sd, parameter_scales, parameter_sd
from slicd.windows.groups import BALANCE, LINE, Groups

MAGNITUDE, ANGLE, CLOCK, BOTH_CTS, PARAMETER, COMMON, CORONA, TILT, CREEP, SHUNT, STEP = range(11)

_WIDEST_SD = 1.5
_CLOCK_SD = (2e-4, 0.015, 0.15, _WIDEST_SD)  # radians; the first is 1 microsecond at its limit
_SITE_CLOCK_SD = (1e-5, *_CLOCK_SD[1:])
_BOTH_CTS_SD = (1e-5, 0.1, 0.4, _WIDEST_SD)  # the same wrong ratio, set at both ends
_SHUNT_SD = (1e-5, 0.01, 0.1, _WIDEST_SD)  # per unit
_CORONA_SD = (0.001, 0.007, 0.03, 0.1)  # over b; fair weather, and worse
# The first is what no real line's pi section holds to, and keeps a loop from straining over it.
_TILT_SD = (5e-5, 0.002, 0.008, 0.03)
_CREEP_SD = (1e-6, 0.0007, 0.003, 0.02), (1e-6, 0.002, 0.01, 0.05)  # per unit, for each row
_STEP_SD = 0.01  # the data is already mended by the step's estimate
# The odds of each state against state 0.
_ODDS = {
    MAGNITUDE: (1, 0.003, 0.002, 0.001),
    ANGLE: (1, 0.002, 0.001, 0.001),
    CLOCK: (1, 0.003, 0.002, 0.001),
    BOTH_CTS: (1, 0.0003, 0.001, 0.0005),
    PARAMETER: (1, 0.02, 0.005, 0.002),
    COMMON: (1, 0.02, 0.005, 0.002),
    CORONA: (1, 0.05, 0.01, 0.002),
    TILT: (1, 1e-9, 1e-9, 1e-9),
    CREEP: (1, 0.01, 0.005, 0.001),
    SHUNT: (1, 0.001, 0.003, 0.003),
    STEP: (1, 1e-9, 1e-9, 1e-9),
}


def _widening(sd: float, *times: float) -> tuple[float, ...]:
    return (sd, *(min(sd * k, _WIDEST_SD) for k in times), _WIDEST_SD)


class Unknowns:
    """`cuts` gives, for a channel that has stepped, the points at which each step takes effect."""

    def __init__(self, groups: Groups, same_as: Index, cuts: Mapping[int, Sequence[int]]) -> None:
        self._links, self._sds = array("q"), array("d")  # compact: there may be 100,000
        self.stations: list[tuple[str, ...]] = []  # of each clock
        epochs = self._add_channels(groups, same_as, cuts)
        self.first = np.array([epochs[c][0] for c in same_as], np.int64)  # [channel]; angle next
        self.latest = np.array([epochs[c][-1] for c in same_as], np.int64)
        self.line = self._add_lines(groups)  # [line, (r, x, b, g, two of tilt, four of creep)]
        scales = np.array([parameter_scales(line) for line in groups.network.lines])
        self._scale = np.column_stack([scales[:, [0, 1, 2, 2]], np.ones((len(scales), 6))])
        self._database = np.column_stack([groups.database, np.zeros((len(scales), 7))])
        self._add_groups(groups, same_as, cuts, epochs)

        self.kind, self.owner, self.parent = np.reshape(self._links, (-1, 3)).T.copy()
        # [unknown, state], by columns so that a maximum over the states is quick.
        self.variance = np.asfortranarray(np.reshape(self._sds, (len(self.kind), -1)) ** 2)
        del self._links, self._sds
        self.log_odds = np.asfortranarray(np.log([_ODDS[k] for k in sorted(_ODDS)])[self.kind])
        self.child = np.flatnonzero(self.parent >= 0)
        self.after_step = np.flatnonzero(self.kind == STEP)
        self._lay_out()

    def __len__(self) -> int:
        return len(self.kind)

    def parameters(self, x: Real) -> tuple[Real, Real]:
        """The lines' r, x, b, g, tilt and creep, and their derivatives by their unknowns."""
        logs, linear = x[self.line], self._database == 0  # zero has no log
        values = np.where(linear, self._scale * logs, self._database * np.exp(logs))
        return values, np.where(linear, self._scale, values)

    def from_parent(self, x: Real) -> Real:
        distance = x.copy()
        distance[self.child] -= x[self.parent[self.child]]
        return distance

    def start_clocks(self, x: Real) -> None:
        """Where all of a station's channels start turned alike, its clock takes the turn; and
        likewise a site's clock, from those of its stations."""
        for kind in (ANGLE, CLOCK):
            children = self.child[self.kind[self.child] == kind]
            for clock in np.unique(self.parent[children[x[children] != 0]]):
                turns = x[children[self.parent[children] == clock]]
                if len(turns) > 1 and np.ptp(turns) < 0.3 * np.abs(turns).min():
                    x[clock] = np.median(turns)

    def _add(self, kind: int, owner: int, sd: tuple[float, ...], parent: int = -1) -> int:
        self._links.extend((kind, owner, parent))
        self._sds.extend(sd)
        return len(self._links) // 3 - 1

    def _add_clock(self, stations: tuple[str, ...], sd: tuple[float, ...], parent: int = -1) -> int:
        self.stations.append(stations)
        return self._add(CLOCK, len(self.stations) - 1, sd, parent)

    def _add_channels(
        self, groups: Groups, same_as: Index, cuts: Mapping[int, Sequence[int]]
    ) -> dict[int, list[int]]:
        sds = np.array([factor_sd(channel) for channel in groups.channels])
        np.minimum.at(sds, same_as, sds.copy())  # one VT under two names has its better class
        clocks: dict[tuple[str, ...], int] = {}
        shared: dict[int, int] = {}
        for i, currents in enumerate(groups.line_channels[:, 2:].tolist()):
            shared |= dict.fromkeys(currents, self._add(BOTH_CTS, i, _BOTH_CTS_SD))
        epochs = {}
        for c in np.unique(same_as).tolist():
            station = groups.channels[c].station
            if (station,) not in clocks:
                if len(site := groups.network.sites[station]) > 1 and site not in clocks:
                    clocks[site] = self._add_clock(site, _SITE_CLOCK_SD)
                clocks[station,] = self._add_clock((station,), _CLOCK_SD, clocks.get(site, -1))
            epochs[c] = [self._add(MAGNITUDE, c, _widening(sds[c, 0], 7, 50), shared.get(c, -1))]
            self._add(ANGLE, c, _widening(sds[c, 1], 7, 50), clocks[station,])
            for _ in cuts.get(c, ()):
                before = epochs[c][-1]
                epochs[c].append(self._add(STEP, c, _widening(_STEP_SD, 1, 1), before))
                self._add(STEP, c, _widening(_STEP_SD, 1, 1), before + 1)
        return epochs

    def _add_lines(self, groups: Groups) -> Index:
        found = []
        for i, line in enumerate(groups.network.lines):
            common = self._add(COMMON, i, _widening(COMMON_SD, 2, 4))
            for sd, own in zip(parameter_sd(line), OWN_SD, strict=True):
                parent = common if sd is None else -1
                found.append(self._add(PARAMETER, i, _widening(sd or own, 4, 12), parent))
            found.append(self._add(CORONA, i, _CORONA_SD))
            found += [self._add(TILT, i, _TILT_SD), self._add(TILT, i, _TILT_SD)]
            found += [self._add(CREEP, i, sd) for sd in _CREEP_SD for _ in range(2)]
        return np.array(found, np.int64).reshape(-1, 10)

    def _add_groups(
        self,
        groups: Groups,
        same_as: Index,
        cuts: Mapping[int, Sequence[int]],
        epochs: Mapping[int, list[int]],
    ) -> None:
        """Lists each group's unknowns, and for each span between steps its members' among them."""
        used, spans, span_ends, slots = [], [], [], []
        members = same_as[groups.channel_of].tolist()
        for g, kind in enumerate(groups.kind.tolist()):
            channels = members[groups.start[g] : groups.start[g + 1]]
            own = self.line[g].tolist() if kind == LINE else []
            if kind == BALANCE:  # the reference voltage's place goes to the shunt that it feeds
                own = [self._add(SHUNT, g, _SHUNT_SD), self._add(SHUNT, g, _SHUNT_SD)]
                channels = channels[1:]
            bounds = sorted({0, 1 << 30, *(k for c in channels for k in cuts.get(c, ()))})
            for first, end in pairwise(bounds):
                slots += [0] if kind == BALANCE else []
                for c in channels:
                    unknown = epochs[c][sum(k <= first for k in cuts.get(c, ()))]
                    own += [] if unknown in own else [unknown, unknown + 1]
                    slots.append(own.index(unknown))
                span_ends.append(end)
            spans.append(len(bounds) - 1)
            used.append(own)
        self.used = np.fromiter((i for own in used for i in own), np.int64)
        self.used_start = offsets([len(own) for own in used])
        self.span_start, self.span_end = offsets(spans), np.array(span_ends, np.int64)
        self.slot_start = offsets(np.repeat(groups.size, spans))
        self.slot = np.array(slots, np.int64)

    def _clusters(self) -> NDArray[np.int32]:
        """One number for all the unknowns of each channel, clock, shunt and line."""
        sorts = np.isin(self.kind, (MAGNITUDE, ANGLE, STEP)), self.kind == CLOCK, self.kind == SHUNT
        keys = np.select(sorts, (1, 2, 3)) * (self.owner.max() + 1) + self.owner
        return np.unique(keys, return_inverse=True)[1].astype(np.int32)

    def _lay_out(self) -> None:
        """Finds where each group's block, a lower triangle by rows, goes in the sparse matrix."""
        counts = np.diff(self.used_start)
        self.block_start = offsets(counts * (counts + 1) // 2)
        group = np.repeat(np.arange(len(counts)), np.diff(self.block_start))
        i, j = np.tril_indices(counts.max())
        within, first = np.arange(len(group)) - self.block_start[group], self.used_start[group]
        rows = np.concatenate([self.used[first + i[within]], self.child], dtype=np.int32)
        columns = np.concatenate(
            [self.used[first + j[within]], self.parent[self.child]], dtype=np.int32
        )
        del group, within, first
        self.pattern = Pattern(rows, columns, self._clusters())
        self.block_place, self.parent_place = np.split(
            self.pattern.locate(rows, columns).astype(np.int32), [self.block_start[-1]]
        )
