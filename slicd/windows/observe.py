"""Turns slices into the points that the estimators and the change tests fit.

A slice's point is the mean of its frames, each turned back by its own reference voltage; that
is the first column of the scatter matrix, rescaled. A law that holds for every frame holds for
the mean, whose noise is far smaller and is the noise at the time scale that matters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from slicd.jit import kernel
from slicd.windows.groups import PAIR, Complex, Groups, Index, Real, spans
from slicd.windows.slices import Slice

_STRAY_GATE = 60.0  # squared distance from the median residual, over the median such distance
_IDENTICAL = 1e-14  # relative squared difference; far below a float32 rounding


@dataclass(frozen=True)
class Step:
    """A change at a known moment. Later data is mended to match the data before it."""

    last_before_us: int
    first_after_us: int
    log_factors: Mapping[str, complex]  # by channel: the change in its correction factor
    line: str | None = None  # a line whose own parameters changed


@dataclass(frozen=True)
class Observations:
    start_us: Index  # [slice]
    end_us: Index
    frames: Real  # [group, slice]; zero where the slice is of no use to the group
    means: Complex  # [member, slice], per unit
    sums: Real  # [slice, packed]
    same_as: Index  # [channel]: the first channel that carries identical samples, or itself

    @property
    def time_s(self) -> Real:
        return (self.start_us + self.end_us) / 2e6

    def power(self, groups: Groups) -> Real:
        """[member]: the mean squared magnitude."""
        frames = self.frames[groups.group_of]
        total = np.einsum("mk,mk->m", frames, self.means.real**2 + self.means.imag**2)
        return np.asarray(total / np.maximum(frames.sum(axis=1), 1))

    def channel_power(self, groups: Groups) -> Real:
        """[channel]: the same, or zero where it has no data."""
        power = np.zeros(len(groups.channels))
        np.maximum.at(power, groups.channel_of, self.power(groups))
        return power

    def subset(self, groups: Groups, rows: Index, channels: Index) -> "Observations":
        """These groups and channels alone; both are in rising order and make whole islands."""
        if len(rows) == len(groups):
            return self
        return Observations(
            self.start_us,
            self.end_us,
            self.frames[rows],
            self.means[spans(groups.start, rows)],
            self.sums.take(spans(groups.sum_start, rows), axis=1),
            channels.searchsorted(self.same_as[channels]),
        )


@kernel
def _mend(start: Index, sum_start: Index, factor: Complex, chosen: Index, sums: Real) -> None:
    for g in chosen:
        size, at = start[g + 1] - start[g], sum_start[g]
        for i in range(size):
            sums[at + i * size + i] *= abs(factor[start[g] + i]) ** 2
            for j in range(i + 1, size):
                upper, lower = at + i * size + j, at + j * size + i
                turn = factor[start[g] + i] * factor[start[g] + j].conjugate()
                element = complex(sums[upper], sums[lower]) * turn
                sums[upper], sums[lower] = element.real, element.imag


@kernel
def _means(start: Index, sum_start: Index, sums: Real, frames: Real) -> Complex:
    means = np.zeros((start[-1], len(sums)), np.complex128)
    for g in range(len(frames)):
        size, at = start[g + 1] - start[g], sum_start[g]
        for k in range(len(sums)):
            if frames[g, k] > 0:
                scale = 1 / np.sqrt(frames[g, k] * sums[k, at])
                means[start[g], k] = sums[k, at] * scale
                for i in range(1, size):
                    column = complex(sums[k, at + i], -sums[k, at + i * size])
                    means[start[g] + i, k] = column * scale
    return means


@kernel
def _drop_strays(
    start: Index, rows: Index, law: Complex, doubt: Real, means: Complex, frames: Real
) -> None:
    residual, distance = np.empty(frames.shape[1], np.complex128), np.empty(frames.shape[1])
    for g in range(len(frames)):
        used = np.flatnonzero(frames[g])
        count = len(used)
        if count < 5:
            continue
        usual = frames[g].sum() / count
        for row in range(rows[g]):
            for n in range(count):
                residual[n] = 0
                for m in range(start[g], start[g + 1]):
                    residual[n] += law[m, row] * means[m, used[n]]
            for n in range(count):
                distance[n] = residual[n].real
            real = np.median(distance[:count])
            for n in range(count):
                distance[n] = residual[n].imag
            centre, typical = complex(real, np.median(distance[:count])), 0
            for n in range(count):
                away = residual[n] - centre
                distance[n] = away.real**2 + away.imag**2
                if distance[n] < distance[typical]:
                    typical = n
            for n in range(count):  # a slice with few frames is noisier
                distance[n] *= min(1.0, 2 * frames[g, used[n]] / usual)
            gate = _STRAY_GATE * np.median(distance[:count]) + 1e-10
            for n in range(count):
                if distance[n] > gate:
                    excused = 0.0
                    for m in range(start[g], start[g + 1]):
                        moved = means[m, used[n]] - means[m, used[typical]]
                        excused += doubt[m, row] * abs(moved) ** 2
                    if distance[n] > gate + excused:
                        frames[g, used[n]] = 0


def without_strays(groups: Groups, seen: Observations) -> Observations:
    """Leaves out slices whose residual is far from the rest for no reason in the load."""
    frames = seen.frames.copy()
    law, doubt = groups.database_law, groups.screening_doubt
    _drop_strays(groups.start, groups.rows, law, doubt, seen.means, frames)
    return replace(seen, frames=frames)


def _identical(groups: Groups, sums: Real, frames: Real) -> Index:
    same_as = np.arange(len(groups.channels))
    pairs = groups.of_kind(PAIR)
    packed = slice(groups.sum_start[pairs.start], groups.sum_start[pairs.stop])
    aa, ab, _, bb = sums[:, packed].sum(axis=0).reshape(-1, 4).T
    enough = frames[pairs.start : pairs.stop].sum(axis=1) >= 3
    for pair in np.flatnonzero(enough & (np.abs(aa + bb - 2 * ab) <= _IDENTICAL * aa)):
        first = groups.start[pairs.start + pair]
        low, high = sorted(same_as[groups.channel_of[first : first + 2]])
        same_as[same_as == high] = low
    return same_as


def _runs(slices: Sequence[Slice], steps: Sequence[Step], at_most: int) -> list[list[Slice]]:
    """Neighbours joined to about equal length, but never across a step."""
    length_us = sum(each.end_us - each.start_us for each in slices) / at_most
    cuts_us = [us for step in steps for us in (step.last_before_us + 1, step.first_after_us)]
    runs: list[list[Slice]] = []
    for each in slices:
        if (
            runs
            and each.end_us - runs[-1][0].start_us <= length_us
            and not any(runs[-1][0].start_us < us <= each.start_us for us in cuts_us)
        ):
            runs[-1].append(each)
        else:
            runs.append([each])
    return runs


def observe(
    groups: Groups, slices: Sequence[Slice], steps: Sequence[Step] = (), *, join_to: int = 0
) -> Observations:
    """`join_to` is about how many points are wanted; by default each slice gives one."""
    runs = _runs(slices, steps, join_to) if join_to else [[each] for each in slices]
    start_us = np.array([run[0].start_us for run in runs], np.int64)
    end_us = np.array([run[-1].end_us for run in runs], np.int64)
    sums, frames = np.zeros((len(runs), groups.sum_start[-1])), np.zeros((len(groups), len(runs)))
    for k, run in enumerate(runs):
        for each in run:
            sums[k] += each.sums
            frames[:, k] += each.frames
    same_as = _identical(groups, sums, frames)

    for step in steps:
        factor = np.ones(len(groups.channels), np.complex128)
        factor[groups.columns(list(step.log_factors))] = np.exp(list(step.log_factors.values()))
        factor = factor[groups.channel_of]
        touched = np.unique(groups.group_of[(factor != 1) & groups.in_law])
        after = start_us >= step.first_after_us
        for k in np.flatnonzero(after):
            _mend(groups.start, groups.sum_start, factor, touched, sums[k])
        if step.line is not None:  # what came before was another line
            frames[groups.line_index[step.line], ~after] = 0
        frames[np.ix_(touched, ~after & (end_us > step.last_before_us))] = 0
    means = _means(groups.start, groups.sum_start, sums, frames)
    return Observations(start_us, end_us, frames, means, sums, same_as)
