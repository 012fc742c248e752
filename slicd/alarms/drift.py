"""Keeps the baseline, and how far each transformer, clock and line has moved from it.

Steps are found as they happen and mended out of the data. Whatever then still differs from the
baseline is a ramp. A cause's drift is the sum of its steps and its ramp. The baseline changes
only when an operator accepts the present state.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from slicd.alarms.causes import Cause, Causes, Movement
from slicd.alarms.cluster import Finding
from slicd.alarms.compare import compare
from slicd.alarms.explain import Explanation
from slicd.alarms.reference import Reference, learn_reference
from slicd.alarms.steps import Shift, StepFinder, reconsidered
from slicd.arrays import Index
from slicd.config.settings import Alarms
from slicd.estimate.evidence import Evidence
from slicd.windows.groups import PAIR, Groups
from slicd.windows.observe import Observations, Step, observe, without_strays
from slicd.windows.slices import RECENT_SLICES, Slice, lengthened

_CONFIRM_S = 30.0, 90.0  # a step must last the on-delay, within these bounds
_LONG_LOOK_US = 2 * 3_600_000_000
_SHORTEST_POINT_US = 10_000_000  # a young window's slices are too short to span a reference
_MAX_RECONSIDERED = 3
_UNDONE = 0.3  # of the alarm limit
_WORTH_KEEPING = 0.5  # of the alarm limit


@dataclass(frozen=True)
class Drift(Movement):
    """How far one cause is from the baseline."""

    steps_us: tuple[int, ...]  # when it stepped, since it was last at the baseline
    seen: bool = True  # the latest data bears on it


class DriftTracker:
    def __init__(self, groups: Groups, settings: Alarms) -> None:
        self.groups, self.settings = groups, settings
        self.baseline = Reference.empty(groups)
        self.good_s = np.zeros(len(groups))  # towards each group's baseline
        self.learn_from_us = 0
        self.examined_us = 0
        self.shifts: list[Shift] = []
        self.ramps: dict[Cause, Finding] = {}
        self.noticed_us: dict[str, int] = {}  # by channel: when its ramp was first seen
        self.accepted_ramps: dict[str, complex] = {}  # by channel
        self.armed = False  # a baseline has been learnt, now or before
        self.witnessed = np.zeros(len(groups), np.bool_)  # groups that the latest test covered
        self._causes: Causes | None = None

    @property
    def steps(self) -> list[Step]:
        return [shift.step for shift in self.shifts]

    @property
    def expected(self) -> dict[str, complex]:
        """Log factors by channel that ramps have added to what its class allowed."""
        expected = defaultdict(complex, self.accepted_ramps)
        for cause, ramp in self.ramps.items():
            for name in () if cause.of_line or ramp.rivals else cause.names:
                expected[name] += ramp.change
        return dict(expected)

    def moving_since(self, time_us: int) -> list[str]:
        """The channels whose ramp was first seen after this."""
        return [name for name, noticed_us in self.noticed_us.items() if noticed_us > time_us]

    def causes(self, same_as: Index | None = None) -> Causes:
        if same_as is None:
            same_as = self._causes.same_as if self._causes else np.arange(len(self.groups.channels))
        if self._causes is None or not np.array_equal(self._causes.same_as, same_as):
            self._causes = Causes(self.groups, same_as, self.settings)
        return self._causes

    def fold_steps(self, oldest_us: int) -> None:
        """Steps from before the window need no times of their own, so each cause keeps one.

        One that raised no alarm is forgotten. If it was real, it is still there to be seen
        against the baseline; if it was noise, it must not add up with others over the months.
        """
        old: dict[tuple[Cause, bool], Shift] = {}
        for shift in self.shifts:
            if shift.first_after_us <= oldest_us:
                earlier = old.get(key := (shift.cause, shift.accepted))
                old[key] = replace(shift, change=shift.change + (earlier.change if earlier else 0))
        recent = [shift for shift in self.shifts if shift.first_after_us > oldest_us]
        moving = {shift.cause for shift in recent}
        self.shifts = [
            shift
            for shift in old.values()
            if shift.accepted
            or (shift.cause in self.ramps if shift.cause.of_line else shift.cause in moving)
            or (not shift.cause.of_line and self.causes().excess(shift.cause, shift.wrapped) > 1)
        ] + recent

    def find_steps(self, slices: Sequence[Slice], now_us: int, evidence: Evidence) -> bool:
        """Whether the steps changed, so that the evidence must be gathered again."""
        causes = self.causes(evidence.seen.same_as)
        confirm_us = round(np.clip(self.settings.on_delay_s, *_CONFIRM_S) * 1e6)
        examined_us = min(self.examined_us or now_us, now_us) - confirm_us
        earlier, start = list(self.shifts), evidence.start
        doubtful = [
            i
            for i, s in enumerate(earlier)
            if s.rivals and len(s.cause.parts) < 2 and s.last_before_us > slices[0].end_us
        ]
        for i in doubtful[-_MAX_RECONSIDERED:]:
            others = self.shifts[:i] + self.shifts[i + 1 :]
            self.shifts[i] = reconsidered(causes, slices, start, self.shifts[i], others)
        noise = self.baseline.noise * self.baseline.known[:, None]
        recent = lengthened(slices, _SHORTEST_POINT_US)
        finder = StepFinder(causes, recent, start, now_us, examined_us, confirm_us, noise)
        self.shifts += [replace(s, accepted=not self.armed) for s in finder.find(self.shifts)]
        return self.shifts != earlier

    def update(self, slices: Sequence[Slice], now_us: int, evidence: Evidence) -> None:
        self._learn_baseline(slices, evidence)
        self.examined_us = now_us
        if not self.baseline.known.any():
            self.witnessed = slices[-1].frames > 0
            return
        causes = self.causes(evidence.seen.same_as)
        # Hours of data show a fainter ramp; the last minutes have the last word.
        frames = evidence.seen.frames * (evidence.seen.start_us >= now_us - _LONG_LOOK_US)
        self._update_ramps(causes, self._against_baseline(replace(evidence.seen, frames=frames)))
        seen = observe(self.groups, slices[-RECENT_SLICES:], self.steps)
        seen = without_strays(self.groups, seen)
        explanation = self._against_baseline(seen)
        self._update_ramps(causes, explanation)
        self.witnessed = explanation.covered & seen.frames[:, -3:].any(axis=1)
        self.noticed_us = {
            name: self.noticed_us.get(name, now_us)
            for cause in self.ramps
            for name in cause.names
            if not cause.of_line
        }

    def drifts(self) -> list[Drift]:
        causes = self.causes()
        found: dict[Cause, Drift] = {}
        line_steps_us = defaultdict(list)
        for shift in sorted(self.shifts, key=lambda shift: shift.since_us):
            cause, change, steps_us = shift.cause, shift.change, (shift.since_us,)
            if shift.accepted:
                continue
            if cause.of_line:  # it is not mended out of the data, so it shows as a ramp too
                line_steps_us[cause.names].append(shift.since_us)
                continue
            if (earlier := found.get(cause)) is None:
                found[cause] = Drift(cause, change, shift.sd, shift.rivals, steps_us)
            else:
                undone = causes.excess(cause, earlier.change) < _UNDONE
                found[cause] = Drift(
                    cause, earlier.change + change, shift.sd, shift.rivals,
                    (() if undone else earlier.steps_us) + steps_us,
                )  # fmt: skip
        for cause, ramp in self.ramps.items():
            if (step := found.get(cause)) is not None:
                found[cause] = replace(step, change=step.change + ramp.change, sd=ramp.sd)
            else:
                last_us = tuple(line_steps_us[cause.names][-1:])
                found[cause] = Drift(cause, ramp.change, ramp.sd, ramp.rivals, last_us)
        return [
            replace(drift, change=drift.wrapped, seen=self.has_witness(*cause.names))
            for cause, drift in found.items()
            if cause in causes.index
        ]

    def has_witness(self, *names: str) -> bool:
        """Whether the latest test had data on any of these lines, channels or stations."""
        rows = [g for name in names for g in self.groups.concerning.get(name, ())]
        return bool((self.witnessed[rows] & (self.groups.kind[rows] != PAIR)).any())

    def accept(self, names: Collection[str] | None) -> None:
        """Makes the present state of these channels and lines, or of all, the baseline."""

        def chosen(cause: Cause, rivals: tuple[Cause, ...]) -> bool:
            return names is None or any(n in names for each in (cause, *rivals) for n in each.names)

        self.shifts = [
            replace(shift, accepted=shift.accepted or chosen(shift.cause, shift.rivals))
            for shift in self.shifts
        ]
        for cause, ramp in list(self.ramps.items()):
            if chosen(cause, ramp.rivals):
                del self.ramps[cause]
                added = self.causes().law_change(cause, ramp.change, self.baseline.law)
                self.baseline = replace(self.baseline, law=self.baseline.law + added)
                for name in () if cause.of_line or ramp.rivals else cause.names:
                    self.accepted_ramps[name] = self.accepted_ramps.get(name, 0) + ramp.change
        if names is None:
            self.baseline, self.learn_from_us = Reference.empty(self.groups), self.examined_us
            self.good_s = np.zeros(len(self.groups))

    def shift_time(self, by_us: int) -> None:
        self.learn_from_us += by_us
        self.examined_us += by_us
        self.noticed_us = {name: us + by_us for name, us in self.noticed_us.items()}
        self.baseline = replace(self.baseline, time_s=self.baseline.time_s + by_us / 1e6)
        self.shifts = [
            replace(
                shift,
                last_before_us=shift.last_before_us + by_us,
                first_after_us=shift.first_after_us + by_us,
                since_us=shift.since_us + by_us,
            )
            for shift in self.shifts
        ]

    def _learn_baseline(self, slices: Sequence[Slice], evidence: Evidence) -> None:
        if self.baseline.known.all():
            return
        start_us, end_us = np.array([(each.start_us, each.end_us) for each in slices]).T
        period_us = np.median(start_us[1:] - end_us[:-1]) if len(slices) > 1 else 0
        fresh_us = np.maximum(end_us + period_us - np.maximum(start_us, self.examined_us), 0)
        for k in np.flatnonzero(end_us >= self.examined_us).tolist():
            self.good_s = self.good_s + (slices[k].frames > 0) * fresh_us[k] / 1e6
        seen = evidence.seen
        frames = seen.frames * (seen.start_us >= self.learn_from_us)
        ready = (self.good_s >= 0.999 * self.settings.baseline_after_s) & ~self.baseline.known
        ready &= frames.any(axis=1) & ~evidence.start.lawless
        if ready.any():
            groups, factors = self.groups, evidence.start.factors
            learnt = learn_reference(groups, seen.means, frames, seen.time_s, factors, memory=1.5)
            # A ramp that is already known stays a ramp in a group that joins late.
            for cause, ramp in self.ramps.items():
                learnt.law[:] += self.causes().law_change(cause, -ramp.change, learnt.law)
            rows = np.flatnonzero(ready & learnt.known)
            self.baseline = self.baseline.with_groups(groups.size, rows, learnt, groups.size, rows)
            self.armed |= bool(len(rows))

    def _against_baseline(self, seen: Observations) -> Explanation:
        frames = seen.frames * (np.count_nonzero(seen.frames, axis=1) >= 3)[:, None]
        comparison = compare(
            self.causes(), self.baseline, seen.means, frames, seen.time_s, slow=True
        )
        return Explanation(comparison, {*self.ramps, *(shift.cause for shift in self.shifts)})

    def _update_ramps(self, causes: Causes, explanation: Explanation) -> None:
        # A line that has changed may no longer be a pi section, and its CTs would take the blame.
        changed = {s.cause.names[0] for s in self.shifts if s.cause.of_line and not s.accepted}
        lines = (self.groups.all[self.groups.line_index[name]] for name in changed)
        excused = {name for line in lines for name in line.channels[2:]}
        found = {
            f.cause: f
            for f in explanation.findings
            if f.cause.family != "corona" and not excused.issuperset(f.cause.names)
        }
        explained = np.zeros(len(self.groups), np.bool_)
        for finding in explanation.findings:
            explained[causes.groups_of(causes.index[finding.cause])] = True
        for cause, ramp in self.ramps.items():
            now = explanation.alone(cause)
            if cause in found or (now and explained[causes.groups_of(causes.index[cause])].any()):
                continue
            # Data that is lost, or at a load that the baseline never saw, says nothing new.
            unsure = now is None or abs(now.change - ramp.change) < 3 * now.sd
            found[cause] = ramp if now is None or unsure else replace(now, rivals=ramp.rivals)
        self.ramps = {
            cause: finding
            for cause, finding in found.items()
            if causes.excess(cause, finding.change) > _WORTH_KEEPING
        }
