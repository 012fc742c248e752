"""One island's share of the window, and its fit."""

from dataclasses import replace

import numpy as np

from slicd.estimate.evidence import Evidence
from slicd.estimate.gross import Start
from slicd.estimate.joint.fit import Fit, fit_island
from slicd.estimate.joint.unknowns import Unknowns
from slicd.estimate.joint.verdict import Verdict, judge, residuals
from slicd.network import Network
from slicd.windows.groups import Groups
from slicd.windows.observe import Observations


class Island:
    def __init__(self, whole: Groups, network: Network) -> None:
        self.groups = whole if network is whole.network else Groups(network)
        self._whole = whole
        self._rows = np.array([whole.row[group] for group in self.groups.all], np.int64)
        self._channels = whole.columns(list(network.channels))
        self._unknowns: tuple[object, Unknowns] | None = None

    def fit(self, evidence: Evidence) -> tuple[Unknowns, Observations, Fit]:
        """Raises FitError."""
        groups, channels = self.groups, self._channels
        seen = evidence.seen.subset(self._whole, self._rows, channels)
        lawless = evidence.start.lawless[self._rows]
        seen = replace(seen, frames=seen.frames * ~lawless[:, None])
        cuts = {
            int(seen.same_as[groups.column[name]]): points
            for name, points in evidence.cuts.items()
            if name in groups.column
        }
        key = seen.same_as.tobytes(), cuts
        if self._unknowns is None or self._unknowns[0] != key:  # the ordering is worth keeping
            self._unknowns = key, Unknowns(groups, seen.same_as, cuts)
        unknowns = self._unknowns[1]
        start = Start(evidence.start.factors[channels], lawless, evidence.start.nominal[channels])
        expected = evidence.expected[channels]
        with np.errstate(all="ignore"):  # trouble shows as a result that is not finite
            fit = fit_island(groups, unknowns, seen, evidence.jitter[channels], start, expected)
        return unknowns, seen, fit

    def estimate(self, evidence: Evidence, *, with_residuals: bool = False) -> Verdict:
        """Raises FitError. The factors are those of the data as its steps were mended."""
        unknowns, seen, fit = self.fit(evidence)
        verdict = judge(self.groups, unknowns, seen, fit, evidence.start.lawless[self._rows])
        if with_residuals:
            verdict.residuals = residuals(self.groups, seen, fit)
        return verdict
