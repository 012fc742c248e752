"""Decides which frames are on time, and what the time is.

The clock is the newest timestamp accepted. A frame far from it is a stray. Strays that follow
each other are held, and the clock jumps to them once they have gone on for a while and carry
more channels than the streams that still keep the old time. So one wild timestamp, or one PMU
with a bad clock, moves nothing, while an outage or a PDC's change of time is followed.
"""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from slicd.arrays import Index
from slicd.batch import Batch
from slicd.jit import kernel

DROP_REASONS = ("duplicate", "late", "wild_time")
SPENT = np.iinfo(np.int64).max  # the time given to a frame that is dropped or already used

# A stream that falls back by less is repeating itself, and is ignored until it catches up.
_REWIND_US = 120_000_000
_CONFIRM_US = 2_000_000
_CONFIRM_FRAMES = 3
_STRAY_GAP_US = 60_000_000  # strays further apart than this do not vouch for each other
_MAX_STRAYS_US = 10_000_000


@dataclass(eq=False)
class Piece:
    """Frames on their way to the window. `time_us` is snapped to the stream's rate."""

    batch: Batch
    time_us: Index
    arrival: int  # the round in which it came

    def __getitem__(self, rows: slice) -> "Piece":
        return Piece(self.batch[rows], self.time_us[rows], self.arrival)


@dataclass(frozen=True)
class Jump:
    """The clock was set to `to_us`; all that came before belongs to the time before it."""

    to_us: int


@dataclass(eq=False)
class _Stream:
    source: str
    weight: int = 0
    period_us: int = 0
    strays: deque[Piece] = field(default_factory=deque)
    heard: int = -1  # the last round in which it was on time
    queue: deque[Piece] = field(default_factory=deque)

    def stray_span_us(self) -> int:
        return int(self.strays[-1].time_us[-1] - self.strays[0].time_us[0])


