"""The report's pictures, as inline SVG. Colours and line widths are in the style sheet."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from slicd.outputs.report.markup import Content, Markup, tag
from slicd.outputs.report.text import moment
from slicd.result import INTERVAL

REACH = 2.0  # charts of factors span this many class limits each way
_BAR_WIDTH, _BAR_HEIGHT, _BAR_MARGIN = 150, 16, 7


class Point(NamedTuple):
    name: str
    ratio: float  # in class limits
    angle: float
    mark: str  # a class of the style sheet


def round_up(size: float) -> float:
    """The least of 1, 2 and 5 times a power of ten that is no smaller."""
    decade = 10.0 ** math.floor(math.log10(size))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= size * (1 - 1e-9))


def _clamp(value: float, reach: float) -> float:
    return min(max(value, -reach), reach)


def _svg(kind: str, width: int, height: int, label: str, *parts: Content) -> Markup:
    box = f"0 0 {width} {height}"
    return tag(f"svg.{kind}", parts, viewBox=box, role="img", aria_label=label)


def _along(value: float, reach: float) -> float:
    return _BAR_WIDTH / 2 + _clamp(value, reach) / reach * (_BAR_WIDTH / 2 - _BAR_MARGIN)


def error_bar(
    value: float, sd: float | None, reach: float, mark: str, *, limit: float | None = None
) -> Markup:
    """A value with its interval, over the band within `limit`. An arrow means off the scale."""
    middle, x = _BAR_HEIGHT / 2, _along(value, reach)
    parts = []
    if limit is not None:
        left, right = _along(-limit, reach), _along(limit, reach)
        parts.append(tag("rect.band", x=left, width=right - left, height=_BAR_HEIGHT))
    axes = (
        f"M{_BAR_MARGIN} {middle:g}H{_BAR_WIDTH - _BAR_MARGIN}M{_BAR_WIDTH / 2:g} 0v{_BAR_HEIGHT}"
    )
    parts.append(tag("path.axis", d=axes))
    if sd:
        low, high = (_along(value + side * INTERVAL * sd, reach) for side in (-1, 1))
        parts.append(tag("path.interval", d=f"M{low:.1f} {middle:g}H{high:.1f}"))
    if abs(value) > reach:
        tip = math.copysign(9, value)
        parts.append(tag("path.dot", d=f"M{x - tip / 3:.1f} {middle - 5:g}v10l{tip:g} -5z"))
    else:
        parts.append(tag("circle.dot", cx=x, cy=middle, r=3.2))
    return _svg(f"bar.{mark}", _BAR_WIDTH, _BAR_HEIGHT, "estimate and 95 % interval", parts)


def scale(reach: float, ticks: Sequence[tuple[float, str]]) -> Markup:
    """The labels that head a column of error bars."""
    anchors = {-reach: "start", reach: "end"}
    labels = (
        tag("text", label, x=_along(value, reach), y=10, text_anchor=anchors.get(value, "middle"))
        for value, label in ticks
    )
    return _svg("bar", _BAR_WIDTH, 12, "scale", labels)


def share_bar(share: float) -> Markup:
    parts = tag("rect.lost", width=100, height=8), tag("rect.kept", width=100 * share, height=8)
    return _svg("share", 100, 8, f"{share:.0%} used", parts)


def class_map(points: Sequence[Point], label: str) -> Markup:
    """Every transformer of a kind in one picture. Inside the box is inside its class."""
    width, height, left, top, right, bottom = 400, 250, 52, 8, 390, 216
    centre_x, centre_y = (left + right) / 2, (top + bottom) / 2
    unit_x, unit_y = ((size / 2 - 7) / REACH for size in (right - left, bottom - top))
    parts = [
        tag("rect.frame", x=left, y=top, width=right - left, height=bottom - top),
        tag(
            "rect.band",
            x=centre_x - unit_x,
            y=centre_y - unit_y,
            width=2 * unit_x,
            height=2 * unit_y,
        ),
        tag("path.axis", d=f"M{left} {centre_y}H{right}M{centre_x} {top}V{bottom}"),
        tag("text.middle", "Ratio correction", x=centre_x, y=height - 4),
        tag("text.middle", "Angle correction", transform=f"translate(10 {centre_y}) rotate(-90)"),
        tag("text", "reads high", x=left + 4, y=bottom - 5),
        tag("text.end", "reads low", x=right - 4, y=bottom - 5),
    ]
    for side, text in ((-1, "-limit"), (0, "0"), (1, "+limit")):
        parts.append(tag("text.middle", text, x=centre_x + side * unit_x, y=bottom + 13))
        parts.append(tag("text.end", text, x=left - 4, y=centre_y - side * unit_y + 3))
    radius = 3.4 if len(points) < 120 else 1.9
    labels: dict[int, Markup] = {}
    for point in sorted(points, key=lambda point: point.mark in ("act", "watch")):
        x = centre_x + _clamp(point.ratio, REACH) * unit_x
        y = centre_y - _clamp(point.angle, REACH) * unit_y
        size = 4.2 if point.mark == "act" else radius
        parts.append(tag(f"circle.dot.{point.mark}", tag("title", point.name), cx=x, cy=y, r=size))
        # Labels take a row each, and are left out where one is taken, so that none overlap.
        row = round(y / 12)
        if point.mark == "act" and row not in labels:
            style, shift = ("text.name.end", -8) if x > centre_x else ("text.name", 8)
            labels[row] = tag(style, point.name[-30:], x=x + shift, y=12 * row + 4)
    return _svg("map", width, height, label, parts, labels.values())


def trace(
    time_us: Sequence[int], values: Sequence[complex], window_us: tuple[int, int], unit: str
) -> Markup:
    """The two parts of a residual over the window. A gap in the data is a gap in the line."""
    width, height, left, right, top, bottom = 400, 84, 56, 396, 7, 65
    reach = round_up(max(1e-3, *(max(abs(v.real), abs(v.imag)) for v in values)))
    start_us, end_us = window_us
    middle = (top + bottom) / 2
    xs = [left + (right - left) * (t - start_us) / max(end_us - start_us, 1) for t in time_us]
    steps = sorted(b - a for a, b in pairwise(xs))
    longest = 5 * steps[len(steps) * 3 // 4] if steps else 0
    start, end = moment(start_us), moment(end_us)
    clock = slice(11, None) if start[:10] == end[:10] else slice(16)
    parts = [
        tag("rect.frame", x=left, y=top, width=right - left, height=bottom - top),
        tag("path.axis", d=f"M{left} {middle}H{right}"),
        tag("text.end", f"+{reach:g} {unit}", x=left - 4, y=top + 7),
        tag("text.end", "0", x=left - 4, y=middle + 3),
        tag("text.end", f"-{reach:g} {unit}", x=left - 4, y=bottom),
        tag("text", start[clock], x=left, y=height - 6),
        tag("text.end", end[clock], x=right, y=height - 6),
    ]
    series = {"across": [v.imag for v in values], "along": [v.real for v in values]}
    for style, part in series.items():
        path, before = "", -math.inf
        for x, value in zip(xs, part, strict=True):
            place = f"{x:.1f} {middle - value / reach * (bottom - top) / 2:.1f}"
            path += f"L{place}" if x - before <= longest else f"M{place}h.1"
            before = x
        parts.append(tag(f"path.{style}", d=path))
    return _svg("trace", width, height, f"residual in {unit} over time", parts)
