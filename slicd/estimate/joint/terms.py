"""The data's part of the Gauss-Newton equations, group by group, with analytic derivatives.

A point m with diagonal noise covariance N costs e^H (A N A^H)^-1 e, where e = A m and the
correction factors are folded into A's columns. That is total least squares with the right
weights. Its exact gradient needs the Jacobian at the cleaned point, m - N A^H (A N A^H)^-1 e;
taking it at m itself would give ordinary least squares and its bias.

A line's resistance at each point is its mean times 1 + d, where d walks at random and averages
zero. The d are eliminated here through a tridiagonal system, so the island never sees them.
The derivative by r holds r d fixed; otherwise the fit would raise r just to give the walk room.
"""

from typing import NamedTuple

import numpy as np

from slicd.jit import kernel
from slicd.windows.groups import BALANCE, LINE, Complex, Index, Real

_WALK_LIMIT = 0.3  # the deviation of d itself, which bounds the walk over a long recording


class Points(NamedTuple):
    """Slice means first; after them, stand-ins for the movement within slices."""

    values: Complex  # [member, point]
    variance: Real  # [member, point], of the complex noise
    weight: Real  # [group, point]; zero leaves a point out
    share: Real  # [line, slice]: of the line's frames
    time_s: Real  # [slice]
    walk: Real  # [line]: the variance that d gains in a second


class Layout(NamedTuple):
    kind: Index
    start: Index
    used: Index
    used_start: Index
    span_start: Index
    span_end: Index
    slot: Index
    slot_start: Index
    block_start: Index


class Terms(NamedTuple):
    blocks: Real  # each group's information, as a lower triangle by rows
    gradient: Real  # [unknown]
    residual: Complex  # [group, point, row]
    heating: Real  # [line, slice]: d
    heating_dof: Real  # [line]: how many real degrees of freedom the walk took
    heating_axis: Complex  # [line, slice]: the direction in which d moves the first row


@kernel
def _point(
    kind: int, m: Complex, variance: Real, weight: float, factor: Complex, line: Real,
    slope: Real, heating: float, law: Complex, rows: Complex, residual: Complex,
) -> None:  # fmt: skip
    """Fills whitened `rows` [column, row]: each member's log factor, r, x, b, g, d, and e."""
    size = len(m)
    z, y = complex(line[0] * (1 + heating), line[1]), complex(line[3], line[2])
    if kind == LINE:
        w = 1 + 0.25 * z * y
        law[0, 0], law[1, 0], law[2, 0], law[3, 0] = w, -w, -0.5 * z, 0.5 * z
        law[0, 1], law[1, 1], law[2, 1], law[3, 1] = -0.5 * y, -0.5 * y, 1, 1
    else:
        for i in range(size):
            law[i, 0], law[i, 1] = 1 if kind == BALANCE or i == 0 else -1, 0
    e0, e1, c00, c10, c11 = 0j, 0j, 0.0, 0j, 0.0 if kind == LINE else 1.0
    for i in range(size):
        a0, a1 = law[i, 0] * factor[i], law[i, 1] * factor[i]
        e0, e1 = e0 + a0 * m[i], e1 + a1 * m[i]
        c00 += variance[i] * (a0.real**2 + a0.imag**2)
        c11 += variance[i] * (a1.real**2 + a1.imag**2)
        c10 += variance[i] * a1 * a0.conjugate()
    residual[0], residual[1] = e0, e1
    lean = c10 * (1 / c00)
    rest = max(c11 - (lean * c10.conjugate()).real, 1e-9 * c11)
    u1 = (e1 - lean * e0) * (1 / rest)
    u0 = e0 * (1 / c00) - lean.conjugate() * u1
    drop, level, through = 0j, 0j, 0j
    for i in range(size):
        pull = (law[i, 0] * factor[i]).conjugate() * u0 + (law[i, 1] * factor[i]).conjugate() * u1
        clean = m[i] - variance[i] * pull
        true = clean if kind == BALANCE and i == 0 else factor[i] * clean  # a shunt is no log
        rows[i, 0], rows[i, 1] = law[i, 0] * true, law[i, 1] * true
        if i < 2:
            drop, level = drop + (1 - 2 * i) * true, level + true
        elif i < 4:
            through += (2.5 - i) * true
    by_z, by_y = 0.25 * y * drop - through, 0.25 * z * drop
    rows[size, 0], rows[size, 1] = by_z * slope[0], 0
    rows[size + 1, 0], rows[size + 1, 1] = 1j * by_z * slope[1], 0
    rows[size + 2, 0], rows[size + 2, 1] = 1j * by_y * slope[2], -0.5j * level * slope[2]
    rows[size + 3, 0], rows[size + 3, 1] = by_y * slope[3], -0.5 * level * slope[3]
    rows[size + 4, 0], rows[size + 4, 1] = by_z * line[0], 0
    rows[size + 5, 0], rows[size + 5, 1] = e0, e1
    scale0, scale1 = np.sqrt(2 * weight / c00), np.sqrt(2 * weight / rest)
    for i in range(size + 6):
        rows[i, 0], rows[i, 1] = rows[i, 0] * scale0, (rows[i, 1] - lean * rows[i, 0]) * scale1


