"""Real devices' streams against what Wireshark shows for them."""

import json
import random

import numpy as np
import pytest

from slicd.c37118.decode import CommandReader
from slicd.c37118.frames import Command
from tests.c37118.wire import Decoded, pieces
from tests.needs import shared

NAMES = [
    "C37.118_1PMU_TCP",
    "C37.118_1PMU_UDP",
    "C37.118_2PMUsInSync_TCP_id241",
    "C37.118_2PMUsInSync_TCP_id60",
    "annex_d",
    "pypmu_two_stations",
]


def capture(name):
    expected = json.loads(shared(f"data/captures/{name}.expected.json").read_text())
    return shared(f"data/captures/{name}.bin").read_bytes(), expected


@pytest.mark.parametrize("name", NAMES)
def test_the_configuration_is_wiresharks(name):
    raw, expected = capture(name)
    config = Decoded(raw).frames[0].stream.config
    wanted = expected["config"]
    assert (config.idcode, config.time_base) == (wanted["idcode"], wanted["time_base"])
    assert config.rate == wanted["rate"]
    for station, pmu in zip(config.stations, wanted["pmus"], strict=True):
        assert (station.name, station.idcode) == (pmu["station"], pmu["idcode"])
        assert (station.format, station.nominal_hz) == (pmu["format"], pmu["nominal_hz"])
        assert (len(station.analogs), len(station.digitals)) == (
            pmu["analogs"],
            pmu["digital_words"],
        )
        assert station.change_count == pmu["cfgcnt"]
        kinds = [(phasor["name"], phasor["kind"]) for phasor in pmu["phasors"]]
        assert [(phasor.name, phasor.kind) for phasor in station.phasors] == kinds


@pytest.mark.parametrize("name", NAMES)
def test_the_values_are_wiresharks(name):
    raw, expected = capture(name)
    decoded = Decoded(raw)
    (frames,) = decoded.frames
    assert (len(frames.batch), decoded.rejected) == (expected["counts"]["data"], {})
    (magnitude, angle_rad), tolerance = frames.polar(), expected["tolerance"]
    for sample in expected["samples"]:
        row, pmus = sample["index"], sample["pmus"]
        micros = round(sample["fracsec"] * 1e6 / expected["config"]["time_base"])
        assert frames.batch.time_us[row] == sample["soc"] * 10**6 + micros
        assert (frames.idcode, frames.time_flags()[row]) == (sample["idcode"], sample["time_flags"])
        assert frames.stat[row].tolist() == [pmu["stat"] for pmu in pmus]
        volts, degrees = np.concatenate([pmu["phasors"] for pmu in pmus]).T
        assert magnitude[row] == pytest.approx(volts, abs=tolerance["magnitude"])
        assert np.degrees(angle_rad[row]) == pytest.approx(degrees, abs=tolerance["angle_degrees"])
        for name, ours in (
            ("frequency", frames.frequency_hz()),
            ("rocof", frames.rocof_hz_per_s()),
        ):
            assert ours[row] == pytest.approx([pmu[name] for pmu in pmus], abs=0.0006)
    assert np.abs(frames.batch.phasors / (magnitude * np.exp(1j * angle_rad)) - 1).max() < 2e-7
    assert not frames.batch.flagged.any()


@pytest.mark.parametrize("name", NAMES)
def test_the_split_does_not_matter(name):
    raw, _ = capture(name)
    whole = Decoded(raw)
    cuts = sorted(random.Random(1).sample(range(len(raw)), len(raw) // 40))
    uneven = [raw[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
    for split in (pieces(raw, 1), pieces(raw, 1460), uneven):
        decoded = Decoded(*split)
        assert decoded.rejected == {}
        for field in ("time_us", "phasors", "flagged"):
            assert np.array_equal(decoded.joined(field), whole.joined(field))


def test_the_standards_analogs_and_digitals():
    (frames,) = Decoded(capture("annex_d")[0]).frames
    assert frames.analogs().tolist() == [[100, 1000, 10000]]
    assert frames.digitals().tolist() == [[0x3C12]]
    assert frames.stream.config.stations[0].digitals[0][0] == "BREAKER 1 STATUS"


def test_the_standards_command_is_read_byte_by_byte():
    raw, reader = shared("data/captures/annex_d_command.bin").read_bytes(), CommandReader()
    commands = [command for piece in pieces(raw * 2, 1) for command in reader.feed(piece)]
    assert commands == [(7734, Command.DATA_ON)] * 2