@kernel
def _snap(time_us: Index, period_s: float) -> Index:
    """Senders round or truncate their fractions, so instants are matched on the rate's grid."""
    rate = round(1 / period_s) if 0 < period_s < 1 else 1
    if period_s <= 0 or (abs(period_s * rate - round(period_s * rate)) > 1e-3):
        return time_us.copy()
    snapped = np.empty_like(time_us)
    for i in range(len(time_us)):
        second, fraction = divmod(time_us[i], 1_000_000)
        tick = (fraction * rate + 500_000) // 1_000_000
        snapped[i] = second * 1_000_000 + (tick * 1_000_000 + rate // 2) // rate
    return snapped


@kernel
def _admit(time_us: Index, clock_us: int, reach_us: int, floor_us: int) -> tuple[int, int, int]:
    """Spends late frames, up to the first stray. Returns its row, the clock, and the late count."""
    late = 0
    for i in range(len(time_us)):
        if not clock_us - reach_us - _REWIND_US <= time_us[i] <= clock_us + reach_us:
            return i, clock_us, late
        if time_us[i] < max(clock_us - reach_us, floor_us):
            time_us[i] = SPENT
            late += 1
        else:
            clock_us = max(clock_us, time_us[i])
    return len(time_us), clock_us, late


class Timeline:
    def __init__(self, max_delay_s: float, dropped: Counter[tuple[str, str]]) -> None:
        self.clock_us: int | None = None
        self.floor_us = -SPENT  # earlier instants have gone to the window
        self._max_delay_us = round(max_delay_s * 1e6)
        self._dropped = dropped
        self._streams: dict[tuple[str, str], _Stream] = {}
        self._round = 0

    @property
    def reach_us(self) -> int:
        """How far from the clock a frame may be. Slow streams get three frames' grace."""
        slowest_us = max((stream.period_us for stream in self._streams.values()), default=0)
        return max(self._max_delay_us, 3 * slowest_us)

    def admit(self, batches: Sequence[tuple[Batch, int]]) -> Iterator[Piece | Jump]:
        """Takes batches that arrived together, each with its count of configured channels."""
        self._round += 1
        for batch, weight in batches:
            layout = batch.layout
            key = layout.source, layout.stream
            if (stream := self._streams.get(key)) is None:
                stream = self._streams[key] = _Stream(layout.source)
            stream.weight, stream.period_us = weight, round(layout.period_s * 1e6)
            time_us = np.ascontiguousarray(batch.time_us, np.int64)
            stream.queue.append(Piece(batch, _snap(time_us, float(layout.period_s)), self._round))
        yield from self._advance()

    def finish(self) -> Iterator[Piece | Jump]:
        """A recording too short to confirm its own start is still taken at its word."""
        held = [stream for stream in self._streams.values() if stream.strays]
        if self.clock_us is None and held:
            yield self._jump(min(int(stream.strays[0].time_us[0]) for stream in held))
            yield from self._advance()
        for stream in held:
            self._drop_strays(stream)

    def _advance(self) -> Iterator[Piece | Jump]:
        while busy := [stream for stream in self._streams.values() if stream.queue]:
            before_us, reach_us = self.clock_us, self.reach_us
            if before_us is not None:
                for stream in busy:
                    yield from self._on_time(stream, before_us, reach_us)
            if self.clock_us != before_us:
                self._requeue(reach_us)  # the clock may have caught up with a stream that led it
                continue
            for stream in busy:
                self._hold_strays(stream)
            if (to_us := self._agreed_time(reach_us)) is not None:
                yield self._jump(to_us)

    def _on_time(self, stream: _Stream, clock_us: int, reach_us: int) -> Iterator[Piece]:
        while stream.queue:
            piece = stream.queue[0]
            count, clock_us, late = _admit(piece.time_us, clock_us, reach_us, self.floor_us)
            if count == 0:
                return
            self._drop_strays(stream)
            self._dropped[stream.source, "late"] += late
            self.clock_us = max(clock_us, self.clock_us or clock_us)
            stream.queue.popleft()
            if count < len(piece.time_us):
                stream.queue.appendleft(piece[count:])
                piece = piece[:count]
            if late < count:
                stream.heard = piece.arrival
                yield piece

    def _requeue(self, reach_us: int) -> None:
        for stream in self._streams.values():
            if stream.strays and abs(stream.strays[0].time_us[0] - self.clock_us) <= reach_us:
                stream.queue.extendleft(reversed(stream.strays))
                stream.strays.clear()

    def _hold_strays(self, stream: _Stream) -> None:
        """Moves the next few frames, if they follow each other, from the queue to the strays."""
        if not stream.queue:
            return
        piece = stream.queue.popleft()
        gap_us = max(_STRAY_GAP_US, 10 * stream.period_us)
        time_us = piece.time_us[:1024]
        step_us = np.diff(
            time_us, prepend=stream.strays[-1].time_us[-1] if stream.strays else time_us[0]
        )
        apart = (step_us > gap_us) | (step_us < -self.reach_us)
        if apart[0]:
            self._drop_strays(stream)
        ends = apart[1:]
        if self.clock_us is not None:
            ends |= np.abs(time_us[1:] - self.clock_us) <= self.reach_us
        count = 1 + int(np.argmax(ends)) if ends.any() else len(time_us)
        stream.strays.append(piece[:count])
        if count < len(piece.time_us):
            stream.queue.appendleft(piece[count:])
        limit_us = max(_MAX_STRAYS_US, 2 * self.reach_us)
        while len(stream.strays) > 1024 or (
            len(stream.strays) > _CONFIRM_FRAMES
            and stream.strays[-1].time_us[0] - stream.strays[1].time_us[0] > limit_us
        ):
            self._dropped[stream.source, "wild_time"] += len(stream.strays.popleft().time_us)

    def _agreed_time(self, reach_us: int) -> int | None:
        straying = [stream for stream in self._streams.values() if stream.strays]
        sure = [
            stream
            for stream in straying
            if sum(len(piece.time_us) for piece in stream.strays) >= _CONFIRM_FRAMES
            and stream.stray_span_us() >= _CONFIRM_US
        ]
        if not sure:
            return None
        first_us = np.array([stream.strays[0].time_us[0] for stream in straying])
        weights = np.array([stream.weight for stream in straying])
        best: tuple[int, int] | None = None
        for stream in sure:
            agree = np.abs(first_us - stream.strays[0].time_us[0]) <= max(reach_us, _REWIND_US)
            staying = sum(
                other.weight
                for other in self._streams.values()
                if not other.strays and other.heard > stream.strays[0].arrival
            )
            if weights[agree].sum() > staying:
                # The heaviest time wins; among equals the earliest, so that no frame is late.
                choice = -int(weights[agree].sum()), int(first_us[agree].min())
                best = min(best or choice, choice)
        return best and best[1]

    def _jump(self, to_us: int) -> Jump:
        self.clock_us, self.floor_us = to_us, -SPENT
        self._requeue(self.reach_us)
        return Jump(to_us)

    def _drop_strays(self, stream: _Stream) -> None:
        while stream.strays:
            self._dropped[stream.source, "wild_time"] += len(stream.strays.pop().time_us)
