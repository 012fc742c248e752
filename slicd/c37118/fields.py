"""Where each value lies in a data frame.

A station's block is STAT, phasors, FREQ, DFREQ, analogs and digital words.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from slicd.arrays import Mask
from slicd.c37118.frames import CRC_BYTES, HEAD, Configuration, Format


@dataclass(frozen=True, eq=False)
class Field:
    """One kind of value, over all stations."""

    offsets: NDArray[np.uint32]  # from the start of the frame
    is_float: Mask  # else 16-bit integers
    station_of: NDArray[np.int32]


def byte_columns(offsets: NDArray[np.uint32], width: int) -> NDArray[np.intp]:
    """The position of every byte of the values that start at `offsets`."""
    return (offsets[:, None] + np.arange(width)).ravel()


class Fields:
    """The map of one configuration's data frame."""

    def __init__(self, config: Configuration) -> None:
        stations = config.stations
        formats = np.array([s.format for s in stations], np.int32)
        one = np.ones(len(stations), np.int32)
        # Values in each station, the flag that makes them floats, and their bytes as integers.
        parts = (
            (one, 0, 2),
            (np.array([len(s.phasors) for s in stations], np.int32), Format.FLOAT_PHASORS, 4),
            (one, Format.FLOAT_FREQUENCY, 2),
            (one, Format.FLOAT_FREQUENCY, 2),
            (np.array([len(s.analogs) for s in stations], np.int32), Format.FLOAT_ANALOGS, 2),
            (np.array([len(s.digitals) for s in stations], np.int32), 0, 2),
        )
        counts = np.stack([count for count, _, _ in parts], axis=1).ravel()
        floats = np.stack([formats & int(flag) != 0 for _, flag, _ in parts], axis=1).ravel()
        station_of, part_of = np.divmod(np.repeat(np.arange(len(counts)), counts), len(parts))
        is_float = np.repeat(floats, counts)
        widths = np.array([width for _, _, width in parts])[part_of] * (1 + is_float)
        offsets = (HEAD.size + np.cumsum(widths) - widths).astype(np.uint32)

        self.stat, self.phasors, self.frequency, self.rocof, self.analogs, self.digitals = (
            Field(offsets[rows], is_float[rows], station_of[rows].astype(np.int32))
            for rows in (part_of == part for part in range(len(parts)))
        )
        self.frame_bytes = HEAD.size + int(widths.sum()) + CRC_BYTES
        self.is_polar: Mask = formats[self.phasors.station_of] & int(Format.POLAR) != 0
        self.scale = np.array([phasor.scale for phasor in config.phasors])
        self.angle_rad = np.array([phasor.angle_rad for phasor in config.phasors])
        self.nominal_hz = np.array([s.nominal_hz for s in stations], np.float64)
        self.analog_scale = np.array([analog.scale for s in stations for analog in s.analogs])
        self.analog_offset = np.array([analog.offset for s in stations for analog in s.analogs])
