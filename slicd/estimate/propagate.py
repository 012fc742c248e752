"""Carries correction factors from a voltage RQM to every VT that data links to it.

A link is a line, with the ratio of its two VTs' factors, or a bus, with the paper's rho. One
depth-first traversal serves the whole island; on a loop any spanning tree will do.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from slicd.arrays import Complex


class Hop(NamedTuple):
    link: int
    known: int  # the channel it starts from
    reached: int
    forward: bool  # from the link's first channel to its second


def traverse(links: Sequence[Sequence[int] | None], roots: Iterable[int]) -> list[Hop]:
    """The hops of a depth-first search over pairs of channels; None is a link with no data.

    A later root is used only where an earlier one does not reach.
    """
    beside = defaultdict(list)
    for link, ends in enumerate(links):
        if ends is not None:
            beside[ends[0]].append(Hop(link, ends[0], ends[1], True))
            beside[ends[1]].append(Hop(link, ends[1], ends[0], False))
    hops, visited = [], set()
    for root in roots:
        stack = [] if root in visited else list(beside[root])
        visited.add(root)
        while stack:
            hop = stack.pop()
            if hop.reached not in visited:
                visited.add(hop.reached)
                hops.append(hop)
                stack += beside[hop.reached]
    return hops


def propagate(hops: Iterable[Hop], roots: Sequence[int], ratio: Complex, count: int) -> Complex:
    """Factors [channel, ...] from each link's ratio [link, ...] of second to first channel.

    A root's factor is 1, and a channel that no hop reaches gets NaN.
    """
    factor = np.full((count, *ratio.shape[1:]), np.nan, np.complex128)
    factor[list(roots)] = 1
    for hop in hops:
        step = ratio[hop.link] if hop.forward else 1 / ratio[hop.link]
        factor[hop.reached] = factor[hop.known] * step
    return factor
