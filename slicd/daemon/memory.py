"""Keeps the process small, and the garbage collector's pauses short.

A full collection stops every thread for a time that grows with the number of objects it visits.
Left to itself, Python runs several in each cycle of a large network, at the very moments when two
results and the solver's temporaries are all alive. So they are run between cycles instead, and
visit neither what the configuration made nor the results.
"""

import ctypes
import gc

from slicd.result import ChannelResult, Estimate, LineResult, Snapshot

_NEVER = 2**31 - 1
_RESULTS = LineResult, ChannelResult, Estimate

# glibc keeps freed memory for the thread that used it, so each thread would stay at its peak.
_libc = ctypes.CDLL(None)
_malloc_trim, _mallopt = (getattr(_libc, name, None) for name in ("malloc_trim", "mallopt"))
_M_MMAP_THRESHOLD, _LARGE_BYTES = -3, 1 << 19
_M_ARENA_MAX = -8

_untrack = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("PyObject_GC_UnTrack", ctypes.pythonapi))


def take_charge() -> None:
    if _mallopt:
        _mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)  # a large array goes back the moment it is freed
        _mallopt(_M_ARENA_MAX, 1)
    gc.set_threshold(*gc.get_threshold()[:2], _NEVER)


def settle() -> None:
    """After a start or reload: what exists now stays, and no collection need visit it again."""
    gc.unfreeze()
    tidy()
    gc.freeze()


def exempt(snapshot: Snapshot) -> None:
    """Results are immutable trees, so reference counts alone will free them."""
    pending: list[object] = [*snapshot.lines.values(), *snapshot.channels.values()]
    while pending:
        if isinstance(part := pending.pop(), _RESULTS):
            _untrack(part)
            pending += gc.get_referents(part)


def tidy() -> None:
    gc.collect()
    if _malloc_trim:
        _malloc_trim(0)
