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
    trusted_scatter,
)
from slicd.arrays import Complex, Index, Mask, Real
from slicd.estimate.forms import by_row, diagonal, marginal_form, mean_scatter, shares, term_power
from slicd.windows.groups import LINE, PAIR, Block, Groups

# Of a channel's alarm limit. The usual figure serves where there are too few peers to learn from.
_LEAST_WANDER, _USUAL_WANDER, _MOST_WANDER = 0.01, 0.07, 0.15
_PEERS = 5


@dataclass(frozen=True)
class Comparison:
    """Chi-square falls by 2 pull.c - c.gram.c when the changes c are allowed for."""

    causes: Causes
    slow: bool
    tested: Mask  # [group]
    alone: Real  # [group]: the most that a change of its own explains
    reactive: Real  # [group]: for a balance, what a capacitor bank or reactor explains
    # For each block: the elementary changes [group, column], and their gram matrix and pull.
    parts: list[tuple[Block, Index, Real, Real]]

    def equations(self, without: Mask) -> tuple[sparse.csr_array, Real]:
        """The gram matrix of elementary changes and each cause's pull, without these groups."""
        width, action = self.causes.width, self.causes.action
        matrix, pull = sparse.csr_array((width, width)), np.zeros(width)
        for block, every_index, gram, own_pull in self.parts:
            keep = ~without[block.groups]
            index, size = every_index[keep].astype(np.int32), every_index.shape[1]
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
        parts = causes.line_signatures.shape[2]
        signatures.append(causes.line_signatures[block.groups])
        indices.append(causes.line_at + parts * block.groups[:, None] + np.arange(parts))
    return np.hstack(indices), np.concatenate(signatures, axis=2)


@dataclass(frozen=True)
class _Recent:
    """One block's recent points, beside its reference."""

    block: Block
    law: Complex
    covariance: Complex
    scatter: Complex
    residual: Complex  # [group, row]: the mean
    noise: Real  # [group, row]: the variance of that mean


def _recent(
    groups: Groups, block: Block, reference: Reference, means: Complex, frames: Real,
    spread_s: Real, *, slow: bool,
) -> _Recent:  # fmt: skip
    law, counts = by_row(block, reference.law), frames[block.groups]
    scatter, residual = mean_scatter(block, means, frames), law @ means[block.members]
    noise = reference.noise[block.groups, : block.rows]
    if slow:  # the noise may have grown since
        noise = np.maximum(noise, residual_noise(centred(residual, counts), counts, fitted=1))
    trusted = trusted_scatter(block, means, frames, scatter, law, noise)
    noise = noise / np.maximum(counts.sum(axis=1), 1)[:, None]
    noise += least_noise(groups, block, law, scatter, spread_s[block.groups])
    covariance = np.moveaxis(reference.covariance[block.packed, : block.rows], -1, 1)
    mean = (residual @ shares(counts)[..., None])[..., 0]
    return _Recent(block, law, covariance, trusted, mean, noise)


def _wander(causes: Causes, recents: list[_Recent], tested: Mask) -> Real:
    """[channel]: how far a sound transformer moves over weeks, going by the others.

    Pairs show it for VTs and the lines' sums of currents for CTs, beyond their noise.
    """
    wander = causes.channel_limit * _USUAL_WANDER
    for kind, channels in ((PAIR, causes.groups.is_voltage), (LINE, ~causes.groups.is_voltage)):
        moved: list[float] = []
        for each in (each for each in recents if each.block.kind == kind):
            unsure = np.einsum("gij,gji->g", each.scatter[:, -1], each.covariance[:, -1]).real
            excess = np.abs(each.residual[:, -1]) ** 2 - each.noise[:, -1] - unsure
            power = term_power(each.law, each.scatter)[:, -1].sum(axis=1)
            moved += (excess / np.maximum(power, 1e-12))[tested[each.block.groups]].tolist()
        if len(moved) >= _PEERS:
            limit = causes.channel_limit[channels]
            typical = np.sqrt(max(float(np.median(moved)), 0))
            wander[channels] = np.clip(2.5 * typical, _LEAST_WANDER * limit, _MOST_WANDER * limit)
    return np.asarray(wander)


def compare(
    causes: Causes, reference: Reference, means: Complex, frames: Real, time_s: Real, *, slow: bool
) -> Comparison:
    """A `slow` comparison spans long enough for every instrument to have wandered a little."""
    groups = causes.groups
    tested = reference.known & frames.any(axis=1)
    frames = frames * tested[:, None]
    middle_s, spread_s = mean_time(frames, time_s)
    recents = [
        _recent(groups, b, reference, means, frames, spread_s, slow=slow) for b in groups.blocks
    ]
    wander = _wander(causes, recents, tested) if slow else causes.channel_limit * _LEAST_WANDER
    parts, alone, reactive = [], np.zeros(len(groups)), np.zeros(len(groups))
    for recent in recents:
        block, law = recent.block, recent.law
        doubt = np.abs(law * wander[groups.channel_of[block.members]][:, None]) ** 2
        form = marginal_form(recent.scatter, recent.noise, recent.covariance + diagonal(doubt))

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
        # One coefficient, set free, takes up any constant residual.
        offset = (form @ law.conj()[..., None])[..., 0]
        scale = (
            2
            * groups.weight[block.groups, None, None]
            / np.maximum(np.einsum("grii->gri", form).real, 1e-300)
        )
        alone[block.groups] = (scale * np.abs(offset) ** 2).max(axis=2).sum(axis=1)
        reactive[block.groups] = (scale * offset.imag**2)[:, 0, 0]
    return Comparison(causes, slow, tested, alone, reactive, parts)
