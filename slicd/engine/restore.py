"""Loads stored records into an engine, whose configuration may have changed since.

Sums are kept for every group whose channels, wiring and base are unchanged.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slicd.alarms.causes import Cause
from slicd.alarms.cluster import Finding
from slicd.alarms.feeds import SILENCE
from slicd.alarms.ledger import Entry, Waiting
from slicd.alarms.reference import Reference
from slicd.alarms.steps import Shift
from slicd.arrays import Index, offsets, spans
from slicd.engine.records import FORMAT
from slicd.engine.solver import Solver
from slicd.errors import SlicdError
from slicd.result import Alarm, ChannelResult, Json, LineResult, Snapshot
from slicd.windows.groups import Groups
from slicd.windows.slices import Slice
from slicd.windows.window import Cycle


def _unpack(record: bytes) -> dict[str, NDArray[Any]]:
    return dict(np.load(io.BytesIO(record), allow_pickle=False))


def restore(solver: Solver, records: Mapping[str, bytes]) -> Cycle:
    """Loads a fresh solver with the stored state, and returns the stored window."""
    try:
        state = json.loads(records["state"])
        if state["format"] > FORMAT:
            raise SlicdError(
                f"the state has format {state['format']}; this slicd reads up to {FORMAT}"
            )
        match = _Match(json.loads(records[state["layout"]]), solver.groups)
        _restore_tracker(solver, state, records, match)
        _restore_alarms(solver, state, match)
        _restore_result(solver, state, records, match)
        slices = tuple(
            match.slice(Slice(serial, start_us, end_us, **_unpack(records[key])))
            for key, serial, start_us, end_us in state["slices"]
        )
        return Cycle(state["time_us"], slices, state["rewound_us"])
    except (
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        EOFError,
        OSError,
        zipfile.BadZipFile,
    ) as error:
        raise SlicdError(f"the stored state is damaged: {error!r}") from error


def _common(old: list[str], new: tuple[str, ...]) -> tuple[Index, Index]:
    places = {key: i for i, key in enumerate(old)}
    pairs = [(places[key], i) for i, key in enumerate(new) if key in places]
    was, now = np.array(pairs, np.int64).reshape(-1, 2).T
    return was, now


class _Match:
    """Where the stored groups and channels are in the present configuration."""

    def __init__(self, layout: Json, groups: Groups) -> None:
        self.groups, self.old_size = groups, np.array(layout["sizes"], np.int64)
        keys, channel_keys = groups.keys, groups.channel_keys
        self.was, self.now = _common(layout["groups"], keys)
        self._channels = _common(layout["channels"], channel_keys)
        self._same = (tuple(layout["groups"]), tuple(layout["channels"])) == (
            keys,
            channel_keys,
        )
        self._sums = spans(offsets(self.old_size**2), self.was), spans(groups.sum_start, self.now)
        is_line = self.now < groups.line_count
        self._lines = self.was[is_line], self.now[is_line]
        channels = [groups.channels[c] for c in self._channels[1]]
        # The lines, channels and stations whose state still applies.
        self.kept = {each for channel in channels for each in (channel.name, channel.station)} | {
            groups.all[now].name
            for was, now in zip(*self._lines, strict=True)
            if layout["lines"][was] == groups.all[now].name
        }

    def slice(self, old: Slice) -> Slice:
        if self._same:
            return old
        groups, channels = self.groups, len(self.groups.channels)
        moves = {
            "sums": (int(groups.sum_start[-1]), self._sums),
            "frames": (len(groups), (self.was, self.now)),
            "outcomes": (groups.line_count, self._lines),
            "samples": (channels, self._channels),
            "jitter": (channels, self._channels),
            "power": (channels, self._channels),
        }
        arrays = {}
        for name, (length, (was, now)) in moves.items():
            stored = getattr(old, name)
            arrays[name] = np.zeros((length, *stored.shape[1:]), stored.dtype)
            arrays[name][now] = stored[was]
        return Slice(old.serial, old.start_us, old.end_us, **arrays)

    def keeps(self, cause: Cause) -> bool:
        return self.kept.issuperset(cause.names)


def _cause(data: Json) -> Cause:
    return Cause(data["family"], tuple(data["names"]), tuple(data["parts"]))


def _with_causes(data: Json, match: _Match) -> Json:
    rivals = tuple(filter(match.keeps, map(_cause, data["rivals"])))
    return data | {
        "cause": _cause(data["cause"]),
        "change": complex(*data["change"]),
        "rivals": rivals,
    }


def _restore_tracker(
    solver: Solver, state: Json, records: Mapping[str, bytes], match: _Match
) -> None:
    tracker, stored = solver.tracker, Reference(**_unpack(records[state["baseline"]]))
    size = solver.groups.size
    tracker.baseline = tracker.baseline.with_groups(
        size, match.now, stored, match.old_size, match.was
    )
    tracker.good_s[match.now] = _unpack(records["progress"])["good_s"][match.was]
    tracker.examined_us, tracker.learn_from_us = state["examined_us"], state["learn_from_us"]
    tracker.armed = state["armed"]
    tracker.noticed_us = {n: us for n, us in state.get("noticed_us", {}).items() if n in match.kept}
    for shift in (Shift(**_with_causes(each, match)) for each in state["shifts"]):
        if match.keeps(shift.cause):
            tracker.shifts.append(shift)
        elif names := tuple(name for name in shift.cause.names if name in match.kept):
            tracker.shifts.append(replace(shift, cause=replace(shift.cause, names=names)))
    ramps = (Finding(**_with_causes(each, match)) for each in state["ramps"])
    tracker.ramps = {ramp.cause: ramp for ramp in ramps if match.keeps(ramp.cause)}
    tracker.accepted_ramps = {
        name: complex(*change)
        for name, change in state["accepted_ramps"].items()
        if name in match.kept
    }


def _restore_alarms(solver: Solver, state: Json, match: _Match) -> None:
    ledger = solver.ledger
    known = match.kept | {source.name for source in solver.config.sources}
    for data in state["alarms"]:
        alarm = Alarm.from_json(data["alarm"])
        entry = Entry(**data | {"alarm": alarm})
        ledger.entries.append(entry)
        subjects = tuple(name for name in alarm.subjects if name in known)
        if subjects or entry.check == SILENCE:
            entry.alarm = replace(alarm, subjects=subjects or alarm.subjects)
        else:
            ledger.clear(entry, state["time_us"])
    ledger.waiting = [
        Waiting(**each | {"subjects": tuple(each["subjects"])}) for each in state["waiting"]
    ]


def _restore_result(
    solver: Solver, state: Json, records: Mapping[str, bytes], match: _Match
) -> None:
    header = Snapshot.from_json(state["header"] | {"lines": {}, "channels": {}, "alarms": []})
    lines, channels = dict(solver.snapshot.lines), dict(solver.snapshot.channels)
    for key in state["results"]:
        record = json.loads(records[key])
        for name, data in record.get("lines", {}).items():
            if name in match.kept and name in lines:
                lines[name] = replace(LineResult.from_json(data), base_ohm=lines[name].base_ohm)
        for name, data in record.get("channels", {}).items():
            if name in match.kept and name in channels:
                channels[name] = ChannelResult.from_json(data)
    ledger = solver.ledger
    solver.snapshot = replace(
        header, lines=lines, channels=channels, alarms=ledger.active, events=ledger.take_events()
    )
