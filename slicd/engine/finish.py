"""Finishes the estimators' results: steps put back in, counts added, missing data explained."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from slicd.alarms import wording
from slicd.alarms.drift import DriftTracker
from slicd.alarms.steps import Shift
from slicd.estimate.priors import NO_DATA
from slicd.result import ChannelResult, Estimate, LineResult
from slicd.text import listed
from slicd.windows.align import STATES
from slicd.windows.groups import Groups
from slicd.windows.screen import OUTCOMES
from slicd.windows.slices import Slice

Result = TypeVar("Result", LineResult, ChannelResult)

_CAUSES = {
    "open": "is at a line end that carries next to no current; is the line out of service?",
    "zero_voltage": "reads next to no voltage; check the VT, and the data's units against kv",
    "frozen": "repeats one value; check the PMU and the PDC",
    "missing": "is marked as missing; check the PMU and its link to the PDC",
    "flagged": "is flagged as invalid or out of time; check the PMU and its clock",
    "no_frame": "is in no frame that arrived in time; check its name with `slicd inspect`",
}


def _counts(names: Sequence[str], row: list[int]) -> dict[str, int]:
    return {name: count for name, count in zip(names, row, strict=True) if count}


class Finisher:
    def __init__(self, groups: Groups, slices: Sequence[Slice], tracker: DriftTracker) -> None:
        self._groups = groups
        samples = np.zeros((len(groups.channels), len(STATES)), np.int64)
        outcomes = np.zeros((groups.line_count, len(OUTCOMES)), np.int64)
        for each in slices:
            samples += each.samples.astype(np.int64)
            outcomes += each.outcomes.astype(np.int64)
        self._samples, self._outcomes = samples.tolist(), outcomes.tolist()
        self._stepped: dict[str, complex] = defaultdict(complex)
        self._unsure: dict[str, tuple[complex, str]] = {}
        self._notes: dict[str, str] = {}
        oldest_us = slices[0].start_us if slices else 0
        feeders = groups.network.feeders
        for shift in tracker.shifts:
            unchecked = feeders.issuperset(shift.cause.names)
            self._note(shift, oldest_us, unchecked=unchecked)
        # The fit takes factors as constant, so one that is on the move misleads its lines.
        self._unsteady = {
            name: f"{channel} is drifting within the window; the figures settle once it is steady"
            for channel in tracker.moving_since(oldest_us)
            for g in groups.concerning.get(channel, ())
            for name in (channel, *([groups.all[g].name] if g < groups.line_count else []))
        }
        for name, change in self._stepped.items():  # a step that was undone leaves no doubt
            if name in self._unsure and abs(change) < abs(self._unsure[name][0]) / 3:
                why = self._unsure[name][1]
                self._unsure = {n: each for n, each in self._unsure.items() if each[1] != why}

    def _note(self, shift: Shift, oldest_us: int, *, unchecked: bool) -> None:
        when = wording.moment(shift.since_us)
        if shift.first_after_us > oldest_us:
            note = f"it stepped at about {when}, and this is its value since"
            self._notes |= dict.fromkeys(shift.cause.names, note)
        if shift.cause.of_line:
            return
        for name in shift.cause.names:
            self._stepped[name] += shift.change
        if shift.rivals or unchecked:
            rivals = [name for rival in shift.rivals for name in rival.names]
            names = list(dict.fromkeys([*shift.cause.names, *rivals]))
            where = listed([*names, *["a current that is not listed"] * unchecked], "or")
            why = f"the data cannot tell whether the step at {when} was in {where}"
            self._unsure |= dict.fromkeys(names, (shift.change, why))

    def line(self, name: str, result: LineResult, slic: LineResult | None = None) -> LineResult:
        i = self._groups.line_index[name]
        good, *left_out = self._outcomes[i]
        result = self._if_steady(name, result)
        reason = result.reason or self._notes.get(name)
        if reason == NO_DATA:
            reason = self._why_none(self._groups.all[i].channels, good, left_out[-1])
        if slic is not None and slic.reason == NO_DATA:
            slic = replace(slic, reason=reason or NO_DATA)
        counts = _counts(OUTCOMES[1:], left_out)
        if result.status != "no_data" and good > result.frames:
            counts["inconsistent"] = good - result.frames
        return replace(result, reason=reason, left_out=counts, slic=slic)

    def channel(
        self, name: str, result: ChannelResult, slic: ChannelResult | None = None
    ) -> ChannelResult:
        samples = _counts(STATES, self._samples[self._groups.column[name]])
        result, slic = self._if_steady(name, result), slic and self._stepped_on(name, slic)
        return replace(self._stepped_on(name, result), samples=samples, slic=slic)

    def _if_steady(self, name: str, result: Result) -> Result:
        if result.status == "ok" and name in self._unsteady:
            return replace(result, status="weak", reason=self._unsteady[name])
        return result

    def _stepped_on(self, name: str, result: ChannelResult) -> ChannelResult:
        if result.reason == NO_DATA:
            groups = self._groups
            peers = [
                name,
                *(n for g in groups.concerning.get(name, ()) for n in groups.all[g].channels),
            ]
            good = self._samples[groups.column[name]][0]
            return replace(result, reason=self._why_none(peers, good, 0))
        if result.status == "no_data" or (name not in self._stepped and name not in self._unsure):
            return result
        change = self._stepped.get(name, 0j)
        magnitude = result.magnitude.scaled(math.exp(change.real))
        angle_deg = math.remainder(result.angle_deg.value + math.degrees(change.imag), 360)
        angle = Estimate(angle_deg, result.angle_deg.sd)
        result = replace(result, reason=result.reason or self._notes.get(name))
        if name in self._unsure:
            doubt, why = self._unsure[name]
            magnitude = _widened(magnitude, magnitude.value * doubt.real)
            angle = _widened(angle, math.degrees(doubt.imag))
            result = replace(result, status="weak", reason=why)
        return replace(result, magnitude=magnitude, angle_deg=angle)

    def _why_none(self, names: Sequence[str], good: int, spikes: int) -> str:
        for name in names:
            samples: Mapping[str, int] = _counts(STATES, self._samples[self._groups.column[name]])
            if not samples:
                return "no frame has arrived yet"
            commonest = max(samples, key=samples.__getitem__)
            if commonest != "good" and not (commonest == "no_frame" and "good" in samples):
                return f"{name} {_CAUSES[commonest]}"
        if spikes > good:
            return "its four channels do not move together; check that the ends belong to one line"
        return (
            f"too little data: {good} usable frames, which is too few, or too few at the same "
            "instants as the channels around it; give it more"
        )


def _widened(estimate: Estimate, either_way: float) -> Estimate:
    """For an error of this size that is as likely to be there as not."""
    sd = estimate.sd and math.hypot(estimate.sd, either_way / math.sqrt(2))
    return Estimate(estimate.value, sd)
