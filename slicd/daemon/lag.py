"""Measures how long the event loop is kept from running."""

import asyncio
import time
from collections import deque

_TICK_S = 0.02
_MEMORY_S = 60


class LagProbe:
    def __init__(self) -> None:
        self._worst_s = deque([0.0], maxlen=_MEMORY_S)  # of each second

    @property
    def worst_s(self) -> float:
        return max(self._worst_s)

    async def run(self) -> None:
        while True:
            self._worst_s.append(0.0)
            second_ends_s = time.monotonic() + 1
            while (before_s := time.monotonic()) < second_ends_s:
                await asyncio.sleep(_TICK_S)
                self._worst_s[-1] = max(self._worst_s[-1], time.monotonic() - before_s - _TICK_S)
