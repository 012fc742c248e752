"""Total least squares for one line's theta, as in Varghese and Pal, arXiv 2503.21202, section II.

Each frame gives two rows of the augmented matrix [D c]:

    Vp  -Vq  -Ip    0     0
     0   Vq    0  -Iq    Vp

and theta = (W^2, W tVq/tVp, W z tIp/tVp, z tIq/tVp), where t is a correction factor and
W = 1 + jzb/2. The solution is the smallest eigenvector of [D c]^H [D c], which needs only the
scatter matrix S = sum of m m^H of m = (Vp, Vq, Ip, Iq).
"""

import numpy as np

from slicd.arrays import Complex, Real
from slicd.jit import kernel

# Which of m each column holds, and its sign, for the two rows.
_SOURCE = np.array([[0, 1, 2, 0, 0], [0, 1, 0, 3, 0]])
_SIGN = np.array([[1.0, -1.0, -1.0, 0.0, 0.0], [0.0, 1.0, 0.0, -1.0, 1.0]])
# TLS takes all columns as equally noisy. This is about how wrong that is in practice.
_NOISE_MISMATCH = 0.5


@kernel
def solve_theta(scatter: Complex, frames: Real) -> tuple[Complex, Real]:
    """Theta [n, 4] for scatter matrices [n, 4, 4], and the likely size of each element's error.

    The error counts the scatter of the estimate and its bias, which dominates on flat load.
    Both are NaN where there are too few frames.
    """
    theta = np.full((len(scatter), 4), complex(np.nan, np.nan))
    error = np.full((len(scatter), 4), np.nan)
    gram = np.empty((5, 5), np.complex128)
    for n in range(len(scatter)):
        if frames[n] < 3 or not np.isfinite(scatter[n].sum().real):
            continue
        for i in range(5):
            for j in range(5):
                gram[i, j] = 0
                for row in range(2):
                    element = scatter[n, _SOURCE[row, j], _SOURCE[row, i]]
                    gram[i, j] += _SIGN[row, i] * _SIGN[row, j] * element
        size, vector = np.linalg.eigh(gram)
        noise = max(size[0], 1e-15 * size[4])  # rounding is noise too
        last = vector[4, 0]
        for i in range(4):
            theta[n, i] = -vector[i, 0] / last
            variance = 0.0
            for k in range(1, 5):
                lean = noise / max(size[k] - size[0], 1e-3 * noise)
                share = abs((vector[i, k] + theta[n, i] * vector[4, k]) / last) ** 2
                variance += share * (lean / (2 * frames[n] - 4) + (_NOISE_MISMATCH * lean) ** 2)
            error[n, i] = np.sqrt(variance)
    return theta, error
