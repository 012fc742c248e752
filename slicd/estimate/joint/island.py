"""One island's share of the window, and its fit."""

from dataclasses import replace

import numpy as np

from slicd.arrays import Mask, spans
from slicd.estimate.evidence import Evidence
from slicd.estimate.gross import Start
from slicd.estimate.joint.fit import Fit, FitError, fit_island
from slicd.estimate.joint.noise import Noise
from slicd.estimate.joint.unknowns import Unknowns
from slicd.estimate.joint.verdict import Verdict, judge, residuals
from slicd.network import Network
from slicd.windows.groups import Groups
from slicd.windows.observe import Observations

_RUNAWAY = 0.7  # in the log of a factor
_ATTEMPTS = 3


def _ran_away(unknowns: Unknowns, fit: Fit) -> Mask:
    """[channel]: a true error so large would have been found as a gross one."""
    logs = fit.x[unknowns.first] + 1j * fit.x[unknowns.first + 1] - np.log(fit.start.factors)
    shared = unknowns.parent[unknowns.first]  # but not one that a line's two CTs share
    return np.asarray(np.abs(logs - fit.x[shared] * (shared >= 0)) > _RUNAWAY)


class Island:
    def __init__(self, whole: Groups, network: Network) -> None:
        self.groups = whole if network is whole.network else Groups(network)
        self._whole = whole
        self._rows = np.array([whole.row[group] for group in self.groups.all], np.int64)
        self._channels = whole.columns(list(network.channels))
        self._unknowns: tuple[object, Unknowns] | None = None

    def fit(self, evidence: Evidence) -> tuple[Unknowns, Observations, Fit]:
        """Groups that wreck the fit are left out of a further attempt. Raises FitError."""
        groups, channels = self.groups, self._channels
        seen = evidence.seen.subset(self._whole, self._rows, channels)
        unknowns = self._unknowns_for(seen, evidence)
        within = evidence.within[spans(self._whole.start, self._rows), : groups.size.max() - 1]
        within, jitter = np.ascontiguousarray(within), evidence.jitter[channels]
        factors, lawless = evidence.start.factors[channels], evidence.start.lawless[self._rows]
        for attempt in range(1, _ATTEMPTS + 1):
            if lawless.any():
                seen = replace(seen, frames=seen.frames * ~lawless[:, None])
            start = Start(factors, lawless, evidence.start.nominal[channels])
            try:
                with np.errstate(all="ignore"):  # trouble shows as a result that is not finite
                    noise = Noise(groups, seen, within, jitter)
                    fit = fit_island(groups, unknowns, noise, start, evidence.expected[channels])
            except FitError as error:
                if error.suspects is None or not (error.suspects & ~lawless).any():
                    raise
                lawless = lawless | error.suspects
                continue
            wild = _ran_away(unknowns, fit)
            if not wild.any() and (attempt == _ATTEMPTS or not noise.broken.any()):
                return unknowns, seen, fit
            lawless = lawless | noise.broken
            lawless[groups.group_of[wild[groups.channel_of] & groups.in_law]] = True
        raise FitError("leaving out the lines that fit worst did not help")

    def _unknowns_for(self, seen: Observations, evidence: Evidence) -> Unknowns:
        column = self.groups.column
        cuts = {
            int(seen.same_as[column[name]]): points
            for name, points in evidence.cuts.items()
            if name in column
        }
        key = seen.same_as.tobytes(), cuts
        if self._unknowns is None or self._unknowns[0] != key:  # the ordering is worth keeping
            self._unknowns = None  # freed first: on a large island it is large
            self._unknowns = key, Unknowns(self.groups, seen.same_as, cuts)
        return self._unknowns[1]

    def estimate(self, evidence: Evidence, *, with_residuals: bool = False) -> Verdict:
        """Raises FitError. The factors are those of the data as its steps were mended."""
        unknowns, seen, fit = self.fit(evidence)
        verdict = judge(self.groups, unknowns, seen, fit, evidence.strays[self._rows])
        if with_residuals:
            verdict.residuals = residuals(self.groups, seen, fit)
        return verdict
