"""Least squares on stacks of groups whose laws have uncertain coefficients.

With c the conjugate of one row's coefficients and M the mean of m m^H over some points, the mean
squared residual is c^H M c. Arrays here run over [group, row, member, member] or part of that.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from slicd.arrays import Complex, Real
from slicd.windows.groups import Block

_Number = TypeVar("_Number", np.float64, np.complex128)


def by_row(block: Block, table: NDArray[_Number]) -> NDArray[_Number]:
    """[group, row, member] from a table of [member, row]."""
    return table[block.members, : block.rows].swapaxes(1, 2)


def diagonal(values: Real) -> Real:
    return values[..., None] * np.eye(values.shape[-1])


def shares(frames: Real) -> Real:
    return np.asarray(frames / np.maximum(frames.sum(axis=-1, keepdims=True), 1e-300))


def mean_scatter(block: Block, means: Complex, frames: Real) -> Complex:
    """M over the points, weighted by their frames; its row axis has length one."""
    points = means[block.members]
    weighted = points * shares(frames[block.groups])[:, None]
    return (weighted @ points.conj().swapaxes(1, 2))[:, None]


def term_power(law: Complex, scatter: Complex) -> Real:
    """The mean squared size of each term of each row."""
    return np.asarray(np.abs(law) ** 2 * np.diagonal(scatter, axis1=-2, axis2=-1).real)


def marginal_form(scatter: Complex, noise: Real, covariance: Complex | Real) -> Complex:
    """Q for which c^H Q c is the misfit, once errors in c of this covariance are allowed for.

    `noise` is the variance of the mean residual.
    """
    identity = np.eye(scatter.shape[-1])
    form = np.linalg.solve(noise[..., None, None] * identity + scatter @ covariance, scatter)
    return np.asarray((form + form.conj().swapaxes(-1, -2)) / 2)


def persistence(correlation: Real, count: Real) -> Real:
    """By how much correlated neighbours raise the variance of a mean, as for an AR(1) process."""
    count = np.maximum(count, 1)
    unbiased = correlation + (2 + 4 * correlation) / count  # the fit took out the slowest part
    rho = np.clip(unbiased - 0.5 / np.sqrt(count) * (1 - unbiased), 0, 0.99)
    return np.asarray(np.minimum((1 + rho) / (1 - rho), count))
