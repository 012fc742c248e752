"""Kernels that pick values out of many frames at once.

Starts and offsets are unsigned, which spares every index a test for a negative value.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from slicd.arrays import Mask
from slicd.jit import kernel

Bytes = NDArray[np.uint8]
Positions = NDArray[np.uint32]

# In a kernel `int` keeps a value unsigned, and unsigned with signed makes a float.
signed = cast(Callable[[Any], int], np.int64)

UNTRUSTED_BITS = 0xF000  # of STAT: invalid, device error, sync lost, sorted by arrival
# Time errors of over 10 us turn a phasor by more than most accuracy classes allow.
WORST_STATION_TIME_QUALITY = 3  # STAT bits 8-6: under 10 us
WORST_FRAME_TIME_QUALITY = 5  # time flag bits 3-0: within 10 us
_MAX_ANGLE_RAD = 1e4  # beyond this a float32 no longer resolves a milliradian

# Taylor coefficients in x^2, highest first. They err by under 1e-8 within a quarter turn.
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(6, -1, -1))
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(6, -1, -1))


@kernel
def words(buffer: Bytes, starts: Positions, offsets: Positions) -> NDArray[np.uint16]:
    """The 16-bit value at each offset of each frame."""
    values = np.empty((len(starts), len(offsets)), np.uint16)
    for row in range(len(starts)):
        start = signed(starts[row])
        for column in range(len(offsets)):
            at = start + signed(offsets[column])
            values[row, column] = buffer[at] << 8 | buffer[at + 1]
    return values


@kernel
def longs(buffer: Bytes, starts: Positions, offsets: Positions) -> NDArray[np.uint32]:
    """The 32-bit value at each offset of each frame."""
    values = np.empty((len(starts), len(offsets)), np.uint32)
    for row in range(len(starts)):
        start = signed(starts[row])
        for column in range(len(offsets)):
            at = start + signed(offsets[column])
            values[row, column] = (
                buffer[at] << 24 | buffer[at + 1] << 16 | buffer[at + 2] << 8 | buffer[at + 3]
            )
    return values


@kernel
def mark_missing(pairs: NDArray[np.float32]) -> None:
    """In real and imaginary parts by turns, make both NaN where either is not finite."""
    for index in range(len(pairs) // 2):
        real, imag = pairs[2 * index], pairs[2 * index + 1]
        finite = (abs(real) < np.inf) & (abs(imag) < np.inf)
        pairs[2 * index] = real if finite else np.float32(np.nan)
        pairs[2 * index + 1] = imag if finite else np.float32(np.nan)


@kernel
def to_rectangular(pairs: NDArray[np.float32], angle_step_rad: float) -> None:
    """Turn magnitudes and angles into real and imaginary parts, in place.

    Polynomials vectorise, where the library's sine and cosine do not.
    """
    for index in range(len(pairs) // 2):
        magnitude, angle = np.float64(pairs[2 * index]), pairs[2 * index + 1] * angle_step_rad
        usable = (abs(magnitude) < np.inf) & (abs(angle) < _MAX_ANGLE_RAD)
        half_turns = np.rint(angle * (1 / np.pi))
        angle -= half_turns * np.pi
        magnitude *= 1 - 2 * abs(half_turns - 2 * np.rint(half_turns * 0.5))
        square, cosine, sine = angle * angle, np.float64(0), np.float64(0)
        for coefficient in _COSINE:
            cosine = cosine * square + coefficient
        for coefficient in _SINE:
            sine = sine * square + coefficient
        pairs[2 * index] = magnitude * cosine if usable else np.nan
        pairs[2 * index + 1] = magnitude * sine * angle if usable else np.nan


@kernel
def times_and_flags(
    stamps: NDArray[np.uint32], stat: NDArray[np.uint16], time_base: int
) -> tuple[NDArray[np.int64], Mask, int]:
    """Microseconds by frame, the stations not to trust, and every STAT bit that was seen.

    A station's own time quality counts. Where it reports none, the frame's does.
    """
    time_us = np.empty(len(stamps), np.int64)
    flagged = np.empty(stat.shape, np.bool_)
    seen = 0
    for row in range(len(stamps)):
        fracsec = signed(stamps[row, 1] & 0xFFFFFF)
        micros = (fracsec * 1_000_000 + time_base // 2) // time_base
        time_us[row] = signed(stamps[row, 0]) * 1_000_000 + micros
        impossible = fracsec > time_base
        poor_clock = stamps[row, 1] >> 24 & 0x0F > WORST_FRAME_TIME_QUALITY
        for station in range(stat.shape[1]):
            word = signed(stat[row, station])
            quality = word >> 6 & 7
            poor = (quality > WORST_STATION_TIME_QUALITY) | (poor_clock & (quality == 0))
            flagged[row, station] = (word & UNTRUSTED_BITS != 0) | poor | impossible
            seen |= word
    return time_us, flagged, seen
