"""What the .cfg of a COMTRADE record says of its phasors, its times and its status words."""

import io
import re
from dataclasses import replace
from typing import Any

from slicd.errors import InputError
from slicd.sources.tables.dates import full_year
from slicd.sources.tables.labels import find_pairs, kind_in_name, read_unit, with_units
from slicd.sources.tables.table import Pair
from slicd.times import to_us

COUNTS_LINE = re.compile(r"^ *(\d{1,9}) *, *(\d{1,9}) *A *, *(\d{1,9}) *D *,? *$", re.I)
BINARY_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}


def parse_cfg(lines: list[str]) -> Any:
    import comtrade  # imports pandas where that is installed, which takes a while

    counts = COUNTS_LINE.match(lines[1]) if len(lines) > 1 else None
    if not counts or int(counts[2]) + int(counts[3]) > len(lines) - 2:
        raise InputError("the COMTRADE configuration has fewer lines than it has channels")
    # The package needs every limit, every ratio and a fraction in each time; writers omit them.
    for k in range(2, 2 + int(counts[2])):
        fields = lines[k].split(",")
        lines[k] = ",".join(fields[:6] + [field.strip() or "0" for field in fields[6:]])
    text = re.sub(r"(?m)(, *\d\d?:\d\d:\d\d) *$", r"\1.0", "\n".join(lines))
    cfg, file = comtrade.Cfg(ignore_warnings=True), io.StringIO(text)
    try:
        cfg.read(file)
    except (ValueError, TypeError, IndexError) as error:
        line = text.count("\n", 0, max(file.tell() - 1, 0)) + 1
        raise InputError(f"line {line} of the COMTRADE configuration is invalid: {error}") from None
    if cfg.ft.upper() not in ("ASCII", *BINARY_TYPES):
        raise InputError(f"{cfg.ft[:20]!r} is not a COMTRADE data format")
    if not 1e-6 < cfg.timemult < 1e12 or not cfg.sample_rates:
        raise InputError("the COMTRADE configuration's time factor or sample rate is invalid")
    return cfg


def start_us(cfg: Any, lines: list[str]) -> int:
    start = cfg.start_timestamp
    return to_us(start.replace(year=full_year(start.year))) - _zone_us(cfg, lines)


def _zone_us(cfg: Any, lines: list[str]) -> int:
    """The 2013 edition says how far its times are ahead of UTC, as in `-5` or `+5h30`."""
    index = 8 + cfg.analog_count + cfg.status_count + len(cfg.sample_rates)
    found = re.match(r" *([-+]?)(\d\d?)(?:h(\d\d))? *,", "".join(lines[index : index + 1]))
    minutes = int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0)) if found else 0
    return minutes * 60_000_000


def primary_ratio(channel: Any) -> float:
    is_secondary = channel.pors.upper() == "S" and channel.secondary > 0
    return float(channel.primary / channel.secondary) if is_secondary else 1.0


def status_words(cfg: Any) -> dict[str, int]:
    """The first of the 16 digitals that hold each station's STAT word."""
    return {
        re.sub(r"(:(STAT|FLAG)\w*)?[_:]?TRG1$", "", channel.name): index
        for index, channel in enumerate(cfg.status_channels[: max(cfg.status_count - 15, 0)])
        if channel.name.endswith("TRG1")
    }


def phasor_pairs(channels: list[Any]) -> list[Pair]:
    """By the phase field, which ends in m and a or in r and i; or else by names and units."""
    units = [read_unit(channel.uu) for channel in channels]
    parts = [channel.ph[1:].lower() if len(channel.ph) == 2 else "" for channel in channels]
    pairs, column = [], 0
    while column < len(channels) - 1:
        both = parts[column] + parts[column + 1]
        if both in ("ma", "am", "ri", "ir"):
            first, second = (column, column + 1) if both in ("ma", "ri") else (column + 1, column)
            named = find_pairs([channels[first].name, channels[second].name])
            name = named[0].name if named else channels[first].name
            pairs.append(Pair(name, (first, second), "r" in both, kind_in_name(name)))
            column += 1
        column += 1
    pairs = pairs or find_pairs(
        [f"{c.name} ({c.uu})" if u else c.name for c, u in zip(channels, units, strict=True)]
    )
    # One name may serve all three phases, which the phase field then tells apart.
    phases: dict[str, set[str]] = {}
    for pair in pairs:
        phases.setdefault(pair.name, set()).add(channels[pair.columns[0]].ph[:1])
    return [
        with_units(
            replace(p, name=p.name + channels[p.columns[0]].ph[:1] * (len(phases[p.name]) > 1)),
            *(units[column] for column in p.columns),
        )
        for p in pairs
    ]
