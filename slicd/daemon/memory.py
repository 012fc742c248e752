"""When memory is tidied.

A full garbage collection stops every thread for a time that grows with the number of live objects.
Left to itself, Python runs several in each cycle of a large network, at the very moments when two
results and the solver's temporaries are all alive. So they are run between cycles instead.
"""

import ctypes
import gc

_NEVER = 2**31 - 1

# glibc keeps freed memory for the thread that used it, so each thread would stay at its peak.
_libc = ctypes.CDLL(None)
_malloc_trim, _mallopt = (getattr(_libc, name, None) for name in ("malloc_trim", "mallopt"))
_M_MMAP_THRESHOLD, _LARGE_BYTES = -3, 1 << 19


def take_charge() -> None:
    if _mallopt:  # a large array then goes back to the system the moment that it is freed
        _mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
    gc.set_threshold(*gc.get_threshold()[:2], _NEVER)


def settle() -> None:
    """After a start or reload: what exists now stays, and no collection need visit it again."""
    gc.unfreeze()
    tidy()
    gc.freeze()


def tidy() -> None:
    gc.collect()
    if _malloc_trim:
        _malloc_trim(0)
