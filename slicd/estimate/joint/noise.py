"""Learns each channel's noise from the residuals of the fit.

A group's residuals give the noise of each row of its law, at two time scales: from frame to
frame, and from slice to slice. The larger counts, widened again where neighbouring slices are
correlated. The channels' own jitter then says how a row's noise is shared among them. Each group
learns apart, so that one that fits badly widens only itself.
"""

import numpy as np

from slicd.arrays import Complex, Index, Mask, Real
from slicd.estimate.forms import mean_scatter, persistence
from slicd.estimate.joint.terms import Points, Terms
from slicd.estimate.priors import WALK_PER_S
from slicd.jit import kernel
from slicd.windows.groups import BALANCE, PAIR, Groups
from slicd.windows.observe import Observations

_FLOOR = 1e-6**2  # relative variance of a point, however long it is averaged: no line is a pure pi
_OUTLIER = 25.0  # squared residual over the typical one
_MIN_FRAME_DOF = 8
# Movement within slices counts as this many points for each slice. Its noise is not averaged
# down, so at full weight any error in the noise would pass for a slope.
_WITHIN_WORTH = 0.25
_SHARE_ERROR = 0.7  # of a channel's noise variance
_UNSEEN_HEATING = 1.5
_WALK_RANGE = WALK_PER_S / 6, WALK_PER_S * 100
# A residual this large, relative to the signal, is more than instruments wander by.
_POOR_FLOOR = (2e-4, 1.5e-3)  # of voltages, of currents


@kernel
def _share_out(start: Index, rows: Index, gain: Real, target: Real, noise: Real) -> None:
    """Rescales members' noise until each row's sum meets its target, keeping their proportions."""
    for g in range(len(target)):
        total = np.ones(2)
        for _ in range(25 if rows[g] == 2 else 1):
            for row in range(rows[g]):
                total[row] = 1e-300
                for m in range(start[g], start[g + 1]):
                    total[row] += gain[m, row] * noise[m]
            for m in range(start[g], start[g + 1]):
                asked, given = 0.0, 0.0
                for row in range(rows[g]):
                    asked += gain[m, row] / total[row] * target[g, row] / total[row]
                    given += gain[m, row] / total[row]
                if given > 0:
                    noise[m] *= asked / given


@kernel
def _scatter(
    start: Index, rows: Index, gain: Real, noise: Real, points: Points, terms: Terms, trim: bool
) -> Real:
    """[figure, group, row]: the mean square of slice residuals as for one frame, the same from
    successive differences, the lag-one correlation, the plain mean square, and by how much the
    first is larger along its worst axis. All but the correlation are sums."""
    figures = np.zeros((5, len(rows), 2))
    for g in range(len(rows)):
        used = np.flatnonzero(points.weight[g, : len(points.time_s)])
        scaled, squares = np.empty(len(used), np.complex128), np.empty(len(used))
        for row in range(rows[g] if len(used) > 1 else 0):
            for n, k in enumerate(used):
                one_frame, this_point = 0.0, 0.0
                for m in range(start[g], start[g + 1]):
                    one_frame += gain[m, row] * noise[m]
                    this_point += gain[m, row] * points.variance[m, k]
                scaled[n] = terms.residual[g, k, row] * np.sqrt(one_frame / this_point)
                squares[n] = scaled[n].real ** 2 + scaled[n].imag ** 2
                if trim:
                    squares[n] = abs(terms.residual[g, k, row]) ** 2 / this_point
            limit = _OUTLIER * max(np.median(squares) / np.log(2), 1.0) if trim else np.inf
            lagged, spread, previous, previous_across, oval = 0.0, 1e-300, 0j, 0j, 0j
            for n, k in enumerate(used):
                if squares[n] > limit:
                    points.weight[g, k] = 0
                    continue
                across = scaled[n]
                if rows[g] == 2 and row == 0:  # the walk has whitened the part along its axis
                    axis = terms.heating_axis[g, k]
                    across = complex((across * axis.conjugate()).imag / max(abs(axis), 1e-300))
                lagged += (across * previous_across.conjugate()).real
                spread += abs(across) ** 2
                figures[0, g, row] += abs(scaled[n]) ** 2
                figures[1, g, row] += abs(scaled[n] - previous) ** 2 / 2 if n else 0.0
                figures[3, g, row] += abs(terms.residual[g, k, row]) ** 2
                previous, previous_across, oval = scaled[n], across, oval + scaled[n] * scaled[n]
            figures[2, g, row], figures[4, g, row] = lagged / spread, abs(oval)
    return figures


