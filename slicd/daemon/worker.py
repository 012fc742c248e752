"""A thread that runs one job at a time for the event loop.

Unlike an executor's threads it is not joined at exit, so a long solve cannot hold up SIGTERM.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Worker:
    def __init__(self, name: str) -> None:
        self.name = name
        self._cpu_s = 0.0
        # Each caller awaits its job, so the queue holds at most one for each task.
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    @property
    def cpu_s(self) -> float:
        """The job under way is counted too, where the system can tell."""
        if (
            hasattr(time, "pthread_getcpuclockid")
            and self._thread.is_alive()
            and self._thread.ident
        ):
            with suppress(OSError):
                return time.clock_gettime(time.pthread_getcpuclockid(self._thread.ident))
        return self._cpu_s

    async def __call__(
        self, job: Callable[_Arguments, _Result], *args: _Arguments.args, **kw: _Arguments.kwargs
    ) -> _Result:
        outcome: Future[_Result] = Future()
        self._jobs.put((partial(job, *args, **kw), outcome))
        return await asyncio.wrap_future(outcome)

    def close(self) -> None:
        self._jobs.put(None)

    def _work(self) -> None:
        while entry := self._jobs.get():
            self._run(*entry)
            del entry  # or a job's batches would live until the next job came

    def _run(self, job: Callable[[], Any], outcome: Future[Any]) -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(job())
            except Exception as error:
                outcome.set_exception(error)
            self._cpu_s = time.thread_time()
