"""The paper's equations as printed, in plain NumPy on whole frames: the kernels' reference."""

import numpy as np


def per_unit(network, batch, line):
    """[frame, (Vp, Vq, Ip, Iq)]."""
    columns = [batch.layout.channels.index(name) for name in line.channels]
    bases = [network.channels[name].base for name in line.channels]
    return batch.phasors[:, columns].astype(complex) / bases


def theta_by_svd(frames):
    vp, vq, ip, iq = frames.T
    zero = np.zeros_like(vp)
    augmented = np.empty((2 * len(frames), 5), complex)
    augmented[0::2] = np.stack([vp, -vq, -ip, zero, zero], axis=1)
    augmented[1::2] = np.stack([zero, vq, zero, -iq, vp], axis=1)
    last = np.linalg.svd(augmented, full_matrices=False)[2][-1].conj()
    return -last[:4] / last[4]


def line_by_paper(frames, database, steps=(0.01, 0.01, 0.01), bins=61):
    """(r, x, b), and the ratios of the factors of Vq, Ip and Iq to that of Vp."""
    theta = theta_by_svd(frames)
    w = np.sqrt(theta[0])
    m = np.arange(bins) - bins // 2
    r, x, b = (value * (1 + step * m) for value, step in zip(database, steps, strict=True))
    best = np.argmin(np.abs(w - (1 + (r + 1j * x) * 0.5j * b)))
    z = r[best] + 1j * x[best]
    return (r[best], x[best], b[best]), (theta[1] / w, theta[2] / (w * z), theta[3] / z)
