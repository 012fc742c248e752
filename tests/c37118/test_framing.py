"""Finding frames among damage."""

import random
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.c37118.wire import (
    COMMAND,
    DATA,
    HEADER,
    SOC,
    Decoded,
    block,
    cfg2,
    data,
    frame,
    head,
    pieces,
    run,
    sealed,
    station,
)
from tests.fuzz.checks import check_decoder, seed_streams

FALSE_START = b"\xaa\x01\xff\xff"
any_split = pytest.mark.parametrize("size", [1, 7, 10**6])


def flipped(raw, at):
    return raw[:at] + bytes([raw[at] ^ 0x10]) + raw[at + 1 :]


def test_many_frames_in_one_read_come_as_one_batch():
    (batch,) = Decoded(cfg2() + run(0, 500)).batches
    assert batch.phasors[:, 0].tolist() == list(range(500))


def test_the_crc_is_right_at_every_length():
    headers = [frame(HEADER, random.Random(n).randbytes(n)) for n in (*range(70), 65519)]
    assert Decoded(*headers).rejected == {}
    for header in headers:
        assert Decoded(flipped(header, len(header) - 3), data(0)).rejected["crc"] == 1
        assert "garbage" not in Decoded(head(HEADER, 20), header).rejected  # by the running CRC


@any_split
def test_a_stream_may_start_within_a_frame(size):
    decoded = Decoded(*pieces(run(0, 3)[9:] + cfg2() + run(3, 6), size))
    assert (decoded.values, decoded.rejected) == ([3, 4, 5], {"garbage": 1, "no_configuration": 2})


@any_split
def test_each_damaged_frame_is_counted_and_costs_no_other(size):
    frames = [flipped(data(n), 20) if n in (2, 3, 4, 8) else data(n) for n in range(10)]
    decoded = Decoded(*pieces(cfg2() + b"".join(frames), size))
    assert (decoded.values, decoded.rejected) == ([0, 1, 5, 6, 7, 9], {"crc": 4})


@pytest.mark.parametrize("at", range(34))
def test_damage_to_any_byte_costs_one_frame_and_no_wait(at):
    decoded = Decoded(cfg2(), data(0), flipped(data(1), at), data(2), final=False)
    assert (decoded.values, sum(decoded.rejected.values())) == ([0, 2], 1)


@any_split
def test_a_false_start_holds_nothing_up(size):
    raw = FALSE_START + cfg2() + data(0) + head(DATA, 65535) + data(1)
    assert Decoded(*pieces(raw, size), final=False).values == [0, 1]


@any_split
def test_a_frame_inside_a_data_frame_is_only_data(size):
    inner = struct.pack(">H", 0) + frame(COMMAND, bytes(8)) + bytes(8)
    decoded = Decoded(*pieces(cfg2(station(phasors="ABC")) + data(0, inner), size))
    assert (len(decoded.values), decoded.rejected) == (1, {})


@any_split
@pytest.mark.parametrize("claimed", [32, 36, 9000])
def test_a_wrong_framesize_yields_to_the_configuration_and_the_crc(claimed, size):
    frames = [sealed(head(DATA, claimed, soc=SOC + n) + block(n)) for n in (1, 2, 3)]
    decoded = Decoded(*pieces(cfg2() + b"".join(frames), size), final=False)
    assert (decoded.values, decoded.rejected) == ([1, 2, 3], {})


@pytest.mark.parametrize("kept", [1, 15, 32])
def test_a_frame_cut_short(kept):
    assert Decoded(cfg2(), data(0), data(1)[:kept]).rejected == {"truncated": 1}
    assert Decoded(cfg2(), data(0), data(1)[:kept], data(2)).values == [0, 2]


@pytest.mark.parametrize(("kind", "version"), [(8, 3), (11, 3), (DATA, 3), (DATA, 0)])
def test_other_versions_are_skipped_with_a_message(kind, version):
    decoded = Decoded(cfg2(), data(0), frame(kind, block(1), version=version), data(2))
    assert (decoded.values, decoded.rejected) == ([0, 2], {"version": 1})
    assert f"version {version} " in decoded.why["version"]
    assert "not supported" in decoded.why["version"]


def test_both_editions_may_share_a_stream():
    assert Decoded(cfg2(version=1) + data(0, version=1) + data(1, version=2)).values == [0, 1]


def test_megabytes_of_false_starts_are_passed_and_not_held():
    """Checking each of them afresh would take 30 GB of CRC."""
    decoded = Decoded(cfg2(), FALSE_START * 500_000, final=False)
    assert decoded.decoder.held_bytes < 66_000
    assert len(decoded.decoder.feed(run(0, 5))[0].batch) == 5


def test_bytes_of_another_protocol_are_no_damage():
    noise = random.Random(1).randbytes(5000)
    assert Decoded(noise, may_be_foreign=True).rejected == {}
    assert Decoded(noise, cfg2(), may_be_foreign=True).rejected == {"garbage": 1}


seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)
junk = st.lists(st.binary(max_size=20) | st.sampled_from([FALSE_START, head(DATA, 34), b"\xaa"]))


@seeded
@given(st.lists(junk.map(b"".join), max_size=8), st.integers(1, 200))
def test_no_junk_between_frames_loses_one_or_makes_the_split_matter(gaps, size):
    raw = cfg2() + b"".join(gap + data(n + 1) for n, gap in enumerate(gaps))
    whole, split = Decoded(raw), Decoded(*pieces(raw, size))
    assert whole.values == split.values == list(range(1, len(gaps) + 1))
    assert whole.rejected == split.rejected
    assert bool(whole.rejected) == any(gaps)


@seeded
@given(
    st.sampled_from(seed_streams()),
    st.lists(st.tuples(st.integers(0, 10_000), st.integers(0, 255)), max_size=6),
)
def test_the_fuzzers_checks_hold_for_changed_bytes(seed, changes):
    raw = bytearray(seed)
    for at, byte in changes:
        raw[at % len(raw)] = byte
    check_decoder(bytes(raw))
