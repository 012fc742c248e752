"""Chooses the fewest causes, among those that share groups, that explain what they show."""

import cmath
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from slicd.alarms.causes import B, Cause, Causes, G, Movement, R, X
from slicd.arrays import Index, Real

SIGNIFICANT = 45.0  # chi-square beyond the cause's penalty, with room for ill-known noise
TIE = 12.0  # causes this close in chi-square cannot be told apart
_MAX_FINDINGS = 12
_SIGNATURE_ERROR = 0.015
_FAR_OUT = 0.05
_MAX_CORONA = 0.06  # of b; the worst weather


@dataclass(frozen=True)
class Finding(Movement):
    score: float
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


def solve_each(a: Real, b: Real, c: Real, pull: Real) -> tuple[Real, Real, Real]:
    """For each cause alone, with gram [[a, b], [b, c]]: its sizes, their deviation, its gain."""
    one_size = c == 0
    a, c = np.maximum(a, 0) * (1 + 1e-9) + 0.25, np.maximum(c, 0) * (1 + 1e-9) + 0.25
    determinant = np.maximum(a * c - b * b, 0.06)
    p, q = pull[::2], pull[1::2]
    sizes = np.stack([c * p - b * q, a * q - b * p], axis=1) / determinant[:, None]
    sd = np.sqrt(np.where(one_size, c, np.maximum(a, c)) / determinant)
    # With one size a cause cannot make up for the degree or so by which its signature is off.
    return sizes, sd, (sizes[:, 0] * p + sizes[:, 1] * q) * (1 + _SIGNATURE_ERROR**2 * one_size)


def as_change(cause: Cause, sizes: Real) -> complex:
    change = complex(*sizes)
    return change if cause.of_line else cmath.log(1 + change or 1e-9)


class Cluster:
    """Causes are known here by their place among the members."""

    def __init__(
        self, causes: Causes, members: Index, gram: sparse.csr_array, pull: Real, penalty: Real
    ) -> None:
        columns = _columns(members.tolist())
        action = causes.action[columns]
        self._whole = _Equations((action @ gram @ action.T).toarray(), pull[columns])
        self._groups, self._causes = causes.groups, [causes.all[h] for h in members]
        self._is_corona, self._is_factor = causes.is_corona[members], ~causes.of_line[members]
        self._penalty = penalty[members]

    def findings(self, number: int) -> Iterator[Finding]:
        causes = self._causes
        chosen, displaced = self._prefer_whole_lines(self._choose())
        for h in chosen:
            sizes, sd, score = self._rank([other for other in chosen if other != h])
            close = [j for j in np.argsort(-score).tolist() if j != h and score[j] > score[h] - TIE]
            rivals = tuple(causes[j] for j in close if _is_rival(causes[j], sizes[j], causes[h]))
            rivals = tuple(displaced) if displaced and causes[h].of_line else rivals
            change = as_change(causes[h], sizes[h])
            yield Finding(causes[h], change, float(sd[h]), rivals, float(score[h]), number)

    def _rank(self, others: list[int]) -> tuple[Real, Real, Real]:
        """Each cause's sizes, deviation and score, once the others are allowed for."""
        left = self._whole.given(others)
        main, beside = left.gram.diagonal(), left.gram.diagonal(1)
        sizes, sd, gain = solve_each(main[::2], beside[::2], main[1::2], left.pull)
        gain[self._is_corona & (np.abs(sizes[:, 0]) > _MAX_CORONA)] = 0
        # A CT that is suddenly far out is rarer than a line reactor that is switched.
        gain[self._is_factor & (np.hypot(*sizes.T) > _FAR_OUT)] -= TIE / 2
        gain[others] = 0
        return sizes, sd, gain - self._penalty

    def _choose(self) -> list[int]:
        chosen: list[int] = []
        while len(chosen) < _MAX_FINDINGS and (score := self._rank(chosen)[2]).max() > SIGNIFICANT:
            chosen.append(int(score.argmax()))
        for h in list(chosen):  # an early choice may not be the best, or needed, beside later ones
            chosen.remove(h)
            if (score := self._rank(chosen)[2]).max() > SIGNIFICANT:
                chosen.append(int(score.argmax()))
        return chosen

    def _prefer_whole_lines(self, chosen: list[int]) -> tuple[list[int], list[Cause]]:
        """A line that was rebuilt can pass for two instruments failing together, which is rarer.

        Gives the new choice, and the instruments that it displaced.
        """
        causes, groups, displaced = self._causes, self._groups, []
        place = {cause: h for h, cause in enumerate(causes)}
        for name in dict.fromkeys(cause.names[0] for cause in causes if cause.of_line):
            own = {name, *groups.all[groups.line_index[name]].channels}
            here = [h for h in chosen if own.issuperset(causes[h].names)]
            whole_line = [Cause("line", (name,), parts) for parts in ((R, X), (B, G))]
            if len(here) > 1 and all(cause in place for cause in whole_line):
                instead = [h for h in chosen if h not in here] + [place[c] for c in whole_line]
                if self._whole.gain(instead) > self._whole.gain(chosen) - TIE:
                    displaced += [causes[h] for h in here if not causes[h].of_line]
                    chosen = instead
        return chosen, displaced


def _is_rival(other: Cause, sizes: Real, suspect: Cause) -> bool:
    """Whether a cause that fits about as well as the suspect is worth naming beside it."""
    if G in other.parts and abs(sizes[other.parts.index(G)]) > _MAX_CORONA:
        return False
    # A set that holds the suspect, and fits no better, adds nothing unless it is a clock.
    return other.is_clock(complex(*sizes)) or not set(suspect.names) <= set(other.names)