@kernel
def _solve_walk(pivot: Real, ratio: Real, right: Real) -> None:
    """In place for every column, from the LDL^T of a tridiagonal matrix."""
    count, width = right.shape
    for n in range(1, count):
        for i in range(width):
            right[n, i] -= ratio[n - 1] * right[n - 1, i]
    for n in range(count - 1, -1, -1):
        for i in range(width):
            right[n, i] /= pivot[n]
            if n + 1 < count:
                right[n, i] -= ratio[n] * right[n + 1, i]


@kernel
def _walk(stiffness: Real, seen: Real, share: Real, right: Real) -> tuple[Real, float]:
    """Applies the covariance of d, held to a zero mean, to `right`. Also the data's share in it."""
    count, width = right.shape
    pivot, ratio = np.empty(count), np.zeros(count)
    for n in range(count):
        pivot[n] = seen[n] + stiffness[n] + 1 / (count * _WALK_LIMIT**2)
        if n:
            pivot[n] += stiffness[n - 1] * (1 + ratio[n - 1])
        ratio[n] = -stiffness[n] / pivot[n]
    solved = np.empty((count, width + 1))
    for n in range(count):
        for i in range(width):
            solved[n, i] = right[n, i]
        solved[n, width] = share[n]
    _solve_walk(pivot, ratio, solved)
    mean = np.zeros(width + 1)
    for n in range(count):
        for i in range(width + 1):
            mean[i] += share[n] * solved[n, i]
    dof, variance = 0.0, 0.0
    for n in range(count - 1, -1, -1):
        variance = 1 / pivot[n] + ratio[n] ** 2 * variance
        dof += seen[n] * (variance - solved[n, width] ** 2 / mean[width])
        for i in range(width):
            solved[n, i] -= solved[n, width] * mean[i] / mean[width]
    return solved, dof


@kernel
def _jacobian(
    g: int, layout: Layout, points: Points, x: Real, line: Real, slope: Real, chosen: Index,
    terms: Terms, jacobian: Real,
) -> None:  # fmt: skip
    """Real [column, 4 x point]: the group's unknowns, then d, then the residual."""
    kind, first, size = layout.kind[g], layout.start[g], layout.start[g + 1] - layout.start[g]
    used = layout.used[layout.used_start[g] : layout.used_start[g + 1]]
    m, factor, variance = (
        np.empty(size, np.complex128),
        np.empty(size, np.complex128),
        np.empty(size),
    )
    law, rows = np.empty((size, 2), np.complex128), np.empty((size + 6, 2), np.complex128)
    depth, slices = 2 if kind == LINE else 1, len(points.time_s)
    span, fresh = layout.span_start[g], True
    for n in range(len(chosen)):
        k = chosen[n]
        while k >= layout.span_end[span]:
            span, fresh = span + 1, True
        slot = layout.slot_start[span]
        for i in range(size):
            m[i], variance[i] = points.values[first + i, k], points.variance[first + i, k]
            if fresh:
                at = layout.slot[slot + i]
                factor[i] = complex(x[used[at]], x[used[at + 1]])
                factor[i] = factor[i] if kind == BALANCE and i == 0 else np.exp(factor[i])
        fresh = False
        heating = terms.heating[g, k] if kind == LINE and k < slices else 0.0
        _point(
            kind, m, variance, points.weight[g, k], factor, line, slope, heating, law, rows,
            terms.residual[g, k],
        )  # fmt: skip
        for row in range(depth):
            at = 2 * (depth * n + row)
            for i in range(size):
                column, value = layout.slot[slot + i], rows[i, row]
                jacobian[column, at], jacobian[column, at + 1] = value.real, value.imag
                jacobian[column + 1, at], jacobian[column + 1, at + 1] = -value.imag, value.real
            for i in range(0 if kind == LINE else 5, 6):
                column, value = i if i < 4 else len(used) + i - 4, rows[size + i, row]
                jacobian[column, at], jacobian[column, at + 1] = value.real, value.imag
        if kind == LINE and k < slices:
            terms.heating_axis[g, k] = rows[size + 4, 0]


