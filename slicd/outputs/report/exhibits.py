"""The tables and pictures behind the report's findings. Each row has pictures of its own, so a
table can break across printed pages at any size."""

import math
from collections.abc import Iterator, Mapping, Sequence

from slicd.network import Line, Network
from slicd.outputs.report import charts, ranking
from slicd.outputs.report.findings import database_differences, is_doubtful
from slicd.outputs.report.markup import Content, Markup, joined, tag
from slicd.outputs.report.text import KIND_NAMES, deviation, four_figures, signed
from slicd.result import Snapshot
from slicd.text import counted

_ROWS_SHOWN = 20  # of a long table; the rest are folded away, and not printed unless opened
_ROWS_NEVER_FOLDED = 80
_TRACES_SHOWN = 10
_MARKS = {
    "act": "Alarm",
    "watch": "Watch",
    "database": "Records",
    "ok": "OK",
    "weak": "Weak",
    "no_data": "No data",
}


class Exhibits:
    def __init__(self, snapshot: Snapshot, network: Network) -> None:
        self.snapshot, self._network = snapshot, network
        self._lines = {line.name: line for line in network.lines}
        self._anchors = {name: f"l{k}" for k, name in enumerate(snapshot.lines)}
        self._anchors |= {name: f"c{k}" for k, name in enumerate(snapshot.channels)}
        self._residuals = {name: r for name, r in snapshot.residuals.items() if r.time_us}
        self._named = ranking.suspects(snapshot, network)
        self.marks = {name: self._channel_mark(name) for name in snapshot.channels}

    def link(self, name: str) -> Markup:
        if name not in self._anchors:
            return joined(name)
        return tag("a", name, href=f"#{self._anchors[name]}")

    def whereabouts(self, name: str) -> str:
        """Where a crew would find it."""
        if line := self._lines.get(name):
            return f"{line.from_end.bus} to {line.to_end.bus}, {line.kv:g} kV"
        if channel := self._network.channels.get(name):
            lines = ", ".join(self._network.lines_on[name])
            what = f"class {channel.accuracy.name} {KIND_NAMES[channel.kind]} at {channel.bus}"
            return f"{what} on {lines}" if lines else what
        return ""

    def factors(self) -> Iterator[Content]:
        yield tag(
            "p",
            "Each transformer against its own accuracy class, which is shaded. A hollow mark is a "
            "weak estimate. A mark at the edge is off the scale.",
        )
        yield tag("div.pair", (self._class_map(kind) for kind in KIND_NAMES))
        ticks = charts.scale(charts.REACH, ((-1, "-limit"), (0, "0"), (1, "+limit")))
        head = [
            tag("th", "Transformer"),
            tag("th", "Class"),
            tag("th.number", "Magnitude"),
            tag("th.chart", ticks),
            tag("th.number", "Angle, °"),
            tag("th.chart", ticks),
            tag("th", "Status"),
        ]
        order = ranking.worst_channels(self.snapshot, self._network)
        order.sort(key=lambda name: self.marks[name] not in ("act", "watch"))
        yield _table(head, [self._factor_row(name) for name in order], "transformer")

    def lines(self) -> Iterator[Content]:
        yield tag(
            "p",
            "Series resistance and reactance, and total charging. Each bar shows the difference "
            "from the database. Resistance is the mean over the period, at the temperature the "
            "conductor then had.",
        )
        results = self.snapshot.lines
        departures = [ranking.departures_percent(results[n], ln) for n, ln in self._lines.items()]
        reaches = [
            charts.round_up(min(max(least, *(abs(percent or 0) for percent in column)), 100))
            for least, column in zip((50, 10, 10), zip(*departures, strict=True), strict=True)
        ]
        head = [tag("th", "Line")]
        for title, reach in zip(("r, Ω", "x, Ω", "b, µS"), reaches, strict=True):
            ticks = ((-reach, f"-{reach:g} %"), (0, "0"), (reach, f"+{reach:g} %"))
            head += [tag("th.number", title), tag("th.chart.narrow", charts.scale(reach, ticks))]
        marks = {name: self._line_mark(name) for name in results}
        order = ranking.worst_lines(self.snapshot, self._network)
        order.sort(key=lambda name: marks[name] not in ("act", "database"))
        rows = [self._line_row(self._lines[name], marks[name], reaches) for name in order]
        yield _table([*head, tag("th", "Status")], rows, "line")

    def residuals(self) -> Iterator[Content]:
        residuals = self._residuals
        if not residuals or self.snapshot.window_us is None:
            yield tag("p", "This result has none.")
            return
        order = sorted(residuals, key=lambda n: -_rms(residuals[n].volts) / self._lines[n].kv)
        some = ""
        if len(order) > _TRACES_SHOWN:
            some = f" These are the worst {_TRACES_SHOWN} of {len(order):,} lines."
        yield tag(
            "p",
            "What the corrected readings leave unexplained on each line, ",
            tag("span.key.along", "in phase"),
            " with the voltage and ",
            tag("span.key.across", "in quadrature"),
            ". Scatter around zero is noise. A step or a trend means that something changed "
            f"during the period.{some}",
        )
        head = [tag("th", title) for title in ("Line", "Voltage drop", "Sum of the two currents")]
        rows = []
        for name in order[:_TRACES_SHOWN]:
            found, window = residuals[name], self.snapshot.window_us
            volts = charts.trace(found.time_us, found.volts, window, "V")
            amps = charts.trace(found.time_us, found.amps, window, "A")
            rows.append(tag("tr", _name(name), tag("td.trace", volts), tag("td.trace", amps)))
        yield _table(head, rows, "line")

    def quality(self) -> Iterator[Content]:
        yield tag("p", "A frame counts for a line when all four of its channels are good.")
        head = [
            tag("th", "Line"),
            tag("th.number", "Frames used"),
            tag("th.number", "Share"),
            tag("td"),
        ]
        head += [tag("th", "Left out"), tag("th.number", "Residual, rms")]
        counts = {n: {"good": r.frames, **r.left_out} for n, r in self.snapshot.lines.items()}
        rows = []
        for name in sorted(counts, key=lambda name: _good_share(counts[name])):
            left = ""
            if found := self._residuals.get(name):
                left = f"{_rms(found.volts):.1f} V, {_rms(found.amps):.3f} A"
            rows.append(tag("tr", _name(name), _usage(counts[name]), tag("td.number", left)))
        yield _table(head, rows, "line")

        channels = self.snapshot.channels
        head = [tag("th", "Channel"), tag("th.number", "Good samples")]
        head += [
            tag("th.number", "Share"),
            tag("td"),
            tag("th", "Left out"),
            tag("th.number", "Noise"),
        ]
        rows = []
        for name, result in sorted(
            channels.items(), key=lambda c: (_good_share(c[1].samples), -(c[1].noise_percent or 0))
        ):
            noise = "" if result.noise_percent is None else f"{result.noise_percent:.4f} %"
            rows.append(tag("tr", _name(name), _usage(result.samples), tag("td.number", noise)))
        yield _table(head, rows, "channel", shown=10, never_folded=12)

    def _channel_mark(self, name: str) -> str:
        result, channel = self.snapshot.channels[name], self._network.channels[name]
        if name in self._named:
            return "act"
        return "watch" if is_doubtful(result, channel) else result.status

    def _line_mark(self, name: str) -> str:
        result = self.snapshot.lines[name]
        if name in self._named:
            return "act"
        return "database" if any(database_differences(result, self._lines[name])) else result.status

    def _class_map(self, kind: str) -> Markup:
        points = []
        for name, result in self.snapshot.channels.items():
            if result.kind == kind and result.status != "no_data":
                limits = self._network.channels[name].accuracy
                ratio = 100 * (result.magnitude.value - 1) / limits.ratio_percent
                angle = 60 * result.angle_deg.value / limits.angle_minutes
                points.append(charts.Point(name, ratio, angle, self.marks[name]))
        title = counted(len(points), f"{kind} transformer")
        return tag("figure", tag("figcaption", title), charts.class_map(points, title))

    def _factor_row(self, name: str) -> Markup:
        result, channel = self.snapshot.channels[name], self._network.channels[name]
        mark, limits = self.marks[name], channel.accuracy
        remark = "revenue quality" if channel.rqm else ""
        if result.same_as:
            remark = f"same samples as {result.same_as}"
        cells = [_name(name, remark), tag("td.short", f"{KIND_NAMES[channel.kind]} {limits.name}")]
        for estimate, ideal, limit, text, decimals in (
            (result.magnitude, 1, limits.ratio_percent / 100, f"{result.magnitude.value:.4f}", 4),
            (result.angle_deg, 0, limits.angle_minutes / 60, signed(result.angle_deg.value, 2), 2),
        ):
            if result.status == "no_data":
                cells += [tag("td.number", "-"), tag("td")]
                continue
            value, sd = (estimate.value - ideal) / limit, estimate.scaled(1 / limit).sd
            cells += [
                tag("td.number", text, " ", tag("span.sd", deviation(estimate, decimals))),
                tag("td.chart", charts.error_bar(value, sd, charts.REACH, mark, limit=1)),
            ]
        return tag("tr", cells, _status(mark, result.reason), id=self._anchors[name])

    def _line_row(self, line: Line, mark: str, reaches: Sequence[float]) -> Markup:
        result = self.snapshot.lines[line.name]
        stored = line.r_ohm, line.x_ohm, 1e6 * line.b_siemens
        cells = [_name(line.name, f"{line.kv:g} kV")]
        for estimate, database, percent, reach in zip(
            (result.r_ohm, result.x_ohm, result.b_us),
            stored,
            ranking.departures_percent(result, line),
            reaches,
            strict=True,
        ):
            value, sd = ("-", "") if result.status == "no_data" else four_figures(estimate)
            entry = tag("small", f"database {float(f'{database:.4g}'):g}")
            cells.append(tag("td.number", value, " ", tag("span.sd", sd), entry))
            if percent is None or result.status == "no_data":
                cells.append(tag("td"))
                continue
            bar = charts.error_bar(percent, estimate.scaled(100 / abs(database)).sd, reach, mark)
            cells.append(tag("td.chart.narrow", bar, tag("small", f"{signed(percent, 1)} %")))
        return tag("tr", cells, _status(mark, result.reason), id=self._anchors[line.name])


