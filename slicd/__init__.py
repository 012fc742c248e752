"""Instrument transformer calibration and line parameters from PMU data.

The names in `__all__` are the public Python interface. Every submodule is private.
"""

from typing import TYPE_CHECKING

from slicd.version import __version__ as __version__

if TYPE_CHECKING:
    from slicd.api import (
        Alarm,
        ChannelResult,
        Config,
        Estimate,
        InputError,
        LineResult,
        ReadOptions,
        SlicdError,
        Snapshot,
        calibrate_arrays,
        calibrate_files,
        load_config,
    )

__all__ = [
    "Alarm",
    "ChannelResult",
    "Config",
    "Estimate",
    "InputError",
    "LineResult",
    "ReadOptions",
    "SlicdError",
    "Snapshot",
    "calibrate_arrays",
    "calibrate_files",
    "load_config",
]


def __getattr__(name: str) -> object:
    # On first use, so that `slicd --help` does not wait for NumPy and numba.
    if name not in __all__:
        raise AttributeError(f"module 'slicd' has no attribute {name!r}")
    from slicd import api

    return getattr(api, name)
