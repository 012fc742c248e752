"""What a result asks of a maintenance planner, most urgent first."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from slicd.network import Channel, Line, Network
from slicd.outputs.report import ranking
from slicd.outputs.report.text import counted, deviation, four_figures, signed
from slicd.result import Alarm, ChannelResult, LineResult, Snapshot

Level = Literal["act", "watch", "database", "data"]

# A line's database entry is questioned when it is off by this much, and by three deviations.
# Resistance has more room, because it follows the conductor's temperature.
DATABASE_PERCENT = (25.0, 3.0, 5.0)
_DEVIATIONS = 3.0

_ALARM_TITLES = {
    "drift": "Transformer has drifted",
    "out_of_class": "Transformer is outside its accuracy class",
    "clock": "Station clock is off",
    "line_change": "Line has changed",
    "data": "Data is unusable",
}


@dataclass(frozen=True)
class Finding:
    level: Level
    title: str
    subjects: tuple[str, ...]
    text: str
    one_of: bool = False  # the subjects are suspects that the data cannot tell apart


def findings(snapshot: Snapshot, network: Network) -> list[Finding]:
    found = [_from_alarm(alarm) for alarm in snapshot.alarms]
    named = ranking.suspects(snapshot)
    for name in ranking.worst_channels(snapshot, network):
        channel, result = network.channels[name], snapshot.channels[name]
        if name not in named and is_doubtful(result, channel):
            found.append(_doubtful(result, channel))
    lines = {line.name: line for line in network.lines}
    for name in ranking.worst_lines(snapshot, network):
        if differences := list(database_differences(snapshot.lines[name], lines[name])):
            advice = (
                "Check the line's records, and the relay settings and models that use them. "
                "An error common to the CTs at both ends would look much the same."
            )
            text = f"{'; '.join(differences)}. {advice}"
            found.append(Finding("database", "Line differs from the database", (name,), text))
    found += _undetermined(snapshot.lines, "line")
    found += _undetermined(snapshot.channels, "transformer")
    return found


def is_doubtful(result: ChannelResult, channel: Channel) -> bool:
    """The estimate is past the class limit. A method without deviations cannot support that."""
    sound = result.status == "ok" and result.magnitude.sd is not None
    return sound and ranking.share_of_class(result, channel.accuracy) > 1


def database_differences(result: LineResult, line: Line) -> Iterator[str]:
    if result.status != "ok":
        return
    parameters = (
        ("Resistance", result.r_ohm, "Ω"),
        ("Reactance", result.x_ohm, "Ω"),
        ("Charging", result.b_us, "µS"),
    )
    departures = ranking.departures_percent(result, line)
    for (name, found, unit), percent, least in zip(
        parameters, departures, DATABASE_PERCENT, strict=True
    ):
        if percent is None or found.sd is None or abs(percent) < least:
            continue
        if abs(found.value * percent / (100 + percent)) > _DEVIATIONS * found.sd:
            side = "above" if percent > 0 else "below"
            value = " ".join(four_figures(found))
            yield f"{name} is {value} {unit}, {abs(percent):.1f} % {side} the database"


def _from_alarm(alarm: Alarm) -> Finding:
    one_of = alarm.kind != "data"
    return Finding("act", _ALARM_TITLES[alarm.kind], alarm.subjects, alarm.message, one_of)


def _doubtful(result: ChannelResult, channel: Channel) -> Finding:
    limits = channel.accuracy
    text = (
        f"Its factor is {result.magnitude.value:.4f} {deviation(result.magnitude, 4)} at "
        f"{signed(result.angle_deg.value, 2)}° {deviation(result.angle_deg, 2)}°, where class "
        f"{limits.name} allows {limits.ratio_percent:g} % and {limits.angle_minutes / 60:.2f}°. "
        "That is too close to the limit to call. Measure for longer, or test it at the next outage."
    )
    return Finding("watch", "Transformer may be outside its class", (channel.name,), text)


def _undetermined(results: Mapping[str, ChannelResult | LineResult], noun: str) -> list[Finding]:
    groups = defaultdict(list)
    for name, result in results.items():
        if result.status != "ok":
            groups[result.status, result.reason or ""].append(name)
    found = []
    for (status, reason), names in sorted(groups.items(), key=lambda g: (g[0][0], -len(g[1]))):
        lack = "No usable data" if status == "no_data" else "Only a weak estimate"
        text = reason[:1].upper() + reason[1:].rstrip(".") + "."
        found.append(Finding("data", f"{lack} for {counted(len(names), noun)}", tuple(names), text))
    return found
