"""What a stream holds and how good its data is, summed up in bounded memory."""

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slicd.batch import Batch, Layout
from slicd.c37118.frames import Format, FrameType, Stat
from slicd.c37118.stream import DataFrames
from slicd.result import Json
from slicd.sources.tables import file_label
from slicd.times import format_time

_LONGEST_GAP_S = 3600.0  # a longer one is a jump in time, and no count of lost frames
_MAX_RUNS = 1 << 16
_STAT_BITS = {bit.name.lower(): bit.value for bit in Stat}
_LEAP_BITS = 0x30  # of the time flags: pending, or occurred


@dataclass(frozen=True)
class StationNames:
    name: str
    columns: list[int]
    phasors: list[str]  # each channel's name without the station's
    flag: int  # its column of Batch.flagged


def stations_of(layout: Layout, frames: DataFrames | None = None) -> list[StationNames]:
    """A table has no list of stations, so they are read off its channels' names."""
    if frames:
        stations = [
            StationNames(s.name, [], [], n) for n, s in enumerate(frames.stream.config.stations)
        ]
    else:
        flags = dict(zip(layout.station_of.tolist(), layout.channels, strict=True))
        stations = [
            StationNames(flags.get(n, "").rpartition("/")[0], [], [], n)
            for n in range(max(flags, default=-1) + 1)
        ]
    for column, channel in enumerate(layout.channels):
        station = stations[layout.station_of[column]]
        station.columns.append(column)
        station.phasors.append(channel.removeprefix(f"{station.name}/"))
    return stations


class _Instants:
    """The instants seen so far, as runs of consecutive ones."""

    def __init__(self, period_s: float) -> None:
        self.repeated = 0
        self._step_us = period_s * 1e6 or 1.0
        self._longest_gap = max(_LONGEST_GAP_S * 1e6 / self._step_us, 100)
        self._origin_us: int | None = None
        self._first = self._after = np.empty(0, np.int64)
        self._settled = np.zeros(2, np.int64)

    def add(self, time_us: NDArray[np.int64]) -> None:
        if self._origin_us is None:  # from the grid of whole seconds, as the engine counts
            self._origin_us = int(time_us[0]) - int(time_us[0]) % 1_000_000
        ticks = np.rint((time_us - self._origin_us) / self._step_us).astype(np.int64)
        first, after = (
            np.concatenate((self._first, ticks)),
            np.concatenate((self._after, ticks + 1)),
        )
        offered = int((after - first).sum())
        first, after = np.sort(first, kind="stable"), np.sort(after, kind="stable")
        apart = first[1:] > after[:-1]
        self._first, self._after = first[np.append(True, apart)], after[np.append(apart, True)]
        self.repeated += offered - int((self._after - self._first).sum())
        if (old := len(self._first) - _MAX_RUNS) > 0:
            self._settled += self._between(old + 1)
            self._first, self._after = self._first[old:], self._after[old:]

    def missing_and_jumps(self) -> list[int]:
        return [int(count) for count in self._settled + self._between(len(self._first))]

    def _between(self, runs: int) -> tuple[int, int]:
        gaps = self._first[1:runs] - self._after[: runs - 1]
        return int(gaps[gaps <= self._longest_gap].sum()), int((gaps > self._longest_gap).sum())


