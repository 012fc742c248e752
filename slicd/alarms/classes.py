"""The `out_of_class` alarm, and `clock` where a station was wrong from the start."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping

from slicd.alarms import wording
from slicd.alarms.ledger import Condition, Ledger
from slicd.estimate.joint.verdict import Blame, Verdict
from slicd.network import Channel, Network
from slicd.result import Alarm, ChannelResult
from slicd.text import listed

CHECK = "class"
_CLEARLY = 3.5  # deviations beyond the limit


def _log_factor(result: ChannelResult) -> tuple[complex, complex]:
    magnitude, angle = result.magnitude, result.angle_deg
    value = complex(math.log(magnitude.value), math.radians(angle.value))
    return value, complex((magnitude.sd or 0) / magnitude.value, math.radians(angle.sd or 0))


def _excess(channel: Channel, value: complex, sd: complex, deviations: float) -> float:
    """How many times its class's limit a factor is, at least."""
    ratio = abs(math.expm1(-value.real)) - deviations * sd.real * math.exp(-value.real)
    angle = abs(math.remainder(value.imag, math.tau)) - deviations * sd.imag
    return max(100 * ratio / channel.accuracy.ratio_percent, angle / channel.accuracy.angle_rad)


def _out_of_class(
    network: Network, verdict: Verdict, names: list[str], value: complex, sd: complex, basis: str
) -> Condition:
    """`names` are one transformer's, or those of a line's two CTs that are equally wrong."""
    channel, blame = network.channels[names[0]], verdict.blamed.get(names[0])
    accuracy, rivals = channel.accuracy, blame.rivals if blame else ()
    value = complex(value.real, math.remainder(value.imag, math.tau))
    only_turned = _excess(channel, value.real, sd, _CLEARLY) <= 1
    may_be_clock = only_turned and channel.station in verdict.possible_clocks
    doubt = wording.instead([*rivals, *[f"the clock of {channel.station}"] * may_be_clock])
    if channel.name in network.feeders:
        doubt += (
            " Only its bus's balance sees it, so a current that is not listed may be the cause."
        )
    message = (
        f"{listed(names)} {'reads' if len(names) == 1 else 'read'} "
        f"{wording.reading(value, sd)}, beyond class {accuracy.name} "
        f"({accuracy.ratio_percent:g} %, {accuracy.angle_minutes:.3g} minutes), {basis}.{doubt} "
        f"{wording.what_to_check(channel, value)}"
    )
    return Condition("out_of_class", (*names, *rivals), message, abs(value))


def _bad_clock(stations: tuple[str, ...], clock: Blame, basis: str) -> Condition:
    message = (
        f"All the channels of {listed(stations)} are {wording.skew(clock.value.imag)}, {basis}."
        f"{wording.instead(clock.rivals)} {wording.check_clock(clock.value.imag)}"
    )
    return Condition("clock", (*stations, *clock.rivals), message, abs(clock.value))


def review_classes(
    network: Network,
    verdict: Verdict,
    stepped: Mapping[str, complex],
    excused: Collection[str],
    deadband_percent: float,
    ledger: Ledger,
    start_us: int,
    now_us: int,
) -> None:
    """`stepped` is what each transformer's steps add to the verdict's log factor. `excused`
    channels have moved from their baseline, which is an alarm of its own."""
    conditions, inside = [], set()
    basis = f"going by the data since {wording.moment(start_us)}"
    moved_stations = {network.channels[name].station for name in excused}
    clocks_of = defaultdict(list)
    for stations, clock in verdict.clocks.items():
        if abs(clock.value) > 5 * abs(clock.sd) and moved_stations.isdisjoint(stations):
            conditions.append(_bad_clock(stations, clock, basis))
        for station in stations:
            clocks_of[station].append(clock)

    twins = defaultdict(list)
    for name, result in verdict.channels.items():
        twins[result.same_as or verdict.alike.get(name, name)].append(name)
    for name, names in twins.items():
        names.sort(key=lambda each: each != name)
        result, channel = verdict.channels[name], network.channels[name]
        if result.status == "no_data" or name in verdict.unreliable:
            continue
        value, sd = _log_factor(result)
        rivals: tuple[str, ...] = ()
        if blame := verdict.blamed.get(name):
            sd, rivals = blame.sd, blame.rivals
        for clock in clocks_of[channel.station]:
            value, sd = value - clock.value, sd + clock.sd
        if not clocks_of[channel.station]:
            inside.add(("clock", channel.station))
        value += stepped.get(name, 0)
        if _excess(channel, value, sd, _CLEARLY) > 1:
            if not any(each in excused for each in (name, *rivals)):
                conditions.append(_out_of_class(network, verdict, names, value, sd, basis))
        elif _excess(channel, value, sd, _CLEARLY * (1 - deadband_percent / 100) / 2) < 1 and (
            sd.real < channel.accuracy.ratio_percent / 100  # and not merely unknown
        ):
            inside.update(("out_of_class", each) for each in names)

    def settled(alarm: Alarm) -> bool:
        return all((alarm.kind, name) in inside for name in alarm.subjects)

    ledger.review(CHECK, now_us, conditions, settled)
