"""The deviations that `joint` would report with one more revenue-quality meter.

The network is simulated and fitted once. A meter only tightens the priors of one magnitude and one
angle, so each place is two rank-one updates of that fit's covariance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from slicd.arrays import Real
from slicd.config.classes import RQM_CLASS, accuracy_class
from slicd.config.settings import Config
from slicd.engine import whole_window
from slicd.errors import SlicdError
from slicd.estimate.evidence import gather_evidence
from slicd.estimate.joint.fit import FitError
from slicd.estimate.joint.island import Island
from slicd.estimate.priors import factor_sd
from slicd.network import Channel, Network
from slicd.planning.progress import Advance
from slicd.simulate.scenario import Scenario
from slicd.simulate.simulation import Simulation
from slicd.windows.groups import Groups


def as_meter(channel: Channel) -> Channel:
    return replace(channel, accuracy=accuracy_class(RQM_CLASS, channel.kind), rqm=True)


def joint_deviations(
    island: Network, places: Sequence[str], scenario: Scenario, advance: Advance = lambda: None
) -> Real:
    """Mean deviations in per cent: [as it is and then each place, (all factors, x, VTs, CTs)].

    A factor's deviation is complex: the root of the sum of its magnitude's and angle's squares.
    """
    groups = Groups(island)
    simulation = Simulation(island, replace(scenario, ratio_error=0, database_error="none"))
    cycle = whole_window(Config(island), groups, simulation.rounds(0, scenario.pickup_s))
    try:
        evidence = gather_evidence(groups, cycle.slices if cycle else ())
        unknowns, _, fit = Island(groups, island).fit(evidence)
    except FitError as error:
        raise SlicdError(
            f"the island of {island.lines[0].name} cannot be fitted: {error}"
        ) from None

    def means(variance: Real) -> list[float]:
        factors = np.sqrt(variance[unknowns.first] + variance[unknowns.first + 1])
        reactances = np.sqrt(variance[unknowns.line[:, 1]])
        parts = factors, reactances, factors[groups.is_voltage], factors[~groups.is_voltage]
        return [100 * part.mean() for part in parts]

    rows = [means(fit.posterior.variance)]
    for name in places:
        channel, posterior = island.channels[name], fit.posterior
        first = int(unknowns.first[groups.column[name]])
        for k, sds in enumerate(zip(factor_sd(channel), factor_sd(as_meter(channel)), strict=True)):
            posterior = posterior.with_prior(first + k, min(sds) ** 2)
        rows.append(means(posterior.variance))
        advance()
    return np.array(rows)
