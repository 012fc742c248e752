"""`slicd inspect`, and the options that it shares with other commands."""

import asyncio
import json
import os
import pty
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from slicd.cli import app
from slicd.errors import InputError
from tests.c37118.wire import HEADER, SOC, block, cfg2, cfg3, data, frame, run, station
from tests.integration.daemon import slicd
from tests.integration.waiting import free_port
from tests.needs import shared
from tests.sources.packets import Tcp, pcap
from tests.sources.pmu import OFF, Pmu, asynchronous, sender, until


def inspect(*words):
    result = CliRunner().invoke(app, ["inspect", *map(str, words)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def frames(*words):
    return [json.loads(line) for line in inspect("--frames", *words).splitlines()]


def streams(*words):
    return [s for one in json.loads(inspect("--json", *words))["inputs"] for s in one["streams"]]


def first_magnitudes(lines):
    return [line["stations"][0]["phasors"][0]["magnitude"] for line in lines]


@pytest.fixture
def file(tmp_path):
    def write(*parts, name="recording"):
        (tmp_path / name).write_bytes(b"".join(parts))
        return tmp_path / name

    return write


def test_a_frames_line(file):
    nan = float("nan")
    described = cfg2(station(phasors=["V1", "I1"], form=15), station("OAK"), rate=50)
    blocks = block(199186 - 0.21816616j, nan, hz=60.01), block(3j, stat=0x8000, hz=nan)
    (line,) = frames(file(described, data(0, *blocks, fracsec=20_000)))
    assert line == {
        "time": "2026-01-01T00:00:00.020000Z",
        "idcode": 7,
        "stations": [
            {
                "name": "MAPLE",
                "stat": 0,
                "frequency_hz": 60.01,
                "phasors": [
                    {"name": "V1", "magnitude": 199186.0, "angle_deg": -12.5},
                    {"name": "I1", "magnitude": None, "angle_deg": None},
                ],
            },
            {
                "name": "OAK",
                "stat": 0x8000,
                "frequency_hz": None,
                "phasors": [{"name": "V1", "magnitude": 3.0, "angle_deg": 90.0}],
            },
        ],
    }


@pytest.mark.parametrize("captured", [False, True])
def test_frames_come_in_arrival_order_across_streams_with_their_repeats(file, captured):
    order = [(1, 5), (2, 6), (1, 5), (1, 3), (2, 9), (1, 8)]
    sent = [(n, cfg2(idcode=n)) for n in (1, 2)] + [(n, data(v, idcode=n)) for n, v in order]
    links = {n: Tcp(port=n) for n in (1, 2)}
    parts = [pcap([links[n].send(raw) for n, raw in sent])] if captured else [r for _, r in sent]
    lines = frames(file(*parts))
    assert (
        list(zip([line["idcode"] for line in lines], first_magnitudes(lines), strict=True)) == order
    )


def test_repeated_names_are_shown_in_their_unique_form():
    path = shared("data/captures/pypmu_two_stations.bin")
    (line,), (stream,) = frames(path), streams(path)
    names = [f"{s['name']}/{phasor['name']}" for s in line["stations"] for phasor in s["phasors"]]
    assert names == [channel["name"] for s in stream["stations"] for channel in s["channels"]]
    assert (len(set(names)), names[0], names[4]) == (8, "Station A/VA#1", "Station A/VA#2")
    assert all(name in inspect(path) for name in names)


def test_data_quality(file):
    faulty = [
        data(10, block(1, stat=0x2800)),
        data(11, block(float("nan"))),
        data(12, block(0)),
        *(data(n, block(4)) for n in (13, 14, 14, 20, 18)),
        data(21, block(4), soc=SOC + 10**7, fracsec=0x10 << 24),
    ]
    path = file(cfg2(), *(data(n, block(3 + n % 2 * 2)) for n in range(10)), b"junk", *faulty)
    (summary,) = json.loads(inspect("--json", path))["inputs"]
    (stream,) = summary["streams"]
    counts = {"frames": 19, "missing": 4, "repeated": 1, "steps_back": 1, "time_jumps": 1}
    assert (counts | {"leap_second_frames": 1, "frames_per_second": 30}).items() <= stream.items()
    (maple,) = stream["stations"]
    assert (maple["flagged"], maple["stat"]) == (1, {"sync_lost": 1, "trigger": 1})
    assert maple["channels"] == [
        {
            "name": "MAPLE/V1",
            "kind": "voltage",
            "mean_magnitude": 4,
            "missing": 1,
            "zero": 1,
            "unchanged": 4,
        }
    ]
    assert summary["rejected"]["garbage"] == 1
    text = inspect(path)
    assert "Times: missing 4, repeated 1, steps back 1, time jumps 1" in text
    assert "1 frame FLAGGED and not used; STAT: sync lost 1, trigger 1" in text


def test_each_configuration_gets_its_own_entry(file):
    first, second = streams(
        file(cfg2(), run(0, 3), cfg3(station("OAK")), run(3, 5), cfg2(), data(5))
    )
    assert (first["frames"], second["frames"], second["configuration"]) == (4, 2, "CFG-3")


def test_names_cannot_act_on_the_terminal(file):
    hostile = "\x1b[2J[red]\n\u202eX"
    text = inspect(file(frame(HEADER, b"\x1b]0;x\a"), cfg3(station(hostile, [hostile])), data(1)))
    assert text.replace("\n", "").isprintable()
    assert r"\x1b[2J[red]\n\u202eX/" in text


class TestTables:
    def table(self, file, name, minute=0):
        rows = (f"2026-01-01T00:{minute:02}:{n:02},200,{0.25 * n}\n" for n in range(9))
        return file(f"Timestamp,V1 Magnitude,V1 Angle\n{''.join(rows)}".encode(), name=name)

    def names(self, *paths):
        found = streams(*paths, "--angle-unit", "rad", "--voltage-unit", "kV")
        return [stream["stations"][0]["channels"][0]["name"] for stream in found]

    def test_rows_are_read_with_the_options_given(self, file):
        line = frames(self.table(file, "a.csv"), "--angle-unit", "RAD", "--voltage-unit", "kv")[4]
        assert (line["time"], line["idcode"]) == ("2026-01-01T00:00:04.000000Z", None)
        expected = {"name": "V1", "magnitude": 200_000, "angle_deg": 57.29578}
        assert line["stations"][0]["phasors"] == [pytest.approx(expected)]

    def test_a_column_that_two_pmus_share_takes_its_files_name(self, file):
        assert self.names(self.table(file, "oak.csv"), self.table(file, "elm.csv")) == [
            "oak/V1",
            "elm/V1",
        ]
        assert self.names(self.table(file, "a.csv"), self.table(file, "b.csv", 1)) == ["V1", "V1"]


@asynchronous
async def test_a_url():
    async with Pmu().tcp() as pmu:
        lines = await asyncio.to_thread(frames, pmu.url, "--idcode", 7, "--seconds", 0.2)
        await until(lambda: OFF in pmu.commands)
    assert (first_magnitudes(lines), pmu.idcodes) == (list(range(10)), {7})


@asynchronous
async def test_listening():
    url = f"udp://127.0.0.1:{free_port()}"
    text = asyncio.ensure_future(asyncio.to_thread(inspect, url, "--listen", "--seconds", 0.2))
    with sender(url) as send:
        await until(lambda: send(cfg2(), data(1)) and text.done())
    assert "MAPLE/V1" in text.result()


@pytest.mark.parametrize(
    ("words", "why"),
    [
        ("tcp://127.0.0.1:1 file", "give files, or one URL"),
        ("ftp://127.0.0.1", "a URL must be"),
        ("tcp://127.0.0.1:1 --listen", "--listen needs"),
        ("udp://127.0.0.1:1 --tls", "TLS need a tcp"),
        ("tcp://127.0.0.1:1 --data-url tcp://127.0.0.1:1", "--data-url must"),
        ("tcp://127.0.0.1:1 --ca-file absent", "ca_file absent"),
        ("tcp://127.0.0.1:1 --key-file key", "needs --cert-file"),
        ("tcp://127.0.0.1:1 --seconds nan", "--seconds must"),
        ("udp://127.0.0.1:1 --interface lo", "--interface must"),
        ("file --angle-unit grad", "--angle-unit must be deg or rad"),
        ("file --rate 0", "--rate must"),
        ("file --start today", "--start must"),
    ],
)
def test_mistakes(words, why):
    with pytest.raises(InputError, match=why):
        inspect(*words.split())


def test_an_unreachable_peer_is_a_failure_and_no_mistake():
    result = slicd("inspect", f"tcp://127.0.0.1:{free_port()}")
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.endswith(": connection refused\n")


def test_the_progress_bar_stays_off_standard_output_and_a_closed_pipe_is_no_fault(file):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "slicd", "inspect", "--frames", file(cfg2(), run(0, 5000))]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, env=environment
    ) as child:
        line = child.stdout.readline()
        child.stdout.close()
    shown = os.read(screen, 1 << 20)
    os.close(screen)
    os.close(terminal)
    assert json.loads(line)["idcode"] == 7
    assert b"Reading" in shown
    assert b"Error" not in shown
