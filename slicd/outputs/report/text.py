"""Numbers, times and columns as plain text."""

import math
from collections.abc import Sequence

from rich.cells import cell_len

from slicd.result import Estimate
from slicd.times import format_time

KIND_NAMES = {"voltage": "VT", "current": "CT"}


def moment(time_us: int) -> str:
    return format_time(time_us)[:19].replace("T", " ")


def period(window_us: tuple[int, int]) -> str:
    start, end = map(moment, window_us)
    return f"{start} to {end.removeprefix(start[:11])} UTC"


def signed(value: float, decimals: int) -> str:
    return f"{value:+z.{decimals}f}"


def deviation(estimate: Estimate, decimals: int) -> str:
    """Empty where the method has none. It is never rounded down to a claim of no error at all."""
    if estimate.sd is None:
        return ""
    return f"±{max(estimate.sd, 10.0**-decimals if estimate.sd else 0):.{decimals}f}"


def four_figures(estimate: Estimate) -> tuple[str, str]:
    """A value to four significant figures, and its deviation to as many decimals."""
    size = max(abs(estimate.value), estimate.sd or 0)
    decimals = min(max(3 - math.floor(math.log10(size)), 0), 6) if 0 < size < math.inf else 0
    return f"{estimate.value:z.{decimals}f}", deviation(estimate, decimals)


def columns(rows: Sequence[Sequence[str]], layout: str) -> list[str]:
    """Rows of cells as aligned lines. Nothing is ever cut short.

    `layout` has `<` or `>` for each column, and a space wherever the gap is to be wider.
    """
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells, parts = zip(row, widths, strict=True), []
        for mark in layout:
            if mark == " ":
                parts.append("")
                continue
            cell, width = next(cells)
            padding = " " * (width - cell_len(cell))
            if width:
                parts.append(cell + padding if mark == "<" else padding + cell)
        lines.append(" ".join(parts).rstrip())
    return lines
