"""A window is a short list of slices, each holding every group's sums over a span of time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from slicd.windows.groups import Complex, Real
from slicd.windows.screen import Counts

MAX_SLICES = 96  # so memory and solve time do not depend on the window's length or the rate
RECENT_SLICES = 32  # of which the newest stay short in a daemon, to time a step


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

    def joined(self, later: "Slice", serial: int) -> "Slice":
        return Slice(
            serial,
            self.start_us,
            later.end_us,
            self.sums + later.sums,
            self.frames + later.frames,
            self.outcomes + later.outcomes,
            self.samples + later.samples,
            later.jitter,
        )

    def shifted(self, by_us: int, serial: int) -> "Slice":
        return replace(
            self, serial=serial, start_us=self.start_us + by_us, end_us=self.end_us + by_us
        )


def shortest_pair(slices: Sequence[Slice]) -> int:
    """The first of the two neighbours that span the least time together."""
    return min(range(len(slices) - 1), key=lambda k: slices[k + 1].end_us - slices[k].start_us)


def unpack(packed: Real) -> Complex:
    """Hermitian matrices from [..., size, size] packed ones."""
    imaginary = np.triu(packed.swapaxes(-1, -2), 1)
    upper = np.triu(packed, 1) + 1j * imaginary
    diagonal = packed * np.eye(packed.shape[-1])
    return np.asarray(upper + upper.conj().swapaxes(-1, -2) + diagonal, np.complex128)
