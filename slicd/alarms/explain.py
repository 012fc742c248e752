"""Finds the fewest causes that explain a comparison, and who else each of them might be."""

import cmath
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from slicd.alarms.causes import B, Cause, G, R, X
from slicd.alarms.compare import Comparison
from slicd.arrays import Index, Mask, Real
from slicd.windows.groups import BALANCE, LINE

_SIGNIFICANT = 45.0  # chi-square beyond the cause's penalty, with room for ill-known noise
_CANDIDATE = 15.0
_QUIET = 8.0  # no cause can be significant while every group is below this
_TIE = 12.0  # causes this close in chi-square cannot be told apart
_KNOWN_BONUS = 8.0  # a cause that has moved before is the likelier to have moved again
_SPLIT_PENALTY = 16.0
_LEAST_SPLIT = 0.006
_MAX_CLUSTER = 300
_CAUSES_AT_ONCE = 10_000  # bounds the temporaries
_MAX_FINDINGS = 12
_MAX_SD = 0.03
_SIGNATURE_ERROR = 0.015
_FAR_OUT = 0.05
_WET_LINES = 3
_MAX_CORONA = 0.06  # of b; the worst weather
_MAX_UNCHECKED = 0.2  # a larger change seen by a balance alone is switching, not drift


@dataclass(frozen=True)
class Finding:
    cause: Cause
    change: complex  # a factor's log, or a line's two relative changes
    sd: float
    score: float
    rivals: tuple[Cause, ...] = ()
    cluster: int = 0  # findings in different clusters do not affect each other


def _columns(causes: Collection[int]) -> Index:
    return np.array([[2 * h, 2 * h + 1] for h in causes], np.int64).ravel()


@dataclass(frozen=True)
class _Equations:
    """Dense, for a few causes with two columns each."""

    gram: Real
    pull: Real

    def gain(self, chosen: Collection[int]) -> float:
        at = _columns(chosen)
        inverse = np.linalg.pinv(self.gram[np.ix_(at, at)], rcond=1e-12)
        return float(self.pull[at] @ inverse @ self.pull[at])

    def given(self, chosen: Collection[int]) -> "_Equations":
        if not chosen:
            return self
        at = _columns(chosen)
        through = self.gram[:, at] @ np.linalg.pinv(self.gram[np.ix_(at, at)], rcond=1e-12)
        return _Equations(self.gram - through @ self.gram[at], self.pull - through @ self.pull[at])


def _solve_each(a: Real, b: Real, c: Real, pull: Real) -> tuple[Real, Real, Real]:
    """For each cause alone, with gram [[a, b], [b, c]]: its sizes, their deviation, its gain."""
    one_size = c == 0
    a, c = np.maximum(a, 0) * (1 + 1e-9) + 0.25, np.maximum(c, 0) * (1 + 1e-9) + 0.25
    determinant = np.maximum(a * c - b * b, 0.06)
    p, q = pull[::2], pull[1::2]
    sizes = np.stack([c * p - b * q, a * q - b * p], axis=1) / determinant[:, None]
    sd = np.sqrt(np.where(one_size, c, np.maximum(a, c)) / determinant)
    # With one size a cause cannot make up for the degree or so by which its signature is off.
    return sizes, sd, (sizes[:, 0] * p + sizes[:, 1] * q) * (1 + _SIGNATURE_ERROR**2 * one_size)


def _own_grams(action: sparse.csr_array, gram: sparse.csr_array) -> Real:
    """[(a, b, c), cause]: the blocks on the diagonal of action gram action^T."""
    parts = []
    for at in range(0, action.shape[0], 2 * _CAUSES_AT_ONCE):
        some = action[at : at + 2 * _CAUSES_AT_ONCE]
        first, second = some[::2], some[1::2]
        pairs = (first, first), (first, second), (second, second)
        parts.append([(u @ gram * v).sum(axis=1) for u, v in pairs])
    return np.hstack(parts)


