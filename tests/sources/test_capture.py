"""Packet captures."""

import random
import struct
import subprocess

import numpy as np
import pytest

from slicd.errors import InputError
from slicd.sources import capture
from slicd.sources.recordings import read_recordings
from tests.c37118.wire import block, cfg2, data, pieces, run, station, values
from tests.needs import program, shared
from tests.sources.packets import PMU, Tcp, ethernet, pcap, udp, udp_fragments

RAW, ALL = cfg2() + run(0, 100), list(range(100))


@pytest.fixture
def read(tmp_path):
    """Gives the batches in these bytes, and keeps the notes in `.notes`."""

    def batches(content):
        (path := tmp_path / "capture").write_bytes(content)
        rounds = read_recordings([path], notify=batches.notes.append)
        return [batch for one in rounds for batch in one]

    batches.notes = []
    return batches


def real(name):
    return shared(f"data/captures/C37.118_{name}")


def arrays(batches):
    streams = {}
    for batch in batches:
        streams.setdefault(batch.layout.channels, []).append(batch)
    fields = "time_us", "phasors", "flagged"
    return {
        channels: [np.concatenate([getattr(b, name) for b in own]).tobytes() for name in fields]
        for channels, own in streams.items()
    }


@pytest.mark.parametrize("form", ["pcap", "nsecpcap", "pcapng"])
@pytest.mark.parametrize(
    ("name", "endings"),
    [("1PMU_TCP", [""]), ("1PMU_UDP", [""]), ("2PMUsInSync_TCP", ["_id241", "_id60"])],
)
def test_real_captures_give_the_frames_of_their_raw_streams(read, name, endings, form):
    content = real(f"{name}.pcap").read_bytes()
    if form != "pcap":
        command = [program("editcap"), "-F", form, real(f"{name}.pcap"), "-"]
        content = subprocess.run(command, capture_output=True, check=True).stdout
    raw = [batch for end in endings for batch in read(real(f"{name}{end}.bin").read_bytes())]
    assert arrays(read(content)) == arrays(raw)
    assert read.notes == []


def test_the_two_real_streams_align_on_every_instant():
    ((first, second),) = read_recordings([real("2PMUsInSync_TCP.pcap")])
    assert first.time_us.tolist() == second.time_us.tolist()
    assert len(set(first.time_us)) == 1501


def test_pcapng_with_interfaces_of_different_kinds_and_several_sections(read, tmp_path):
    (tmp_path / "a").write_bytes(pcap([udp(cfg2()), udp(data(1))]))
    (tmp_path / "b").write_bytes(pcap([udp(cfg2(), port=1), udp(data(2), port=1)], bytes, 101))
    command = [program("mergecap"), "-F", "pcapng", "-w", "-", tmp_path / "a", tmp_path / "b"]
    merged = subprocess.run(command, capture_output=True, check=True).stdout
    assert sorted(values(read(merged * 2))) == [1, 1, 2, 2]


def test_big_endian_files(read):
    def ng(kind, body):
        length = struct.pack(">I", 12 + len(body))
        return struct.pack(">I", kind) + length + body + length

    packet = ethernet(udp(RAW))
    size, padded = struct.pack(">I", len(packet)), packet + bytes(-len(packet) % 4)
    old = struct.pack(">IHH8xII8x", 0xA1B2C3D4, 2, 4, 65535, 1) + size * 2 + packet
    section = ng(0x0A0D0D0A, struct.pack(">IHHq", 0x1A2B3C4D, 1, 0, -1))
    simple = section + ng(1, struct.pack(">HHI", 1, 0, 0)) + ng(3, size + padded)
    assert values(read(old)) == values(read(simple)) == ALL


@pytest.mark.parametrize("source", [PMU, "2001:db8::1"])
@pytest.mark.parametrize(
    ("link_type", "wrap"),
    [
        (1, ethernet),
        (1, lambda p: bytes(12) + b"\x88\xa8\0\1\x81\0\0\2" + ethernet(p)[12:] + b"FCS!"),
        (0, lambda p: b"\2\0\0\0" + p),
        (101, bytes),
        (113, lambda p: bytes(2) + ethernet(p)),
        (276, lambda p: ethernet(p)[12:14] + bytes(18) + p),
    ],
)
def test_link_types_and_both_ip_versions(read, link_type, wrap, source):
    link = Tcp(source)
    packets = [link.syn(), *map(link.send, [RAW[:1], *pieces(RAW[1:], 500)])]
    assert values(read(pcap(packets, wrap, link_type))) == ALL