@kernel
def _coupling(jacobian: Real, count: int) -> Real:
    """[slice, column]: the product of each column with that slice's own d."""
    width = len(jacobian)
    coupling = np.zeros((count, width))
    for n in range(count):
        for i in range(width):
            for at in range(4 * n, 4 * n + 4):
                coupling[n, i] += jacobian[width - 2, at] * jacobian[i, at]
    return coupling


@kernel
def _dot(a: Real, b: Real) -> float:
    s0 = s1 = 0.0
    for i in range(0, len(a), 2):
        s0 += a[i] * b[i]
        s1 += a[i + 1] * b[i + 1]
    return s0 + s1


@kernel
def _linearise(
    layout: Layout, points: Points, x: Real, parameters: Real, slopes: Real, terms: Terms
) -> None:
    for g in range(len(layout.kind)):
        chosen = np.flatnonzero(points.weight[g])
        if not len(chosen):
            continue
        is_line = layout.kind[g] == LINE
        used = layout.used[layout.used_start[g] : layout.used_start[g + 1]]
        width, own = len(used), g if is_line else 0
        jacobian = np.zeros((width + 2, (4 if is_line else 2) * len(chosen)))
        _jacobian(g, layout, points, x, parameters[own], slopes[own], chosen, terms, jacobian)

        count = np.searchsorted(chosen, len(points.time_s)) if is_line else 0
        coupling = through_walk = np.zeros((0, width + 2))
        if count:
            stiffness, share = np.zeros(count), np.empty(count)
            for n in range(count):
                share[n] = points.share[g, chosen[n]]
                if n + 1 < count:
                    elapsed_s = points.time_s[chosen[n + 1]] - points.time_s[chosen[n]]
                    stiffness[n] = 1 / (points.walk[g] * max(elapsed_s, 1e-3))
            coupling = _coupling(jacobian, count)
            seen = coupling[:, width].copy()
            solved, terms.heating_dof[g] = _walk(stiffness, seen, share, coupling)
            for n in range(count):
                terms.heating[g, chosen[n]] = -solved[n, width + 1]
            _jacobian(g, layout, points, x, parameters[g], slopes[g], chosen, terms, jacobian)
            coupling = _coupling(jacobian, count)
            through_walk = _walk(stiffness, seen, share, coupling)[0]

        at = layout.block_start[g]
        for i in range(width):
            terms.gradient[used[i]] += _dot(jacobian[i], jacobian[width + 1])
            for j in range(i + 1):
                total = _dot(jacobian[i], jacobian[j])
                for n in range(count):
                    total -= coupling[n, i] * through_walk[n, j]
                terms.blocks[at] = total
                at += 1


def linearise(layout: Layout, points: Points, x: Real, parameters: Real, slopes: Real) -> Terms:
    terms = Terms(
        np.zeros(layout.block_start[-1]),
        np.zeros(len(x)),
        np.zeros((*points.weight.shape, 2), np.complex128),
        np.zeros(points.share.shape),
        np.zeros(len(parameters)),
        np.zeros(points.share.shape, np.complex128),
    )
    _linearise(layout, points, x, parameters, slopes, terms)
    return terms
