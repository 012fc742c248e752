import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slicd.errors import InputError
from slicd.simulate.faults import parse_fault
from slicd.simulate.grids import ieee118, meshed
from slicd.simulate.scenario import START_US, Scenario
from slicd.simulate.simulation import Simulation
from tests.simulate.networks import awkward

BUSY = Scenario(
    rate=1 / 30,
    heating_percent=10,
    coloured_share=0.5,
    faults=tuple(
        map(parse_fault, ["spikes percent=5", "frozen A/I1 at=50m for=1h", "dropout at=1h for=5m"])
    ),
)


def noise(**settings):
    """The relative and absolute noise of each column, against the same run without any."""
    scenario = Scenario(rate=10, **settings)
    quiet = replace(scenario, noise_percent=0, noise_floor_a=0)
    noisy, exact = (Simulation(ieee118(), s).batch(0, 1200) for s in (scenario, quiet))
    error = noisy.phasors - exact.phasors
    return error / np.abs(exact.phasors), error, np.array(exact.layout.kinds)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 10_000), max_size=5))
def test_any_chunks_in_any_order_give_the_same_bits(cuts):
    whole = Simulation(awkward(), BUSY).batch(0, 10_000)
    edges, simulation = [0, *sorted(cuts), 10_000], Simulation(awkward(), BUSY)
    parts = [simulation.batch(edges[k], edges[k + 1]) for k in reversed(range(len(cuts) + 1))]
    assert b"".join(part.phasors.tobytes() for part in reversed(parts)) == whole.phasors.tobytes()
    assert np.array_equal(np.concatenate([p.time_us for p in reversed(parts)]), whole.time_us)


def test_another_seed_gives_other_errors_and_other_noise_settings_do_not():
    def truth(**settings):
        return Simulation(ieee118(), Scenario(**settings)).truth(0, 1)

    assert truth(seed=1) != truth(seed=2)
    assert truth(seed=1) == truth(seed=1, noise_percent=1, noise_spread=4, rate=1)


@pytest.mark.parametrize(
    ("rate", "first_us"), [(30, [0, 33_333, 66_667]), (1 / 60, [0, 60_000_000, 120_000_000])]
)
def test_frames_fall_on_the_rate(rate, first_us):
    batch = Simulation(ieee118(), Scenario(rate=rate)).batch(0, 180)
    assert len(batch) == round(180 * rate)
    assert (batch.time_us[:3] - START_US).tolist() == first_us


def test_phasors_turn_at_the_frequency_that_is_reported():
    scenario = Scenario(nominal_hz=50, offset_hz=-0.1, noise_percent=0, load="flat")
    frames = Simulation(ieee118(), scenario).frames(0, 3000)
    turning_hz = np.diff(np.unwrap(np.angle(frames.phasors[:, 0]))) * 30 / (2 * np.pi)
    np.testing.assert_allclose(50 + turning_hz, frames.frequency_hz[1:], atol=1e-4)
    assert frames.frequency_hz.max() < 49.99


def test_ratio_errors_fill_each_class_and_stay_inside_it():
    network = meshed(200)
    factors = Simulation(network).truth(0, 1).factors
    errors = 1 / np.array(list(factors.values()))
    assert 0.0059 < np.abs(np.abs(errors) - 1).max() <= 0.006
    assert 31 < np.abs(np.angle(errors, deg=True)).max() * 60 <= 31.2
    assert abs(abs(1 / factors["BUS1/V2"]) - 1) <= 0.0015


@pytest.mark.parametrize(
    ("kind", "limits", "alike"),
    [
        ("common", [0.3] * 3, True),
        ("independent", [0.2, 0.05, 0.1], False),
        ("none", [0] * 3, True),
    ],
)
def test_database_errors(kind, limits, alike):
    network = meshed(200)
    lines = Simulation(network, Scenario(database_error=kind)).truth(0, 1).lines
    off = np.array([np.divide(lines[n.name], (n.r_pu, n.x_pu, n.b_pu)) - 1 for n in network.lines])
    assert np.abs(off).max(axis=0) == pytest.approx(limits, rel=0.05, abs=1e-12)
    assert np.allclose(off[:, 0], off[:, 1]) == alike


def test_a_stated_tolerance_bounds_the_database_error():
    network = awkward()
    for seed in range(10):
        x_pu = Simulation(network, Scenario(seed=seed)).truth(0, 1).lines["AB2"][1]
        assert x_pu == pytest.approx(network.lines[1].x_pu, rel=0.01)


def test_white_noise_has_the_stated_size_in_each_part():
    relative, _, _ = noise(noise_percent=0.03)
    np.testing.assert_allclose(relative.real.std(axis=0), 3e-4, rtol=0.04)
    np.testing.assert_allclose(relative.imag.std(axis=0), 3e-4, rtol=0.04)
    assert abs(np.mean(relative[1:] * relative[:-1].conj())) < 0.01 * 2 * 3e-4**2


def test_coloured_noise_keeps_its_size_and_survives_averaging():
    relative, _, _ = noise(coloured_share=0.5)
    assert relative.real.std() == pytest.approx(3e-4, rel=0.03)
    means = relative.real.reshape(-1, 100, 40).mean(axis=1)
    assert means.std() > 5 * 3e-4 / np.sqrt(100)


def test_unequal_noise_spans_the_stated_factor():
    sizes = noise(noise_spread=10)[0].real.std(axis=0)
    assert 6 < sizes.max() / sizes.min() < 10.3


def test_a_noise_floor_is_the_same_amps_on_every_current():
    _, error, kinds = noise(noise_percent=0, noise_floor_a=0.15)
    np.testing.assert_allclose(error[:, kinds == "current"].real.std(axis=0), 0.15, rtol=0.04)
    assert not error[:, kinds == "voltage"].any()


def test_memory_does_not_grow_with_the_span():
    def peak_bytes(days):
        scenario = Scenario(rate=1 / 60, load="daily", coloured_share=0.5, heating_percent=10)
        tracemalloc.start()
        rounds = Simulation(ieee118(), scenario).rounds(0, days * 86_400)
        assert sum(len(batch) for (batch,) in rounds) == days * 1440
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(10) < 1.3 * peak_bytes(2)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"rate": 2.5}, "whole number of frames"),
        ({"rate": 0}, "the rate is 0"),
        ({"rate": float("nan")}, "the rate is nan"),
        ({"seed": -1}, "seed is -1"),
        ({"noise_percent": float("nan")}, "noise percent is nan"),
        ({"nominal_hz": 55}, "50 or 60"),
    ],
)
def test_impossible_settings_are_refused(setting, message):
    with pytest.raises(InputError, match=message):
        Scenario(**setting)
