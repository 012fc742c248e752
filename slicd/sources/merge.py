"""Merges recordings on time, holding a few megabytes of each open one.

Each round goes up to a horizon: the earliest, over the open files, of the median time of the
frames held. A median ignores wild timestamps, and the file that sets it always moves on.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slicd.batch import Batch

Chunks = Generator[list[Batch], None, None]

_MIN_FRAMES_HELD = 16


class Part(NamedTuple):
    start_us: int  # it is opened only when the merge gets here
    open: Callable[[], Chunks]


class _Held(NamedTuple):
    chunk: int
    batch: Batch


class _Reader:
    def __init__(self, chunks: Chunks, hold_bytes: int) -> None:
        self.chunks = chunks
        self.held: list[_Held] = []
        self._hold_bytes = hold_bytes
        self._chunks_read = 0
        self._ended = False
        self.reach_us = 0  # up to which it has surely given all its frames

    def fill(self) -> None:
        frames = sum(len(batch) for _, batch in self.held)
        held_bytes = sum(_bytes(batch) for _, batch in self.held)
        while not self._ended and (held_bytes < self._hold_bytes or frames < _MIN_FRAMES_HELD):
            chunk = next(self.chunks, None)
            self._ended, self._chunks_read = chunk is None, self._chunks_read + 1
            for batch in filter(len, chunk or ()):
                self.held.append(_Held(self._chunks_read, batch))
                frames, held_bytes = frames + len(batch), held_bytes + _bytes(batch)
        if self.held:
            time_us = np.concatenate([batch.time_us for _, batch in self.held])
            self.reach_us = _median(time_us)
            if self._ended:
                self.reach_us = max(self.reach_us, _median(time_us[-3:]))

    def take(self, horizon_us: int) -> list[Batch]:
        if self._ended and horizon_us >= self.reach_us:
            due, self.held = [batch for _, batch in self.held], []
            return _joined(due)
        streams = defaultdict(list)
        for entry in self.held:
            streams[entry.batch.layout.stream].append(entry)
        counts = {name: _count_due(entries, horizon_us) for name, entries in streams.items()}
        # A stream whose clock is far ahead is never due. It goes once the rest of its chunk has.
        current = max((_chunk_of(streams[name], n) for name, n in counts.items() if n), default=0)
        due, self.held = [], []
        for name, entries in streams.items():
            count = counts[name]
            for chunk, batch in entries:
                cut = len(batch) if chunk < current - 1 else min(count, len(batch))
                count = max(count - cut, 0)
                if cut:
                    due.append(batch[:cut])
                if cut < len(batch):
                    self.held.append(_Held(chunk, batch[cut:]))
        self.held.sort(key=lambda entry: entry.chunk)
        return _joined(due)


def merge(parts: Sequence[Part], hold_bytes: int) -> Iterator[list[Batch]]:
    unopened = sorted(parts, key=lambda part: part.start_us)[::-1]
    readers: list[_Reader] = []
    try:
        while True:
            for reader in readers:
                reader.fill()
            readers = [reader for reader in readers if reader.held]
            horizon_us = min((reader.reach_us for reader in readers), default=None)
            while unopened and (horizon_us is None or unopened[-1].start_us <= horizon_us):
                readers.append(reader := _Reader(unopened.pop().open(), hold_bytes))
                reader.fill()
                if reader.held:
                    horizon_us = min(r.reach_us for r in readers if r.held)
            if horizon_us is None:
                return
            yield [batch for reader in readers for batch in reader.take(horizon_us)]
    finally:
        for reader in readers:
            reader.chunks.close()


def _bytes(batch: Batch) -> int:
    return batch.phasors.nbytes + batch.time_us.nbytes


def _median(time_us: NDArray[np.int64]) -> int:
    middle = len(time_us) // 2
    return int(np.partition(time_us, middle)[middle])


def _count_due(entries: list[_Held], horizon_us: int) -> int:
    """Where to cut a stream, in arrival order, so that the fewest frames are on the wrong side."""
    votes = np.concatenate([np.where(b.time_us <= horizon_us, 1, -1) for _, b in entries])
    score = np.concatenate(([0], np.cumsum(votes)))
    return len(votes) - int(score[::-1].argmax())


def _chunk_of(entries: list[_Held], count: int) -> int:
    """The chunk that holds the last of a stream's first `count` frames."""
    ends = np.cumsum([len(batch) for _, batch in entries])
    return entries[int(np.searchsorted(ends, count))].chunk


def _joined(batches: list[Batch]) -> list[Batch]:
    joined = []
    for layout, group in groupby(batches, key=lambda batch: batch.layout):
        run = list(group)
        arrays = zip(*((b.time_us, b.phasors, b.flagged) for b in run), strict=True)
        joined.append(run[0] if len(run) == 1 else Batch(layout, *map(np.concatenate, arrays)))
    return joined