@pytest.mark.parametrize("opened", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_tcp_segments_reordered_repeated_and_overlapping(read, seed, opened):
    chance, link = random.Random(seed), Tcp(first=2**32 - 1500)
    spans = [(at, at + 50) for at in range(0, len(RAW), 50)]
    spans += [(at, at + chance.randrange(300)) for at in chance.sample(range(len(RAW)), 30)]
    spans.sort(key=lambda span: span[0] + chance.uniform(0, 600))
    packets = [link.at(start, RAW[start:end]) for start, end in spans]
    assert values(read(pcap([link.syn()] * 2 * opened + packets))) == ALL
    assert read.notes == []


@pytest.mark.parametrize("step_s", [0.001, 10])
def test_a_segment_that_was_never_captured_costs_only_its_frames(read, step_s):
    link = Tcp()
    packets = [link.send(cfg2()), *map(link.send, pieces(run(0, 100), 51))]
    del packets[40], packets[3]
    assert values(read(pcap(packets, step_s=step_s))) == [n for n in ALL if n not in (3, 4, 58, 59)]
    assert len(read.notes) > 0


def test_segments_held_for_a_gap_are_bounded(read, monkeypatch):
    monkeypatch.setattr(capture, "MAX_OUT_OF_ORDER_BYTES", 2000)
    link = Tcp()
    start, lost, *rest = map(link.send, [cfg2(), *map(data, ALL)])
    assert values(read(pcap([start, *rest, lost]))) == ALL[1:]


def test_a_new_connection_on_the_same_ports(read):
    packets = []
    for link, raw in ((Tcp(first=9000), RAW[:-5]), (Tcp(first=17), RAW)):
        packets += link.syn(), link.send(raw)
    assert values(read(pcap(packets))) == ALL[:-1] + ALL


@pytest.mark.parametrize("source", [PMU, "2001:db8::1"])
def test_ip_fragments_in_any_order_and_with_one_lost(read, source):
    frames = [cfg2(station(phasors=["V"] * 500)), *(data(n, block(*[n] * 500)) for n in range(4))]
    first, *others = (udp_fragments(raw, n, source) for n, raw in enumerate(frames))
    del others[2][1]
    mixed = [*others[0][::-1][:2], *others[1][:2], others[0][1], others[0][0], others[1][2]]
    assert values(read(pcap([*first, *mixed, *others[2], *others[3]]))) == [0, 1, 3]


def test_streams_with_one_idcode_among_other_traffic(read):
    a, b, commands, web = Tcp(), Tcp(port=4714), Tcp("192.0.2.7"), Tcp(port=443)
    packets = [
        link.send(cfg2(station(name))) for link, name in ((a, "A"), (b, "B"), (commands, "C"))
    ]
    for n in range(1, 4):
        noise = random.Random(n).randbytes(1400)
        packets += a.send(data(n)), web.send(noise), b.send(data(n * 10)), udp(noise, port=53)
        packets += udp(data(n * 100), "192.0.2.7"), b"\x45"
    found = {batch.layout.channels[0]: values([batch]) for batch in read(pcap(packets))}
    assert found == {"A/V1": [1, 2, 3], "B/V1": [10, 20, 30], "C/V1": [100, 200, 300]}
    assert read.notes == []


@pytest.mark.parametrize("lacking", [1, 80])
def test_a_capture_that_was_cut_off(read, lacking):
    assert values(read(pcap([udp(RAW), udp(data(100))])[:-lacking])) == ALL
    assert "cut short or damaged after packet 1" in read.notes[0]


def test_a_record_of_four_gigabytes_is_not_read(read):
    assert values(read(pcap([udp(RAW)]) + bytes(8) + b"\xff" * 99)) == ALL


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (pcap([udp(b"hello")]), "this packet capture has no data frames"),
        (pcap([udp(run(0, 3))]), "skipped 3: data of IDCODE 7 came before any CFG-2"),
        (pcap([udp(RAW)], lambda packet: ethernet(packet)[:96]), "tcpdump -s 0"),
        (pcap([udp(RAW)], bytes, 105), "link type 105"),
        (pcap([])[:10], "cut short"),
    ],
    ids=range(5),
)
def test_a_capture_without_usable_data_says_why(read, content, why):
    with pytest.raises(InputError) as refusal:
        read(content)
    assert why in " ".join([str(refusal.value), *read.notes])
