"""PSS/E power flows by another author: over TCP, through the daemon, to Mosquitto and /metrics."""

import csv
from dataclasses import replace

import numpy as np

from slicd.c37118.encode import DataEncoder
from slicd.simulate.scenario import START_US
from tests.integration.site import simulation, stream
from tests.integration.waiting import until
from tests.needs import shared

BASE_OHM = 345**2 / 100


def power_flows():
    """Channel -> its 1,800 phasors. The layout is described beside the file."""
    path = shared("data/openeca/openeca_ieee118_345kv_original.csv")
    buses, *rows = csv.reader(path.read_text().splitlines())
    polar = np.array(rows[0::4], float)
    volts = dict(zip(map(int, buses), (polar[:, ::2] * np.exp(1j * polar[:, 1::2])).T, strict=True))
    branches = np.array(rows[1::4], float).reshape(len(polar), -1, 7)
    phasors = {}
    for p, q, _, *parts in branches.transpose(1, 2, 0)[:10]:
        for near, far, (real, imag) in ((p[0], q[0], parts[:2]), (q[0], p[0], parts[2:])):
            phasors[f"BUS{near:.0f}/V{far:.0f}"] = volts[near]
            phasors[f"BUS{near:.0f}/I{far:.0f}"] = real + 1j * imag
    return phasors


def true_lines(network):
    table = np.loadtxt(
        shared("data/openeca/openeca_ieee118_true_lines.csv"), delimiter=",", skiprows=1
    )
    by_ends = {frozenset(f"BUS{bus:.0f}" for bus in row[:2]): row[2:] for row in table}
    return {n.name: by_ends[frozenset((n.from_end.bus, n.to_end.bus))] for n in network.lines}


def test_line_parameters_are_found_within_one_per_cent(site):
    rng, daemon, network = np.random.default_rng(1), site.daemon, simulation().network
    truth, flows = true_lines(network), power_flows()
    columns = []
    for name in simulation().layout.channels:
        limits, (ratio, angle) = network.channels[name].accuracy, rng.uniform(-1, 1, 2)
        error = (1 + ratio * limits.ratio_percent / 100) * np.exp(1j * angle * limits.angle_rad)
        columns.append(flows[name] * error)
    lines = []
    for line in network.lines:
        r, x, b = (truth[line.name] / rng.uniform(0.7, 1.3)).tolist()
        lines.append(replace(line, r_pu=r, x_pu=x, b_pu=b))
    daemon.network = replace(network, lines=tuple(lines))
    daemon.configure(method="slic", schedule={"window": "1h", "every": "5m"})
    daemon.configure(sources=site.sources(timeout="2s"))
    daemon.start()

    time_us = START_US + 1_000_000 * np.arange(1800)
    site.pdc.send(DataEncoder(stream().configuration).encode(time_us, np.transpose(columns)))
    until(lambda: (daemon.metric("line_window_frames") or 0) > 0.99 * 1800 * len(lines))
    retained, errors = site.published(), []
    for name, actual in truth.items():
        payload = retained[f"slicd/calibration/lines/{name}"]
        assert payload["method"] == "slic"
        published = np.array([payload[key]["value"] for key in ("r_pu", "x_pu", "b_pu")])
        metrics = ("resistance_ohms", "reactance_ohms", "susceptance_siemens")
        scraped = [daemon.metric(f"line_{metric}", line=name) for metric in metrics]
        np.testing.assert_allclose(scraped, published * [BASE_OHM, BASE_OHM, 1 / BASE_OHM])
        errors.append(abs(published / actual - 1))
    database = np.array([(n.r_pu, n.x_pu, n.b_pu) for n in lines])
    assert np.mean(abs(database / list(truth.values()) - 1)) > 0.1
    assert np.mean(errors) < 0.01
