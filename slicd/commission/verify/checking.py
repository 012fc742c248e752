"""Runs the tests of wiring in an order in which each can rely on those before it."""

from slicd.commission.sample import Sample
from slicd.commission.verify import buses, channels, ends, gains, parameters
from slicd.commission.verify.bench import Bench
from slicd.commission.verify.findings import Verdict
from slicd.config.document import Document
from slicd.config.settings import Config

_TESTS = (
    channels.check_names,
    channels.check_kinds,
    channels.check_phases,
    channels.check_levels,
    ends.check_ends,
    gains.check_wiring,
    ends.check_ends_by_level,
    gains.check_ratios,
    parameters.check_parameters,
    buses.check_bus_voltages,
    buses.check_balances,
)


def check_against(document: Document, config: Config, sample: Sample) -> Verdict:
    bench = Bench(document, config, sample)
    for test in _TESTS:
        test(bench)
        bench.accept()
    unchecked = [line for line in bench.network.lines if bench.ends(line) is None]
    for line in unchecked:
        if all(bench.values(name) is not None for name in line.channels):
            bench.notes.append(
                f"{line.name} is not checked: it carries no current, or its ends have too few "
                "good samples at the same instants"
            )
    return Verdict(bench.findings(), bench.notes, len(bench.network.lines) - len(unchecked))
