"""Correction factors and line parameters as CSV."""

import csv
import io
from collections.abc import Iterable, Sequence

from slicd.network import Network
from slicd.outputs.report import ranking
from slicd.result import Snapshot
from slicd.text import visible
from slicd.times import format_time

Cell = str | float | None

_PARAMETERS = ("r_pu", "x_pu", "b_pu", "r_ohm", "x_ohm", "b_us")
_ABOUT = ("status", "reason", "alarms", "method", "window_start", "window_end")


def inert(text: str) -> str:
    """Text that a spreadsheet will show and not run: a leading apostrophe stops a formula."""
    text = visible(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def factors_table(snapshot: Snapshot, network: Network) -> bytes:
    header = [
        "channel", "kind", "bus", "class", "magnitude", "magnitude_sd", "angle_deg", "angle_deg_sd",
        "ratio_error_percent", "class_used_percent", *_ABOUT,
    ]  # fmt: skip
    rows = []
    for name, result in snapshot.channels.items():
        channel, known = network.channels[name], result.status != "no_data"
        rows.append(
            [
                *(name, result.kind, channel.bus, channel.accuracy.name),
                *(result.magnitude.value, result.magnitude.sd),
                *(result.angle_deg.value, result.angle_deg.sd),
                ranking.ratio_error_percent(result) if known else None,
                100 * ranking.share_of_class(result, channel.accuracy) if known else None,
                *(result.status, result.reason, *_context(snapshot, name, channel.station)),
            ]
        )
    return _encode(header, rows)


def lines_table(snapshot: Snapshot, network: Network) -> bytes:
    header = ["line", "from_bus", "to_bus", "kv"]
    header += [name + suffix for name in _PARAMETERS for suffix in ("", "_sd")]
    header += ["database_r_pu", "database_x_pu", "database_b_pu", "frames", *_ABOUT]
    rows = []
    for line in network.lines:
        result = snapshot.lines[line.name]
        row: list[Cell] = [line.name, line.from_end.bus, line.to_end.bus, line.kv]
        for name in _PARAMETERS:
            row += [getattr(result, name).value, getattr(result, name).sd]
        row += [line.r_pu, line.x_pu, line.b_pu, result.frames, result.status, result.reason]
        rows.append([*row, *_context(snapshot, line.name)])
    return _encode(header, rows)


def _context(snapshot: Snapshot, *names: str) -> list[Cell]:
    kinds = {a.kind: None for a in snapshot.alarms if any(name in a.subjects for name in names)}
    window = map(format_time, snapshot.window_us) if snapshot.window_us else ("", "")
    return [" ".join(kinds), snapshot.method, *window]


def _encode(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> bytes:
    out = io.StringIO()
    # Text is quoted, so that a spreadsheet that splits on semicolons cannot start a cell inside it.
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    out.write(",".join(header) + "\r\n")
    writer.writerows([inert(c) if isinstance(c, str) else c for c in row] for row in rows)
    text = out.getvalue()
    # Without the byte-order mark, Excel reads other letters than ASCII in its legacy code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
