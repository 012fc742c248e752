"""The usual array types, and lists of uneven length stored end to end for kernels."""

import numpy as np
from numpy.typing import NDArray

Index = NDArray[np.int64]
Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]


def offsets(sizes: Index | list[int]) -> Index:
    """Where each of several lists starts when they are stored end to end, and the total."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def spans(starts: Index, rows: Index) -> Index:
    """The positions of the chosen lists' items, end to end."""
    sizes = starts[rows + 1] - starts[rows]
    ends = offsets(sizes)
    return np.repeat(starts[rows] - ends[:-1], sizes) + np.arange(ends[-1])
