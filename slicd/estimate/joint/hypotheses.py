"""Chooses the state of each prior: which transformers, clocks and database entries are far out.

In the linearised fit, changing one prior's variance is a rank-one update, and the evidence for
every such change follows from the posterior's diagonal. The search is greedy, with swaps. What
remains in doubt afterwards is added to the variances, so an error that could be either of two
CTs' widens both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from slicd.arrays import Index, Real
from slicd.estimate.joint.cholesky import Factor
from slicd.estimate.joint.unknowns import CORONA, MAGNITUDE, STEP, Unknowns
from slicd.jit import kernel

_WORTH_NOTING = np.log(0.003)  # a rarer alternative changes no deviation much
_RIVAL = np.log(0.02)
_SAME_CHANNEL = 5.0  # log odds: a transformer that is wrong in ratio may well be in angle too
_MAX_MOVES = 400
_MAX_UPDATE_VALUES = 2_000_000  # each move keeps a column, so a large island gets fewer at a time
_MAX_ALTERNATIVES = 100
_MAX_RIVALS = 6


class Swap(NamedTuple):
    log_odds: float
    unknown: int
    state: int


@kernel
def _add_likelihood(
    prior: Real, states: Index, distance: Real, distance_variance: Real, score: Real
) -> None:
    """Turns each state's prior log odds into its posterior ones, against the present state."""
    for i in range(len(states)):
        present = prior[i, states[i]]
        known = min(max(distance_variance[i], 1e-12 * present), present)
        precision, pull = 1 / known - 1 / present, distance[i] / known
        for state in range(score.shape[1]):
            spread = 1 + precision * prior[i, state]
            score[i, state] += 0.5 * (pull**2 * prior[i, state] / spread - np.log(spread))
        staying = score[i, states[i]]
        for state in range(score.shape[1]):
            score[i, state] -= staying


@dataclass(frozen=True)
class Posterior:
    unknowns: Unknowns
    factor: Factor
    states: Index
    x: Real
    variance: Real
    distance: Real  # of each unknown from what its prior expects
    distance_variance: Real
    updates: tuple[tuple[float, Real], ...] = ()  # the covariance is the factor's less these

    @classmethod
    def of(
        cls, unknowns: Unknowns, factor: Factor, states: Index, x: Real, expected: Real
    ) -> "Posterior":
        inverse = factor.inverse()
        variance = inverse[unknowns.pattern.diagonal]
        apart, child = variance.copy(), unknowns.child
        apart[child] += variance[unknowns.parent[child]] - 2 * inverse[unknowns.parent_place]
        return cls(unknowns, factor, states, x, variance, unknowns.from_parent(x) - expected, apart)

    def evidence(self) -> Real:
        """[unknown, state]: the log odds of changing to that state, all others staying."""
        unknowns, score = self.unknowns, self.unknowns.log_odds.copy("F")
        magnitudes = np.flatnonzero(unknowns.kind == MAGNITUDE)
        parts = np.concatenate([magnitudes, unknowns.line[:, 6::2].ravel()])
        for one, other in ((parts, parts + 1), (parts + 1, parts)):
            score[one[self.states[other] > 0], 1:] += _SAME_CHANNEL
        odd_shunt = unknowns.line[self.states[unknowns.line[:, 2:4]].any(axis=1), 4:6].ravel()
        score[odd_shunt, 1:] -= unknowns.log_odds[odd_shunt, 1:]  # a tilt is then as likely as not
        _add_likelihood(
            unknowns.variance, self.states, self.distance, self.distance_variance, score
        )
        return score

    def changed(self, i: int, state: int) -> "Posterior":
        states = self.states.copy()
        states[i] = state
        return replace(self.with_prior(i, self.unknowns.variance[i, state]), states=states)

    def with_prior(self, i: int, variance: float) -> "Posterior":
        unknowns, along = self.unknowns, np.zeros(len(self.x))
        along[i] = 1
        if unknowns.parent[i] >= 0:
            along[unknowns.parent[i]] = -1
        column = self.factor.solve(along)
        for weight, earlier in self.updates:
            column -= weight * (earlier @ along) * earlier
        before = unknowns.variance[i, self.states[i]]
        known = min(column @ along, before)
        weight = (1 / variance - 1 / before) / (1 - known / before + known / variance)
        apart = unknowns.from_parent(column)
        return replace(
            self,
            x=self.x - weight * self.distance[i] * column,
            variance=self.variance - weight * column**2,
            distance=self.distance - weight * self.distance[i] * apart,
            distance_variance=self.distance_variance - weight * apart**2,
            updates=(*self.updates, (weight, column)),
        )

    def swaps(self, i: int, evidence: Real) -> tuple["Posterior", list[Swap]]:
        """This with `i` cleared, and the others that could then take the blame, best first."""
        cleared = self.changed(i, 0)
        instead = cleared.evidence()
        instead[:, 0] = instead[self.states > 0] = -np.inf
        best = instead.max(axis=1)
        odds = evidence[i, 0] + best
        likely = np.flatnonzero(odds > _WORTH_NOTING)
        # One that would be as likely with `i` still blamed is no rival of it.
        likely = likely[best[likely] >= evidence[likely, 1:].max(axis=1) + 1]
        likeliest = likely[np.argsort(-odds[likely])[:_MAX_RIVALS]].tolist()
        return cleared, [Swap(float(odds[j]), j, int(instead[j].argmax())) for j in likeliest]


