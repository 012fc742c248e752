"""Keeps the process small, and the garbage collector's pauses short.

A full collection stops every thread for a time that grows with the number of objects it visits.
Left to itself, Python runs several in each cycle of a large network, at the very moments when two
results and the solver's temporaries are all alive. So they are run between cycles instead, and
visit neither what the configuration made nor the results. Freeing a whole result at once would stop
every thread too.
"""

import ctypes
import gc
import time

from slicd.result import ChannelResult, Estimate, LineResult, Snapshot

_NEVER = 2**31 - 1
_TIDY_AT_MOST_EVERY_S, _TIDY_AT_LEAST_EVERY_S = 30.0, 300.0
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
    gc.collect()
    _trim()
    gc.freeze()


class Housekeeper:
    """The chores around each solve, for the solve thread."""

    def __init__(self) -> None:
        self._results: list[object] = []
        self._retired: list[object] = []  # outlives their snapshot, so that they go one by one
        self._tidied_s = time.monotonic()

    @property
    def overdue(self) -> bool:
        """Garbage gathers without cycles too, as when a source keeps failing."""
        return time.monotonic() - self._tidied_s > _TIDY_AT_LEAST_EVERY_S

    def tidy(self) -> None:
        """Quickest just before a solve, when the last result has been published and scraped."""
        while self._retired:
            self._retired.pop()
        if time.monotonic() - self._tidied_s > _TIDY_AT_MOST_EVERY_S:
            gc.collect()
            _trim()
            self._tidied_s = time.monotonic()

    def adopt(self, snapshot: Snapshot) -> None:
        """Results are immutable trees, so reference counts alone will free them."""
        self._retired += self._results
        self._results = [*snapshot.lines.values(), *snapshot.channels.values()]
        pending = self._results.copy()
        while pending:
            if isinstance(part := pending.pop(), _RESULTS):
                _untrack(part)
                pending += gc.get_referents(part)
        _trim()


def _trim() -> None:
    if _malloc_trim:
        _malloc_trim(0)
