"""How each group behaved over some stretch of good data: the yardstick of the change tests.

A reference is the group's law with its coefficients fitted freely to that data. It is exact
where the load has been, and its covariance says how little it knows elsewhere. No absolute
factor enters, which is why a change shows at a far smaller size than a factor is known to.
"""

from dataclasses import dataclass, fields

import numpy as np

from slicd.arrays import Complex, Index, Mask, Real, offsets, spans
from slicd.estimate.forms import by_row, diagonal, mean_scatter, persistence, shares, term_power
from slicd.estimate.priors import WALK_PER_S
from slicd.windows.groups import LINE, Block, Groups

MIN_POINTS = 6
_FLOOR = 5e-6**2  # relative variance below which no mean residual is trusted
_UNSHARED = 0.05
_MAX_HEATING_SD = 0.12


@dataclass(frozen=True)
class Reference:
    law: Complex  # [member, row]
    covariance: Complex  # [packed, row], of the conjugated coefficients
    noise: Real  # [group, row]: a long mean of n frames has this variance over n
    time_s: Real  # [group]: the middle of its data
    known: Mask  # [group]

    @classmethod
    def empty(cls, groups: Groups) -> "Reference":
        return cls(
            np.zeros((len(groups.channel_of), 2), np.complex128),
            np.zeros((groups.sum_start[-1], 2), np.complex128),
            np.ones((len(groups), 2)),
            np.zeros(len(groups)),
            np.zeros(len(groups), np.bool_),
        )

    def with_groups(
        self, size: Index, rows: Index, other: "Reference", other_size: Index, other_rows: Index
    ) -> "Reference":
        """A copy in which these groups are the other's. `size` counts each group's members."""
        arrays = [getattr(self, field.name).copy() for field in fields(self)]
        for array, field, power in zip(arrays, fields(self), (1, 2, 0, 0, 0), strict=True):
            into, out_of = (
                spans(offsets(sizes**power), chosen)
                for sizes, chosen in ((size, rows), (other_size, other_rows))
            )
            array[into] = getattr(other, field.name)[out_of]
        return Reference(*arrays)


def heating_variance(elapsed_s: Real) -> Real:
    """Of the change in log r over this long."""
    return np.minimum(WALK_PER_S * np.abs(elapsed_s), _MAX_HEATING_SD**2)


def mean_time(frames: Real, time_s: Real) -> tuple[Real, Real]:
    """[group]: the middle of its points, and their spread about it."""
    weights, since_s = shares(frames), time_s - time_s[0]
    middle_s = weights @ since_s
    return time_s[0] + middle_s, np.sqrt(np.maximum(weights @ since_s**2 - middle_s**2, 0))


def least_noise(
    groups: Groups, block: Block, law: Complex, scatter: Complex, spread_s: Real
) -> Real:
    """[group, row]: what averaging cannot remove from a mean residual.

    Heating is a trend that can follow the load, so a fit would take it for a slope unless it is
    counted as noise that never averages down.
    """
    power = term_power(law, scatter)
    noise = _FLOOR * power.sum(axis=-1) + 1e-14
    if block.kind == LINE:
        r, x, _ = groups.database[block.groups].T
        drop = 2 * power[:, 0, 2:].sum(axis=-1) * r**2 / (r**2 + x**2)
        noise[:, 0] += drop * heating_variance(spread_s) / 2
    return np.asarray(noise)


def centred(residual: Complex, frames: Real) -> Complex:
    return residual - residual @ shares(frames)[..., None]


def residual_noise(residual: Complex, frames: Real, fitted: int, memory: float = 1.0) -> Real:
    """[group, row] from residuals [group, row, point], allowing for correlated neighbours."""
    count = np.count_nonzero(frames, axis=1)[:, None].astype(float)
    scaled = residual * np.sqrt(frames)[:, None]
    square = (scaled.real**2 + scaled.imag**2).sum(axis=-1) + 1e-300
    correlation = (scaled[..., 1:] * scaled[..., :-1].conj()).real.sum(axis=-1) / square
    widening = persistence(correlation, count) ** memory
    return np.asarray(square / np.maximum(count - fitted - 1, 1) * widening)


