"""The normal equations of every elementary change, from recent points against a reference."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from slicd.alarms.causes import Causes, R
from slicd.alarms.reference import (
    Reference,
    centred,
    heating_variance,
    least_noise,
    mean_time,
    residual_noise,
)
from slicd.estimate.forms import by_row, diagonal, marginal_form, mean_scatter
from slicd.windows.groups import LINE, Block, Complex, Index, Mask, Real


@dataclass(frozen=True)
class Comparison:
    """Chi-square falls by 2 pull.c - c.gram.c when the changes c are allowed for."""

    causes: Causes
    tested: Mask  # [group]
    alone: Real  # [group]: the most that a change of its own explains
    # For each block: the elementary changes [group, column], and their gram matrix and pull.
    parts: list[tuple[Block, Index, Real, Real]]

    def equations(self, without: Mask) -> tuple[sparse.csr_array, Real]:
        """The gram matrix of elementary changes and each cause's pull, without these groups."""
        width, action = self.causes.width, self.causes.action
        matrix, pull = sparse.csr_array((width, width)), np.zeros(width)
        for block, every_index, gram, own_pull in self.parts:
            keep = ~without[block.groups]
            index, size = every_index[keep], every_index.shape[1]
            places = np.repeat(index, size, axis=1).ravel(), np.tile(index, size).ravel()
            matrix = matrix + sparse.csr_array((gram[keep].ravel(), places), shape=(width, width))
            pull += np.bincount(index.ravel(), own_pull[keep].ravel(), width)
        return matrix, action @ pull


def _signatures(causes: Causes, block: Block, law: Complex) -> tuple[Index, Complex]:
    """The elementary changes that act on each group, and [group, row, change, member]."""
    groups, size = causes.groups, law.shape[-1]
    own = law[:, :, None] * np.eye(size) * groups.in_law[block.members][:, None, None]
    index = 2 * groups.channel_of[block.members]
    signatures, indices = [own, 1j * own], [index, index + 1]
    if block.kind == LINE:
        signatures.append(causes.line_signatures[block.groups])
        indices.append(causes.line_at + 4 * block.groups[:, None] + np.arange(4))
    return np.hstack(indices), np.concatenate(signatures, axis=2)


def compare(
    causes: Causes, reference: Reference, means: Complex, frames: Real, time_s: Real, *, slow: bool
) -> Comparison:
    """A `slow` comparison spans long enough for every instrument to have wandered a little."""
    groups = causes.groups
    tested = reference.known & frames.any(axis=1)
    frames = frames * tested[:, None]
    middle_s, spread_s = mean_time(frames, time_s)
    wander = causes.channel_limit / (15 if slow else 100)
    parts, alone = [], np.zeros(len(groups))
    for block in groups.blocks:
        law, counts = by_row(block, reference.law), frames[block.groups]
        scatter = mean_scatter(block, means, frames)
        noise = reference.noise[block.groups, : block.rows]
        if slow:  # the noise may have grown since
            residual = centred(law @ means[block.members], counts)
            noise = np.maximum(noise, residual_noise(residual, counts, fitted=1))
        noise = noise / np.maximum(counts.sum(axis=1), 1)[:, None]
        noise += least_noise(groups, block, law, scatter, spread_s[block.groups])
        covariance = np.moveaxis(reference.covariance[block.packed, : block.rows], -1, 1)
        doubt = np.abs(law * wander[groups.channel_of[block.members]][:, None]) ** 2
        form = marginal_form(scatter, noise, covariance + diagonal(doubt))

        index, signatures = _signatures(causes, block, law)
        columns = np.concatenate([signatures, law[:, :, None]], axis=2)
        gram = 2 * (columns @ form @ columns.conj().swapaxes(2, 3)).real.sum(axis=1)
        if block.kind == LINE:  # heating is a nuisance
            heating = gram[:, 2 * law.shape[-1] + R].copy()
            variance = heating_variance(middle_s - reference.time_s)[block.groups] + 1e-6
            weight = 1 / (heating[:, 2 * law.shape[-1] + R] + 1 / variance)
            gram -= weight[:, None, None] * heating[:, :, None] * heating[:, None, :]
        gram *= groups.weight[block.groups, None, None]
        parts.append((block, index, gram[:, :-1, :-1], -gram[:, :-1, -1]))
        # The reference voltage's coefficient, set free, takes up any constant residual.
        offset = np.abs((form[:, :, 0] * law.conj()).sum(axis=-1)) ** 2
        firmness = np.maximum(form[:, :, 0, 0].real, 1e-300)
        alone[block.groups] = 2 * (offset / firmness).sum(axis=1) * groups.weight[block.groups]
    return Comparison(causes, tested, alone, parts)
