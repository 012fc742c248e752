"""What is believed before any data: accuracy classes and the database."""

import math

from slicd.network import Channel, Line
from slicd.result import ChannelResult, Estimate, LineResult

NO_DATA = "no usable data"  # stands for a reason that the counts of samples will give

# Deviations of log r, x and b from the database: one that they share, as from a wrong length,
# and one of their own.
COMMON_SD = 0.17
OWN_SD = (0.12, 0.03, 0.06)
# Where the database has no resistance, it is taken as this share of the reactance, give or take.
UNKNOWN_R_OVER_X = 0.1
# The variance that log r gains in a second: about 1.2 % in five minutes, as a conductor warms.
WALK_PER_S = 0.012**2 / 300


def limit_sd(limit: float) -> float:
    """The deviation of an error that may lie anywhere within plus or minus this limit."""
    return limit / math.sqrt(3)


def factor_sd(channel: Channel) -> tuple[float, float]:
    """Of the log magnitude, and of the angle in radians."""
    return limit_sd(channel.accuracy.ratio_percent / 100), limit_sd(channel.accuracy.angle_rad)


def parameter_scales(line: Line) -> tuple[float, float, float]:
    """The sizes of r, x and b: the database's, or what is typical where it gives zero."""
    x_pu = abs(line.x_pu)
    return abs(line.r_pu) or UNKNOWN_R_OVER_X * x_pu, x_pu, abs(line.b_pu) or line.typical_b_pu


def parameter_sd(line: Line) -> list[float | None]:
    """The relative deviation of each of r, x and b that has a prior apart from the common one."""
    return [
        1.0 if value == 0 else None if percent is None else limit_sd(max(percent, 1e-3) / 100)
        for value, percent in zip(line.per_unit, line.tolerance_percent, strict=True)
    ]


def prior_line(line: Line, reason: str, frames: int = 0) -> LineResult:
    r, x, b = (
        Estimate(value, scale * (sd or math.hypot(COMMON_SD, own)))
        for value, scale, sd, own in zip(
            line.per_unit, parameter_scales(line), parameter_sd(line), OWN_SD, strict=True
        )
    )
    return LineResult("no_data", reason, frames, r, x, b, line.base_ohm)


def prior_channel(channel: Channel, reason: str) -> ChannelResult:
    magnitude_sd, angle_sd = factor_sd(channel)
    magnitude, angle = Estimate(1.0, magnitude_sd), Estimate(0.0, math.degrees(angle_sd))
    return ChannelResult("no_data", reason, channel.kind, magnitude, angle)
