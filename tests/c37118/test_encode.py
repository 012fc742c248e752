"""The encoder, against Wireshark, the standard's example and the decoder."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from slicd.c37118.encode import (
    DataEncoder,
    encode_command,
    encode_configuration,
    encode_header,
    fits_cfg2,
)
from slicd.c37118.frames import (
    AnalogChannel,
    Command,
    Configuration,
    Format,
    FrameType,
    PhasorChannel,
    Station,
)
from slicd.errors import InputError
from tests.c37118.wire import SOC, Decoded, sealed
from tests.needs import program, shared
from tests.sources.packets import Tcp, pcap

PHASORS = np.array([199_000 * np.exp(0.5j), 480 * np.exp(-2.5j)])
TIMES = SOC * 10**6 + np.array([0, 20_000, 980_000])
KINDS = [FrameType.CFG2, FrameType.CFG3]


def configuration(form, count=1, time_base=1_000_000):
    volts, amps = (1, 1) if Format.FLOAT_PHASORS in form else (8, 0.25)
    phasors = PhasorChannel("V1", "voltage", volts), PhasorChannel("I1", "current", amps)
    words = (tuple(f"BIT{n}" for n in range(16)),)
    stations = [
        Station(f"MAPLE{n}", n, phasors, (AnalogChannel("MW"),), words, form, 50, 3)
        for n in range(count)
    ]
    return Configuration(7, tuple(stations), 50, time_base)


def encoded(config):
    return DataEncoder(config).encode(
        TIMES,
        np.tile(PHASORS, len(config.stations)),
        stat=0x0800,
        frequency_hz=49.75,
        rocof_hz_per_s=0.5,
        analogs=-12,
        digitals=0x8001,
        time_flags=0x21,
    )


def test_tshark_dissects_every_kind_of_frame(tmp_path):
    frames = [encode_command(7, command, SOC) for command in Command] + [encode_header(7, "Hello")]
    frames.append(encode_configuration(configuration(Format.FLOATS), FrameType.CFG1))
    streams = [(kind, Format(form)) for kind in KINDS for form in (0, 1, 14, 15)]
    for kind, form in streams:
        frames += encode_configuration(configuration(form), kind), encoded(configuration(form))
    link = Tcp()
    (tmp_path / "a.pcap").write_bytes(pcap([link.syn(), *map(link.send, frames)]))
    command = [program("tshark"), "-n", "-r", tmp_path / "a.pcap", "-O", "synphasor"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout

    samples = len(streams) * len(TIMES)
    assert text.count("[Checksum Status: Good]") == 8 + len(streams) + samples
    assert not re.search("Malformed|Bad|incorrect", text)
    for name, unit, phasor in zip(("V1", "I1"), "VA", PHASORS, strict=True):
        shown = re.findall(rf'Phasor #\d: "{name} *", +([\d.]+){unit} ∠ *(-?[\d.]+)°', text)
        assert len(shown) == samples
        magnitude, degrees = np.array(shown, float).T
        assert np.abs(magnitude * np.exp(1j * np.radians(degrees)) / phasor - 1).max() < 4e-4
    assert len(re.findall(r"49\.75", text)) == samples


def test_the_standards_data_frame_is_written_byte_for_byte():
    raw = shared("data/captures/annex_d.bin").read_bytes()
    (frames,) = Decoded(raw).frames
    ours = DataEncoder(frames.stream.config, version=1).encode(
        frames.batch.time_us,
        frames.batch.phasors,
        frequency_hz=62.5,
        analogs=[100, 1000, 10000],
        digitals=0x3C12,
    )
    assert ours == raw[-52:]


def test_the_standards_command_is_written_but_for_its_fraction():
    raw = shared("data/captures/annex_d_command.bin").read_bytes()
    expected = sealed(raw[:10] + bytes(4) + raw[14:16])
    assert encode_command(7734, Command.DATA_ON, 1149591600) == expected


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [Format(bits) for bits in range(16)])
def test_round_trip(form, kind):
    config = configuration(form, count=3, time_base=0xFFFFFF)
    (frames,) = Decoded(encode_configuration(config, kind), encoded(config)).frames
    assert frames.stream.config == config
    assert frames.batch.time_us.tolist() == TIMES.tolist()
    tolerance = 3e-7 if Format.FLOAT_PHASORS in form else 4e-4
    assert np.abs(frames.batch.phasors / np.tile(PHASORS, 3) - 1).max() < tolerance
    shown = frames.frequency_hz(), frames.rocof_hz_per_s(), frames.analogs(), frames.digitals()
    assert [set(array.flat) for array in shown] == [{49.75}, {0.5}, {-12}, {0x8001}]
    assert (set(frames.stat.flat), set(frames.time_flags())) == ({0x0800}, {0x21})


@pytest.mark.parametrize("form", [Format(bits) for bits in (0, 1, 14, 15)])
def test_what_an_integer_cannot_hold_is_sent_as_missing(form):
    config = configuration(form)
    raw = DataEncoder(config).encode(TIMES[:1], [np.nan, 1e9])
    phasors = Decoded(encode_configuration(config), raw).batches[0].phasors
    assert np.isnan(phasors).tolist() == [[True, Format.FLOAT_PHASORS not in form]]


def test_a_configuration_too_large_for_cfg2_goes_in_fragments():
    config = configuration(Format.FLOATS, count=1500)
    assert not fits_cfg2(config)
    assert fits_cfg2(replace(config, stations=config.stations[:100]))
    with pytest.raises(InputError, match="holds 65535 bytes"):
        encode_configuration(config)
    raw = encode_configuration(config, FrameType.CFG3)
    assert len(raw) > 3 * 65535
    assert Decoded(raw, encoded(config)).frames[0].stream.config == config


def test_what_a_frame_cannot_hold_is_refused():
    named = Configuration(7, (Station("Seventeen letters", 1, ()),), 30)
    assert not fits_cfg2(named)
    with pytest.raises(InputError, match="longer than"):
        encode_configuration(named)
    with pytest.raises(InputError, match="use several streams"):
        DataEncoder(configuration(Format.FLOATS, count=3000))
    with pytest.raises(InputError, match="between 1970 and 2106"):
        DataEncoder(named).encode([-1], [])
