"""Estimates, alarms and the snapshot that holds them, with their JSON.

Everything here is immutable. Times are Unix microseconds of the data's own clock.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

from slicd.network import Kind
from slicd.times import format_time, parse_time

SCHEMA = 1
INTERVAL = 1.96  # deviations each way that hold 95 % of true values

Json = dict[str, Any]
Method = Literal["joint", "slic"]
Status = Literal["ok", "weak", "no_data"]
AlarmKind = Literal["drift", "out_of_class", "clock", "line_change", "data"]


def _time_or_null(time_us: int | None) -> str | None:
    return None if time_us is None else format_time(time_us)


def _time_or_none(text: str | None) -> int | None:
    return None if text is None else parse_time(text)


def _present(**fields: Any) -> Json:
    return {key: value for key, value in fields.items() if value}


@dataclass(frozen=True, slots=True)
class Estimate:
    """A value and one standard deviation of its total error, where the method has one."""

    value: float
    sd: float | None = None

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, None if self.sd is None else self.sd * factor)

    def to_json(self) -> Json:
        return {"value": self.value, "sd": self.sd}


@dataclass(frozen=True, slots=True)
class LineResult:
    status: Status
    reason: str | None
    frames: int
    r_pu: Estimate
    x_pu: Estimate
    b_pu: Estimate
    base_ohm: float
    left_out: Mapping[str, int] = field(default_factory=dict)  # frames in the window, by reason
    as_of_us: int | None = None  # set where the fit failed and this is the last good result
    slic: "LineResult | None" = None  # the paper's figures, beside those of `joint`

    @property
    def r_ohm(self) -> Estimate:
        return self.r_pu.scaled(self.base_ohm)

    @property
    def x_ohm(self) -> Estimate:
        return self.x_pu.scaled(self.base_ohm)

    @property
    def b_us(self) -> Estimate:
        return self.b_pu.scaled(1e6 / self.base_ohm)

    def to_json(self) -> Json:
        values = ("r_pu", "x_pu", "b_pu", "r_ohm", "x_ohm", "b_us")
        return {
            "status": self.status,
            **_present(reason=self.reason, as_of=_time_or_null(self.as_of_us)),
            "frames": self.frames,
            **{name: getattr(self, name).to_json() for name in values},
            **_present(left_out=dict(self.left_out), slic=self.slic and self.slic.to_json()),
        }

    @classmethod
    def from_json(cls, data: Json) -> Self:
        return cls(
            status=data["status"],
            reason=data.get("reason"),
            frames=data["frames"],
            r_pu=Estimate(**data["r_pu"]),
            x_pu=Estimate(**data["x_pu"]),
            b_pu=Estimate(**data["b_pu"]),
            base_ohm=data["x_ohm"]["value"] / data["x_pu"]["value"],
            left_out=data.get("left_out", {}),
            as_of_us=_time_or_none(data.get("as_of")),
            slic=cls.from_json(data["slic"]) if "slic" in data else None,
        )


@dataclass(frozen=True, slots=True)
class ChannelResult:
    """A correction factor: the measurement times this is the truth."""

    status: Status
    reason: str | None
    kind: Kind
    magnitude: Estimate
    angle_deg: Estimate
    samples: Mapping[str, int] = field(default_factory=dict)  # in the window: good, or why not
    noise_percent: float | None = None  # rms of one frame's complex noise, over the rms signal
    same_as: str | None = None  # another channel that carries identical samples
    as_of_us: int | None = None
    slic: "ChannelResult | None" = None

    def to_json(self) -> Json:
        return {
            "status": self.status,
            **_present(reason=self.reason, as_of=_time_or_null(self.as_of_us)),
            "kind": self.kind,
            "magnitude": self.magnitude.to_json(),
            "angle_deg": self.angle_deg.to_json(),
            **_present(
                samples=dict(self.samples),
                noise_percent=self.noise_percent,
                same_as=self.same_as,
                slic=self.slic and self.slic.to_json(),
            ),
        }

    @classmethod
    def from_json(cls, data: Json) -> Self:
        return cls(
            status=data["status"],
            reason=data.get("reason"),
            kind=data["kind"],
            magnitude=Estimate(**data["magnitude"]),
            angle_deg=Estimate(**data["angle_deg"]),
            samples=data.get("samples", {}),
            noise_percent=data.get("noise_percent"),
            same_as=data.get("same_as"),
            as_of_us=_time_or_none(data.get("as_of")),
            slic=cls.from_json(data["slic"]) if "slic" in data else None,
        )


@dataclass(frozen=True, slots=True)
class Alarm:
    id: str  # letters, digits, `_` and `-` only
    kind: AlarmKind
    subjects: tuple[str, ...]  # every suspect that the data cannot tell apart, likeliest first
    raised_us: int
    message: str
    cleared_us: int | None = None

    @property
    def state(self) -> Literal["active", "cleared"]:
        return "active" if self.cleared_us is None else "cleared"

    def to_json(self) -> Json:
        return {
            "schema": SCHEMA,
            "id": self.id,
            "kind": self.kind,
            "state": self.state,
            "subjects": list(self.subjects),
            "raised": format_time(self.raised_us),
            "cleared": _time_or_null(self.cleared_us),
            "message": self.message,
        }

    @classmethod
    def from_json(cls, data: Json) -> Self:
        return cls(
            id=data["id"],
            kind=data["kind"],
            subjects=tuple(data["subjects"]),
            raised_us=parse_time(data["raised"]),
            message=data["message"],
            cleared_us=_time_or_none(data["cleared"]),
        )


@dataclass(frozen=True, slots=True)
class Residuals:
    """What the fit leaves unexplained on a line, for each slice of the window that has data."""

    time_us: tuple[int, ...]
    volts: tuple[complex, ...]  # of the voltage drop; the real part is in phase with the voltage
    amps: tuple[complex, ...]  # of the sum of the two ends' currents


@dataclass(frozen=True, slots=True, weakref_slot=True)
class Snapshot:
    """All that slicd knows at one moment. Every output renders this and computes nothing."""

    time_us: int | None  # None until a frame has been used
    method: Method
    window_us: tuple[int, int] | None
    lines: Mapping[str, LineResult]
    channels: Mapping[str, ChannelResult]
    alarms: tuple[Alarm, ...] = ()  # the active ones
    # The rest is not part of the JSON.
    events: tuple[Alarm, ...] = ()  # raised, changed or cleared since the previous snapshot
    failed_fits: int = 0  # islands whose fit failed in this cycle
    residuals: Mapping[str, Residuals] = field(default_factory=dict)  # by line; `calibrate` only

    def header_json(self) -> Json:
        start, end = self.window_us or (None, None)
        return {
            "schema": SCHEMA,
            "time": _time_or_null(self.time_us),
            "method": self.method,
            "window": {"start": _time_or_null(start), "end": _time_or_null(end)},
        }

    def to_json(self) -> Json:
        return {
            **self.header_json(),
            "lines": {name: line.to_json() for name, line in self.lines.items()},
            "channels": {name: channel.to_json() for name, channel in self.channels.items()},
            "alarms": [alarm.to_json() for alarm in self.alarms],
        }

    @classmethod
    def from_json(cls, data: Json) -> Self:
        start, end = data["window"]["start"], data["window"]["end"]
        return cls(
            time_us=_time_or_none(data["time"]),
            method=data["method"],
            window_us=None if start is None else (parse_time(start), parse_time(end)),
            lines={name: LineResult.from_json(line) for name, line in data["lines"].items()},
            channels={name: ChannelResult.from_json(c) for name, c in data["channels"].items()},
            alarms=tuple(map(Alarm.from_json, data["alarms"])),
        )
