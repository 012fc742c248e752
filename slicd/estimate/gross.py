"""Finds channels that are wrong by far more than any class: reversed, turned or on a wrong ratio.

The joint fit works in logs and cannot walk from 1 to -1, so it starts from these factors. Each
law is linear in any one factor, so a suspect's best factor has a closed form however large its
error is. Ordinary errors of the other factors and of the database are marginalised as errors in
the law's coefficients.

A law may also be simply false: ends of different lines, a split bus, a current that is not
listed. So each group's misfit is capped, and no factor is bent to please such a group.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from slicd.arrays import Complex, Index, Mask, Real
from slicd.estimate.forms import by_row, diagonal, marginal_form, mean_scatter, term_power
from slicd.estimate.suspects import channel_sets, incidence
from slicd.windows.groups import BALANCE, Block, Groups
from slicd.windows.observe import Observations

_NOMINAL_VOLTAGE_PU = (0.8, 1.2)  # outside this, the level itself is evidence against a VT
_MODEL_ERROR = 1e-3  # relative; stands in for heating and slow noise, which are not yet known
_MAX_NOISE = 0.03  # relative; a residual that jumps by more is no noise
_MISFIT = 40.0  # chi-square that calls for an explanation
_LAWLESS = 200.0  # and that, left unexplained, rules a group out
_LEAST_CHANGE = 0.04
_PER_CHANNEL = 10.0  # of two explanations about as good, the one that blames fewer channels wins
_ROUNDS = 6


@dataclass(frozen=True)
class Start:
    factors: Complex  # [channel]; exactly 1 for most
    lawless: Mask  # [group]: no plausible factors make its data obey its law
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
        self.factors = self.nominal.astype(np.complex128)
        self._noise = [self._point_noise(block, seen) for block in groups.blocks]
        self.cost = self._misfit(np.arange(len(groups)))[0]

    def explain(self) -> None:
        groups = self._groups
        sets = [*channel_sets(groups, self._same_as), *groups.line_channels[:, 2:].tolist()]
        suspects = incidence(sets, len(groups.channels))
        members = (groups.in_law.astype(float), (groups.channel_of, groups.group_of))
        touches = (suspects @ sparse.csr_array(members) > 0).astype(float)
        for _ in range(_ROUNDS):
            chosen = np.flatnonzero(touches @ (self.cost > _MISFIT))
            if not (len(chosen) and self._mend(suspects[chosen], touches[chosen])):
                break
            self.cost = self._misfit(np.arange(len(groups)))[0]

    def _point_noise(self, block: Block, seen: Observations) -> Real:
        """[group, row]: relative to the row's terms, from one point's residual to the next."""
        groups, used = self._groups, seen.frames[block.groups] > 0
        if block.kind == BALANCE:  # a current that is not listed jumps about too
            return np.zeros((len(used), 1))
        factor = self.factors[groups.channel_of[block.members]]
        law, points = (
            by_row(block, groups.database_law) * factor[:, None],
            seen.means[block.members],
        )
        both = (used[:, 1:] & used[:, :-1])[:, None]
        jumps = (np.abs(np.diff(law @ points)) ** 2 * both).sum(axis=-1)
        size = (np.abs(law) ** 2 @ np.abs(points[..., 1:]) ** 2 * both).sum(axis=-1)
        return np.asarray(jumps / 2 / np.maximum(size, 1e-300))

    def _mend(self, suspects: sparse.csr_array, touches: sparse.csr_array) -> bool:
        """Applies the best factors of suspects that share no group. Whether there were any."""
        count = suspects.shape[0]
        trial, rows = (index.astype(np.int64) for index in touches.nonzero())
        _, pull, firmness = self._misfit(rows, suspects[trial], np.ones(len(rows)))
        # A balance is the likeliest law to be false, so it sets only a factor that no other sees.
        is_balance = self._groups.kind[rows] == BALANCE
        weight = np.where(is_balance, 1e-9, 1)
        pulls = np.zeros(count, np.complex128)
        np.add.at(pulls, trial, weight * pull)
        change = -pulls.conj() / np.maximum(np.bincount(trial, weight * firmness, count), 1e-300)
        gain = np.where(np.abs(1 + change) > 5e-4, 1 + change, 1)

        after = self._misfit(rows, suspects[trial], gain[trial])[0]
        relief = np.minimum(self.cost[rows], _LAWLESS) - np.minimum(after, _LAWLESS)
        merit = np.bincount(trial, relief, count).astype(float)
        elsewhere = np.bincount(trial, ~is_balance, count) > 0
        merit[elsewhere & (np.bincount(trial, relief * ~is_balance, count) < _MISFIT / 2)] = 0
        # Several channels at once can hide almost any misfit, so they must explain all of it.
        left = np.bincount(trial, (after > _MISFIT) & (relief > 0), count)
        merit[(np.diff(suspects.indptr) > 1) & (left > 0)] = 0
        merit -= _PER_CHANNEL * np.minimum(np.diff(suspects.indptr), 3)
        busy = np.zeros(len(self._groups), np.bool_)
        likely = np.flatnonzero((merit > _MISFIT / 2) & (np.abs(gain - 1) > _LEAST_CHANGE))
        for s in sorted(likely, key=lambda s: -merit[s]):
            near = touches.indices[touches.indptr[s] : touches.indptr[s + 1]]
            channels = suspects.indices[suspects.indptr[s] : suspects.indptr[s + 1]]
            mended = self.factors[channels] * gain[s]
            if not (busy[near].any() or _off_nominal(self._level_pu[channels] * abs(mended)).any()):
                self.factors[channels], busy[near] = mended, True
        return bool(busy.any())

    def _misfit(
        self, rows: Index, moved: sparse.csr_array | None = None, gain: Complex | Real | None = None
    ) -> tuple[Real, Complex, Real]:
        """The chi-square of these groups, each with its `moved` channels times its `gain`; and
        the slope and curvature of that by a further gain on those channels."""
        groups = self._groups
        cost, firmness = np.zeros(len(rows)), np.zeros(len(rows))
        pull = np.zeros(len(rows), np.complex128)
        for block, every_scatter, own in zip(
            groups.blocks, self._scatter, self._noise, strict=True
        ):
            at = np.flatnonzero(np.isin(rows, block.groups))
            if not len(at):
                continue
            place = block.groups.searchsorted(rows[at])
            channels, scatter = groups.channel_of[block.members[place]], every_scatter[place]
            factor, inside = self.factors[channels], np.zeros(channels.shape)
            if moved is not None and gain is not None:
                inside.ravel()[:] = moved[np.repeat(at, channels.shape[1]), channels.ravel()]
                factor *= 1 + inside * (gain[at, None] - 1)
            law = by_row(block, groups.database_law)[place] * factor[:, None]
            doubt = by_row(block, groups.ordinary_doubt)[place] * np.abs(factor[:, None]) ** 2
            noise = 1e-8 + (_MODEL_ERROR**2 + np.minimum(own[place], _MAX_NOISE**2)) * term_power(
                law, scatter
            ).sum(axis=-1)
            left = marginal_form(scatter, noise, diagonal(doubt))
            form = (law[..., None] * left * law[..., None, :].conj()).sum(axis=1)
            cost[at], pull[at] = form.sum(axis=(1, 2)).real, np.einsum("gi,gij->g", inside, form)
            firmness[at] = np.einsum("gi,gij,gj->g", inside, form, inside).real
        return cost, pull, firmness


def find_gross_errors(groups: Groups, seen: Observations) -> Start:
    search = _Search(groups, seen)
    if search.cost.max() > _MISFIT:
        search.explain()
    limit = np.where(groups.kind == BALANCE, 2 * _MISFIT, _LAWLESS)
    return Start(search.factors, search.cost > limit, search.nominal)
