"""Cycles that are due and wait for the solver.

A solver that takes less than a cycle's length falls behind only when data comes faster than real
time, as from a recording or from a PDC that catches up. Then no cycle is skipped, and ingest waits
if many pile up. A solver that takes longer can never catch up: all but the newest cycle are
skipped, and ingest never waits for it.
"""

from collections import deque
from collections.abc import Iterable
from typing import Generic, TypeVar

MAX_WAITING = 16  # ingest takes no more data while this many wait

_Cycle = TypeVar("_Cycle")


class Backlog(Generic[_Cycle]):
    def __init__(self, every_s: float) -> None:
        self.every_s = every_s
        self.skipped = 0
        self._cycles: deque[_Cycle] = deque()
        self._taken_s: float | None = None  # when the cycle in hand was taken

    def __len__(self) -> int:
        return len(self._cycles)

    def extend(self, cycles: Iterable[_Cycle]) -> None:
        self._cycles.extend(cycles)

    def has_room(self, now_s: float) -> bool:
        self._skip_if_slow(now_s)
        return len(self._cycles) < MAX_WAITING

    def take(self, now_s: float) -> _Cycle:
        self._taken_s = now_s
        return self._cycles.popleft()

    def done(self, now_s: float) -> None:
        self._skip_if_slow(now_s)
        self._taken_s = None

    def _skip_if_slow(self, now_s: float) -> None:
        if self._taken_s is not None and now_s - self._taken_s > self.every_s:
            while len(self._cycles) > 1:
                self._cycles.popleft()
                self.skipped += 1
