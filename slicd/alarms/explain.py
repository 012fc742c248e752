"""Explains a comparison over the whole network: switching and weather first, then causes."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from slicd.alarms.causes import Cause
from slicd.alarms.cluster import SIGNIFICANT, TIE, Cluster, Finding, as_change, solve_each
from slicd.alarms.compare import Comparison
from slicd.arrays import Mask, Real
from slicd.windows.groups import BALANCE, LINE

_CANDIDATE = 15.0
_QUIET = 8.0  # no cause can be significant while every group is below this
_KNOWN_BONUS = 8.0  # a cause that has moved before is the likelier to have moved again
_SPLIT_PENALTY = 16.0
_LEAST_SPLIT = 0.006
_MAX_CLUSTER = 300
_CAUSES_AT_ONCE = 10_000  # bounds the temporaries
_MAX_SD = 0.03
_WET_LINES = 3
_MAX_UNCHECKED = 0.2  # a larger change seen by a balance alone is switching, not drift


def _own_grams(action: sparse.csr_array, gram: sparse.csr_array) -> Real:
    """[(a, b, c), cause]: the blocks on the diagonal of action gram action^T."""
    parts = []
    for at in range(0, action.shape[0], 2 * _CAUSES_AT_ONCE):
        some = action[at : at + 2 * _CAUSES_AT_ONCE]
        first, second = some[::2], some[1::2]
        pairs = (first, first), (first, second), (second, second)
        parts.append([(u @ gram * v).sum(axis=1) for u, v in pairs])
    return np.hstack(parts)


class Explanation:
    def __init__(self, comparison: Comparison, known: Collection[Cause] = ()) -> None:
        self._comparison, self._causes = comparison, comparison.causes
        causes = self._causes
        self.set_aside = np.zeros(len(causes.groups), np.bool_)  # groups that changed on their own
        self.findings: list[Finding] = []
        self._penalty = causes.penalty.copy()
        self._penalty[[causes.index[c] for c in known if c in causes.index]] -= _KNOWN_BONUS
        self._solved = False
        if comparison.alone.max() > _QUIET:
            self._solve()
            self.set_aside = self._switched()
            if self.set_aside.any():
                self._solve()
            self._allow_for_weather()
            self._search()

    @property
    def covered(self) -> Mask:
        """[group]: whether the findings speak for it."""
        return self._comparison.tested & ~self.set_aside

    def alone(self, cause: Cause) -> Finding | None:
        """The estimate of one cause with no other allowed for; None if no data bears on it."""
        h = self._causes.index.get(cause)
        if not self._solved:
            self._solve()
        if h is None or not self._checked[h]:
            return None
        change = as_change(cause, self._sizes[h])
        return Finding(cause, change, float(self._sd[h]), (), float(self._gain[h]))

    def among(self, suspects: Collection[Cause]) -> Finding | None:
        """The best of these causes, with those that fit about as well as its rivals."""
        found = [finding for finding in map(self.alone, suspects) if finding]
        score = {f.cause: f.score - self._penalty[self._causes.index[f.cause]] for f in found}
        found.sort(key=lambda finding: -score[finding.cause])
        if len(found) < len(suspects) or score[found[0].cause] < SIGNIFICANT:
            return None
        close = [f.cause for f in found[1:] if score[f.cause] > score[found[0].cause] - TIE]
        return replace(found[0], rivals=tuple(close))

    def _solve(self) -> None:
        causes, groups = self._causes, self._causes.groups
        self._gram, self._pull = self._comparison.equations(self.set_aside)
        a, b, c = _own_grams(causes.action, self._gram)
        self._sizes, self._sd, self._gain = solve_each(a, b, c, self._pull)
        # Pairs alone cannot tell a VT from a split bus.
        lines, balances = (
            causes.touches @ (self.covered & (groups.kind == k)).astype(float) > 0
            for k in (LINE, BALANCE)
        )
        self._checked = lines | balances
        # Any noise is "explained" by a factor of zero on a channel that carries little else.
        sure = self._sd < _MAX_SD * np.maximum(1, np.hypot(*self._sizes.T) ** 2)
        small = np.hypot(*self._sizes.T) < _MAX_UNCHECKED
        self._plausible = (lines | (balances & small)) & (sure | causes.of_line)
        self._solved = True

    def _switched(self) -> Mask:
        """Buses whose voltages or currents parted in a way that no instrument explains."""
        causes, groups, alone = self._causes, self._causes.groups, self._comparison.alone
        gains = sparse.csr_array(causes.touches.T * (self._gain * self._plausible))
        best, suspect = gains.max(axis=1).toarray(), np.asarray(gains.argmax(axis=1))
        set_aside = np.zeros(len(groups), np.bool_)
        hot = np.flatnonzero((alone > _CANDIDATE) & (groups.kind != LINE))
        for kind, bus in {(groups.all[g].kind, groups.all[g].name) for g in hot.tolist()}:
            rows = groups.at_bus[kind, bus]
            g = rows[best[rows].argmax()]
            if kind == BALANCE:
                shunt = self._comparison.reactive[g] + TIE / 2
                set_aside[g] = max(shunt, alone[g] / 2 - _SPLIT_PENALTY) > best[g]
            else:  # the sections of a split bus seldom stay as close as a VT's drift
                small = np.hypot(*self._sizes[suspect[g]]) < _LEAST_SPLIT
                set_aside[rows] = alone[rows].sum() - _SPLIT_PENALTY * small > best[g]
        return set_aside

    def _allow_for_weather(self) -> None:
        """Corona comes to several lines at once, and to a single one never in a step."""
        corona = self._causes.is_corona
        signs = np.sign(self._sizes[corona & (self._gain > _CANDIDATE), 0])
        if abs(signs.sum()) >= _WET_LINES:
            self._penalty[corona] -= TIE
        elif not self._comparison.slow:
            self._penalty[corona] += TIE

    def _search(self) -> None:
        candidates = np.flatnonzero((self._gain > _CANDIDATE) & self._plausible)
        touches = self._causes.touches[candidates]
        count, label = connected_components(touches @ touches.T, directed=False)
        for cluster in range(count):
            members = candidates[label == cluster]
            if self._gain[members].max() > SIGNIFICANT:
                members = members[np.argsort(-self._gain[members], kind="stable")[:_MAX_CLUSTER]]
                found = Cluster(self._causes, members, self._gram, self._pull, self._penalty)
                self.findings += found.findings(cluster)
