"""Screens each group's samples for spikes and faults, and sums those that pass.

A sample is judged by how far it moves the residual of the group's law from the last sample
that passed. The allowance is the noise, learnt as it goes, plus what a wrong database or factor
would make of the change in load: a real swing passes however large it is. Samples that fail but
agree with each other are kept aside, and if they last they are a new level and count after all.
Each sample is seen once, in time order, so the sums do not depend on how frames were batched.

A scatter matrix S = sum of m m^H is packed in a real square: Re S on and above the diagonal,
and below it the imaginary part of the element opposite.
"""

import numpy as np
from numpy.typing import NDArray

from slicd.arrays import Complex, Index, Real, offsets
from slicd.jit import inlined, kernel, stack_array
from slicd.windows.align import GOOD, NO_FRAME, OPEN, STATES, States, Tile, Values
from slicd.windows.groups import BALANCE, LINE, PAIR, Groups
from slicd.windows.jitter import Jitter

Counts = NDArray[np.int32]

# What became of a group's instants: `good` ones are in the sums.
OUTCOMES = (*STATES, "spike")
SPIKE = len(STATES)

_GATE = 20.0  # squared residual step over its mean; Gaussian noise never gets there
_MEMORY = 64  # samples over which that mean is taken
_FIRST_NOISE = 1e-3**2  # relative variance assumed until some is learnt
_LEAST_NOISE = 1e-6**2
_SAG = 0.2  # of the squared voltage: a step beyond this is a fault unless it lasts
_LEVEL_SAMPLES = 3
_LEVEL_US = 500_000  # protection clears a fault sooner
_SEEN, _ASIDE, _ASIDE_SINCE = range(3)
_FAST_SIZE, _FAST_SUMS = 4, 16


