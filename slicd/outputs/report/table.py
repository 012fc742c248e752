"""A snapshot as plain text for a terminal or a pipe: alarms, factors, then lines, worst first."""

from collections.abc import Iterable

from slicd.network import Network
from slicd.outputs.report import ranking
from slicd.outputs.report.text import (
    KIND_NAMES,
    columns,
    deviation,
    four_figures,
    moment,
    period,
    signed,
)
from slicd.result import Alarm, ChannelResult, LineResult, Snapshot
from slicd.text import counted, visible, wrapped

WIDTH = 80


def snapshot_table(snapshot: Snapshot, network: Network | None = None) -> str:
    """With the network, factors are set against their classes and lines against the database."""
    notes = _Notes()
    blocks = [
        [_heading(snapshot)],
        alarm_lines(snapshot.alarms) or ["No alarms."],
        _factors(snapshot, network, notes),
        _lines(snapshot, network, notes),
        notes.lines(),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def alarm_lines(alarms: Iterable[Alarm]) -> list[str]:
    lines = []
    for alarm in alarms:
        subjects = (", " if alarm.kind == "data" else " or ").join(alarm.subjects)
        lines += wrapped(f"ALARM {alarm.kind}: {subjects}", WIDTH, rest="  ")
        lines += wrapped(alarm.message, WIDTH, "  ", "  ")
    return lines


class _Notes:
    """Reasons are long and often shared, so each is printed once below the tables."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def status(self, result: ChannelResult | LineResult, *, alarmed: bool) -> str:
        said = [result.reason] if result.reason else []
        if result.as_of_us is not None:
            said.append(f"this is the last good result, of {moment(result.as_of_us)} UTC")
        if isinstance(result, ChannelResult) and result.same_as:
            said.append(f"its samples are identical to those of {result.same_as}")
        marks = "".join(f"[{self._numbers.setdefault(s, len(self._numbers) + 1)}]" for s in said)
        words = ["ALARM"] * alarmed + [result.status] * (not alarmed or result.status != "ok")
        return f"{', '.join(words)} {marks}"

    def lines(self) -> list[str]:
        numbered = self._numbers.items()
        return [line for text, n in numbered for line in wrapped(text, WIDTH, f"[{n}] ", "    ")]


def _heading(snapshot: Snapshot) -> str:
    span = period(snapshot.window_us) if snapshot.window_us else "no data yet"
    return f"Method {snapshot.method}, {counted(len(snapshot.lines), 'line')}, {span}"


def _factors(snapshot: Snapshot, network: Network | None, notes: _Notes) -> list[str]:
    named, known = ranking.suspects(snapshot, network), network.channels if network else {}
    limits = ["Class", "Used"] if known else ["", ""]
    rows = [["Channel", "", "Magnitude", "", "Angle deg", "", *limits, "Status"]]
    for name in ranking.worst_channels(snapshot, network):
        result, limits = snapshot.channels[name], ["", ""]
        if name in known:
            share = ranking.share_of_class(result, known[name].accuracy)
            used = f"{share:.0%}" if share < 9.995 else ">999%"
            limits = [
                visible(known[name].accuracy.name),
                "" if result.status == "no_data" else used,
            ]
        rows.append(
            [
                visible(name),
                KIND_NAMES[result.kind],
                f"{result.magnitude.value:.5f}",
                deviation(result.magnitude, 5),
                signed(result.angle_deg.value, 3),
                deviation(result.angle_deg, 3),
                *limits,
                notes.status(result, alarmed=name in named),
            ]
        )
    title = "Correction factors (reading x factor = truth)"
    return [title + _about_deviations(snapshot), *columns(rows, "<< >< >< >> <")]


def _about_deviations(snapshot: Snapshot) -> str:
    return "; ± is one standard deviation" if snapshot.method == "joint" else ""


def _lines(snapshot: Snapshot, network: Network | None, notes: _Notes) -> list[str]:
    named = ranking.suspects(snapshot, network)
    known = {line.name: line for line in network.lines} if network else {}
    versus = "vs db" if known else ""
    rows = [["Line", "r ohm", "", versus, "x ohm", "", versus, "b uS", "", versus, "Status"]]
    for name in ranking.worst_lines(snapshot, network):
        result, row = snapshot.lines[name], [visible(name)]
        departures: list[float | None] = [None] * 3
        if name in known and result.status != "no_data":
            departures = ranking.departures_percent(result, known[name])
        estimates = (result.r_ohm, result.x_ohm, result.b_us)
        for estimate, percent in zip(estimates, departures, strict=True):
            off = "" if percent is None else signed(percent, int(abs(percent) < 9.95)) + "%"
            row += [*four_figures(estimate), off]
        rows.append([*row, notes.status(result, alarmed=name in named)])
    title = "Line parameters" + (" (vs db: against the database)" if known else "")
    return [title, *columns(rows, "< ><> ><> ><> <")]