def _as_change(cause: Cause, sizes: Real) -> complex:
    change = complex(*sizes)
    return change if cause.of_line else cmath.log(1 + change or 1e-9)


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
        change = _as_change(cause, self._sizes[h])
        return Finding(cause, change, float(self._sd[h]), float(self._gain[h]))

    def among(self, suspects: Collection[Cause]) -> Finding | None:
        """The best of these causes, with those that fit about as well as its rivals."""
        found = [finding for finding in map(self.alone, suspects) if finding]
        score = {f.cause: f.score - self._penalty[self._causes.index[f.cause]] for f in found}
        found.sort(key=lambda finding: -score[finding.cause])
        if len(found) < len(suspects) or score[found[0].cause] < _SIGNIFICANT:
            return None
        close = [f.cause for f in found[1:] if score[f.cause] > score[found[0].cause] - _TIE]
        return replace(found[0], rivals=tuple(close))

    def _solve(self) -> None:
        causes, groups = self._causes, self._causes.groups
        self._gram, self._pull = self._comparison.equations(self.set_aside)
        a, b, c = _own_grams(causes.action, self._gram)
        self._sizes, self._sd, self._gain = _solve_each(a, b, c, self._pull)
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
                shunt = self._comparison.reactive[g] + _TIE / 2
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
            self._penalty[corona] -= _TIE
        elif not self._comparison.slow:
            self._penalty[corona] += _TIE

    def _search(self) -> None:
        candidates = np.flatnonzero((self._gain > _CANDIDATE) & self._plausible)
        touches = self._causes.touches[candidates]
        count, label = connected_components(touches @ touches.T, directed=False)
        for cluster in range(count):
            members = candidates[label == cluster]
            if self._gain[members].max() > _SIGNIFICANT:
                members = members[np.argsort(-self._gain[members], kind="stable")[:_MAX_CLUSTER]]
                self._explain_cluster(members, cluster)

    def _explain_cluster(self, members: Index, cluster: int) -> None:
        columns = _columns(members.tolist())
        action = self._causes.action[columns]
        whole = _Equations((action @ self._gram @ action.T).toarray(), self._pull[columns])
        causes = [self._causes.all[h] for h in members]
        is_corona, is_factor = self._causes.is_corona[members], ~self._causes.of_line[members]

        def rank(others: list[int]) -> tuple[Real, Real, Real]:
            left = whole.given(others)
            main, beside = left.gram.diagonal(), left.gram.diagonal(1)
            sizes, sd, gain = _solve_each(main[::2], beside[::2], main[1::2], left.pull)
            gain[is_corona & (np.abs(sizes[:, 0]) > _MAX_CORONA)] = 0
            # A CT that is suddenly far out is rarer than a line reactor that is switched.
            gain[is_factor & (np.hypot(*sizes.T) > _FAR_OUT)] -= _TIE / 2
            gain[others] = 0
            return sizes, sd, gain - self._penalty[members]

        chosen: list[int] = []
        while len(chosen) < _MAX_FINDINGS and (score := rank(chosen)[2]).max() > _SIGNIFICANT:
            chosen.append(int(score.argmax()))
        for h in list(chosen):  # an early choice may not be the best, or needed, beside later ones
            chosen.remove(h)
            if (score := rank(chosen)[2]).max() > _SIGNIFICANT:
                chosen.append(int(score.argmax()))
        # A line that was rebuilt can pass for two instruments failing together, which is rarer.
        displaced: list[Cause] = []
        place = {cause: h for h, cause in enumerate(causes)}
        for name in dict.fromkeys(cause.names[0] for cause in causes if cause.of_line):
            own = {name, *self._causes.groups.all[self._causes.groups.line_index[name]].channels}
            here = [h for h in chosen if own.issuperset(causes[h].names)]
            whole_line = [Cause("line", (name,), parts) for parts in ((R, X), (B, G))]
            if len(here) > 1 and all(cause in place for cause in whole_line):
                instead = [h for h in chosen if h not in here] + [place[c] for c in whole_line]
                if whole.gain(instead) > whole.gain(chosen) - _TIE:
                    displaced += [causes[h] for h in here if not causes[h].of_line]
                    chosen = instead
        for h in chosen:
            sizes, sd, score = rank([other for other in chosen if other != h])
            close = [
                j for j in np.argsort(-score).tolist() if j != h and score[j] > score[h] - _TIE
            ]
            rivals = tuple(causes[j] for j in close if _is_rival(causes[j], sizes[j], causes[h]))
            rivals = tuple(displaced) if displaced and causes[h].of_line else rivals
            change = _as_change(causes[h], sizes[h])
            self.findings.append(
                Finding(causes[h], change, float(sd[h]), float(score[h]), rivals, cluster)
            )


def _is_rival(other: Cause, sizes: Real, suspect: Cause) -> bool:
    """Whether a cause that fits about as well as the suspect is worth naming beside it."""
    if G in other.parts and abs(sizes[other.parts.index(G)]) > _MAX_CORONA:
        return False
    # A set that holds the suspect, and fits no better, adds nothing unless it is a clock.
    return other.is_clock(complex(*sizes)) or not set(suspect.names) <= set(other.names)