@inlined
def _power(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@inlined
def _add(size: int, sample: Complex, sums: Real) -> None:
    for i in range(size):
        sums[i * size + i] += _power(sample[i])
        for j in range(i + 1, size):
            product = sample[i] * sample[j].conjugate()
            sums[i * size + j] += product.real
            sums[j * size + i] += product.imag


@inlined
def _step(
    size: int, row: int, turned: Complex, level: Complex, law: Complex, doubt: Real
) -> tuple[float, float]:
    """The squared step of one residual, and how much of it the step in load could explain."""
    residual, excused = 0j, 0.0
    for i in range(size):
        change = turned[i] - level[i]
        residual += law[2 * i + row] * change
        excused += doubt[2 * i + row] * _power(change)
    return _power(residual), excused


@kernel
def _agrees(
    rows: int, turned: Complex, level: Complex, law: Complex, doubt: Real, noise: Real
) -> bool:
    for row in range(rows):
        step, excused = _step(len(turned), row, turned, level, law, doubt)
        if step > _GATE * noise[row] + excused:
            return False
    return bool(abs(turned[0].real - level[0].real) < _SAG * level[0].real)


@kernel
def _consider(
    time_us: int,
    rows: int,
    sample: Complex,
    law: Complex,
    doubt: Real,
    noise: Real,
    level: Complex,
    other: Complex,
    aside: Real,
    run: Index,
    sums: Real,
    outcomes: Counts,
) -> None:
    """The rare path: a sample that failed, or the first to pass after some that did."""
    size = len(sample)
    turned = sample * sample[0].conjugate()
    for row in range(rows):
        size_squared = 0.0
        for i in range(size):
            size_squared += _power(law[2 * i + row] * turned[i])
        if noise[row] == 0:
            noise[row] = _FIRST_NOISE * size_squared
        noise[row] = max(noise[row], _LEAST_NOISE * size_squared)
    passes = _agrees(rows, turned, level, law, doubt, noise)
    if passes or not (run[_ASIDE] and _agrees(rows, turned, other, law, doubt, noise)):
        outcomes[SPIKE] += run[_ASIDE]
        run[_ASIDE], run[_ASIDE_SINCE] = 0, time_us
        aside[:] = 0
        if not passes:  # so that a channel that has become noisier is let in again
            noise *= 1 + 1 / min(run[_SEEN] + 1, _MEMORY)
    _add(size, sample, aside)
    run[_ASIDE] += 1
    for i in range(size):
        other[i] = turned[i]
    if passes or (run[_ASIDE] >= _LEVEL_SAMPLES and time_us - run[_ASIDE_SINCE] >= _LEVEL_US):
        for i in range(size * size):
            sums[i] += aside[i]
        for i in range(size):
            level[i] = turned[i]
        outcomes[GOOD] += run[_ASIDE]
        run[_ASIDE] = 0


@kernel
def _screen(
    shape: tuple[int, ...],
    groups: tuple[int, int],
    instants: tuple[int, int],
    time_us: Index,
    values: Values,
    states: States,
    start: Index,
    sum_start: Index,
    channel_of: Index,
    spares: tuple[Index, Index],
    per_unit: Real,
    laws: Complex,
    doubts: Real,
    noises: Real,
    levels: Complex,
    others: Complex,
    asides: Real,
    runs: Index,
    sums: Real,
    outcomes: Counts,
) -> None:
    """`shape` is a tuple as long as the groups, which lets the compiler unroll; () for balances."""
    fixed = len(shape)
    rows = 2 if fixed == 4 else 1
    for g in range(groups[0], groups[1]):
        first, at = start[g], sum_start[g]
        size = fixed if fixed else start[g + 1] - first
        last, end = first + size, at + size * size
        law, doubt = laws[2 * first : 2 * last], doubts[2 * first : 2 * last]
        if fixed:
            sample, turned = stack_array(_FAST_SIZE, 0j), stack_array(_FAST_SIZE, 0j)
            level, total = stack_array(_FAST_SIZE, 0j), stack_array(_FAST_SUMS, 0.0)
        else:
            sample, turned = np.empty(size, np.complex128), np.empty(size, np.complex128)
            level, total = np.empty(size, np.complex128), np.empty(size * size)
        t = instants[0]
        while t < instants[1]:
            for i in range(size):
                level[i] = levels[first + i]
            for i in range(size * size):
                total[i] = sums[at + i]
            noise0, noise1, seen, passed = noises[g, 0], noises[g, 1], runs[g, _SEEN], 0
            waiting, doubtful = runs[g, _ASIDE] > 0, False
            while t < instants[1] and not doubtful:
                worst, u = GOOD, np.uint64(t)
                t += 1
                for i in range(size):
                    c = np.uint64(channel_of[np.uint64(first + i)])
                    if not fixed and i == 0:  # any of the bus's voltages will do as a reference
                        for j in range(spares[0][g - groups[0]], spares[0][g - groups[0] + 1]):
                            if states[c, u] > OPEN:
                                c = np.uint64(spares[1][j])
                    worst = max(worst, states[c, u])
                    x = values[c, u]
                    sample[i] = complex(x.real * per_unit[c], x.imag * per_unit[c])
                if worst > (GOOD if fixed else OPEN):
                    outcomes[g, worst] += 1
                    continue
                turned[0] = _power(sample[0])
                for i in range(1, size):
                    turned[i] = sample[i] * sample[0].conjugate()
                step0, excused0 = _step(size, 0, turned, level, law, doubt)
                step1, excused1 = 0.0, 0.0
                if rows == 2:
                    step1, excused1 = _step(size, 1, turned, level, law, doubt)
                doubtful = (
                    waiting
                    or step0 > _GATE * noise0 + excused0
                    or step1 > _GATE * noise1 + excused1
                    or abs(turned[0].real - level[0].real) >= _SAG * level[0].real
                )
                if not doubtful:
                    rate = 1 / _MEMORY
                    if seen < 2 * _MEMORY:
                        seen += 1
                        rate = 2 / (seen + 4)
                    noise0 += rate * (min(step0, _GATE * noise0) - noise0)
                    noise1 += rate * (min(step1, _GATE * noise1) - noise1)
                    for i in range(size):
                        level[i] = turned[i]
                    _add(size, sample, total)
                    passed += 1
            for i in range(size):
                levels[first + i] = level[i]
            for i in range(size * size):
                sums[at + i] = total[i]
            noises[g, 0], noises[g, 1], runs[g, _SEEN] = noise0, noise1, seen
            outcomes[g, GOOD] += passed
            if doubtful:
                held = np.empty(size, np.complex128)
                for i in range(size):
                    held[i] = sample[i]
                _consider(
                    time_us[t - 1], rows, held, law, doubt, noises[g], levels[first:last],
                    others[first:last], asides[at:end], runs[g], sums[at:end], outcomes[g],
                )  # fmt: skip


@kernel
def _count(first: int, last: int, states: States, samples: Counts) -> None:
    for c in range(len(samples)):
        row, worst = states[c, first:last], 0
        for t in range(len(row)):
            worst |= row[t]
        if worst == GOOD:
            samples[c, GOOD] += len(row)
        else:
            for t in range(len(row)):
                samples[c, row[t]] += 1


class Screen:
    """Holds the sums of the slice that is being filled."""

    def __init__(self, groups: Groups) -> None:
        members, packed = len(groups.channel_of), int(groups.sum_start[-1])
        spares = [groups.voltages_at[groups.all[g].name][1:] for g in groups.of_kind(BALANCE)]
        self._kinds = [
            ((0,) * size, (span.start, span.stop))
            for kind, size in ((LINE, 4), (PAIR, 2), (BALANCE, 0))
            if (span := groups.of_kind(kind))
        ]
        self._arrays = (
            groups.start,
            groups.sum_start,
            groups.channel_of,
            (
                offsets([len(names) for names in spares]),
                groups.columns([name for names in spares for name in names]),
            ),
            np.array([1 / channel.base for channel in groups.channels]),
            groups.database_law.ravel(),
            groups.screening_doubt.ravel(),
            np.zeros((len(groups), 2)),
            np.zeros(members, np.complex128),
            np.zeros(members, np.complex128),
            np.zeros(packed),
            np.zeros((len(groups), 3), np.int64),
        )
        self.jitter = Jitter(len(groups.channels))
        self.sums = np.zeros(packed)
        self.outcomes = np.zeros((len(groups), len(OUTCOMES)), np.int32)
        self.samples = np.zeros((len(groups.channels), NO_FRAME + 1), np.int32)

    def add(self, tile: Tile, first: int, last: int) -> None:
        for shape, span in self._kinds:
            _screen(
                shape, span, (first, last), tile.time_us, tile.values, tile.states,
                *self._arrays, self.sums, self.outcomes,
            )  # fmt: skip
        _count(first, last, tile.states, self.samples)
        self.jitter.add(tile, first, last)

    def clear(self) -> None:
        for array in (self.sums, self.outcomes, self.samples):
            array.fill(0)
