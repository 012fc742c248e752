"""Prepares a window for the fits: mended for known steps, screened again, gross errors found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from slicd.arrays import Complex, Index, Real
from slicd.estimate.gross import Start, find_gross_errors
from slicd.windows.groups import Groups
from slicd.windows.jitter import jitter_variance
from slicd.windows.observe import Observations, Step, observe, without_strays
from slicd.windows.slices import Slice
from slicd.windows.within import movement_within

MIN_POINTS = 8  # slices that a group needs before its noise can be told
_POINTS = 36


@dataclass(frozen=True)
class Evidence:
    """The whole network's window, ready for its islands."""

    summed: Observations
    seen: Observations  # the same, less groups that are too short or compare a VT with itself
    within: Complex  # [member, point]
    strays: Index  # [group]: slices left out
    start: Start
    jitter: Real  # [channel], as a per-unit variance
    expected: Complex  # [channel]: log factors that a slow drift suggests
    cuts: Mapping[str, list[int]]  # by channel: the points at which it stepped


def gather_evidence(
    groups: Groups,
    slices: Sequence[Slice],
    steps: Sequence[Step] = (),
    ramps: Mapping[str, complex] | None = None,
) -> Evidence:
    seen = observe(groups, slices, steps, join_to=_POINTS)
    cuts: dict[str, list[int]] = {}
    for step in steps:
        point = int(seen.start_us.searchsorted(step.first_after_us))
        for name in step.log_factors if point else ():
            cuts.setdefault(name, []).append(point)
    strays = np.count_nonzero(seen.frames, axis=1)
    seen = without_strays(groups, seen)
    strays -= np.count_nonzero(seen.frames, axis=1)
    summed = replace(seen, frames=seen.frames.copy())
    seen.frames[np.count_nonzero(seen.frames, axis=1) < MIN_POINTS] = 0
    one, other = seen.same_as[groups.voltage_links[groups.line_count :]].T
    seen.frames[groups.line_count + np.flatnonzero(one == other)] = 0
    power = seen.channel_power(groups)
    base = np.array([channel.base for channel in groups.channels])
    level = np.median([each.jitter for each in slices[-1 :: -max(1, len(slices) // 7)]], axis=0)
    expected = np.zeros(len(base), np.complex128)
    expected[groups.columns(list(ramps or ()))] = list((ramps or {}).values())
    start = find_gross_errors(groups, seen)
    within, jitter = movement_within(groups, seen), jitter_variance(level / base**2, power)
    return Evidence(summed, seen, within, strays, start, jitter, expected, cuts)
