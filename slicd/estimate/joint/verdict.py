"""Turns an island's fit into results, each with a status and a reason that one can act on."""

import math
from dataclasses import dataclass, field

import numpy as np

from slicd.arrays import Index
from slicd.estimate.joint.fit import Fit
from slicd.estimate.joint.unknowns import ANGLE, BOTH_CTS, CLOCK, CREEP, MAGNITUDE, SHUNT, Unknowns
from slicd.estimate.priors import NO_DATA, factor_sd, prior_channel, prior_line
from slicd.result import ChannelResult, Estimate, LineResult, Residuals, Status
from slicd.text import listed
from slicd.windows.groups import BALANCE, LINE, PAIR, Group, Groups
from slicd.windows.observe import Observations

# x is weak once its deviation is this many times what the transformers' classes alone leave.
_WEAK_OVER_CLASS = 3.0
_LEAST_WEAK_SD = 0.01
_CREEPING = (
    "an instrument or the corona of line {} may be drifting within the window, which looks like a "
    "wrong parameter while the load trends; use a window in which the load both rises and falls"
)
_UNLISTED = (
    "only the balance of bus {} sees it, and that seems to lack a current; list the current, or "
    "use a longer window"
)


@dataclass(frozen=True)
class Blame:
    """It is certain that this or one of its rivals is far out."""

    rivals: tuple[str, ...]
    value: complex  # log factor
    sd: complex  # of each part, given that it is this one


@dataclass
class Verdict:
    lines: dict[str, LineResult] = field(default_factory=dict)
    channels: dict[str, ChannelResult] = field(default_factory=dict)
    blamed: dict[str, Blame] = field(default_factory=dict)  # channels
    clocks: dict[tuple[str, ...], Blame] = field(default_factory=dict)  # a station, or a site's
    possible_clocks: set[str] = field(default_factory=set)  # stations that may be off, or not
    alike: dict[str, str] = field(default_factory=dict)  # a CT -> the other end's, equally wrong
    # Channels whose figures no alarm should rest on.
    unreliable: set[str] = field(default_factory=set)
    troubled: set[Group] = field(default_factory=set)  # whose data may hold a step
    residuals: dict[str, Residuals] = field(default_factory=dict)

    def include(self, other: "Verdict") -> None:
        for name, part in vars(other).items():
            getattr(self, name).update(part)


def _complaint(group: Group, *, left_out: bool) -> str:
    how, effect = (
        ("do not", "it is left out") if left_out else ("only roughly", "so it counts less")
    )
    if group.kind == LINE:
        return (
            f"the four channels of line {group.name} {how} fit a pi section, and {effect}; "
            "check that the ends belong together, and look for a tap, a switched reactor, "
            "a series capacitor or an instrument that changed"
        )
    if group.kind == PAIR:
        return (
            f"{' and '.join(group.channels)} {how} follow each other at bus {group.name}, and "
            f"{effect}; check whether the bus is split or a VT is unsteady"
        )
    return (
        f"the currents listed at bus {group.name} {how} sum to zero, and {effect}; "
        "look for a current that is not listed"
    )


def _load_reason(groups: Groups, seen: Observations, i: int) -> str:
    ip, iq = seen.means[4 * i + 2 : 4 * i + 4, seen.frames[i] > 0]
    amps = groups.channels[groups.line_channels[i, 2]].base * np.abs(ip - iq - (ip - iq).mean()) / 2
    return (
        f"the current on line {groups.all[i].name} varied by only {2 * amps.max():,.1f} A, too "
        "little for its noise, so the result leans on the database and the classes; "
        "use a longer window, or one with a change of load"
    )


