"""The columns in which a table says that a PMU's data is not to be trusted."""

import re
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from slicd.c37118.gather import UNTRUSTED_BITS, WORST_STATION_TIME_QUALITY
from slicd.sources.tables.header import Header
from slicd.sources.tables.labels import clean_label
from slicd.sources.tables.table import Pair

_LABEL = re.compile(r"(?:^|(.*?)[ _.:/-]+)(?:status(?:[ _]?(?:flags?|word))?|stat|flags?|quality)")
_BAD_WORDS = re.compile(
    r"bad|invalid|not valid|error|fail|suspect|questionable|unlock|unsync|no ?sync|lost|missing"
)
_TRUE, _FALSE = ("1", "1.0", "true", "t", "yes"), ("0", "0.0", "false", "f", "no")
# PhasorPoint's flags, and the values that condemn a row. A resampled row is not a measurement.
_BOOLEANS = {"locked": _FALSE, "error": _TRUE, "resampled": _TRUE}


class Status(NamedTuple):
    """The columns that speak for one group of phasors, each with its test for a bad value."""

    tests: list[tuple[int, Callable[[str], bool]]]

    def is_flagged(self, cells: Sequence[str]) -> bool:
        return any(test(cells[column]) for column, test in self.tests)


def is_unusable(stat: int) -> bool:
    """As for a live stream."""
    return bool(stat & UNTRUSTED_BITS) or stat >> 6 & 7 > WORST_STATION_TIME_QUALITY


@lru_cache(maxsize=256)
def _is_bad_status(cell: str) -> bool:
    text = cell.strip().lower()
    if _BAD_WORDS.search(text):
        return not text.startswith(("no error", "no_error"))
    text = re.sub(r"[.,]0*$| ", "", text)
    if re.fullmatch("[01]{16}", text):
        return is_unusable(int(text, 2))
    # Four digits can be either base. In decimal, a word without a trigger reason divides by 16.
    is_hex = len(text) == 4 and text.isdecimal() and (int(text) % 16 or int(text) % 1000 == 0)
    if re.fullmatch(r"-?\d{1,10}", text) and not is_hex and not text.startswith("0"):
        return is_unusable(int(text))
    return _is_bad_hex(text)


@lru_cache(maxsize=256)
def _is_bad_hex(cell: str) -> bool:
    digits = re.fullmatch(r"(?:0x)?([0-9a-f]{1,8})h?", cell.strip().lower())
    return digits is not None and is_unusable(int(digits[1], 16))


def _is_one_of(values: Sequence[str]) -> Callable[[str], bool]:
    return lambda cell: cell.strip().lower() in values


def find_status(header: Header, *, always_hex: bool) -> tuple[list[Status], list[Pair]]:
    """The status groups, and the pairs, each pointing at its group."""
    used = {column for pair in header.pairs for column in pair.columns}
    owners: dict[int, str] = {}
    shared = []
    for column, cells in enumerate(zip(*header.rows, strict=True)):
        first, *lower = (clean_label(cell).casefold() for cell in cells)
        if column in used:
            continue
        if first in _BOOLEANS:
            shared.append((column, _is_one_of(_BOOLEANS[first])))
        elif found := _LABEL.fullmatch(first):
            owners[column] = found[1] or ""
        elif any(_LABEL.fullmatch(cell) for cell in lower):  # a type, or a description
            owners[column] = first if _owned(first, header.pairs) else first.rpartition(":")[0]
    test = _is_bad_hex if always_hex else _is_bad_status
    named = {owner: column for column, owner in owners.items() if owner}
    bare = [column for column, owner in owners.items() if owner in ("", "pmu", "data", "frame")]
    groups: dict[int | None, int] = {}
    pairs = []
    for pair in header.pairs:
        own = next((named[owner] for owner in _prefixes(pair.name) if owner in named), None)
        if own is None and bare:
            # A status with no name comes before its PMU's phasors, as on the wire, or after them.
            leads = bare[0] < min(header.pairs[0].columns)
            own = bare[min(bisect(bare, pair.columns[0]) - leads, len(bare) - 1)]
        pairs.append(replace(pair, status=groups.setdefault(own, len(groups))))
    return [Status(shared + ([] if c is None else [(c, test)])) for c in groups], pairs


def _prefixes(name: str) -> list[str]:
    """The leading words of a name, longest first."""
    name = name.casefold()
    return [name[: found.start()] for found in re.finditer("[ _.:/-]|$", name)][::-1]


def _owned(owner: str, pairs: Sequence[Pair]) -> bool:
    return any(pair.name.casefold().startswith(f"{owner}/") for pair in pairs)
