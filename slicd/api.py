"""The Python interface, which `slicd` exports: calibrate files or arrays."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slicd import engine
from slicd.batch import Batch, Layout
from slicd.config import loading
from slicd.config.settings import Config as Config
from slicd.errors import InputError as InputError
from slicd.errors import SlicdError as SlicdError
from slicd.result import Alarm as Alarm
from slicd.result import ChannelResult as ChannelResult
from slicd.result import Estimate as Estimate
from slicd.result import LineResult as LineResult
from slicd.result import Method
from slicd.result import Snapshot as Snapshot
from slicd.sources.options import ReadOptions as ReadOptions
from slicd.sources.recordings import read_recordings

_PathLike = str | os.PathLike[str]

_log = logging.getLogger("slicd")
_CHUNK_VALUES = 1 << 20
_LAST_SECOND = 253_402_300_799  # of the year 9999


def load_config(path: _PathLike) -> Config:
    """Reads a configuration file. Raises InputError with every mistake and its line."""
    return loading.load_config(Path(path))


def calibrate_files(
    config: Config,
    files: _PathLike | Iterable[_PathLike],
    *,
    method: Method | None = None,
    options: ReadOptions | None = None,
) -> Snapshot:
    """One result over the whole of these recordings, as `slicd calibrate` gives it."""
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else list(map(Path, files))
    if not paths:
        raise InputError("no file was given")
    rounds = read_recordings(
        paths, options or ReadOptions(), network=config.network, notify=_log.warning
    )
    return engine.calibrate(_with_method(config, method), rounds, _log.warning)


def calibrate_arrays(
    config: Config,
    time: ArrayLike,
    phasors: Mapping[str, ArrayLike],
    *,
    method: Method | None = None,
) -> Snapshot:
    """One result from complex phasors by channel name, in volts line to neutral and in amps.

    `time` is Unix seconds or datetime64 in UTC, in any order. NaN marks a missing value.
    """
    time_us = _as_microseconds(np.asarray(time))
    columns = {name: np.asarray(values) for name, values in phasors.items()}
    if not columns:
        raise InputError("phasors holds no channel")
    for name, values in columns.items():
        if values.shape != time_us.shape:
            raise InputError(f"{name!r} has shape {values.shape}, but time has {time_us.shape}")
        if values.dtype.kind != "c":
            raise InputError(
                f"{name!r} has type {values.dtype}, not complex; give magnitude * exp(1j * angle)"
            )
    return engine.calibrate(_with_method(config, method), _rounds(time_us, columns), _log.warning)


def _with_method(config: Config, method: Method | None) -> Config:
    if method not in (None, *get_args(Method)):
        raise InputError(f"method is {method!r}; it must be 'joint' or 'slic'")
    return replace(config, method=method or config.method)


def _as_microseconds(time: NDArray[np.generic]) -> NDArray[np.int64]:
    if time.ndim != 1 or time.dtype.kind not in "Miuf":
        raise InputError("time must be a one-dimensional array of Unix seconds or datetime64")
    if time.dtype.kind == "M":
        time_us = time.astype("datetime64[us]").astype(np.int64).astype(float)
    else:
        time_us = np.rint(time.astype(float) * 1e6)
    if not (valid := (time_us >= 0) & (time_us <= _LAST_SECOND * 1e6)).all():
        row = int(valid.argmin())
        raise InputError(f"time[{row}] is {time[row]}, which is no time from 1970 on, in seconds")
    return time_us.astype(np.int64)


def _rounds(
    time_us: NDArray[np.int64], columns: Mapping[str, NDArray[np.generic]]
) -> Iterator[list[Batch]]:
    order = np.argsort(time_us, kind="stable")
    period_s = float(np.median(np.diff(time_us[order]))) / 1e6 if len(order) > 1 else 0.0
    # Nothing needs aligning, so the period serves only to tell a slow rate from gaps.
    stations = np.zeros(len(columns), np.int32)
    kinds = (None,) * len(columns)
    layout = Layout("arrays", "", tuple(columns), kinds, stations, period_s * (period_s > 1))
    step = max(1, _CHUNK_VALUES // len(columns))
    for first in range(0, len(order), step):
        rows = order[first : first + step]
        values = np.stack([column[rows] for column in columns.values()], axis=1, dtype=np.complex64)
        yield [Batch(layout, time_us[rows], values, np.zeros((len(rows), 1), np.bool_))]
