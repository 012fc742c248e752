"""Which command a client sends next. No I/O.

It asks for CFG-2, which every device has, and for CFG-3 only where that goes unanswered or lacks
scales. It never asks for the header, which some devices do not answer. It gives one command at a
time, because some servers drop commands that arrive in one read.
"""

import math
from collections.abc import Sequence

from slicd.c37118.frames import Command, FrameType
from slicd.c37118.stream import Stream

_PATIENCE_S = 2.0  # before a command counts as unanswered
_REQUEST_GAP_S = 0.5  # so that a flapping STAT bit cannot flood the device
_COMMAND_GAP_S = 0.05


class Dialogue:
    """One connection's commands."""

    def __init__(self, timeout_s: float) -> None:
        self._patience_s = min(_PATIENCE_S, timeout_s / 4)
        self._sent_s = -math.inf
        self._asking_since_s: float | None = None
        self._requests = 0  # since the last answer
        self._answers = -1
        self._asked_for_scales = False
        self._turned_on = False

    def unanswered_s(self, now_s: float) -> float:
        """For how long a configuration has been asked for in vain."""
        return 0.0 if self._asking_since_s is None else now_s - self._asking_since_s

    def next_command(
        self, now_s: float, streams: Sequence[Stream], flowing: bool
    ) -> Command | None:
        """`flowing` says that data frames have come on this connection."""
        command = self._choose(now_s, now_s - self._sent_s, streams, flowing)
        if command:
            self._sent_s = now_s
        return command

    def _choose(
        self, now_s: float, idle_s: float, streams: Sequence[Stream], flowing: bool
    ) -> Command | None:
        if (answers := sum(stream.confirmations for stream in streams)) != self._answers:
            self._answers, self._asking_since_s, self._requests = answers, None, 0
        if not streams or any(stream.outdated for stream in streams):
            if idle_s < (self._patience_s if self._requests else _REQUEST_GAP_S):
                return None
            if self._asking_since_s is None:
                self._asking_since_s = now_s
            # A few devices send their configuration only once they are turned on.
            turns = [Command.SEND_CFG2, Command.SEND_CFG3, Command.DATA_ON]
            if streams and streams[0].kind == FrameType.CFG3:
                turns[:2] = Command.SEND_CFG3, Command.SEND_CFG2
            self._requests += 1
            return turns[(self._requests - 1) % len(turns)]
        if idle_s < _COMMAND_GAP_S:
            return None
        unscaled = any(s.lacks_scale and s.kind == FrameType.CFG2 for s in streams)
        if unscaled and not self._asked_for_scales:
            self._asked_for_scales = True
            return Command.SEND_CFG3
        if not self._turned_on or (not flowing and idle_s >= self._patience_s):
            self._turned_on = True
            return Command.DATA_ON
        return None
