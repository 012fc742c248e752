"""Sections and tables in Markdown."""

from collections.abc import Iterable, Sequence

from slicd.text import visible, wrapped


def paragraph(text: str) -> str:
    return "\n".join(wrapped(text, 100))


def table(header: Sequence[str], rows: Iterable[Sequence[str | float]], names: int = 1) -> str:
    """The first `names` columns are words, and the rest numbers. It reads as plain text too."""
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["-" * w if k < names else "-" * (w - 1) + ":" for k, w in enumerate(widths)]
    lines = []
    for row in (cells[0], rule, *cells[1:]):
        sized = enumerate(zip(row, widths, strict=True))
        padded = (text.ljust(w) if k < names else text.rjust(w) for k, (text, w) in sized)
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines)


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return visible(value).replace("|", r"\|").replace("<", r"\<")
    return f"{value:.{3 if value < 0.095 else 2 if value < 9.995 else 1}f}"
