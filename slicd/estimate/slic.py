"""The paper's method on a window: TLS and quantization for each line, then DFS from the RQM.

It has no deviations. What it does have is a status, from how well TLS could have done.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from slicd.arrays import Complex, Index, Mask, Real
from slicd.config.settings import Slic
from slicd.estimate.priors import NO_DATA, prior_channel, prior_line
from slicd.estimate.propagate import Hop, propagate, traverse
from slicd.estimate.quantize import quantize
from slicd.estimate.tls import solve_theta
from slicd.network import Line
from slicd.result import ChannelResult, Estimate, LineResult
from slicd.windows.groups import PAIR, Groups
from slicd.windows.observe import Observations
from slicd.windows.slices import unpack

_WEAK_ERROR = 0.03  # relative; of the common factor of r, x and b, or of a CT's ratio
_WEAK_VOLTAGE_ERROR = 0.003
_REFUTED_SHARE = 0.2
_FLAT_LOAD = "the load varied too little for the noise; use a longer window or method joint"
_NO_RQM = "its island has no voltage RQM to carry factors from; list one under network.rqm"
_CUT_OFF = "missing data cuts it off from the island's voltage RQM"
_NOT_ON_A_LINE = "method slic calibrates only the channels of lines; method joint covers this one"


@dataclass(frozen=True)
class _LineFits:
    """Arrays over [line, part]."""

    theta: Complex
    error: Real
    bins: Index
    parameters: Real
    ratios: Complex


def _pool(groups: Groups, seen: Observations, parts: int) -> tuple[Complex, Complex, Real]:
    """The lines' and the pairs' scatter matrices [group, part, member, member] over consecutive
    parts of the window, and the lines' frames in each part."""
    lines, count = groups.line_count, groups.of_kind(PAIR).stop
    frames = seen.frames[:count]
    total = np.maximum(frames.sum(axis=1, keepdims=True), 1)
    part = ((frames.cumsum(axis=1) - frames / 2) / total * parts).astype(int)
    pooled, counts = np.zeros((groups.sum_start[count], parts)), np.zeros((count, parts))
    group_of = np.repeat(np.arange(count), groups.size[:count] ** 2)  # [packed element]
    for k, sums in enumerate(seen.sums()):
        used, elements = np.flatnonzero(frames[:, k]), np.flatnonzero(frames[group_of, k])
        pooled[elements, part[group_of[elements], k]] += sums[elements]
        counts[used, part[used, k]] += frames[used, k]
    of_lines, of_pairs = (
        unpack(np.moveaxis(packed.reshape(-1, size, size, parts), -1, 1))
        for packed, size in zip(np.split(pooled, [groups.sum_start[lines]]), (4, 2), strict=True)
    )
    return of_lines, of_pairs, counts[:lines]


def _fit_lines(groups: Groups, scatter: Complex, frames: Real, settings: Slic) -> _LineFits:
    count, parts = frames.shape
    theta, error = solve_theta(np.ascontiguousarray(scatter).reshape(-1, 4, 4), frames.ravel())
    steps = np.array(settings.steps, float)
    found = quantize(theta, np.repeat(groups.database, parts, axis=0), steps, settings.bins)
    arrays: list[Any] = [a.reshape(count, parts, *a.shape[1:]) for a in (theta, error, *found)]
    return _LineFits(*arrays)


