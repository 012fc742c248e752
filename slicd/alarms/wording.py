"""Phrases that alarm messages share."""

import cmath
import math
from collections.abc import Sequence

from slicd.network import Channel
from slicd.text import listed
from slicd.times import format_time

_TURNS = {
    (170, 180): "a reversed polarity",
    (110, 130): "a 120 degree turn (phases rolled)",
    (50, 70): "a reversed polarity with a 120 degree turn (phases rolled)",
    (25, 35): "a 30 degree turn (a line-to-line or delta connection)",
}


def moment(time_us: int) -> str:
    return format_time(time_us)[:19] + "Z"


def reading(log_factor: complex, log_sd: complex = 0) -> str:
    """How a channel with this correction factor reads, leaving out a part that is negligible."""
    gain = cmath.exp(-log_factor)
    percent, degrees = 100 * (abs(gain) - 1), math.degrees(cmath.phase(gain))
    parts = []
    if abs(log_factor.real) > abs(log_factor.imag) / 5:
        spread = f" (sd {100 * abs(gain) * log_sd.real:.1g})" if log_sd else ""
        parts.append(f"{abs(percent):.2f} %{spread} {'high' if percent > 0 else 'low'}")
    if abs(log_factor.imag) >= abs(log_factor.real) / 5:
        spread = f" (sd {math.degrees(log_sd.imag):.1g})" if log_sd else ""
        parts.append(f"{abs(degrees):.2f} degrees{spread} {'ahead' if degrees > 0 else 'behind'}")
    return " and ".join(parts)


def instead(rivals: Sequence[str]) -> str:
    """A sentence to follow another, or nothing."""
    return f" The data cannot rule out {listed(rivals, 'or')} instead." if rivals else ""


def skew(turn_rad: float) -> str:
    """A clock error from the correction angle that it calls for."""
    at_60, at_50 = (abs(turn_rad) / math.tau / hz * 1e6 for hz in (60, 50))
    return (
        f"{reading(1j * turn_rad)}, which is about {at_60:.0f} microseconds at 60 Hz "
        f"({at_50:.0f} at 50 Hz)"
    )


def _wiring_turn(turn_rad: float) -> list[str]:
    degrees = abs(math.degrees(math.remainder(turn_rad, math.tau)))
    return [name for (low, high), name in _TURNS.items() if low < degrees <= high]


def check_clock(turn_rad: float) -> str:
    check = "Check the station's GPS antenna, its clock and the time signal to the PMU."
    return " ".join(
        [check, *(f"It may instead be {t} on all of them." for t in _wiring_turn(turn_rad))]
    )


def what_to_check(channel: Channel, log_factor: complex) -> str:
    """Names a wiring fault where the factor looks like one."""
    if abs(log_factor) > 0.08:
        ratio, faults = math.exp(-log_factor.real), _wiring_turn(log_factor.imag)
        if abs(abs(log_factor.real) - math.log(3) / 2) < 0.03:
            faults.append("a factor of root 3 (line and phase quantities mixed up)")
        elif abs(log_factor.real) > 0.08:
            faults.append(f"a wrong ratio (it reads {ratio:.3g} times the truth)")
        if faults:
            return f"This looks like {listed(faults)}. Check its wiring, tap and PMU settings."
    if channel.kind == "voltage":
        return (
            "Check the VT (on a CVT, for shorted capacitor elements), its fuses and burden, "
            "and the PMU's ratio setting."
        )
    return "Check the CT, its tap, secondary wiring and burden, and the PMU's ratio setting."
