"""One cycle: look for steps, run both estimators, review the alarms, and give a snapshot."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from slicd.alarms.changes import review_changes
from slicd.alarms.classes import review_classes
from slicd.alarms.drift import DriftTracker
from slicd.alarms.feeds import review_feeds
from slicd.alarms.ledger import Ledger
from slicd.alarms.steps import scan_for_steps
from slicd.config.settings import Config
from slicd.engine.finish import Finisher, Result
from slicd.estimate.evidence import Evidence, gather_evidence
from slicd.estimate.joint.island import Island
from slicd.estimate.joint.verdict import Verdict
from slicd.estimate.priors import NO_DATA, prior_channel, prior_line
from slicd.estimate.slic import estimate_slic
from slicd.network import Network
from slicd.result import ChannelResult, LineResult, Snapshot
from slicd.times import format_time
from slicd.windows.groups import Groups
from slicd.windows.slices import Slice
from slicd.windows.window import Cycle

_log = logging.getLogger(__name__)

_FEED_SPAN_US = 60_000_000


def _prior_snapshot(config: Config, tracker: DriftTracker) -> Snapshot:
    finisher, network = Finisher(tracker.groups, (), tracker), config.network
    lines = {
        line.name: finisher.line(line.name, prior_line(line, NO_DATA)) for line in network.lines
    }
    channels = {
        name: finisher.channel(name, prior_channel(channel, NO_DATA))
        for name, channel in network.channels.items()
    }
    return Snapshot(None, config.method, None, lines, channels)


class Solver:
    def __init__(self, config: Config, groups: Groups, ledger: Ledger) -> None:
        self.config, self.groups, self.ledger = config, groups, ledger
        self.tracker = DriftTracker(groups, config.alarms)
        self.snapshot = _prior_snapshot(config, self.tracker)
        self.silent: Mapping[str, str] = {}
        self._islands = [Island(groups, island) for island in config.network.islands]

    def solve(self, cycle: Cycle) -> Snapshot:
        tracker, slices, now_us = self.tracker, cycle.slices, cycle.time_us
        tracker.fold_steps(slices[0].start_us)
        evidence = self._gather(slices)
        if tracker.find_steps(slices, now_us, evidence):
            evidence = self._gather(slices)
        tracker.update(slices, now_us, evidence)
        review_changes(tracker, self.ledger, now_us)
        span_us = max(_FEED_SPAN_US, round(self.config.schedule.every_s * 1e6))
        recent = [each for each in slices if each.end_us >= now_us - span_us] or slices[-1:]
        return self._conclude(cycle, evidence, *self._fit_islands(evidence), recent)

    def solve_once(self, cycle: Cycle) -> Snapshot:
        """For a whole recording: no baseline, and residuals to look at."""
        evidence = self._gather(cycle.slices)
        verdict, failed = self._fit_islands(evidence, residuals=True)
        if failed or verdict.troubled:
            causes = self.tracker.causes(evidence.seen.same_as)
            if shifts := scan_for_steps(causes, cycle.slices):
                self.tracker.shifts = [replace(shift, accepted=True) for shift in shifts]
                evidence = self._gather(cycle.slices)
                verdict, failed = self._fit_islands(evidence, residuals=True)
        return self._conclude(cycle, evidence, verdict, failed, cycle.slices)

    def _gather(self, slices: Sequence[Slice]) -> Evidence:
        return gather_evidence(self.groups, slices, self.tracker.steps, self.tracker.expected)

    def _conclude(
        self,
        cycle: Cycle,
        evidence: Evidence,
        verdict: Verdict,
        failed: list[Network],
        recent: Sequence[Slice],
    ) -> Snapshot:
        """The results, and the alarms that need no baseline. Feeds are judged over `recent`."""
        self._review_classes(verdict, cycle)
        review_feeds(self.groups, recent, cycle.source_of, self.silent, self.ledger, cycle.time_us)
        lines, channels = self._results(cycle, evidence, verdict, failed)
        window_us = cycle.slices[0].start_us, cycle.slices[-1].end_us
        self.snapshot = Snapshot(
            cycle.time_us, self.config.method, window_us, lines, channels, self.ledger.active,
            self.ledger.take_events(), len(failed), verdict.residuals,
        )  # fmt: skip
        return self.snapshot

    def _fit_islands(
        self, evidence: Evidence, *, residuals: bool = False
    ) -> tuple[Verdict, list[Network]]:
        """The joint fit runs under either method: the class alarm rests on it."""
        whole, failed = Verdict(), []
        for island in self._islands:
            try:
                whole.include(island.estimate(evidence, with_residuals=residuals))
            except (ArithmeticError, np.linalg.LinAlgError) as error:
                network = island.groups.network
                _log.warning("The fit of the island of %r failed: %s", network.lines[0].name, error)
                failed.append(network)
        return whole, failed

    def _review_classes(self, verdict: Verdict, cycle: Cycle) -> None:
        causes, stepped = self.tracker.causes(), defaultdict[str, complex](complex)
        for shift in self.tracker.shifts:
            if not (shift.cause.of_line or shift.cause.is_clock(shift.change)):
                for name in shift.cause.names:
                    stepped[name] += shift.change
        excused = {
            name
            for drift in self.tracker.drifts()
            if causes.excess(drift.cause, drift.change) > 1
            for cause in (drift.cause, *drift.rivals)
            for name in cause.names
            if not cause.of_line
        }
        # The fit shares one CT's change with the other end's until the change has left the window.
        rows = [g for name in excused for g in self.groups.concerning[name]]
        excused.update(
            *(self.groups.all[g].channels[2:] for g in rows if g < self.groups.line_count)
        )
        # And a factor on the move misleads all that the fit infers through it.
        start_us = cycle.slices[0].start_us
        moving = self.tracker.moving_since(start_us)
        for island in self.config.network.islands:
            if not island.channels.keys().isdisjoint(moving):
                verdict.unreliable.update(island.channels)
        network, deadband = self.config.network, self.config.alarms.deadband_percent
        review_classes(
            network, verdict, stepped, excused, deadband, self.ledger, start_us, cycle.time_us
        )

    def _results(
        self, cycle: Cycle, evidence: Evidence, verdict: Verdict, failed: list[Network]
    ) -> tuple[dict[str, LineResult], dict[str, ChannelResult]]:
        finisher = Finisher(self.groups, cycle.slices, self.tracker)
        weak = {n: r.reason for n, r in verdict.lines.items() if r.reason and r.reason != NO_DATA}
        slic_lines, slic_channels = estimate_slic(
            self.groups, evidence.summed, self.config.slic, weak
        )
        if self.config.method == "slic":
            return (
                {name: finisher.line(name, result) for name, result in slic_lines.items()},
                {name: finisher.channel(name, result) for name, result in slic_channels.items()},
            )
        lines, channels = dict(self.snapshot.lines), dict(self.snapshot.channels)
        for island in self.config.network.islands:
            names = [line.name for line in island.lines]
            if island in failed:
                lines |= {name: self._as_old(lines[name]) for name in names}
                channels |= {name: self._as_old(channels[name]) for name in island.channels}
                continue
            for name in names:
                beside = slic_lines[name] if island.has_voltage_rqm else None
                lines[name] = finisher.line(name, verdict.lines[name], beside)
            for name in island.channels:
                paper = slic_channels[name] if island.has_voltage_rqm else None
                channels[name] = finisher.channel(name, verdict.channels[name], paper)
        return lines, channels

    def _as_old(self, result: Result) -> Result:
        advice = "run `slicd check` on a recording to look for a fault in the wiring"
        as_of_us = result.as_of_us or self.snapshot.time_us
        if result.status == "no_data" or as_of_us is None:
            return replace(result, reason=f"the fit of its island failed; {advice}")
        when = format_time(as_of_us)
        reason = f"the fit of its island failed, so this is the old result of {when}; {advice}"
        return replace(result, status="weak", reason=reason, as_of_us=as_of_us)
