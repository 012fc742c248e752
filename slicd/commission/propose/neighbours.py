"""Finds, among thousands of series, the few that move most like each one."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

_BLOCKS = 48
_ROWS_AT_ONCE = 512


def profiles(series: NDArray[np.floating]) -> NDArray[np.float32]:
    """[series, block]: medians over stretches of time, which spikes and noise hardly move."""
    blocks = []
    for block in np.array_split(series, min(_BLOCKS, series.shape[1]), axis=1):
        known = np.isfinite(block).sum(axis=1)
        ordered, rows = np.sort(block, axis=1), np.arange(len(block))  # NaN sorts last
        blocks.append((ordered[rows, (known - 1) // 2] + ordered[rows, known // 2]) / 2)
    medians = np.array(blocks, np.float32).T
    for row in medians:
        if 0 < len(known := np.flatnonzero(np.isfinite(row))) < len(row):  # gaps are bridged
            row[:] = np.interp(np.arange(len(row)), known, row[known])
    return medians


def centred(values: NDArray[np.float32]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Each row's mean, and the row less its mean; zero where it is not known."""
    known = np.isfinite(values)
    means = np.where(known, values, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return means.astype(np.float32), np.where(known, values - means[:, None], 0).astype(np.float32)


def nearest(
    points: NDArray[np.float32], targets: NDArray[np.float32], count: int
) -> Iterator[tuple[int, int]]:
    """For each point the `count` nearest targets, other than the one with its own index."""
    lengths = (targets.astype(float) ** 2).sum(axis=1)
    count = min(count, len(targets) - 1)
    for first in range(0, len(points) * (count > 0), _ROWS_AT_ONCE):
        chunk = points[first : first + _ROWS_AT_ONCE].astype(float)
        distances = lengths - 2 * chunk @ targets.T
        distances[np.arange(len(chunk)), first + np.arange(len(chunk))] = np.inf
        for row, found in enumerate(
            np.argpartition(distances, count - 1)[:, :count].tolist(), first
        ):
            yield from ((row, column) for column in found)
