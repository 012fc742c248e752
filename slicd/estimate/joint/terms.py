"""The data's part of the Gauss-Newton equations, group by group, with analytic derivatives.

A point m with diagonal noise covariance N costs e^H (A N A^H)^-1 e, where e = A m and the
correction factors are folded into A's columns. That is total least squares with the right
weights. Its exact gradient needs the Jacobian at the cleaned point, m - N A^H (A N A^H)^-1 e;
taking it at m itself would give ordinary least squares and its bias.

Beside r, x, b and g, a line has three complex terms that are zero unless the data insists: a tilt,
which is z times the difference of its two ends' shunts, and for each row a creep over the window.

A line's resistance at each point is its mean times 1 + d, where d walks at random and averages
zero. The d are eliminated here through a tridiagonal system, so the island never sees them.
In the derivatives r d scales with x, not r: otherwise the fit would raise r just to give the walk
room, and if it scaled with neither, the fit would drift along the direction that no data sees.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slicd.arrays import Complex, Index, Real
from slicd.estimate.joint.unknowns import Unknowns
from slicd.jit import inlined, kernel, stack_array
from slicd.windows.groups import BALANCE, LINE, Groups

Residuals = NDArray[np.complex64]
Variances = NDArray[np.float32]

_WALK_LIMIT = 0.3  # the deviation of d itself, which bounds the walk over a long recording


class Points(NamedTuple):
    """Slice means first; after them, stand-ins for the movement within slices."""

    means: Complex  # [member, slice]
    within: Complex  # [member, further point]
    variance: Variances  # [member, point], of the complex noise
    weight: Real  # [group, point]; zero leaves a point out
    share: Real  # [line, slice]: of the line's frames
    time_s: Real  # [slice]
    walk: Real  # [line]: the variance that d gains in a second


class Indices(NamedTuple):
    """The arrays of Groups and Unknowns that the kernels need."""

    kind: Index
    start: Index
    used: Index
    used_start: Index
    span_start: Index
    span_end: Index
    slot: Index
    slot_start: Index
    block_start: Index

    @classmethod
    def of(cls, groups: Groups, unknowns: Unknowns) -> "Indices":
        return cls(groups.kind, groups.start, *(getattr(unknowns, f) for f in cls._fields[2:]))


class Terms(NamedTuple):
    blocks: Real  # each group's information, as a lower triangle by rows
    gradient: Real  # [unknown]
    residual: Residuals  # [group, point, row]
    heating: Real  # [line, slice]: d
    heating_dof: Real  # [line]: how many real degrees of freedom the walk took
    heating_axis: Complex  # [line, slice]: the direction in which d moves the first row


@inlined
def _power(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@inlined
def _put(jacobian: Real, column: int, at: int, value: complex) -> None:
    row, place = np.uint64(column), np.uint64(at)
    jacobian[row, place], jacobian[row, np.uint64(at + 1)] = value.real, value.imag


@inlined
def _put_pair(jacobian: Real, column: int, at: int, first: complex, second: complex) -> None:
    _put(jacobian, column, at, first)
    _put(jacobian, column, at + 2, second)


@inlined
def _whitened(
    whitening: tuple[float, float, complex], first: complex, second: complex
) -> tuple[complex, complex]:
    return whitening[0] * first, whitening[1] * (second - whitening[2] * first)


@kernel
def _factors(g: int, indices: Indices, x: Real, chosen: Index) -> tuple[Index, Complex, Index]:
    """Each chosen point's span between steps; and [span, member], its factor and its column."""
    first, size = indices.span_start[g], indices.start[g + 1] - indices.start[g]
    count, used = indices.span_start[g + 1] - first, indices.used[indices.used_start[g] :]
    column = indices.slot[indices.slot_start[first] : indices.slot_start[first + count]]
    factor = np.empty(count * size, np.complex128)
    for i in range(len(factor)):
        value = complex(x[used[column[i]]], x[used[column[i] + 1]])
        is_shunt = indices.kind[g] == BALANCE and i % size == 0  # an admittance, not a log
        factor[i] = value if is_shunt else np.exp(value)
    span = np.searchsorted(indices.span_end[first : first + count], chosen, "right")
    return span, factor.reshape(count, size), column.reshape(count, size)


