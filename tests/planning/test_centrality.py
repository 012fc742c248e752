from itertools import permutations

import numpy as np
import pytest

from slicd.planning.centrality import betweenness
from slicd.simulate.grids import ieee118, meshed
from tests.simulate.networks import awkward


def test_the_118_bus_tree_by_hand():
    # Without bus 30 the tree falls into parts of 1, 3 and 6 buses; there are 45 pairs of 10 buses.
    found = betweenness(ieee118())
    assert found["BUS30"] == pytest.approx((1 * 3 + 1 * 6 + 3 * 6) / 45)
    assert found["BUS9"] == pytest.approx(9 / 45)
    assert found["BUS81"] == 0


def test_a_mesh_against_counting_walks():
    network = meshed(24)
    buses = list(network.ends_at)
    adjacent = np.zeros((len(buses), len(buses)))
    for line in network.lines:
        p, q = buses.index(line.from_end.bus), buses.index(line.to_end.bus)
        adjacent[p, q] = adjacent[q, p] = 1
    walks = np.array([np.linalg.matrix_power(adjacent, k) for k in range(len(buses))])
    distance = (walks > 0).argmax(axis=0)
    paths = np.take_along_axis(walks, distance[None], axis=0)[0]
    expected = np.zeros(len(buses))
    for s, v, t in permutations(range(len(buses)), 3):
        if distance[s, v] + distance[v, t] == distance[s, t]:
            expected[v] += paths[s, v] * paths[v, t] / paths[s, t]
    expected /= (len(buses) - 1) * (len(buses) - 2)
    assert list(betweenness(network).values()) == pytest.approx(expected)


def test_a_triangle_with_parallel_circuits_and_a_lone_line_have_no_centre():
    assert [set(betweenness(island).values()) for island in awkward().islands] == [{0}, {0}]
