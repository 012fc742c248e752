from dataclasses import replace

import numpy as np

from slicd.batch import Batch
from slicd.config.settings import Config
from slicd.windows.groups import Groups
from slicd.windows.window import Window


def window_for(network, *, sliding=False, **settings):
    return Window(Groups(network), Config(network, **settings), sliding=sliding)


def filled(network, rounds, **options):
    """The window after these rounds, and every cycle that it gave."""
    window = window_for(network, **options)
    cycles = [cycle for batches in rounds for cycle in window.push(batches)]
    return window, cycles + window.finish()


def total(cycle, name):
    return np.sum([getattr(each, name) for each in cycle.slices], axis=0, dtype=float)


def pieces(batch, size):
    return [[batch[first : first + size]] for first in range(0, len(batch), size)]


def copied(batch):
    return Batch(batch.layout, batch.time_us.copy(), batch.phasors.copy(), batch.flagged.copy())


def only(batch, keep, source, period_s=None):
    """The channels whose names `keep` accepts, as a stream of their own."""
    layout = batch.layout
    columns = [c for c, name in enumerate(layout.channels) if keep(name)]
    layout = replace(
        layout,
        source=source,
        channels=tuple(layout.channels[c] for c in columns),
        kinds=tuple(layout.kinds[c] for c in columns),
        station_of=layout.station_of[columns],
        period_s=period_s or layout.period_s,
    )
    return Batch(layout, batch.time_us, batch.phasors[:, columns], batch.flagged)