@kernel
def _bus_rows(
    kind: int, m: Complex, variance: Variances, weight: Real, chosen: Index, span: Index,
    factor: Complex, column: Index, jacobian: Real, residual: Residuals,
) -> None:  # fmt: skip
    """A pair's or a balance's whitened rows, as [column, 2 x point]; the residual comes last."""
    sign = 1.0 if kind == BALANCE else -1.0  # of all members but the first
    for n in range(len(chosen)):
        k, s, e, spread = np.uint64(chosen[n]), np.uint64(span[n]), 0j, 0.0
        for i in range(len(m)):
            e += (sign if i else 1.0) * factor[s, i] * m[i, k]
            spread += variance[i, k] * _power(factor[s, i])
        residual[k, 0], pull, scale = e, e * (1 / spread), np.sqrt(2 * weight[k] / spread)
        for i in range(len(m)):
            a = (sign if i else 1.0) * factor[s, i]
            clean = scale * (m[i, k] - variance[i, k] * a.conjugate() * pull)
            slope = clean if kind == BALANCE and i == 0 else a * clean
            _put(jacobian, column[s, i], 2 * n, slope)
            _put(jacobian, column[s, i] + 1, 2 * n, 1j * slope)
        _put(jacobian, len(jacobian) - 1, 2 * n, scale * e)