def _assign_blame(groups: Groups, unknowns: Unknowns, fit: Fit, verdict: Verdict) -> dict[int, str]:
    """Fills in who is far out. Returns why each channel is weak that shares its blame."""

    def describe(i: int) -> str:
        kind, owner = unknowns.kind[i], int(unknowns.owner[i])
        if kind in (MAGNITUDE, ANGLE):
            return groups.channels[owner].name
        if kind == CLOCK:
            return f"the clock of {listed(unknowns.stations[owner])}"
        if kind == BOTH_CTS:
            return f"the ratio of both CTs of line {groups.all[owner].name}"
        if kind == CREEP:
            return f"a drift on line {groups.all[owner].name} within the window"
        if kind == SHUNT:
            return f"an unlisted current at bus {groups.all[owner].name}"
        return f"the database values or the model of line {groups.all[owner].name}"

    reasons: dict[int, str] = {}
    firm_sd = np.sqrt(fit.posterior.variance)
    for blamed, others in fit.doubt.rivals.items():
        suspects = [blamed, *others]
        names = list(dict.fromkeys(map(describe, suspects)))
        kinds, owners = unknowns.kind[suspects], unknowns.owner[suspects]
        is_factor = np.isin(kinds, (MAGNITUDE, ANGLE))
        if len(names) > 1:
            reason = (
                f"the data cannot tell whether the error lies in {' or in '.join(names)}; "
                "listing the currents of a bus at either end, or an RQM there, would settle it"
            )
            both = groups.line_channels[owners[kinds == BOTH_CTS], 2:].ravel()
            reasons |= dict.fromkeys([*owners[is_factor].tolist(), *both.tolist()], reason)
        if blamed in fit.doubt.certain and is_factor.all():
            at = unknowns.first[owners[0]]
            earlier = verdict.blamed[names[0]].rivals if names[0] in verdict.blamed else ()
            rivals = tuple(dict.fromkeys([*earlier, *names[1:]]))
            parts = slice(at, at + 2)
            verdict.blamed[names[0]] = Blame(
                rivals, complex(*fit.x[parts]), complex(*firm_sd[parts])
            )
        elif kinds[0] == BOTH_CTS:
            near, far = groups.all[owners[0]].channels[2:]
            verdict.alike[far] = near
        elif kinds[0] == CLOCK:
            stations, *rest = (unknowns.stations[s] for s in owners[kinds == CLOCK])
            rivals = tuple(dict.fromkeys(n for each in rest for n in each if n not in stations))
            sd = firm_sd[blamed] if (kinds == CLOCK).all() else fit.sd[blamed]
            turn = unknowns.from_parent(fit.x)[blamed]
            verdict.clocks[stations] = Blame(rivals, 1j * turn, 1j * sd)
    for i in fit.doubt.possible:
        if unknowns.kind[i] == CLOCK:
            verdict.possible_clocks.update(unknowns.stations[unknowns.owner[i]])
    return reasons


