"""Turns slices into the points that the estimators and the change tests fit.

A slice's point is the mean of its frames, each turned back by its own reference voltage; that
is the first column of the scatter matrix, rescaled. A law that holds for every frame holds for
the mean, whose noise is far smaller and is the noise at the time scale that matters.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from slicd.arrays import Complex, Index, Real, spans
from slicd.jit import kernel
from slicd.windows.groups import PAIR, Groups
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
    sums: Callable[[], Iterator[Real]]  # each slice's, made afresh: together they are large
    same_as: Index  # [channel]: the first channel that carries identical samples, or itself

    @property
    def time_s(self) -> Real:
        return (self.start_us + self.end_us) / 2e6

    def power(self, groups: Groups) -> Real:
        """[member]: the mean squared magnitude."""
        return _mean_power(groups.group_of, self.frames, self.means)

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
            lambda: (sums[spans(groups.sum_start, rows)] for sums in self.sums()),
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
def _means(
    start: Index, sum_start: Index, sums: Real, k: int, frames: Real, means: Complex
) -> None:
    for g in range(len(frames)):
        size, at = start[g + 1] - start[g], sum_start[g]
        if frames[g, k] > 0:
            scale = 1 / np.sqrt(frames[g, k] * sums[at])
            means[start[g], k] = sums[at] * scale
            for i in range(1, size):
                means[start[g] + i, k] = complex(sums[at + i], -sums[at + i * size]) * scale


@kernel
def _mean_power(group_of: Index, frames: Real, means: Complex) -> Real:
    power = np.zeros(len(means))
    for m in range(len(means)):
        count = 0.0
        for k in range(means.shape[1]):
            count += frames[group_of[m], k]
            power[m] += frames[group_of[m], k] * (means[m, k].real ** 2 + means[m, k].imag ** 2)
        power[m] /= max(count, 1)
    return power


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
    aa, ab, _, bb = sums[packed].reshape(-1, 4).T
    enough = frames[pairs.start : pairs.stop].sum(axis=1) >= 3
    for pair in np.flatnonzero(enough & (np.abs(aa + bb - 2 * ab) <= _IDENTICAL * aa)):
        first = groups.start[pairs.start + pair]
        low, high = sorted(same_as[groups.channel_of[first : first + 2]])
        same_as[same_as == high] = low
    return same_as


def _runs(slices: Sequence[Slice], steps: Sequence[Step], at_most: int) -> list[list[Slice]]:
    """Neighbours joined to about equal length, but never across a step.

    The newest stay shorter, so that a line just back in service soon has points enough.
    """
    length_us = sum(each.end_us - each.start_us for each in slices) / at_most
    cuts_us = [us for step in steps for us in (step.last_before_us + 1, step.first_after_us)]
    runs: list[list[Slice]] = []
    for each in slices:
        age_us = slices[-1].end_us - each.end_us
        if (
            runs
            and each.end_us - runs[-1][0].start_us <= min(length_us, age_us / 2)
            and not any(runs[-1][0].start_us < us <= each.start_us for us in cuts_us)
        ):
            runs[-1].append(each)
        else:
            runs.append([each])
    return runs


def observe(
    groups: Groups, slices: Sequence[Slice], steps: Sequence[Step] = (), *, join_to: int = 0
) -> Observations:
    """A point for each slice; or about `join_to` points."""
    runs = _runs(slices, steps, join_to) if join_to else [[each] for each in slices]
    start_us = np.array([run[0].start_us for run in runs], np.int64)
    end_us = np.array([run[-1].end_us for run in runs], np.int64)
    frames = np.stack([sum(each.frames.astype(float) for each in run) for run in runs], axis=1)
    mends = []
    for step in steps:
        factor = np.ones(len(groups.channels), np.complex128)
        factor[groups.columns(list(step.log_factors))] = np.exp(list(step.log_factors.values()))
        factor = factor[groups.channel_of]
        touched = np.unique(groups.group_of[(factor != 1) & groups.in_law])
        mends.append((step.first_after_us, factor, touched))
        before = start_us < step.first_after_us
        frames[np.ix_(touched, before & (end_us > step.last_before_us))] = 0
        if step.line is not None:  # what came before was another line
            frames[groups.line_index[step.line], before] = 0

    def mended_sums() -> Iterator[Real]:
        for run in runs:
            sums = run[0].sums.copy()
            for each in run[1:]:
                sums += each.sums
            for first_after_us, factor, touched in mends:
                if run[0].start_us >= first_after_us:
                    _mend(groups.start, groups.sum_start, factor, touched, sums)
            yield sums

    means = np.zeros((len(groups.channel_of), len(runs)), np.complex128)
    total = np.zeros(groups.sum_start[-1])
    for k, sums in enumerate(mended_sums()):
        _means(groups.start, groups.sum_start, sums, k, frames, means)
        total += sums
    same_as = _identical(groups, total, frames)
    return Observations(start_us, end_us, frames, means, mended_sums, same_as)
