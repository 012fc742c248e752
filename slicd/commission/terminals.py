"""Gives each current the voltages that may be measured at the same place."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from slicd.commission.signals import Series, Signal, kinship, usual, usual_ratio
from slicd.commission.twoport import Leftover, compare
from slicd.config.settings import Screening

_NEARBY = 6  # voltages considered on each side, in the order of columns and of names
_MAX_BUSES = 4  # of one station


@dataclass(frozen=True, eq=False)
class Terminal:
    current: Signal
    voltages: tuple[Signal, ...]  # one for each bus that it may leave, likeliest first


def compare_voltages(one: Series, other: Series) -> Leftover | None:
    """None if no two VTs on one bus could differ as these do."""
    return compare(one, other) if abs(usual_ratio(one, other) - 1) < 0.035 else None


@cache
def _may_share_a_bus(one: Signal, other: Signal) -> bool:
    left = compare_voltages(one.values, other.values)
    return left is not None and left.excess < 2


def find_terminals(signals: Sequence[Signal]) -> tuple[list[Terminal], dict[Signal, str]]:
    """The terminals, and why each signal that is of no use was left out."""
    unused = _unusable(signals)
    voltages = [s for s in signals if s.kind == "voltage" and s not in unused]
    at_station = defaultdict(list)
    for voltage in voltages:
        at_station[voltage.station].append(voltage)
    by_name = sorted(voltages, key=lambda voltage: voltage.name)
    terminals = []
    for current in signals:
        if current.kind != "current" or current in unused or not voltages:
            continue
        pool = at_station.get(current.station, voltages)
        if len(pool) > 4 * _NEARBY:
            at = bisect(pool, current.column, key=lambda voltage: voltage.column)
            named = bisect(by_name, current.name, key=lambda voltage: voltage.name)
            pool = pool[max(at - _NEARBY, 0) : at + _NEARBY]
            pool += by_name[max(named - _NEARBY, 0) : named + 2 * _NEARBY]
        ranked = sorted(dict.fromkeys(pool), key=lambda voltage: kinship(current, voltage))
        if not current.station:  # the leading words of the names must do in place of a station
            closest = kinship(current, ranked[0])[0]
            ranked = [voltage for voltage in ranked if kinship(current, voltage)[0] == closest]
        chosen: list[Signal] = []
        for voltage in ranked:
            if len(chosen) < _MAX_BUSES and not any(
                _may_share_a_bus(*sorted((voltage, other), key=id)) for other in chosen
            ):
                chosen.append(voltage)
        terminals.append(Terminal(current, tuple(chosen)))
    _may_share_a_bus.cache_clear()
    return terminals, unused


def _unusable(signals: Sequence[Signal]) -> dict[Signal, str]:
    unused = {}
    highest: dict[str, float] = defaultdict(float)
    for signal in signals:
        if signal.kind == "voltage":
            highest[signal.station] = max(highest[signal.station], signal.size)
    faint = set()
    for signal in signals:
        if not np.isfinite(signal.values).any():
            unused[signal] = "no usable sample"
        elif signal.kind == "voltage" and signal.size <= 0.03 * highest[signal.station]:
            unused[signal] = "next to no voltage"
            faint.add(
                (signal.station, signal.name[len(signal.station) :].upper().replace("V", "I", 1))
            )
    currents = defaultdict(list)
    for signal in signals:
        if signal.kind != "current" or signal in unused:
            continue
        if (np.abs(signal.values) > Screening.min_current_a).mean() < 0.02:
            unused[signal] = "next to no current"
        elif (signal.station, signal.name[len(signal.station) :].upper()) in faint:
            unused[signal] = "a negative or zero sequence, like its voltage"
        else:
            currents[signal.station].append(signal)
    for group in currents.values():
        unused |= _copies(sorted(group, key=lambda signal: signal.size))
    return unused


def _copies(currents: list[Signal]) -> dict[Signal, str]:
    """One CT that is sent twice, as phases and as a sequence perhaps, is not two circuits."""
    copies = {}
    for at, one in enumerate(currents):
        for other in currents[at + 1 : at + 4]:
            # Parallel circuits differ at least by noise; a sequence is computed from the phases.
            limit = 1e-5 if len(one.phases) == len(other.phases) else 3e-3
            gap = np.abs(one.values - other.values)
            if (
                other.size < 1.01 * one.size
                and np.isfinite(gap).any()
                and usual(gap) < limit * one.size
            ):
                kept, copy = sorted((one, other), key=lambda s: (-len(s.phases), s.column))
                copies[copy] = f"the same current as {kept.name}"
    return copies
