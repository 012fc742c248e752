"""What moves within slices, which their means leave out: fast changes of load, and noise."""

import numpy as np

from slicd.arrays import Complex, Index, Real
from slicd.jit import kernel
from slicd.windows.groups import Groups
from slicd.windows.observe import Observations


@kernel
def _add(start: Index, sum_start: Index, sums: Real, frames: Real, scatter: Complex) -> None:
    """The lower triangle of each group's scatter about the slice's mean."""
    for g in range(len(frames)):
        size, at = start[g + 1] - start[g], sum_start[g]
        for i in range(1, size if frames[g] > 1 else 0):
            mean_i = complex(sums[at + i], -sums[at + i * size]) * (1 / sums[at])
            for j in range(1, i + 1):
                imaginary = -sums[at + i * size + j] if j < i else 0.0
                mean_j = complex(sums[at + j], sums[at + j * size])
                element = complex(sums[at + j * size + i], imaginary)
                scatter[at + i * size + j] += element - mean_i * mean_j


@kernel
def _factor(start: Index, sum_start: Index, dof: Real, scatter: Complex, points: Complex) -> None:
    """Cholesky's method, passing over directions in which nothing moves."""
    for g in range(len(dof)):
        size, at = start[g + 1] - start[g], sum_start[g]
        for j in range(1, size):
            pivot = scatter[at + j * size + j].real
            for i in range(j, size if pivot > 1e-14 * dof[g] else 0):
                element = scatter[at + i * size + j]
                points[start[g] + i, j - 1] = element * (1 / np.sqrt(pivot * dof[g]))
                for k in range(j + 1, i + 1):
                    other = scatter[at + k * size + j].conjugate()
                    scatter[at + i * size + k] -= element * other * (1 / pivot)


def movement_within(groups: Groups, seen: Observations) -> Complex:
    """[member, point]: points whose scatter is that of one frame about its slice's mean."""
    scatter = np.zeros(groups.sum_start[-1], np.complex128)
    for k, sums in enumerate(seen.sums()):
        _add(groups.start, groups.sum_start, sums, seen.frames[:, k].copy(), scatter)
    points = np.zeros((len(groups.channel_of), groups.size.max() - 1), np.complex128)
    dof = np.maximum(seen.frames - 1, 0).sum(axis=1)
    _factor(groups.start, groups.sum_start, dof, scatter, points)
    return points