def _name(name: str, remark: str = "") -> Markup:
    return tag("th.name", name, tag("small", remark) if remark else "", scope="row")


def _status(mark: str, reason: str | None) -> Markup:
    hint = {"title": reason} if reason else {}
    return tag("td.short", tag(f"span.status.{mark}", _MARKS[mark], **hint))


def _rms(values: Sequence[complex]) -> float:
    return math.sqrt(sum(abs(value) ** 2 for value in values) / len(values))


def _good_share(counts: Mapping[str, int]) -> float:
    return counts.get("good", 0) / max(sum(counts.values()), 1)


def _usage(counts: Mapping[str, int]) -> list[Markup]:
    share = _good_share(counts)
    lost = sorted(((n, why) for why, n in counts.items() if n and why != "good"), reverse=True)
    return [
        tag("td.number", f"{counts.get('good', 0):,}"),
        tag("td.number", f"{math.floor(1000 * share) / 10:.1f} %"),
        tag("td.share", charts.share_bar(share)),
        tag("td", ", ".join(f"{n:,} {why.replace('_', ' ')}" for n, why in lost) or "-"),
    ]


def _table(
    head: Sequence[Markup],
    rows: Sequence[Markup],
    noun: str,
    shown: int = _ROWS_SHOWN,
    never_folded: int = _ROWS_NEVER_FOLDED,
) -> Content:
    def table(part: Sequence[Markup]) -> Markup:
        return tag("div.scroll", tag("table", tag("thead", tag("tr", head)), tag("tbody", part)))

    if len(rows) <= never_folded:
        return table(rows)
    summary = tag("summary", f"{counted(len(rows) - shown, f'more {noun}')}, worst first")
    return table(rows[:shown]), tag("details", summary, table(rows[shown:]))
