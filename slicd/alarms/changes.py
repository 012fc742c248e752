"""The `drift`, `clock` and `line_change` alarms: what has moved from the baseline."""

from slicd.alarms import wording
from slicd.alarms.causes import Cause, Causes, G, R
from slicd.alarms.drift import Drift, DriftTracker
from slicd.alarms.ledger import Condition, Ledger
from slicd.result import Alarm, AlarmKind
from slicd.text import listed

CHECK = "change"
_PARAMETERS = (
    "resistance",
    "reactance",
    "charging",
    "",
    "charging, at the from end alone,",
    "charging, at the to end alone,",
)


def _stations(causes: Causes, cause: Cause) -> list[str]:
    return list(dict.fromkeys(causes.groups.network.channels[n].station for n in cause.names))


def _subjects(causes: Causes, drift: Drift) -> tuple[AlarmKind, tuple[str, ...], list[Cause]]:
    """The kind of alarm, its subjects, and the rivals that are of another kind."""
    suspects = (drift.cause, *drift.rivals)
    kind: AlarmKind
    if drift.cause.of_line:
        kind, alike = "line_change", [c for c in suspects if c.family == "line"]
    elif drift.cause.is_clock(drift.change):
        kind, alike = "clock", [c for c in suspects if c.has_clock]
    else:
        kind, alike = (
            "drift",
            [c for c in suspects if c == drift.cause or c.family == "transformer"],
        )
    names = [n for c in alike for n in (_stations(causes, c) if kind == "clock" else c.names)]
    return kind, tuple(dict.fromkeys(names)), [c for c in suspects if c not in alike]


def _describe(causes: Causes, cause: Cause) -> str:
    if cause.of_line:
        what = "corona on" if cause.family == "corona" else "a change in"
        return f"{what} line {cause.names[0]}"
    if cause.has_clock:
        return f"the clock of {listed(_stations(causes, cause))}"
    return listed(cause.names) + " together" * (cause.family != "transformer")


def _condition(causes: Causes, drift: Drift, drifts: list[Drift], baseline_us: int) -> Condition:
    kind, subjects, others = _subjects(causes, drift)
    cause, change = drift.cause, drift.change
    own = _stations(causes, cause) if kind == "clock" else cause.names
    moments = [wording.moment(us) for us in drift.steps_us]
    if not moments:
        when = f"It has crept there since the baseline of {wording.moment(baseline_us)}."
    elif len(moments) == 1:
        when = f"It stepped at about {moments[0]}."
    else:
        when = f"It began to move at about {moments[0]}, and last moved at {moments[-1]}."
    if kind == "line_change":
        moved = {
            part: f"its {_PARAMETERS[part]} by {100 * size:+.1f} %"
            for each in drifts
            if each.cause.names == cause.names
            for part, size in zip(
                each.cause.parts, (each.change.real, each.change.imag), strict=False
            )
            if part != G and abs(size) > 3 * (each.sd if part == R else 0)
        }
        amounts = listed([moved[part] for part in sorted(moved)] or ["its parameters"])
        what = f"Line {subjects[0]} has changed {amounts} against the baseline."
        check = (
            "Check for a switched series capacitor or line reactor, a new tap, work on the line, "
            "or a hot joint."
        )
    elif kind == "clock":
        what = f"All the channels of {listed(own)} have turned {wording.skew(change.imag)}."
        check = wording.check_clock(change.imag)
    else:
        verb = "reads" if len(cause.names) == 1 else "read"
        amount = wording.reading(change)
        what = f"{listed(cause.names)} now {verb} {amount} against the baseline."
        check = wording.what_to_check(causes.groups.network.channels[cause.names[0]], change)
    instead = [*subjects[len(own) :], *dict.fromkeys(_describe(causes, other) for other in others)]
    if causes.balance_only[causes.index[cause]]:
        instead.append("a current that is not listed at its bus")
    doubt = wording.instead(instead)
    size = causes.excess(cause, change)
    return Condition(
        kind, subjects, f"{what} {when}{doubt} {check}", size, max(drift.steps_us, default=None)
    )


def review_changes(tracker: DriftTracker, ledger: Ledger, now_us: int) -> None:
    causes, drifts = tracker.causes(), tracker.drifts()
    clear_level = 1 - tracker.settings.deadband_percent / 100
    conditions, held = [], set()
    for drift in drifts:
        excess = causes.excess(drift.cause, drift.change)
        if excess * (1 - drift.sd / max(abs(drift.change), 1e-300)) > 1 and drift.seen:
            rows = causes.groups_of(causes.index[drift.cause])
            baseline_us = round(tracker.baseline.time_s[rows].max() * 1e6)
            conditions.append(_condition(causes, drift, drifts, baseline_us))
        elif excess > clear_level:
            kind, subjects, _ = _subjects(causes, drift)
            held |= {(kind, name) for name in subjects}

    def settled(alarm: Alarm) -> bool:
        unmoved = held.isdisjoint((alarm.kind, name) for name in alarm.subjects)
        return unmoved and tracker.has_witness(alarm.subjects[0])

    conditions.sort(key=lambda condition: -condition.size)
    ledger.review(CHECK, now_us, conditions, settled)
