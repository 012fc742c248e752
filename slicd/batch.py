"""Phasors as arrays: what every source gives and the engine takes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from slicd.arrays import Mask
from slicd.network import Kind


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of one stream. A source reuses one object until its configuration changes."""

    source: str  # the configured source's name, or the file's
    stream: str  # tells apart the streams of one source, such as several IDCODEs on one port
    channels: tuple[str, ...]  # unique within the stream
    kinds: tuple[Kind | None, ...]  # None where the input does not say
    station_of: NDArray[np.int32]  # [channel] -> column of Batch.flagged
    period_s: float  # time between frames; 0 where unknown


@dataclass(frozen=True, eq=False)
class Batch:
    """Frames of one stream in arrival order, so repeated and reordered ones too."""

    layout: Layout
    time_us: NDArray[np.int64]  # [frame], Unix time as stamped
    phasors: NDArray[np.complex64]  # [frame, channel], V line to neutral or A; NaN where missing
    flagged: Mask  # [frame, station]; the device says not to trust it

    def __len__(self) -> int:
        return len(self.time_us)

    def __getitem__(self, rows: slice | Mask | NDArray[np.intp]) -> "Batch":
        return Batch(self.layout, self.time_us[rows], self.phasors[rows], self.flagged[rows])
