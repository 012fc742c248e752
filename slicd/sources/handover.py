"""Carries a configuration from one file into the next.

A capture that is rotated every hour has its configuration frame only in the first file.
"""

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from slicd.c37118.stream import DataFrames, Stream
from slicd.sources.senders import Lender

_MAX_GAP_S = 60


class _Ending(NamedTuple):
    idcode: int
    time_us: int
    stream: Stream


class Handover:
    """A stream passes only to data with its IDCODE that starts where its own ended."""

    def __init__(self) -> None:
        self.earliest_soc: int | None = None  # of the data that has lacked a configuration
        self._endings: list[_Ending] = []

    def watch(self, chunks: Iterable[list[DataFrames]]) -> Iterator[list[DataFrames]]:
        """Passes a file's frames on, and notes how each of its streams ends."""
        endings, newest_start_us = {}, dict[int, int]()
        for decoded in chunks:
            for frames in decoded:
                name, time_us = frames.batch.layout.stream, frames.batch.time_us
                if name not in endings:
                    newest_start_us[frames.idcode] = int(time_us[0])
                endings[name] = _Ending(frames.idcode, int(time_us[-1]), frames.stream)
            yield decoded
        # One that ended before another began under its IDCODE has been replaced.
        self._endings += (
            e for e in endings.values() if e.time_us >= newest_start_us.get(e.idcode, 0)
        )

    def lender(self) -> Lender:
        """For one file. It decides once for each of the file's streams."""
        decided: dict[tuple[Hashable, int], Stream | None] = {}

        def lend(host: Hashable, idcode: int, soc: int) -> Stream | None:
            if (host, idcode) not in decided:
                decided[host, idcode] = self._claim(idcode, soc)
            return decided[host, idcode]

        return lend

    def _claim(self, idcode: int, soc: int) -> Stream | None:
        self.earliest_soc = min(soc, self.earliest_soc or soc)
        fitting = [
            ending
            for ending in self._endings
            if ending.idcode == idcode and 0 <= soc - ending.time_us // 1_000_000 <= _MAX_GAP_S
        ]
        if len(fitting) != 1:  # a guess could put one PMU's data under another's name
            return None
        self._endings.remove(fitting[0])
        return fitting[0].stream
