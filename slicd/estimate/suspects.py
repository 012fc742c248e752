"""The sets of channels that one fault would move together."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
from scipy import sparse

from slicd.arrays import Index
from slicd.windows.groups import Groups

Label = Literal["transformer", "station", "site", "voltage", "current"]


def channel_sets(groups: Groups, same_as: Index) -> dict[tuple[int, ...], Label]:
    """Each set, and whether it is one `transformer`, a `station`, a `site`, the `voltage` channels
    of a station or a bus, or the `current` channels of a station."""
    sets: dict[tuple[str, object], list[int]] = defaultdict(list)
    for c, (channel, first) in enumerate(zip(groups.channels, same_as.tolist(), strict=True)):
        sets["transformer", first].append(c)
        sets["station", channel.station].append(c)
        sets[channel.kind, channel.station].append(c)
        if len(site := groups.network.sites[channel.station]) > 1:
            sets["site", site[0]].append(c)
        if channel.kind == "voltage":  # one VT may be wired to several inputs
            sets["voltage", (channel.bus,)].append(c)
    found: dict[tuple[int, ...], Label] = {}
    for label in get_args(Label):  # the plainest name wins
        for (each, _), members in sets.items():
            if each == label:
                found.setdefault(tuple(members), label)
    return found


def incidence(sets: Sequence[Sequence[int]], width: int) -> sparse.csr_array:
    row = np.repeat(np.arange(len(sets), dtype=np.int32), [len(members) for members in sets])
    column = np.array([c for members in sets for c in members], np.int32)
    return sparse.csr_array((np.ones(len(row)), (row, column)), shape=(len(sets), width))