def choose_states(posterior: Posterior) -> Posterior:
    tried: set[int] = set()
    for _ in range(min(_MAX_MOVES, 10 + _MAX_UPDATE_VALUES // len(posterior.x))):
        evidence = posterior.evidence()
        i = int(evidence.max(axis=1).argmax())
        state = int(evidence[i].argmax())
        if evidence[i, state] > 0.1:
            posterior = posterior.changed(i, state)
            continue
        untried = [i for i in np.flatnonzero(posterior.states).tolist() if i not in tried]
        if not untried:
            break
        tried.add(untried[0])
        cleared, swaps = posterior.swaps(untried[0], evidence)
        if swaps and swaps[0].log_odds > 0.1:
            posterior = cleared.changed(swaps[0].unknown, swaps[0].state)
    return posterior


@dataclass
class Doubt:
    variance: Real  # to add to each unknown's
    rivals: dict[int, list[int]] = field(default_factory=dict)  # of each unknown that is blamed
    certain: set[int] = field(default_factory=set)  # blamed ones that cannot all be innocent
    possible: set[int] = field(default_factory=set)  # not blamed, though the data hints at them


def remaining_doubt(posterior: Posterior) -> Doubt:
    evidence, doubt = posterior.evidence(), Doubt(np.zeros(len(posterior.x)))

    def weigh(other: Posterior, log_odds: float, among: Sequence[float]) -> None:
        share = np.exp(min(log_odds, 0)) / (1 + np.exp(np.minimum(among, 0)).sum())
        error = (other.x - posterior.x) ** 2 + other.variance - posterior.variance
        doubt.variance += share * np.maximum(error, 0)

    for i in np.flatnonzero(posterior.states)[:_MAX_ALTERNATIVES].tolist():
        cleared, swaps = posterior.swaps(i, evidence)
        doubt.rivals[i] = [swap.unknown for swap in swaps if swap.log_odds > _RIVAL]
        if evidence[i, 0] < _WORTH_NOTING:
            doubt.certain.add(i)
        among = [evidence[i, 0], *(swap.log_odds for swap in swaps)]
        weigh(cleared, evidence[i, 0], among)
        for swap in swaps:
            weigh(cleared.changed(swap.unknown, swap.state), swap.log_odds, among)
    # Only evidence from the data counts: an unknown that it cannot see keeps its ordinary prior.
    wider = np.where(posterior.states[:, None] == 0, evidence, -np.inf)[:, 1:]
    odds = wider.max(axis=1)
    # Corona is common, and looks just like a turn of both CTs, so any hint of a loss will do.
    is_loss = (posterior.unknowns.kind == CORONA) & (posterior.distance > 0)
    hint = (wider - posterior.unknowns.log_odds[:, 1:]).max(axis=1)
    odds[hint < np.where(is_loss, 0, 1)] = -np.inf
    for i in np.argsort(-odds)[:_MAX_ALTERNATIVES].tolist():
        if odds[i] > _RIVAL:
            doubt.possible.add(i)
            weigh(posterior.changed(i, 1 + int(wider[i].argmax())), odds[i], [odds[i]])
    return doubt


def starting_states(unknowns: Unknowns, distance: Real) -> Index:
    """The widest state for each unknown that starts far outside its prior."""
    far = (unknowns.kind != STEP) & (distance**2 > 25 * unknowns.variance[:, 0])
    return np.where(far, unknowns.variance.shape[1] - 1, 0)
