"""Buses whose voltages differ, or whose listed currents do not balance."""

from collections.abc import Iterator

import numpy as np

from slicd.commission.signals import Series, Signal, usual_ratio
from slicd.commission.twoport import GROSS, compare, residuals, rms, step_noise
from slicd.commission.verify.bench import Bench
from slicd.commission.verify.costs import Balance, Laws, find_balance
from slicd.commission.verify.gains import report_factor, wiring_factors
from slicd.commission.yaml_text import channel_value
from slicd.names import fold_name

_SHORTLIST = 3


def check_bus_voltages(bench: Bench) -> None:
    """Each line fits by now, so a voltage that differs from the others is at another bus."""
    sound = {name for line, _ in bench.observed() for name in line.channels}
    names = {fold_name(bus) for bus in bench.network.ends_at}
    for bus, ends in bench.network.ends_at.items():
        groups: list[list[str]] = []
        for voltage in dict.fromkeys(end.voltage for end in ends if end.voltage in sound):
            if (group := next((g for g in groups if _agree(bench, g[0], voltage)), None)) is None:
                groups.append(group := [])
            group.append(voltage)
        main, *strays = sorted(groups, key=len, reverse=True) or [[]]
        for group in strays:
            other = _bus_of_station(bench, group[0], bus) or next(
                name
                for k in range(2, len(names) + 3)
                if fold_name(name := f"{bus}-{k}") not in names
            )
            names.add(fold_name(other))
            message = (
                f"{' and '.join(group)} and {main[0]} are both at {bus}, but their voltages differ "
                "by more than VTs do. They are on different buses, unless a VT is faulty."
            )
            bench.report("bus", [*group, bus], (*bench.uses(group[0])[0][:4], "bus"), message)
            for place in (place for voltage in group for place in bench.uses(voltage)):
                bench.edit((*place[:4], "bus"), other)


def _while_connected(bench: Bench, voltage: str) -> Series | None:
    """A VT on the line side of an open breaker does not see its bus."""
    ends = bench.network.ends_at[bench.network.channels[voltage].bus]
    currents = [bench.values(end.current) for end in ends if end.voltage == voltage]
    closed = [np.abs(current) > bench.min_current_a for current in currents if current is not None]
    values = bench.values(voltage)
    return None if values is None else np.where(np.any(closed, axis=0), values, np.nan)


def _agree(bench: Bench, one: str, other: str) -> bool:
    first, second = _while_connected(bench, one), _while_connected(bench, other)
    if first is None or second is None or (left := compare(first, second)) is None:
        return True
    moves_apart = left.excess > 6 and left.misfit > 0.005 * left.size
    limit = max(0.035, 3 * (bench.spread(one) + bench.spread(other)))
    return abs(usual_ratio(second, first) - 1) < limit and not moves_apart


def _bus_of_station(bench: Bench, voltage: str, present: str) -> str | None:
    channels = bench.network.channels
    alike = (c for c in channels.values() if c.kind == "voltage" and c.bus != present)
    own = channels[voltage].station
    return next((c.bus for c in alike if c.station == own and _agree(bench, c.name, voltage)), None)


def check_balances(bench: Bench) -> None:
    for bus, others in bench.network.balanced_buses.items():
        balance = find_balance(bench, bus)
        if balance is None:
            bench.notes.append(f"the balance of {bus} is not checked, for lack of sound data")
        elif not _holds(balance, {}):
            _mend_balance(bench, bus, others, balance)


def _holds(balance: Balance, gains: dict[str, complex]) -> bool:
    """CT errors can hide a small missing current in the level, but not in the movement."""
    if balance.cost(gains) > GROSS:
        return False
    currents = balance.currents[[gains.get(name, 1) != 0 for name in balance.names]]
    if len(currents) < 2:
        return True
    currents = currents[np.argsort([-rms(current) for current in currents])]
    left = residuals(currents[:1], currents[1:])[0]
    return rms(left) < max(6 * float(step_noise(left)), 0.006 * rms(currents[0]))


def _mend_balance(bench: Bench, bus: str, others: tuple[str, ...], balance: Balance) -> None:
    place = bench.tree.bus_place(bus)
    lead = f"The currents of {bus} do not balance: {balance.left_a({}):.3g} A is left over."
    steps = [((name,), factor) for name in others for factor in (0, *wiring_factors("current"))]
    trials = [dict.fromkeys(names, factor) for names, factor in (*steps, (others, -1)) if names]
    # Parallel feeders can stand in for each other, so the closest balance wins.
    options: list[tuple[float, dict[str, complex], Signal | None]] = [
        (balance.cost(gains), gains, None) for gains in trials if _holds(balance, gains)
    ]
    for spare in _spare_currents(bench, bus, balance.left_a({})):
        if wider := find_balance(bench, bus, (spare.name, spare.values)):
            trials = [{}, {spare.name: -1}, *({name: 0j} for name in others)]
            options += [(wider.cost(g) + len(g), g, spare) for g in trials if _holds(wider, g)]
    if not options and (ratio := _wrong_ratio(bench, balance)):
        options.append((0, ratio, None))
    if not options:
        message = f"{lead} No channel in the data makes it up, so the bus must not be listed."
        bench.report("balance", [bus], place, message)
        bench.edit(place, None)
        return
    _, gains, added = min(options, key=lambda option: option[0])
    dropped = [name for name in others if gains.get(name) == 0]
    if not added and not dropped:
        where = f"so the currents of {bus} do not balance"
        report_factor(bench, list(gains), next(iter(gains.values())), where)
        return
    listed = zip(others, bench.tree.other_currents(bus), strict=True)
    kept = [phases for name, phases in listed if name not in dropped]
    advice = ([f"with {added.name}"] if added else []) + [f"without {name}" for name in dropped]
    bench.report("balance", [bus], place, f"{lead} They do {' and '.join(advice)}.")
    bench.edit((*place, "other_currents"), kept + ([channel_value(added.phases)] if added else []))
    for name in added.phases if added and added.name in gains else ():
        bench.edit(("network", "channels", name, "scale"), -1.0)


def _wrong_ratio(bench: Bench, balance: Balance) -> dict[str, complex] | None:
    """Currents that move in step are all there, and one CT a few per cent off explains the rest."""
    currents, total = balance.currents, balance.currents.sum(axis=0)
    if len(currents) < 2:
        return None
    moves = currents - currents.mean(axis=1, keepdims=True)
    if rms(residuals(currents[:1], currents[1:])[0]) > 0.1 * rms(moves[0]):
        return None
    trials: list[dict[str, complex]] = []
    for name, current in zip(balance.names, currents, strict=True):
        scale = 1 - np.vdot(current, total).real / max(np.vdot(current, current).real, 1e-30)
        if scale > 0.1 and _holds(balance, trial := {name: complex(f"{scale:.3g}")}):
            trials.append(trial)
    if not trials:
        return None
    laws = Laws(bench)
    return max(trials, key=lambda trial: laws.relief({}, trial, trial))


def _spare_currents(bench: Bench, bus: str, left_a: float) -> Iterator[Signal]:
    """Currents that nothing uses: those of the bus's stations, and those nearest in size."""
    stations = {fold_name(end.current).rpartition("/")[0] for end in bench.network.ends_at[bus]}
    spare = [t.current for t in bench.terminals if not any(map(bench.uses, t.current.phases))]
    local = [current for current in spare if fold_name(current.station) in stations]
    for pool, count in ((local, 10 * _SHORTLIST), (spare, _SHORTLIST)):
        yield from sorted(pool, key=lambda current: abs(current.size - left_a))[:count]
