"""Finds channels that are wrong by far more than any class: reversed, turned or on a wrong ratio.

The joint fit works in logs and cannot walk from 1 to -1, so it starts from these factors. Each
law is linear in any one factor, so the best factor for a suspect, and how much of the misfit it
explains, have a closed form however large the error is. Ordinary errors of the other factors
and of the database are marginalised as errors in the law's coefficients.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from slicd.estimate.forms import by_row, diagonal, marginal_form, mean_scatter, term_power
from slicd.estimate.suspects import channel_sets, incidence
from slicd.windows.groups import Complex, Groups, Index, Mask, Real
from slicd.windows.observe import Observations

_NOMINAL_VOLTAGE_PU = (0.8, 1.2)  # outside this, the level itself is evidence against a VT

_MODEL_ERROR = 1e-3  # relative; stands in for noise and heating, which are not yet known
_MISFIT = 40.0  # chi-square that calls for an explanation
_LAWLESS = 400.0  # and that, left unexplained, rules a group out
_LEAST_CHANGE = 0.04
_ROUNDS = 10


@dataclass(frozen=True)
class Start:
    factors: Complex  # [channel]; exactly 1 for most
    lawless: Mask  # [group]: no choice of factors makes its data obey its law
    nominal: Real  # [channel]: for a VT that reads far from 1 per unit, what would bring it there


def _off_nominal(level_pu: Real) -> Mask:
    low, high = _NOMINAL_VOLTAGE_PU
    return (level_pu > 0) & ((level_pu < low) | (level_pu > high))


class _Search:
    def __init__(self, groups: Groups, seen: Observations) -> None:
        self._groups, self._same_as = groups, seen.same_as
        self._scatter = [mean_scatter(block, seen.means, seen.frames) for block in groups.blocks]
        self._level_pu = np.sqrt(seen.channel_power(groups)) * groups.is_voltage
        self.nominal = 1 / np.where(_off_nominal(self._level_pu), self._level_pu, 1)

    def misfit(self, factors: Complex) -> tuple[Complex, Real]:
        """Each group's chi-square as a Hermitian form in further factors, and its value now."""
        groups = self._groups
        form, cost = np.zeros(groups.sum_start[-1], np.complex128), np.zeros(len(groups))
        for block, scatter in zip(groups.blocks, self._scatter, strict=True):
            factor = factors[groups.channel_of[block.members]]
            law = by_row(block, groups.database_law) * factor[:, None]
            doubt = by_row(block, groups.ordinary_doubt) * np.abs(factor[:, None]) ** 2
            noise = 1e-8 + _MODEL_ERROR**2 * term_power(law, scatter).sum(axis=-1)
            left = marginal_form(scatter, noise, diagonal(doubt))
            terms = (law[..., None] * left * law[..., None, :].conj()).sum(axis=1)
            form[block.packed], cost[block.groups] = terms, terms.sum(axis=(1, 2)).real
        return form, cost

    def explain(self, factors: Complex) -> Complex:
        groups = self._groups
        sets = [*channel_sets(groups, self._same_as), *groups.line_channels[:, 2:].tolist()]
        suspects = incidence(sets, len(groups.channels))
        members = (groups.in_law.astype(float), (groups.channel_of, groups.group_of))
        touches = (suspects @ sparse.csr_array(members) > 0).astype(float)
        group = np.repeat(np.arange(len(groups)), groups.size**2)
        i, j = np.divmod(np.arange(len(group)) - groups.sum_start[group], groups.size[group])
        places = (
            groups.channel_of[groups.start[group] + i],
            groups.channel_of[groups.start[group] + j],
        )
        for _ in range(_ROUNDS):
            values, cost = self.misfit(factors)
            form = sparse.csr_array((values, places))
            pull = suspects @ (form @ np.ones(len(factors)))
            firmness = np.maximum(((suspects @ form) * suspects).sum(axis=1).real, 1e-12)
            change, explained = -pull.conj() / firmness, np.abs(pull) ** 2 / firmness
            likely = (explained > np.maximum(_MISFIT, 0.45 * (touches @ cost))) & (
                np.abs(change) > _LEAST_CHANGE
            )
            # Of two explanations that are about as good, the one that blames fewer channels.
            merit = explained - 10 * np.minimum(np.diff(suspects.indptr), 3)
            busy, moved = np.zeros(len(groups), np.bool_), False
            for s in sorted(np.flatnonzero(likely), key=lambda s: -merit[s]):
                near = touches.indices[touches.indptr[s] : touches.indptr[s + 1]]
                channels = suspects.indices[suspects.indptr[s] : suspects.indptr[s + 1]]
                mended = factors[channels] * (1 + change[s])
                if not busy[near].any() and self._plausible(channels, mended):
                    factors[channels], busy[near], moved = mended, True, True
            if not moved:
                break
        return factors

    def _plausible(self, channels: Index, factors: Complex) -> bool:
        level_pu = self._level_pu[channels] * np.abs(factors)
        return not _off_nominal(level_pu).any() and np.abs(factors).min() > 1e-4


def find_gross_errors(groups: Groups, seen: Observations) -> Start:
    search = _Search(groups, seen)
    factors = search.nominal.astype(np.complex128)
    cost = search.misfit(factors)[1]
    if cost.max() > _MISFIT:
        factors = search.explain(factors.copy())
        cost = search.misfit(factors)[1]
        # A factor that rests on lawless groups alone explained nothing.
        supported = np.zeros(len(factors), np.bool_)
        sound = (cost <= _LAWLESS) & seen.frames.any(axis=1)
        supported[groups.channel_of[sound[groups.group_of] & groups.in_law]] = True
        factors = np.where(supported, factors, search.nominal)
    return Start(factors, cost > _LAWLESS, search.nominal)