def _doubts(groups: Groups, fits: _LineFits, settings: Slic) -> list[str | None]:
    """For each line, why its figures are weak, if they are."""
    r, x, b = np.moveaxis(fits.parameters, -1, 0)
    swing = np.abs((r + 1j * x) * b)  # twice W - 1, which is how W moves with the common factor
    w = np.sqrt(fits.theta[..., 0])
    relative = fits.error / np.abs(fits.theta)
    error = np.maximum(fits.error[..., 0] / 2 / swing, relative[..., 2:].max(axis=-1))
    error = error.mean(axis=1) / math.sqrt(settings.parts)
    misfit = (np.abs(w - 1 - 0.5j * (r + 1j * x) * b) / swing).mean(axis=1)
    at_edge = (np.abs(fits.bins) == settings.bins // 2).any(axis=1)
    off_class = np.abs(np.abs(fits.ratios[..., 1:]).mean(axis=1) - 1).min(axis=1)
    limit = np.array([channel.accuracy.ratio_percent / 100 for channel in groups.channels])
    allowed = limit[groups.line_channels[:, ::2]].sum(axis=1) + settings.step_x

    # Where the assumption plainly fails on some lines, the others pass only by luck.
    refuted = (off_class > allowed + 2 * error) & (error < _WEAK_ERROR)
    suspect = off_class > allowed
    for island in groups.network.islands:
        own = [groups.line_index[line.name] for line in island.lines]
        suspect[own] |= refuted[own].mean() >= _REFUTED_SHARE

    def doubt(i: int, line: Line) -> str | None:
        if line.b_pu == 0:
            return "b is zero, so every bin has W = 1 and the bin is undetermined"
        if not error[i] < _WEAK_ERROR:
            return _FLAT_LOAD
        if misfit[i] > _WEAK_ERROR + settings.step_x or (at_edge[i] and misfit[i] > 0.01):
            return "no bin fits the data; check the line's wiring and database values"
        if suspect[i]:
            return (
                "CT factors here or nearby come out beyond their class, so r, x and b are "
                "probably not off by one common factor; use method joint"
            )
        return None

    return [doubt(i, line) for i, line in enumerate(groups.network.lines)]


def _path_doubts(groups: Groups, hops: list[Hop], error: Real) -> dict[int, str]:
    """The channels whose path from the RQM crosses a line with an unsure voltage ratio."""
    doubts: dict[int, str] = {}
    for hop in hops:
        if hop.known in doubts:
            doubts[hop.reached] = doubts[hop.known]
        elif hop.link < groups.line_count and not error[hop.link] < _WEAK_VOLTAGE_ERROR:
            doubts[hop.reached] = (
                f"its path from the RQM crosses {groups.all[hop.link].name}, "
                "where the load varied too little for the noise"
            )
    return doubts


def _factors(
    groups: Groups, fits: _LineFits, ratio: Complex, solved: Mask
) -> tuple[list[complex], dict[int, str]]:
    """Each channel's factor or NaN, and why those are weak whose way from the RQM is unsure."""
    links = [
        pair if usable else None
        for pair, usable in zip(groups.voltage_links.tolist(), solved.tolist(), strict=True)
    ]
    linked = set(groups.voltage_links[solved].ravel().tolist())
    roots = [c for c in sorted(linked) if groups.channels[c].rqm]
    hops = traverse(links, roots)
    factor = propagate(hops, roots, ratio, len(groups.channels))
    vp, _, ip, iq = groups.line_channels.T
    with np.errstate(all="ignore"):
        factor[ip], factor[iq] = factor[vp] * fits.ratios[..., 1], factor[vp] * fits.ratios[..., 2]
    doubts = _path_doubts(groups, hops, fits.error[..., 1].mean(axis=1) / 2)
    return factor.mean(axis=1).tolist(), doubts


def _channel_results(
    groups: Groups, factors: list[complex], doubts: Mapping[int, str], missing: Mapping[int, str]
) -> dict[str, ChannelResult]:
    """`missing` says why a channel of a line has no factor."""
    results = {}
    for c, (channel, value) in enumerate(zip(groups.channels, factors, strict=True)):
        if cmath.isfinite(value):
            doubt = doubts.get(c)
            magnitude, angle = Estimate(abs(value)), Estimate(math.degrees(cmath.phase(value)))
            result = ChannelResult("weak" if doubt else "ok", doubt, channel.kind, magnitude, angle)
        else:
            result = prior_channel(channel, missing.get(c, _NOT_ON_A_LINE))
        results[channel.name] = result
    return results


def estimate_slic(
    groups: Groups, seen: Observations, settings: Slic, distrusted: Mapping[str, str] | None = None
) -> tuple[dict[str, LineResult], dict[str, ChannelResult]]:
    """Results for the whole network. `distrusted` gives lines known to be weak, and why."""
    network, distrusted = groups.network, distrusted or {}
    with np.errstate(all="ignore"):  # a line without data is NaN throughout
        of_lines, of_pairs, counts = _pool(groups, seen, settings.parts)
        fits = _fit_lines(groups, of_lines, counts, settings)
        doubts = _doubts(groups, fits, settings)
        ratio = np.concatenate([fits.ratios[..., 0], of_pairs[..., 0, 1] / of_pairs[..., 1, 1]])
    solved = np.isfinite(ratio).all(axis=1) & (ratio != 0).all(axis=1)
    solved[: groups.line_count] &= np.isfinite(fits.ratios).all(axis=(1, 2))
    factors, channel_doubts = _factors(groups, fits, ratio, solved)
    varied = groups.line_channels[[doubt != _FLAT_LOAD for doubt in doubts]]
    only_flat = np.setdiff1d(groups.voltage_links[solved], varied)
    channel_doubts |= dict.fromkeys(only_flat.tolist(), _FLAT_LOAD)

    metered = {bus for each in network.islands if each.has_voltage_rqm for bus in each.ends_at}
    missing = dict.fromkeys(groups.line_channels.ravel().tolist(), NO_DATA)
    frames = seen.frames[: groups.line_count].sum(axis=1).astype(int).tolist()
    parameters, lines = fits.parameters.mean(axis=1).tolist(), {}
    for i, (line, own) in enumerate(zip(network.lines, groups.line_channels.tolist(), strict=True)):
        if not solved[i]:
            lines[line.name] = prior_line(line, NO_DATA, frames[i])
            continue
        doubt = note = doubts[i] or distrusted.get(line.name)
        if cmath.isnan(factors[own[0]]):
            why = _CUT_OFF if line.from_end.bus in metered else _NO_RQM
            missing |= dict.fromkeys(own, why)
            note = note or f"its channels are not calibrated: {why}"
        if doubt or own[0] in channel_doubts:
            why = f"on line {line.name}, {doubt}" if doubt else channel_doubts[own[0]]
            channel_doubts |= dict.fromkeys(own[2:], why)
        r, x, b = map(Estimate, parameters[i])
        lines[line.name] = LineResult(
            "weak" if doubt else "ok", note, frames[i], r, x, b, line.base_ohm
        )
    return lines, _channel_results(groups, factors, channel_doubts, missing)