class StreamSurvey:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._instants = _Instants(layout.period_s)
        self._frames = self._steps_back = self._leap_frames = 0
        self._start_us, self._end_us = math.inf, -math.inf
        self._last: Batch | None = None
        self._last_frames: DataFrames | None = None
        self._sums: dict[str, NDArray[Any]] = {}  # by channel or by station

    def add(self, batch: Batch, frames: DataFrames | None = None) -> None:
        if not len(batch):
            return
        last, self._last = self._last, batch[-1:]
        self._frames += len(batch)
        self._instants.add(batch.time_us)
        self._start_us = min(self._start_us, int(batch.time_us.min()))
        self._end_us = max(self._end_us, int(batch.time_us.max()))
        steps = np.diff(batch.time_us, prepend=(last or batch).time_us[0])
        self._steps_back += int((steps < 0).sum())

        magnitude = np.abs(batch.phasors)
        live = (magnitude > 0) & ~batch.flagged[:, self.layout.station_of]
        same = np.zeros_like(live)
        same[1:] = batch.phasors[1:] == batch.phasors[:-1]
        same[0] = batch.phasors[0] == last.phasors[0] if last else False
        self._sum("flagged", batch.flagged)
        self._sum("missing", np.isnan(magnitude))
        self._sum("zero", magnitude == 0)
        self._sum("unchanged", same & live & (steps != 0)[:, None])
        self._sum("live", live)
        self._sum("magnitude", np.where(live, magnitude, 0))
        if frames:
            self._last_frames = frames
            self._leap_frames += int(np.count_nonzero(frames.time_flags() & _LEAP_BITS))
            hertz = frames.frequency_hz()
            trusted = ~np.isnan(hertz) & ~batch.flagged
            self._sum("trusted", trusted)
            self._sum("hertz", np.where(trusted, hertz, 0))
            for name, bit in _STAT_BITS.items():
                self._sum(name, frames.stat & bit != 0)

    def to_json(self) -> Json:
        layout, frames = self.layout, self._last_frames
        missing, jumps = self._instants.missing_and_jumps()
        stations = [
            {
                "name": station.name,
                "flagged": int(self._sums["flagged"][station.flag]),
                "channels": [self._channel(column) for column in station.columns],
            }
            for station in stations_of(layout, frames)
        ]
        summary: Json = {
            "idcode": frames.idcode if frames else None,
            "frames_per_second": round(1 / layout.period_s, 9) if layout.period_s else None,
            "start": format_time(int(self._start_us)),
            "end": format_time(int(self._end_us)),
            "frames": self._frames,
            "missing": missing if layout.period_s else None,
            "repeated": self._instants.repeated,
            "steps_back": self._steps_back,
            "time_jumps": jumps,
        }
        if frames:
            summary["leap_second_frames"] = self._leap_frames
            summary["configuration"] = "CFG-3" if frames.stream.kind == FrameType.CFG3 else "CFG-2"
            summary["header"] = frames.stream.header
            self._add_device_facts(stations, frames)
        return summary | {"stations": stations}

    def _sum(self, name: str, values: NDArray[Any]) -> None:
        self._sums[name] = self._sums.get(name, 0) + values.sum(axis=0, dtype=np.float64)

    def _mean(self, total: str, count: str, index: int) -> float | None:
        samples = self._sums[count][index]
        return _number(self._sums[total][index] / samples) if samples else None

    def _channel(self, column: int) -> Json:
        return {
            "name": self.layout.channels[column],
            "kind": self.layout.kinds[column],
            "mean_magnitude": self._mean("magnitude", "live", column),
            **{name: int(self._sums[name][column]) for name in ("missing", "zero", "unchanged")},
        }

    def _add_device_facts(self, summaries: list[Json], frames: DataFrames) -> None:
        analogs, words = iter(frames.analogs()[-1]), iter(frames.digitals()[-1].tolist())
        rocof, stations = frames.rocof_hz_per_s()[-1], frames.stream.config.stations
        for n, (summary, station) in enumerate(zip(summaries, stations, strict=True)):
            number = "float" if Format.FLOAT_PHASORS in station.format else "integer"
            form = "polar" if Format.POLAR in station.format else "rectangular"
            summary |= {
                "idcode": station.idcode,
                "nominal_hz": station.nominal_hz,
                "format": f"{number} {form}",
                "mean_frequency_hz": self._mean("hertz", "trusted", n),
                "last_rocof_hz_per_s": _number(rocof[n]),
                "stat": +Counter({name: int(self._sums[name][n]) for name in _STAT_BITS}),
                "analogs": [
                    {"name": a.name, "last": _number(next(analogs))} for a in station.analogs
                ],
                "digitals": [{"names": list(w), "last": next(words)} for w in station.digitals],
            }


def _number(value: float) -> float | None:
    return float(f"{value:.7g}") if math.isfinite(value) else None


class Survey:
    """The streams of one file or link. A change of configuration starts another entry."""

    def __init__(self) -> None:
        self._streams: dict[object, StreamSurvey] = {}

    def add(self, batch: Batch, frames: DataFrames | None = None) -> None:
        key = (frames.idcode, frames.stream.body) if frames else batch.layout.channels
        if len(batch):
            if key not in self._streams:
                self._streams[key] = StreamSurvey(batch.layout)
            self._streams[key].add(batch, frames)

    def to_json(self) -> list[Json]:
        return [stream.to_json() for stream in self._streams.values()]


def tell_tables_apart(surveys: list[Json]) -> None:
    """Where the tables of different PMUs share a column name, it takes its file's label."""
    channels = [
        (file_label(Path(survey["name"])), stream, channel)
        for survey in surveys
        if survey["kind"] == "table"
        for stream in survey["streams"]
        for station in stream["stations"]
        for channel in station["channels"]
    ]
    ends: dict[str, str] = {}
    clashes = Counter[str]()
    for _, stream, channel in sorted(channels, key=lambda entry: entry[1]["start"]):
        name = channel["name"]
        clashes[name] += stream["start"] < ends.get(name, "")  # hourly files follow each other
        ends[name] = max(stream["end"], ends.get(name, ""))
    for label, _, channel in channels:
        if clashes[channel["name"]]:
            channel["name"] = f"{label}/{channel['name']}"
