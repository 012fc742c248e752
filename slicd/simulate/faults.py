"""Things that go wrong during a simulation, and the words that describe one."""

import cmath
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from slicd.arrays import Complex, Mask, Real
from slicd.config.durations import parse_duration
from slicd.errors import InputError
from slicd.names import nearest
from slicd.network import Network


class _Kind(NamedTuple):
    targets: tuple[str, ...]  # what it may be aimed at; "" is the whole network
    sizes: tuple[str, ...]  # the keys that it takes, beside `at` and `for`
    usual: dict[str, float]  # its size where none is given
    for_s: float = math.inf


_GAIN = ("percent", "degrees")
KINDS = {
    "step": _Kind(("channel",), _GAIN, {"percent": 1}),
    "ramp": _Kind(("channel",), _GAIN, {"percent": 0.3}, for_s=7 * 86_400),
    "wiring": _Kind(("channel",), ("scale", "degrees"), {"scale": -1}),
    "clock": _Kind(("station",), ("microseconds",), {"microseconds": 20}),
    "line": _Kind(("line",), ("r_percent", "x_percent", "b_percent"), {"x_percent": 5}),
    "outage": _Kind(("line",), (), {}, for_s=300),
    "short": _Kind(("bus",), (), {}, for_s=0.1),
    "load": _Kind(("",), ("percent",), {"percent": 20}),
    "dropout": _Kind(("station", ""), (), {}, for_s=60),
    "flagged": _Kind(("station",), (), {}, for_s=60),
    "frozen": _Kind(("channel", "station"), (), {}),
    "spikes": _Kind(("channel", "station", ""), ("percent",), {"percent": 0.2}),
}


@dataclass(frozen=True)
class Fault:
    """Active from `at_s` for `for_s`. A ramp grows over `for_s` and then stays."""

    kind: str
    target: str = ""
    at_s: float = 0.0
    for_s: float = math.inf
    percent: float = 0.0
    degrees: float = 0.0
    scale: float = 1.0
    microseconds: float = 0.0
    r_percent: float = 0.0
    x_percent: float = 0.0
    b_percent: float = 0.0

    @property
    def end_s(self) -> float:
        return math.inf if self.kind == "ramp" else self.at_s + self.for_s

    def overlaps(self, seconds: Real) -> bool:
        return bool(self.at_s <= seconds[-1] and seconds[0] < self.end_s)

    def active(self, seconds: Real) -> Mask:
        return (seconds >= self.at_s) & (seconds < self.end_s)

    def strength(self, seconds: Real) -> Real:
        if self.kind == "ramp":
            return np.clip((seconds - self.at_s) / self.for_s, 0, 1)
        return self.active(seconds).astype(float)

    def gain(self, seconds: Real, nominal_hz: int) -> Complex:
        """What a step, ramp, wiring or clock fault multiplies its channels' readings by."""
        angle = math.radians(self.degrees) + 2e-6 * math.pi * nominal_hz * self.microseconds
        full = cmath.rect(self.scale * (1 + self.percent / 100), angle)
        return np.asarray(1 + (full - 1) * self.strength(seconds), np.complex128)


def parse_fault(text: str) -> Fault:
    """Read `KIND [TARGET] [KEY=VALUE ...]`, such as `step BUS65/V38 at=20m percent=-0.3`."""
    name, _, target = text.strip().partition(" ")
    if name not in KINDS:
        raise InputError(f"fault {text!r}: it must begin with one of {', '.join(KINDS)}")
    kind = KINDS[name]
    values: dict[str, Any] = {}
    while "=" in (parts := target.rpartition(" "))[2]:
        target = parts[0].rstrip()
        key, _, value = parts[2].partition("=")
        if key not in (keys := ("at", "for", *kind.sizes)):
            raise InputError(f"fault {text!r}: `{name}` takes {', '.join(keys)}, not `{key}`")
        try:
            values.update(_read_value(key, value))
        except ValueError as error:
            raise InputError(f"fault {text!r}: {key}: {error}") from None
    if not values.keys() & set(kind.sizes):
        values.update(kind.usual)
    return Fault(name, target.strip(), **{"for_s": kind.for_s, **values})


def _read_value(key: str, text: str) -> dict[str, float]:
    if key in ("at", "for"):
        seconds = parse_duration(text)
        if key == "for" and seconds <= 0:
            raise ValueError("it must be longer than zero")
        return {f"{key}_s": seconds}
    low = -99.0 if key.endswith("percent") else -1e6
    if not low <= (number := float(text)) <= 1e6:
        raise ValueError(f"it must be from {low:g} to 1e6")
    if key == "scale" and number == 0:
        raise ValueError("it must not be zero")
    return {key: number}


def check_targets(faults: Collection[Fault], network: Network) -> None:
    """Refuse a fault that is aimed at nothing, which would otherwise do nothing in silence."""
    if not faults:
        return
    names: dict[str, Collection[str]] = {
        "": {""},
        "channel": {p.name for channel in network.channels.values() for p in channel.phasors},
        "station": {channel.station for channel in network.channels.values()},
        "line": {line.name for line in network.lines},
        "bus": network.ends_at,
    }
    for fault in faults:
        targets = KINDS[fault.kind].targets
        if not any(fault.target in names[target] for target in targets):
            wanted = " or ".join(f"a {target}" if target else "no name" for target in targets)
            known = sorted(name for target in targets for name in names[target] if name)
            hint = f", such as {nearest(fault.target, known) or known[0]}" if known else ""
            raise InputError(f"a `{fault.kind}` fault takes {wanted}{hint}; found {fault.target!r}")
