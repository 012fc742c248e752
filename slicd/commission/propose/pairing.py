"""Decides which terminals are the two ends of a line.

Candidates are terminals whose real power rises and falls together. Each is tested as a pi
section. Of those that pass, the set with the most evidence is chosen in which no current is used
twice; choosing one by one would join the outer ends of two lines in series.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from slicd.commission.propose.neighbours import centred, nearest, profiles
from slicd.commission.signals import Signal, words
from slicd.commission.terminals import Terminal
from slicd.commission.twoport import GROSS, Ends, Fit, fit_line, observe
from slicd.config.settings import Screening

_CANDIDATES = 4  # for each terminal; more where there are few terminals
_WORTH = 14.0  # of finding a line, against costs that are about minus a log-likelihood


@dataclass(frozen=True, eq=False)
class Pairing:
    voltages: tuple[Signal, Signal]
    currents: tuple[Signal, Signal]
    ends: Ends
    fit: Fit
    signs: tuple[int, int] = (1, 1)  # -1 for a current that is measured into its bus
    doubt: str = ""

    @property
    def excess(self) -> float:
        return math.log(max(self.ends.current.excess, 1) * max(self.ends.voltage.excess, 1))

    @property
    def direction(self) -> int:
        """The sign of the reactance, or zero if the line is too short to show it."""
        x = self.fit.z_ohm.imag
        return 0 if abs(x) < 2 * self.fit.z_sd else 1 if x > 0 else -1

    def reversed(self) -> "Pairing":
        """With both currents negated."""
        fit = self.fit._replace(z_ohm=-self.fit.z_ohm, b_siemens=-self.fit.b_siemens)
        return replace(self, fit=fit, signs=(-self.signs[0], -self.signs[1]))


def find_lines(terminals: Sequence[Terminal]) -> list[Pairing]:
    tested = list(_tested(terminals, 1))
    usual = _choose(tested)
    into_bus = _choose([pairing.reversed() for pairing in tested])
    # Some utilities measure every current into the bus.
    lines = into_bus if _evident(into_bus) > 2 * _evident(usual) else usual
    used = {current for line in lines for current in line.currents}
    rest = [terminal for terminal in terminals if terminal.current not in used]
    # One reversed CT is believed only where the currents plainly move together.
    plain = [p for p in _tested(rest, -1) if p.ends.current.unexplained < 0.2]
    lines += _choose(plain + [pairing.reversed() for pairing in plain])
    return sorted(lines, key=lambda line: line.currents[0].column)


def _evident(lines: list[Pairing]) -> int:
    return sum(line.direction > 0 or line.fit.b_siemens > 3 * line.fit.b_sd for line in lines)


def _candidates(terminals: Sequence[Terminal], sign: int) -> list[tuple[int, int]]:
    """Pairs whose real currents, times the sign, are near to opposite in level and in movement."""
    with np.errstate(invalid="ignore"):
        real = [
            (t.current.values * np.exp(-1j * np.angle(t.voltages[0].values))).real
            for t in terminals
        ]
    means, moves = centred(profiles(np.array(real)))
    sizes = np.array([terminal.current.size for terminal in terminals], np.float32)
    spreads = np.linalg.norm(moves, axis=1) + 1e-9 * sizes + 1e-30
    # A tenth more in level counts as much as a tenth of the movement being different.
    level = np.arcsinh(means / 50)
    points = np.column_stack([moves / spreads[:, None], level]).astype(np.float32)
    count = max(_CANDIDATES, 400 // len(terminals))
    pairs = {(min(pair), max(pair)) for pair in nearest(points, -sign * points, count)}
    return sorted(
        (p, q)
        for p, q in pairs
        if abs(means[p] + sign * means[q]) < 0.2 * max(sizes[p], sizes[q]) + 5
    )


def _tested(terminals: Sequence[Terminal], sign: int) -> Iterator[Pairing]:
    for p, q in _candidates(terminals, sign) if len(terminals) > 1 else ():
        currents = terminals[p].current, terminals[q].current
        found = []
        for (i, vp), (k, vq) in product(*(enumerate(terminals[t].voltages) for t in (p, q))):
            if vp is vq or (vp.station and vp.station == vq.station):
                continue
            if not 0.85 < vp.size / vq.size < 1 / 0.85:
                continue
            signals = [vp.values, vq.values, *(current.values for current in currents)]
            ends = observe(signals, Screening.min_current_a)
            if ends and ends.belong_together:
                fit = fit_line(ends, (1, 1, 1, sign))
                if fit.chi2 < GROSS:
                    pairing = Pairing((vp, vq), currents, ends, fit, (1, sign))
                    found.append((8 * pairing.excess + fit.chi2 / 2 + i + k, pairing))
        if found:
            yield min(found, key=lambda scored: scored[0])[1]


def _is_a_line(pairing: Pairing) -> bool:
    """Inductive, with little resistance, not of zero length, and well short of a quarter wave."""
    z, z_sd, b, b_sd, _ = pairing.fit
    return (
        pairing.direction >= 0
        and (pairing.direction > 0 or b > 3 * b_sd)
        and -0.15 * abs(z.imag) - 3 * z_sd < z.real < 1.5 * abs(z.imag) + 3 * z_sd
        # Reactors on the line's side of its CTs can outweigh the charging, but not by much.
        and (b > -3 * b_sd or pairing.ends.current.unexplained < 0.02)
        and abs(b * z.imag) < 1
    )


def _choose(tested: list[Pairing]) -> list[Pairing]:
    pairings = [pairing for pairing in tested if _is_a_line(pairing)]
    if not pairings:
        return []
    rivals = defaultdict(list)
    for index, pairing in enumerate(pairings):
        for current in pairing.currents:
            rivals[current].append(index)
    least = {c: min(pairings[index].excess for index in indices) for c, indices in rivals.items()}
    costs = np.array(
        [
            8 * (p.excess - min(least[current] for current in p.currents))
            + p.fit.chi2 / 2
            # Parallel circuits can be alike in all but the number that ends their names.
            + 2 * (words(p.currents[0].name)[-1:] != words(p.currents[1].name)[-1:])
            for p in pairings
        ]
    )
    rows, columns = zip(*((r, k) for r, ks in enumerate(rivals.values()) for k in ks), strict=True)
    uses = coo_array((np.ones(len(rows)), (rows, columns)))
    best = milp(
        np.minimum(costs - _WORTH, -1 / (1 + costs)),
        constraints=LinearConstraint(uses, ub=1),
        integrality=np.ones(len(costs), int),
        bounds=Bounds(0, 1),
        options={"time_limit": 60},
    )
    chosen = [] if best.x is None else np.flatnonzero(best.x > 0.5).tolist()
    lines = []
    for index in chosen:
        line = pairings[index]
        close = (
            k
            for c in line.currents
            for k in rivals[c]
            if k != index and costs[k] < costs[index] + 4
        )
        lines.append(replace(line, doubt=_doubt(line, [pairings[k] for k in close])))
    return lines


def _doubt(line: Pairing, close: list[Pairing]) -> str:
    for rival in close:
        (ours,), (theirs,) = (
            [c for c in one.currents if c not in other.currents] or one.currents[:1]
            for one, other in ((line, rival), (rival, line))
        )
        if ours is theirs:
            return "the data cannot tell which of its two CTs is the reversed one"
        if ours.station == theirs.station:
            return f"the data fits {theirs.name} as well as {ours.name}"
    if line.ends.current.unexplained > 0.5:
        return "the load hardly moved, so only the levels show that these ends match"
    return ""
