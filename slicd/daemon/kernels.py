"""Gets every kernel ready before any peer is waiting.

Compiling leaves a process some 200 MB larger for good. So what the cache lacks is compiled by a
child, `python -m slicd.daemon.kernels`, and the daemon only loads it.
"""

import asyncio
import logging
import sys
from contextlib import suppress

from slicd import jit
from slicd.c37118.warming import warm_up_decoder
from slicd.daemon.worker import Worker
from slicd.engine import warm_up

log = logging.getLogger(__name__)


class _NotCachedError(Exception):
    pass


async def prepare_kernels(worker: Worker) -> None:
    if await worker(_load_from_cache):
        return
    log.info("compiling kernels, which takes up to a minute")
    if jit.can_cache(_exercise):
        await _compile_in_child()
    else:
        log.warning("no folder can cache the kernels, so each start compiles; set NUMBA_CACHE_DIR")
    await worker(_exercise)  # which compiles whatever the child did not


def _exercise() -> None:
    warm_up()
    warm_up_decoder()


def _load_from_cache() -> bool:
    def refuse() -> None:
        raise _NotCachedError

    with suppress(_NotCachedError), jit.before_compiling(refuse):
        _exercise()
        return True
    return False


async def _compile_in_child() -> None:
    quiet = asyncio.subprocess.DEVNULL
    with suppress(OSError):
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __spec__.name), stdin=quiet, stdout=quiet, stderr=quiet
        )
        try:
            await child.wait()
        finally:
            with suppress(ProcessLookupError):
                child.kill()


if __name__ == "__main__":
    _exercise()