class _Judge:
    def __init__(self, groups: Groups, unknowns: Unknowns, seen: Observations, fit: Fit) -> None:
        self._groups, self._unknowns, self._seen, self._fit = groups, unknowns, seen, fit
        self._used = seen.frames.sum(axis=1) > 0
        self.verdict = Verdict()
        self._reasons = _assign_blame(groups, unknowns, fit, self.verdict)  # why a channel is weak
        self._notes: dict[int, str] = {}  # on channels that are not weak for it
        self._line_reasons: dict[int, str] = {}

    def misfits(self, strays: Index) -> None:
        groups, fit, lawless = self._groups, self._fit, self._fit.start.lawless
        for g in np.flatnonzero(lawless | (fit.noise.poor & self._used)).tolist():
            group = groups.all[g]
            complaint = self._line_reasons[g] = _complaint(group, left_out=bool(lawless[g]))
            names = list(group.channels[group.kind == BALANCE :])
            said = dict.fromkeys(groups.columns(names).tolist(), complaint)
            if lawless[g]:  # what is left out spoils nothing
                self._notes |= said
            else:
                self._reasons |= said
                self.verdict.unreliable.update(names)

        weight = fit.noise.points.weight[:, : len(self._seen.start_us)]
        trimmed = np.count_nonzero(self._seen.frames, axis=1) - np.count_nonzero(weight, axis=1)
        troubled = lawless | fit.noise.poor | fit.noise.restless | (strays + trimmed > 2)
        self.verdict.troubled = {groups.all[g] for g in np.flatnonzero(troubled)}

    def creeps(self) -> None:
        groups, unknowns = self._groups, self._unknowns
        suspects = (
            i for blamed, others in self._fit.doubt.rivals.items() for i in (blamed, *others)
        )
        for line in [int(unknowns.owner[i]) for i in suspects if unknowns.kind[i] == CREEP]:
            reason = _CREEPING.format(groups.all[line].name)
            self._line_reasons.setdefault(line, reason)
            for c in groups.line_channels[line].tolist():
                self._reasons.setdefault(c, reason)
            self.verdict.unreliable.update(groups.all[line].channels)

    def unlisted_currents(self) -> None:
        """A balance that needs a shunt cannot also convict a CT: the two can cancel each other."""
        groups, unknowns, fit = self._groups, self._unknowns, self._fit
        blamed = fit.posterior.states > 0
        for g in set(unknowns.owner[blamed & (unknowns.kind == SHUNT)].tolist()):
            bus = groups.all[g].name
            for name in groups.network.balanced_buses[bus]:
                at = unknowns.first[c := groups.column[name]]
                if blamed[at : at + 2].any() and fit.start.factors[c] == 1:
                    self._reasons[c] = _UNLISTED.format(bus)
                    self.verdict.unreliable.add(name)

    def lines(self) -> None:
        groups, unknowns, fit, reasons = self._groups, self._unknowns, self._fit, self._reasons
        values, slopes = unknowns.parameters(fit.x)
        sds = np.abs(slopes) * fit.sd[unknowns.line]
        class_sd = np.array([factor_sd(channel)[0] for channel in groups.channels])
        usual = np.sqrt((class_sd[groups.line_channels] ** 2).mean(axis=1))
        unsure = fit.sd[unknowns.line[:, 1]] > np.maximum(_LEAST_WEAK_SD, _WEAK_OVER_CLASS * usual)
        sure = self._used[: groups.line_count] & ~unsure
        informed = set(groups.line_channels[sure].ravel().tolist())
        frames = self._seen.frames.sum(axis=1).astype(int).tolist()
        for i, line in enumerate(groups.network.lines):
            own, reason = groups.line_channels[i].tolist(), self._line_reasons.get(i)
            if not self._used[i]:
                self.verdict.lines[line.name] = prior_line(line, reason or NO_DATA)
                continue
            if unsure[i] and reason is None:
                shared = next((reasons[c] for c in own if c in reasons), None)
                reason = shared or _load_reason(groups, self._seen, i)
                reasons |= {c: reasons.get(c, reason) for c in own if c not in informed}
            r, x, b = map(Estimate, values[i, :3].tolist(), sds[i, :3].tolist())
            status: Status = "weak" if reason else "ok"
            result = LineResult(status, reason, frames[i], r, x, b, line.base_ohm)
            self.verdict.lines[line.name] = result

    def channels(self) -> None:
        groups, noise, results = self._groups, self._fit.noise, self.verdict.channels
        heard = np.flatnonzero(self._used[groups.group_of] & groups.in_law & (noise.power > 0))
        heard = heard[::-1]  # so that a channel's line, which comes first, has the last word
        percents = 100 * np.sqrt(noise.frame[heard] / noise.power[heard])
        noise_percent = dict(zip(groups.channel_of[heard].tolist(), percents.tolist(), strict=True))
        same_as, x, sd = self._seen.same_as.tolist(), self._fit.x.tolist(), self._fit.sd.tolist()
        with_data = {same_as[c] for c in noise_percent}
        for c, (channel, first) in enumerate(zip(groups.channels, same_as, strict=True)):
            if first not in with_data:
                results[channel.name] = prior_channel(channel, self._notes.get(c, NO_DATA))
                continue
            reason = self._reasons.get(c) or self._reasons.get(first)
            at = int(self._unknowns.latest[c])
            magnitude, angle = math.exp(x[at]), math.remainder(x[at + 1], math.tau)
            results[channel.name] = ChannelResult(
                "weak" if reason else "ok",
                reason or self._notes.get(c),
                channel.kind,
                Estimate(magnitude, magnitude * sd[at]),
                Estimate(math.degrees(angle), math.degrees(sd[at + 1])),
                noise_percent=noise_percent.get(c),
                same_as=None if first == c else groups.channels[first].name,
            )
        # What only a balance sees could as well be a current that nobody listed.
        doubtful = groups.network.feeders - self.verdict.blamed.keys()
        self.verdict.unreliable |= {name for name in doubtful if results[name].status != "ok"}


def judge(
    groups: Groups, unknowns: Unknowns, seen: Observations, fit: Fit, strays: Index
) -> Verdict:
    """`strays` counts, for each group, the slices that were left out before the fit."""
    judging = _Judge(groups, unknowns, seen, fit)
    judging.misfits(strays)
    judging.creeps()
    judging.unlisted_currents()
    judging.lines()
    judging.channels()
    return judging.verdict


def residuals(groups: Groups, seen: Observations, fit: Fit) -> dict[str, Residuals]:
    found = {}
    for i, line in enumerate(groups.network.lines):
        used = np.flatnonzero(seen.frames[i])
        volts, amps = (groups.channels[c].base for c in groups.line_channels[i, 1:3])
        drop, total = fit.terms.residual[i, used].T
        time_us = (seen.start_us[used] + seen.end_us[used]) // 2
        found[line.name] = Residuals(
            tuple(time_us.tolist()), tuple((volts * drop).tolist()), tuple((amps * total).tolist())
        )
    return found
