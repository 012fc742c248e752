"""A window is a short list of slices, each holding every group's sums over a span of time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slicd.arrays import Complex, Real

# Memory and solve time depend on these, and not on the window's length or the frame rate.
RECORDING_SLICES, SLIDING_SLICES = 96, 72
RECENT_SLICES = 32  # of a sliding window's, these stay short, to time a step

Counts = NDArray[np.unsignedinteger[Any]]


def compact(counts: NDArray[np.integer[Any]]) -> Counts:
    """A copy in the narrowest type that holds them."""
    return counts.astype(np.min_scalar_type(int(counts.max(initial=0))))


@dataclass(frozen=True, eq=False)
class Slice:
    serial: int  # unique for the life of the stored state
    start_us: int  # its first frame
    end_us: int  # its last frame
    sums: Real  # every group's packed scatter matrix, per unit
    frames: Counts  # [group]: how many are in the sums
    outcomes: Counts  # [line, outcome]
    samples: Counts  # [channel, state]
    jitter: NDArray[np.float32]  # [channel]: see Jitter.level, as it stood at the slice's end
    power: NDArray[np.float32]  # [channel]: see Jitter.power, likewise

    def joined(self, later: "Slice", serial: int) -> "Slice":
        return Slice(
            serial,
            self.start_us,
            later.end_us,
            self.sums + later.sums,
            compact(self.frames.astype(np.int64) + later.frames),
            compact(self.outcomes.astype(np.int64) + later.outcomes),
            compact(self.samples.astype(np.int64) + later.samples),
            later.jitter,
            later.power,
        )

    def shifted(self, by_us: int, serial: int) -> "Slice":
        return replace(
            self, serial=serial, start_us=self.start_us + by_us, end_us=self.end_us + by_us
        )


def shortest_pair(slices: Sequence[Slice]) -> int:
    """The first of the two neighbours that span the least time together."""
    return min(range(len(slices) - 1), key=lambda k: slices[k + 1].end_us - slices[k].start_us)


def lengthened(slices: Sequence[Slice], least_us: int) -> list[Slice]:
    """With neighbours joined until each begins at least this long before the next."""
    joined: list[Slice] = []
    for each in slices:
        if joined and each.start_us - joined[-1].start_us < least_us:
            joined[-1] = joined[-1].joined(each, each.serial)
        else:
            joined.append(each)
    return joined


def unpack(packed: Real) -> Complex:
    """Hermitian matrices from [..., size, size] packed ones."""
    imaginary = np.triu(packed.swapaxes(-1, -2), 1)
    upper = np.triu(packed, 1) + 1j * imaginary
    diagonal = packed * np.eye(packed.shape[-1])
    return np.asarray(upper + upper.conj().swapaxes(-1, -2) + diagonal, np.complex128)
