"""The order in which results are shown: whatever most needs attention comes first."""

import math

from slicd.network import AccuracyClass, Line, Network
from slicd.result import ChannelResult, LineResult, Snapshot

_STATUS_ORDER = {"no_data": 0, "weak": 1, "ok": 2}


def ratio_error_percent(result: ChannelResult) -> float:
    """By how much the transformer reads high."""
    return 100 * (1 / result.magnitude.value - 1) if result.magnitude.value else math.inf


def share_of_class(result: ChannelResult, accuracy: AccuracyClass) -> float:
    """The larger of the ratio and angle errors, each over its limit."""
    return max(
        abs(result.magnitude.value - 1) * 100 / accuracy.ratio_percent,
        abs(result.angle_deg.value) * 60 / accuracy.angle_minutes,
    )


def departures_percent(result: LineResult, line: Line) -> list[float | None]:
    """r, x and b against the database; None where that holds zero."""
    pairs = ((result.r_pu, line.r_pu), (result.x_pu, line.x_pu), (result.b_pu, line.b_pu))
    return [100 * (found.value / stored - 1) if stored else None for found, stored in pairs]


def suspects(snapshot: Snapshot, network: Network | None) -> set[str]:
    """What the alarms name, and every channel of a station whose clock is off."""
    named = {subject for alarm in snapshot.alarms for subject in alarm.subjects}
    clocks = {name for alarm in snapshot.alarms if alarm.kind == "clock" for name in alarm.subjects}
    channels = network.channels.values() if network else ()
    return named | {channel.name for channel in channels if channel.station in clocks}


def worst_channels(snapshot: Snapshot, network: Network | None) -> list[str]:
    """Those in an alarm, then those with no data, then weak ones, each by the size of its error."""
    named = suspects(snapshot, network)

    def key(name: str) -> tuple[bool, int, float]:
        result = snapshot.channels[name]
        if network and name in network.channels:
            size = share_of_class(result, network.channels[name].accuracy)
        else:
            size = math.hypot(result.magnitude.value - 1, math.radians(result.angle_deg.value))
        return name not in named, _STATUS_ORDER[result.status], -size

    return sorted(snapshot.channels, key=key)


def worst_lines(snapshot: Snapshot, network: Network | None) -> list[str]:
    """As for channels. The size is how far x or b is from the database, or else x's deviation."""
    named = suspects(snapshot, network)
    lines = {line.name: line for line in network.lines} if network else {}

    def key(name: str) -> tuple[bool, int, float]:
        result = snapshot.lines[name]
        if name in lines:
            size = max(abs(percent or 0) for percent in departures_percent(result, lines[name])[1:])
        else:
            size = abs((result.x_pu.sd or 0) / (result.x_pu.value or 1))
        return name not in named, _STATUS_ORDER[result.status], -size

    return sorted(snapshot.lines, key=key)