class Noise:
    points: Points
    poor: Mask  # [group]: its residuals are far above its noise, and large enough to matter
    broken: Mask  # [group]: they are so large that no estimate from it means anything
    restless: Mask  # [group]: they are above its noise, if only a little
    frame: Real  # [member]: the variance of one frame

    def __init__(self, groups: Groups, seen: Observations, within: Complex, jitter: Real) -> None:
        self._groups, self._frames = groups, seen.frames
        slices, extra = len(seen.start_us), within.shape[1]
        self.power = seen.power(groups)
        least = np.maximum(self.power, 1e-2)
        self._floor = _FLOOR * least[:, None]
        self._split = np.maximum(jitter[groups.channel_of], _FLOOR * least)
        # Noise may follow the current or not; halfway is never far wrong.
        self._shape = np.abs(seen.means).astype(np.float32) ** 2 + np.float32(1e-12)
        self._shape /= 2 * (self.power[:, None] + 1e-12)
        self._shape += 0.5
        self._shape /= np.maximum(seen.frames, 1, dtype=np.float32)[groups.group_of]

        total = seen.frames.sum(axis=1)[:, None, None]
        self._scatter = [
            (block, mean_scatter(block, seen.means, seen.frames)[:, 0] * total[block.groups])
            for block in groups.blocks
            if block.kind != PAIR
        ]

        used = seen.frames > 0
        self._frame_dof = np.maximum(seen.frames - 1, 0).sum(axis=1)
        worth = np.minimum(self._frame_dof, _WITHIN_WORTH * used.sum(axis=1))
        worth[self._frame_dof < _MIN_FRAME_DOF] = 0
        further = worth[:, None] * (np.arange(extra) < groups.size[:, None] - 1)
        lines = seen.frames[: groups.line_count]
        self.points = Points(
            seen.means,
            within,
            np.empty((len(within), slices + extra), np.float32),
            np.hstack([used, further]) * groups.weight[:, None],
            lines / np.maximum(lines.sum(axis=1, keepdims=True), 1),
            seen.time_s - seen.time_s[0],
            np.full(groups.line_count, WALK_PER_S),
        )
        self.poor, self.broken, self.restless = np.zeros((3, len(groups)), np.bool_)
        self._assign(self._split, self._split)

    def learn(self, terms: Terms, gain: Real, *, settled: bool, trim: bool = False) -> None:
        """`gain` is [member, row], the squared size of the law's coefficients.

        Until the fit has `settled`, residuals hold its own errors, which are smooth in time, so
        only their differences count as noise.
        """
        groups, points = self._groups, self.points
        slices = len(points.time_s)
        square, stepwise, correlation, plain, oval = _scatter(
            groups.start, groups.rows, gain, self._long, points, terms, trim
        )
        count = np.count_nonzero(points.weight[:, :slices], axis=1)[:, None].astype(float)
        # Less what the fit took, and two more for not knowing the noise exactly.
        dof = np.repeat(count - 1 - np.minimum(groups.size[:, None] / 2, count / 3) - 2, 2, axis=1)
        # Angles often wander more than magnitudes. Chance alone gives some of that.
        worst_axis = (square + oval - square / np.sqrt(np.maximum(count, 1))) / np.maximum(dof, 1)
        dof[: groups.line_count, 0] -= terms.heating_dof / 2
        slow = np.maximum(square / np.maximum(dof, 1), worst_axis)
        if not settled:
            slow = stepwise / np.maximum(count - 1, 1)
        fast = (np.abs(terms.residual[:, slices:]) ** 2).sum(axis=1)
        target = np.maximum(slow, fast)
        if settled:
            target *= persistence(correlation, count)
            self._judge(gain, plain / np.maximum(count, 1), slow, fast, correlation)
            self._learn_walk(terms)
        fast = np.where(points.weight[:, slices : slices + 1] > 0, fast, slow)
        long = self._shared(gain, target)
        if settled:
            drop = target[: groups.line_count, 0]
            np.maximum(drop, self._as_pairs_show(gain, long), out=drop)
            long = self._shared(gain, target)
        self._assign(
            long * self._false_information(long)[groups.group_of], self._shared(gain, fast)
        )

    def _as_pairs_show(self, gain: Real, noise: Real) -> Real:
        """[line]: the noise that its VTs show against the others at their buses.

        A VT that drifts while the load trends hides in its line's impedance, but not in a pair.
        A bus's only VT is taken to be like the island's others.
        """
        groups = self._groups
        paired = (groups.kind == PAIR)[groups.group_of] & (self._frames.sum(axis=1) > 0)[
            groups.group_of
        ]
        least = np.full(len(groups.channels), np.inf)
        np.minimum.at(least, groups.channel_of[paired], noise[paired])
        known = np.isfinite(least)
        least[~known] = np.median(least[known]) / 2 if known.any() else 0
        gains = gain[: 4 * groups.line_count, 0].reshape(-1, 4)[:, :2]
        return np.asarray((gains * least[groups.line_channels[:, :2]]).sum(axis=1))

    def _false_information(self, noise: Real) -> Real:
        """[group]: how much to widen the noise so that it cannot pass for a change of load.

        Total least squares is unbiased only if each channel's share of the noise is right. That
        matters once the load moves little more than the noise, and more so the more points.
        """
        widening = np.ones(len(self._groups))
        for block, scatter in self._scatter:
            first = int(block.kind == BALANCE)  # its voltage is only a reference
            sd = np.sqrt(noise + self._floor[:, 0])[block.members[:, first:]]
            signal = np.linalg.eigvalsh(scatter[:, first:, first:] / (sd[..., None] * sd[:, None]))
            count = np.count_nonzero(self._frames[block.groups], axis=1)
            # The weakest direction outside the law's own, against noise of 1 a point.
            ratio = np.maximum(signal[:, block.rows] / np.maximum(count, 1), 1)
            widening[block.groups] += _SHARE_ERROR**2 * count / ratio
        return widening

    def _shared(self, gain: Real, target: Real) -> Real:
        noise = self._split.copy()
        _share_out(self._groups.start, self._groups.rows, gain, np.maximum(target, 1e-20), noise)
        return noise

    def _assign(self, long: Real, frame: Real) -> None:
        self._long, self.frame = long, frame
        slices = len(self.points.time_s)
        variance = self.points.variance
        np.multiply(long[:, None], self._shape, out=variance[:, :slices])
        variance[:, slices:] = frame[:, None]
        variance += self._floor

    def _judge(
        self, gain: Real, mean_square: Real, slow: Real, fast: Real, correlation: Real
    ) -> None:
        groups = self._groups
        floor = np.where(groups.is_voltage[groups.channel_of], *_POOR_FLOOR) ** 2
        matters = np.add.reduceat(gain * (floor * self.power)[:, None] / 2, groups.start[:-1])
        structured = (correlation > 0.5) & (slow > 10 * fast) & (mean_square > matters + fast)
        far = (mean_square > 10 * (matters + fast)) & (fast > 0)
        self.poor = np.asarray((structured | far).any(axis=1))
        self.broken = np.asarray((structured & (mean_square > 100 * matters)).any(axis=1))
        uneasy = (correlation > 0.4) & (mean_square > matters / 10)
        self.restless = np.asarray(uneasy.any(axis=1))

    def _learn_walk(self, terms: Terms) -> None:
        """Sets each line's walk by how far resistance was seen to move, there or in the island.

        Heating that follows the load is partly mistaken for a VT's error, so what is seen is
        only part of it. Lightly loaded lines see nothing, and share the others' weather.
        """
        share, time_s = self.points.share, self.points.time_s
        spread_s = np.sqrt(np.maximum(share @ time_s**2 - (share @ time_s) ** 2, 1))
        own = _UNSEEN_HEATING * (share * terms.heating**2).sum(axis=1) / (0.58 * spread_s)
        sight = np.minimum(terms.heating_dof, 3)
        island = sight @ own / max(sight.sum(), 1e-9)
        self.points.walk[:] = np.clip(np.maximum(own, island), *_WALK_RANGE)
