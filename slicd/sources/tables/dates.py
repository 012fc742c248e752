"""Dates and times of day as text."""

import re
from datetime import date
from functools import lru_cache

from slicd.sources.options import DateOrder

DAY_US = 86_400_000_000

# What comes before the time of day; hours, minutes, seconds, fraction; what comes after.
CLOCK = re.compile(r"(.*?)(\d\d?):(\d\d)(?::(\d\d?))?(?:[.,:](\d+))?(.*)")
# A date whose first two numbers could be either way round.
OPEN_DATE = re.compile(r"(?<![\d.:/-])(\d\d?)[/-](\d\d?)[/-](\d{4}|\d\d)(?!\d)")

_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T_ -]?(\d\d)(\d\d)(\d\d)(?!\d)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE_HOURS = {
    "": 0, "z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_AFTER = re.compile(r"(?:([ap])\.? ?m\.?)? *([a-z]*) *(?:([-+])(\d\d?):?(\d\d)?)?(?: +[a-z]+)?")


def spelt_out(text: str) -> str:
    """20260101T120000 as 2026-01-01 12:00:00; any other text as it is."""
    return _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text, count=1)


def full_year(year: int) -> int:
    """Two digits stand for a year from 1970 to 2069."""
    return year if year > 99 else year + (1900 if year >= 70 else 2000)


@lru_cache(maxsize=64)
def read_date_us(text: str, order: DateOrder | None) -> int:
    """Unix time of the day's start. ValueError if the text is no date."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", text.strip(" '\"=").lower())
    numbers = re.findall(r"\d{1,5}", text)[:3]
    named = [k for k, name in enumerate(_MONTHS, 1) if name in text]
    if named and len(numbers) >= 2:
        month = str(named[0])
        year, day = numbers[:2] if len(numbers[0]) == 4 else numbers[1::-1]
    elif len(numbers) < 3:
        raise ValueError("no date")
    elif len(numbers[0]) == 4:
        year, month, day = numbers
    elif order == "mdy":
        month, day, year = numbers
    else:  # with dots, the day comes first wherever they are used
        day, month, year = numbers
    return (date(full_year(int(year)), int(month), int(day)) - date(1970, 1, 1)).days * DAY_US


@lru_cache(maxsize=256)
def _minute_us(hour: str, minute: str, after: str) -> int:
    found = _AFTER.fullmatch(after.strip(" '\"").lower())
    if not found or found[2] not in _ZONE_HOURS or int(hour) > 24 or int(minute) > 59:
        raise ValueError("no time of day")
    half, zone, sign, zone_hours, zone_minutes = found.groups()
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    ahead = 60 * _ZONE_HOURS[zone]
    if sign:
        ahead = int(f"{sign}1") * (60 * int(zone_hours) + int(zone_minutes or 0))
    return (60 * hours + int(minute) - ahead) * 60_000_000


def read_clock(text: str) -> tuple[str, int]:
    """The text before the time of day, and that time in UTC microseconds. Or ValueError."""
    found = CLOCK.match(text) or CLOCK.match(spelt_out(text))
    if not found:
        raise ValueError("no time of day")
    before, hour, minute, second, fraction, after = found.groups()
    if second is None and fraction:  # a spreadsheet shows fractions as mm:ss.0
        hour, minute, second = "0", hour, minute
    micros = (int(fraction[:7].ljust(7, "0")) + 5) // 10 if fraction else 0
    return before, _minute_us(hour, minute, after) + int(second or 0) * 1_000_000 + micros


def lacks_hours(text: str) -> bool:
    found = CLOCK.match(text)
    return bool(found and found[4] is None and found[5])


def order_shown_by(earlier: re.Match[str], later: re.Match[str]) -> DateOrder | None:
    """The order that a number above 12 proves, or a step from one day to the next."""
    if max(int(earlier[1]), int(later[1])) > 12:
        return "dmy"
    if max(int(earlier[2]), int(later[2])) > 12:
        return "mdy"
    steps = [abs(int(later[k]) - int(earlier[k])) for k in (1, 2, 3)]
    return "dmy" if steps == [1, 0, 0] else "mdy" if steps == [0, 1, 0] else None