def trusted_scatter(
    block: Block, means: Complex, frames: Real, scatter: Complex, law: Complex, noise: Real
) -> Complex:
    """The scatter by row, less the movement of a line's current that may be only its noise.

    A fit of the voltage drop to such movement would make the impedance too small.
    """
    if block.kind != LINE:
        return scatter
    counts = frames[block.groups]
    mean = means[block.members] @ shares(counts)[..., None]
    still = (mean @ mean.conj().swapaxes(1, 2))[:, None]
    moved = term_power(law[:, :1], scatter - still)[:, 0, 2:].sum(axis=-1)
    points = np.count_nonzero(counts, axis=1)
    # The sum of the currents shows their noise, which enters the drop through z.
    point_noise = (
        np.abs(law[:, 0, 2]) ** 2 * noise[:, 1] * points / np.maximum(counts.sum(axis=1), 1)
    )
    trust = moved / (moved + points * point_noise + 1e-300)
    return np.concatenate([still + trust[:, None, None, None] * (scatter - still), scatter], axis=1)


def _prior_precision(groups: Groups, block: Block, factor: Complex) -> Complex:
    """Of the conjugated coefficients. A line's two ends share the error of z, and that of b."""
    doubt = by_row(block, groups.ordinary_doubt) * np.abs(factor) ** 2 + 1e-14
    shared = np.zeros(doubt.shape, np.complex128)
    if block.kind == LINE:
        turned = np.sqrt(doubt) * np.exp(-1j * np.angle(factor))
        shared[:, 0, 2:], shared[:, 1, :2] = turned[:, 0, 2:] * [1, -1], turned[:, 1, :2]
        doubt[shared != 0] *= _UNSHARED**2
    covariance = diagonal(doubt) + shared[..., None] * shared[..., None, :].conj()
    return np.asarray(np.linalg.inv(covariance), np.complex128)


def _fit(scatter: Complex, noise: Real, law: Complex, prior: Complex) -> tuple[Complex, Complex]:
    covariance = np.linalg.inv(scatter / noise[..., None, None] + prior)
    misfit = scatter @ law.conj()[..., None] / noise[..., None, None]
    return law - (covariance @ misfit)[..., 0].conj(), np.asarray(covariance, np.complex128)


def learn_reference(
    groups: Groups,
    means: Complex,
    frames: Real,
    time_s: Real,
    factors: Complex,
    at_least: Real | float = 0.0,
    memory: float = 1.0,
) -> Reference:
    """From the points that have frames. `factors` [channel] mend gross errors, and the noise
    is taken to be `at_least` this. A `memory` above 1 allows for noise that stays correlated for
    longer than its neighbours show, as 1/f noise does."""
    reference = Reference.empty(groups)
    reference.noise[:] = at_least
    reference.known[:] = np.count_nonzero(frames, axis=1) >= MIN_POINTS
    reference.time_s[:], spread_s = mean_time(frames, time_s)
    for block in groups.blocks:
        factor = factors[groups.channel_of[block.members]][:, None]
        law = by_row(block, groups.database_law) * factor
        prior = _prior_precision(groups, block, factor)
        scatter, counts = mean_scatter(block, means, frames), frames[block.groups]
        least = least_noise(groups, block, law, scatter, spread_s[block.groups])
        total = np.maximum(counts.sum(axis=1), 1)[:, None]
        # The noise is approached from above: too low a figure would let the fit shrink the law.
        points, fitted = means[block.members], law
        # Only the last round allows for correlation: before that it is the fit's own error.
        for allowance in (0.0, 0.0, memory):
            residual = centred(fitted @ points, counts)
            noise = residual_noise(residual, counts, fitted=2, memory=allowance)
            noise = np.maximum(noise, reference.noise[block.groups, : block.rows])
            trusted = trusted_scatter(block, means, frames, scatter, law, noise)
            fitted, covariance = _fit(trusted, least + noise / total, law, prior)
        reference.law[block.members, : block.rows] = fitted.swapaxes(1, 2)
        reference.covariance[block.packed, : block.rows] = np.moveaxis(covariance, 1, -1)
        reference.noise[block.groups, : block.rows] = noise
    return reference
