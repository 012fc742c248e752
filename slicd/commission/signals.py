"""The voltages and currents in a sample, with each set of three phases as one signal."""

import cmath
import difflib
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from slicd.commission.sample import Sample
from slicd.network import THIRD, Kind

Series = NDArray[np.complexfloating]

_PHASE_LETTERS = ("ABC", "RYB", "RST", "UVW", "RWB", "123")
_NO_CURRENT_A = 20_000  # a phasor of unknown kind that is larger than this is a voltage


@dataclass(frozen=True, eq=False)
class Signal:
    phases: tuple[str, ...]
    kind: Kind
    column: int  # of its first phase in the sample
    values: Series
    remark: str = ""

    @property
    def name(self) -> str:
        return self.phases[0]

    @property
    def station(self) -> str:
        """Empty where a table's names do not say."""
        return self.name.rpartition("/")[0]

    @cached_property
    def size(self) -> float:
        return usual(np.abs(self.values))


def usual(values: NDArray[np.floating]) -> float:
    """The median of those that are known, or zero."""
    known = np.sort(values[np.isfinite(values)])
    return float(known[len(known) // 2]) if known.size else 0.0


def usual_ratio(upper: Series, lower: Series) -> complex:
    """Zero if they are never known together."""
    with np.errstate(all="ignore"):
        ratio = upper / lower
    return complex(usual(ratio.real), usual(ratio.imag))


def positive_sequence(phases: Sequence[Series]) -> Series:
    if len(phases) == 1:
        return phases[0]
    return np.asarray((phases[0] + THIRD * phases[1] + THIRD**2 * phases[2]) / 3)


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", name.casefold())


def kinship(current: Signal, voltage: Signal) -> tuple[float, ...]:
    """Sorts first the voltage whose name and column most suggest that it goes with the current."""
    ours, theirs = words(current.name), words(voltage.name)
    shared = next((k for k, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b), 99)
    likeness = difflib.SequenceMatcher(None, ours, theirs).ratio()
    # A voltage usually comes before its currents.
    return -shared, -likeness, abs(current.column - voltage.column - 0.6)


def find_signals(sample: Sample) -> list[Signal]:
    singles = []
    for column, (name, kind) in enumerate(zip(sample.names, sample.kinds, strict=True)):
        values = sample.phasors[column]
        if kind is None:
            kind = "voltage" if usual(np.abs(values)) > _NO_CURRENT_A else "current"
        singles.append(Signal((name,), kind, column, values))
    taken: set[Signal] = set()
    signals = []
    for trio, is_named in _possible_sets(singles):
        if taken.isdisjoint(trio) and (signal := _three_phase(trio, is_named)):
            taken.update(trio)
            signals.append(signal)
    signals += [single for single in singles if single not in taken]
    return sorted(signals, key=lambda signal: signal.column)


def _possible_sets(singles: list[Signal]) -> Iterator[tuple[list[Signal], bool]]:
    """First names that differ in a phase letter alone, then any three of a kind in a row."""
    by_pattern: dict[tuple[str, str, Kind], dict[str, Signal]] = defaultdict(dict)
    for signal in singles:
        name = signal.name.upper()
        for at in range(len(signal.station), len(name)):
            by_pattern[name[:at], name[at + 1 :], signal.kind][name[at]] = signal
    for letters in _PHASE_LETTERS:
        for by_letter in by_pattern.values():
            if len(by_letter) > 2 and all(letter in by_letter for letter in letters):
                yield [by_letter[letter] for letter in letters], letters.isalpha()
    for kind in ("voltage", "current"):
        row = [signal for signal in singles if signal.kind == kind]
        for at in range(len(row) - 2):
            if row[at].station == row[at + 2].station:
                yield row[at : at + 3], False


def _three_phase(trio: list[Signal], is_named: bool) -> Signal | None:
    a, b, c = trio
    if min(a.size, b.size, c.size) <= 0.5 * max(a.size, b.size, c.size):
        return None
    to_b, to_c = usual_ratio(b.values, a.values), usual_ratio(c.values, a.values)
    unbalance = 0.3 if is_named else 0.08
    remark = ""
    if abs(to_b - THIRD) < unbalance and abs(to_c - 1 / THIRD) < unbalance:
        b, c, remark = c, b, f"{c.name} lags {a.name}, so it is listed second"
    elif abs(to_b - 1 / THIRD) > unbalance or abs(to_c - THIRD) > unbalance:
        # With one phase miswired, the other two are still a third of a turn apart.
        turns = (abs(cmath.phase(ratio)) for ratio in (to_b, to_c, to_c * to_b.conjugate()))
        if not is_named or all(abs(turn - 2 * math.pi / 3) > 0.1 for turn in turns):
            return None
        remark = "its phases are not balanced; `slicd check` shows why"
    values = positive_sequence([a.values, b.values, c.values])
    return Signal((a.name, b.name, c.name), a.kind, a.column, values, remark)