@kernel
def _line_rows(
    line: Real, slope: Real, heating: Real, when: Real,
    m: Complex, variance: Variances, weight: Real, chosen: Index, span: Index,
    factor: Complex, column: Index, jacobian: Real, residual: Residuals,
) -> None:  # fmt: skip
    """A line's whitened rows, as [column, 4 x point]: its own unknowns, the factors, d, e."""
    y, tilt, last = complex(line[3], line[2]), complex(line[4], line[5]), len(jacobian) - 1
    creep, leak = complex(line[6], line[7]), complex(line[8], line[9])
    drop, total = stack_array(4, 0j), stack_array(4, 0j)  # the two rows' coefficients
    for n in range(len(chosen)):
        k, s = np.uint64(chosen[n]), np.uint64(span[n])
        warming, late = (line[0] * heating[k], when[k]) if k < len(heating) else (0.0, 0.0)
        z = complex(line[0] + warming, line[1])
        w, per_z = 1 + 0.25 * z * y, z.conjugate() * (1 / _power(z))
        offset, lopsided = 0.5 * (tilt + creep * late), tilt * per_z
        drop[0], drop[1], drop[2], drop[3] = offset + w, offset - w, -0.5 * z, 0.5 * z
        shunt = -0.5 * (y + leak * late)
        total[0], total[1], total[2], total[3] = shunt - lopsided, shunt + lopsided, 1, 1
        e0, e1, c00, c10, c11 = 0j, 0j, 0.0, 0j, 0.0
        for i in range(4):
            true, spread = factor[s, i] * m[i, k], variance[i, k] * _power(factor[s, i])
            e0, e1 = e0 + drop[i] * true, e1 + total[i] * true
            c00, c11 = c00 + spread * _power(drop[i]), c11 + spread * _power(total[i])
            c10 += spread * total[i] * drop[i].conjugate()
        residual[k, 0], residual[k, 1] = e0, e1
        # The second row, less this multiple of the first, is independent of the first.
        lean = c10 * (1 / c00)
        rest = max(c11 - (lean * c10.conjugate()).real, 1e-9 * c11)
        scale0, scale1 = np.sqrt(2 * weight[k] / c00), np.sqrt(2 * weight[k] / rest)
        u1 = (e1 - lean * e0) * (1 / rest)
        u0 = e0 * (1 / c00) - lean.conjugate() * u1

        apart, level, through = 0j, 0j, 0j  # Vp - Vq, and the means of Vp and Vq, of Ip and -Iq
        for i in range(4):
            pull = drop[i].conjugate() * u0 + total[i].conjugate() * u1
            clean = factor[s, i] * m[i, k] - variance[i, k] * _power(factor[s, i]) * pull
            row0, row1 = scale0 * drop[i] * clean, scale1 * (total[i] - lean * drop[i]) * clean
            _put_pair(jacobian, column[s, i], 4 * n, row0, row1)
            _put_pair(jacobian, column[s, i] + 1, 4 * n, 1j * row0, 1j * row1)
            signed = -clean if i % 2 else clean
            if i < 2:
                apart, level = apart + signed, level + 0.5 * clean
            else:
                through += 0.5 * signed
        whitening = scale0, scale1, lean
        z0, z1 = _whitened(whitening, 0.25 * y * apart - through, lopsided * per_z * apart)
        y0, y1 = _whitened(whitening, 0.25 * z * apart, -level)
        t0, t1 = _whitened(whitening, level, -per_z * apart)
        d0, d1 = _whitened(whitening, late * level, 0j)
        by_x = complex(warming, slope[1])
        _put_pair(jacobian, 0, 4 * n, slope[0] * z0, slope[0] * z1)
        _put_pair(jacobian, 1, 4 * n, by_x * z0, by_x * z1)
        _put_pair(jacobian, 2, 4 * n, 1j * slope[2] * y0, 1j * slope[2] * y1)
        _put_pair(jacobian, 3, 4 * n, slope[3] * y0, slope[3] * y1)
        _put_pair(jacobian, 4, 4 * n, t0, t1)
        _put_pair(jacobian, 5, 4 * n, 1j * t0, 1j * t1)
        _put_pair(jacobian, 6, 4 * n, d0, d1)
        _put_pair(jacobian, 7, 4 * n, 1j * d0, 1j * d1)
        _put_pair(jacobian, 8, 4 * n, 0j, -scale1 * late * level)
        _put_pair(jacobian, 9, 4 * n, 0j, -1j * scale1 * late * level)
        _put_pair(jacobian, last - 1, 4 * n, line[0] * z0, line[0] * z1)
        _put_pair(jacobian, last, 4 * n, scale0 * e0, scale1 * (e1 - lean * e0))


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
def _add_products(jacobian: Real, used: Index, block: Real, gradient: Real) -> None:
    at = 0
    for i in range(len(used)):
        for j in range(i + 2):
            other = j if j <= i else len(jacobian) - 1
            even = odd = 0.0
            for half in range(jacobian.shape[1] // 2):
                even += jacobian[i, 2 * half] * jacobian[other, 2 * half]
                odd += jacobian[i, 2 * half + 1] * jacobian[other, 2 * half + 1]
            if j <= i:
                block[at + j] = even + odd
            else:
                gradient[used[i]] += even + odd
        at += i + 1


@kernel
def _linearise(
    indices: Indices, points: Points, x: Real, parameters: Real, slopes: Real, terms: Terms
) -> None:
    when = points.time_s / max(points.time_s[-1], 1e-9) - 0.5  # from -0.5 to 0.5 over the window
    for g in range(len(indices.kind)):
        weight, first, end = points.weight[g], indices.start[g], indices.start[g + 1]
        chosen = np.flatnonzero(weight)
        if not len(chosen):
            continue
        used = indices.used[indices.used_start[g] : indices.used_start[g + 1]]
        block, width = terms.blocks[indices.block_start[g] :], len(used)
        span, factor, column = _factors(g, indices, x, chosen)
        m = np.concatenate((points.means[first:end], points.within[first:end]), axis=1)
        variance = points.variance[first:end]
        data = m, variance, weight, chosen, span, factor, column
        if indices.kind[g] != LINE:
            jacobian = np.zeros((width + 1, 2 * len(chosen)))
            _bus_rows(indices.kind[g], *data, jacobian, terms.residual[g])
            _add_products(jacobian, used, block, terms.gradient)
            continue

        count = int(np.searchsorted(chosen, len(points.time_s)))
        stiffness, share = np.zeros(count), np.empty(count)
        for n in range(count):
            share[n] = points.share[g, chosen[n]]
            if n + 1 < count:
                elapsed_s = points.time_s[chosen[n + 1]] - points.time_s[chosen[n]]
                stiffness[n] = 1 / (points.walk[g] * max(elapsed_s, 1e-3))
        jacobian, heating = np.zeros((width + 2, 4 * len(chosen))), terms.heating[g]
        # Once to find the heating, and again to take the derivatives there.
        _line_rows(parameters[g], slopes[g], heating, when, *data, jacobian, terms.residual[g])
        coupling = _coupling(jacobian[width:], count)
        seen = coupling[:, 0].copy()
        solved, terms.heating_dof[g] = _walk(stiffness, seen, share, coupling)
        for n in range(count):
            heating[chosen[n]] = -solved[n, 1]
            axis = complex(jacobian[width, 4 * n], jacobian[width, 4 * n + 1])
            terms.heating_axis[g, chosen[n]] = axis
        _line_rows(parameters[g], slopes[g], heating, when, *data, jacobian, terms.residual[g])
        _add_products(jacobian, used, block, terms.gradient)
        coupling = _coupling(jacobian, count)
        through_walk = _walk(stiffness, seen, share, coupling)[0]
        for n in range(count):
            for i in range(width):
                at, left = np.uint64(i * (i + 1) // 2), coupling[n, i]
                for j in range(np.uint64(i + 1)):
                    block[at + j] -= left * through_walk[n, j]


def linearise(indices: Indices, points: Points, x: Real, parameters: Real, slopes: Real) -> Terms:
    terms = Terms(
        np.zeros(indices.block_start[-1]),
        np.zeros(len(x)),
        np.zeros((*points.weight.shape, 2), np.complex64),
        np.zeros(points.share.shape),
        np.zeros(len(parameters)),
        np.zeros(points.share.shape, np.complex128),
    )
    _linearise(indices, points, x, parameters, slopes, terms)
    return terms
