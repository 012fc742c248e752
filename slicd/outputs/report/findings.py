"""What a result asks of a maintenance planner, most urgent first."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from slicd.network import Channel, Line, Network
from slicd.outputs.report import ranking
from slicd.outputs.report.text import deviation, four_figures, signed
from slicd.result import INTERVAL, Alarm, ChannelResult, LineResult, Snapshot
from slicd.text import counted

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
_LACKS = {
    ("no_data",): "No usable data",
    ("weak",): "Only a weak estimate",
    ("no_data", "weak"): "A weak estimate or none",
}


@dataclass(frozen=True)
class Finding:
    level: Level
    title: str
    subjects: tuple[str, ...]
    text: str
    one_of: bool = False  # the subjects are suspects that the data cannot tell apart
    details: Mapping[str, str] = field(default_factory=dict)  # where each subject has its own


def findings(snapshot: Snapshot, network: Network) -> list[Finding]:
    found = [_from_alarm(alarm) for alarm in snapshot.alarms]
    named = ranking.suspects(snapshot, network)
    for name in ranking.worst_channels(snapshot, network):
        channel, result = network.channels[name], snapshot.channels[name]
        if name not in named and is_doubtful(result, channel):
            found.append(_doubtful(result, channel))
    lines = {line.name: line for line in network.lines}
    differing = {
        name: "; ".join(differences)
        for name in ranking.worst_lines(snapshot, network)
        if (differences := list(database_differences(snapshot.lines[name], lines[name])))
    }
    if differing:
        title = f"The database looks wrong for {counted(len(differing), 'line')}"
        advice = "Check the records, and the relay settings and network models that use them."
        found.append(Finding("database", title, tuple(differing), advice, details=differing))
    return [*found, *_undetermined(snapshot)]


def is_doubtful(result: ChannelResult, channel: Channel) -> bool:
    """Its whole error bar is past a limit of the class."""
    magnitude, angle, limits = result.magnitude, result.angle_deg, channel.accuracy
    if result.status != "ok" or magnitude.sd is None or angle.sd is None:
        return False
    return (
        abs(magnitude.value - 1) - INTERVAL * magnitude.sd > limits.ratio_percent / 100
        or abs(angle.value) - INTERVAL * angle.sd > limits.angle_minutes / 60
    )


def database_differences(result: LineResult, line: Line) -> Iterator[str]:
    if result.status != "ok":
        return
    parameters = (
        ("resistance", result.r_ohm, "Ω"),
        ("reactance", result.x_ohm, "Ω"),
        ("charging", result.b_us, "µS"),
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
            yield f"{name} is {value} {unit}, {abs(percent):.1f}% {side} its entry"


def _from_alarm(alarm: Alarm) -> Finding:
    one_of = alarm.kind != "data"
    return Finding("act", _ALARM_TITLES[alarm.kind], alarm.subjects, alarm.message, one_of)


def _doubtful(result: ChannelResult, channel: Channel) -> Finding:
    limits = channel.accuracy
    text = (
        f"Its factor is {result.magnitude.value:.4f} {deviation(result.magnitude, 4)} at "
        f"{signed(result.angle_deg.value, 2)}° {deviation(result.angle_deg, 2)}°, where class "
        f"{limits.name} allows {limits.ratio_percent:g} % and {limits.angle_minutes / 60:.2f}°. "
        "That is too near the limit for an alarm. Measure for longer, or test it when convenient."
    )
    return Finding("watch", "Transformer may be outside its class", (channel.name,), text)


def _undetermined(snapshot: Snapshot) -> Iterator[Finding]:
    """One finding for each reason, since a line and its channels often share theirs."""
    groups = defaultdict(list)
    for noun, results in (("line", snapshot.lines), ("transformer", snapshot.channels)):
        for name, result in results.items():
            if result.status != "ok":
                groups[result.reason or "no reason is known"].append((name, noun, result.status))
    for reason, members in sorted(groups.items(), key=lambda group: -len(group[1])):
        names, nouns, statuses = zip(*members, strict=True)
        what = " and ".join(counted(count, noun) for noun, count in Counter(nouns).items())
        lack = _LACKS[tuple(sorted(set(statuses)))]
        # A reason that opens with a name keeps that name's spelling.
        opening = reason[0].upper() if reason.split()[0].isalpha() else reason[0]
        yield Finding("data", f"{lack} for {what}", names, f"{opening}{reason[1:].rstrip('.')}.")
