"""Accuracy classes, and the limits of ratio and angle error that they stand for.

Limits are those at rated current or voltage. Where a standard sets no limit on the angle, the
rule of the IEEE metering classes stands in: 52 minutes for each per cent.
"""

import re

from slicd.network import AccuracyClass, Kind

DEFAULT_CLASS = "0.6"
RQM_CLASS = "0.15"
MINUTES_PER_PERCENT = 52.0
MAX_PERCENT = 50.0

_Limits = dict[str, tuple[float, float | None]]

# IEC 61869-2 and 61869-3: per cent, minutes.
_IEC_MEASURING: dict[Kind, _Limits] = {
    "current": {
        "0.1": (0.1, 5), "0.2": (0.2, 10), "0.5": (0.5, 30), "1": (1, 60),
        "3": (3, None), "5": (5, None),
    },
    "voltage": {
        "0.1": (0.1, 5), "0.2": (0.2, 10), "0.5": (0.5, 20), "1": (1, 40), "3": (3, None),
    },
}  # fmt: skip

# Patterns for the names that say by their form which standard they are from.
_NAMED: dict[Kind, _Limits] = {
    "current": {
        r"0\.2S": (0.2, 10),
        r"0\.5S": (0.5, 30),
        r"5PR?\d*": (1, 60),
        r"10PR?\d*": (3, None),
        r"TPX": (0.5, 30),
        r"TPY": (1, 60),
        r"[CKT]\d{2,4}": (3, None),  # IEEE C57.13 relaying classes
    },
    "voltage": {"3P": (3, 120), "6P": (6, 240)},
}

# An IEEE C57.13 metering class with its burdens, which do not change the limits.
_IEEE_METERING: dict[Kind, str] = {
    "current": r"(0\.15|0\.3|0\.6|1\.2)[SN]?(?:[,/]?[BE]-?\d(?:\.\d+)?)*",
    "voltage": r"(0\.15|0\.3|0\.6|1\.2)(?:[,/]?[WXMYZ])*",
}

_EXAMPLES: dict[Kind, str] = {
    "current": '"0.3B1.8", "C400", "IEC 0.5", "0.2S" or "5P"',
    "voltage": '"0.3WXYZ", "IEC 0.5" or "3P"',
}


def accuracy_class(spec: str, kind: Kind) -> AccuracyClass:
    """The limits of a class on a transformer of this kind. Raises ValueError for an unknown one."""
    name = spec.strip()
    limits = _limits("".join(name.upper().split()), kind)
    if limits is None:
        raise ValueError(
            f"{name[:40]!r} is not a class of {kind} transformer. Give a number (per cent), a name "
            f"such as {_EXAMPLES[kind]}, or {{ratio_percent: ..., angle_minutes: ...}}"
        )
    percent, minutes = limits
    if not 1e-6 <= percent <= MAX_PERCENT:
        raise ValueError(f"a class must be above 0 and at most {MAX_PERCENT:g} per cent")
    return AccuracyClass(name, float(percent), float(minutes or MINUTES_PER_PERCENT * percent))


def _limits(name: str, kind: Kind) -> tuple[float, float | None] | None:
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(E[-+]?\d+)?%?", name):
        return float(name.removesuffix("%")), None
    bare = re.sub(r"^(IEC(61869(-\d)?)?|(IEEE|ANSI)(C57\.13)?)?(CLASS|CL\.?)?", "", name)
    if name.startswith("IEC"):
        if limits := _IEC_MEASURING[kind].get(re.sub(r"(\.0)?(FS\d+)?$", "", bare)):
            return limits
    elif metering := re.fullmatch(_IEEE_METERING[kind], bare):
        return float(metering[1]), None
    return next((v for pattern, v in _NAMED[kind].items() if re.fullmatch(pattern, bare)), None)
