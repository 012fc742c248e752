"""Configuration frames, their fragments and their limits."""

import struct

import pytest

from slicd.c37118.decode import MAX_STREAMS
from tests.c37118.wire import (
    CFG1,
    CFG2,
    CFG3,
    HEADER,
    INT_RECT,
    Decoded,
    block,
    cfg2,
    cfg3,
    cfg3_body,
    data,
    fragments,
    frame,
    pieces,
    run,
    station,
)

MANY = [station(f"Substation number {n}", ["Voltage", "I"]) for n in range(2000)]
MANY_DATA = data(0, *(block(n, -n) for n in range(2000)))


def channels(*stations, describe=cfg2):
    return Decoded(describe(*stations)).decoder.streams[7].layout.channels


def test_names_lose_their_padding_and_nothing_else():
    names = ["Phasor UL1 +SV", b"VA\0\0\0", b"VB\0junk", " VC", "Süd".encode("latin-1"), "Öst"]
    wanted = ["Phasor UL1 +SV", "VA", "VB", "VC", "Süd", "Öst"]
    assert channels(station("A B", names)) == tuple(f"A B/{name}" for name in wanted)


def test_cfg3_names_may_be_long():
    assert channels(station("東" * 85, ["V" * 255]), describe=cfg3) == (f"{'東' * 85}/{'V' * 255}",)


def test_repeated_and_blank_names_are_numbered():
    stations = station("A", ["V", "V", "V#2", "I"]), station("A", ["V", "I2"]), station("B", [""])
    assert channels(*stations) == ("A/V#1", "A/V#3", "A/V#2", "A/I", "A/V#4", "A/I2", "B/#1")


@pytest.mark.parametrize("anunit", [0x46000001, 0x42FFFFFF])
def test_a_vendors_analog_type_is_accepted(anunit):
    assert channels(station(analogs=2, anunit=anunit)) == ("MAPLE/V1",)


def test_padding_after_the_configuration_is_ignored():
    assert Decoded(cfg2(padding=bytes(6)), data(1)).values == [1]


def test_cfg1_is_not_used_to_decode():
    capable = cfg2(station(phasors=["OTHER"]), kind=CFG1)
    decoded = Decoded(capable, data(0), cfg2(), capable, data(1))
    assert (decoded.values, decoded.rejected) == ([1], {"no_configuration": 1})
    assert decoded.batches[0].layout.channels == ("MAPLE/V1",)


def test_a_configuration_under_idcode_0_serves_the_data():
    decoded = Decoded(cfg2(idcode=0), data(3, idcode=1), idcode=1)
    assert (decoded.values, decoded.frames[0].idcode) == ([3], 1)


@pytest.mark.parametrize("text", ["", "SEL-735"])
def test_a_header_with_everything_zero_does_no_harm(text):
    decoded = Decoded(frame(HEADER, text.encode(), idcode=0, soc=0), cfg2(), data(1), idcode=7)
    assert (decoded.values, decoded.rejected, decoded.frames[0].stream.header) == ([1], {}, text)


def test_each_idcode_has_its_own_configuration():
    mixed = b"".join(data(n, idcode=1) + data(n, block(-n, 0), idcode=2) for n in (1, 2))
    raw = cfg2(station("A"), idcode=1) + cfg2(station("B", ["V", "I"]), idcode=2) + mixed
    assert Decoded(raw).values == [1, 2, -1, -2]
    picked = Decoded(raw, idcode=2)
    assert (picked.values, picked.rejected) == ([-1, -2], {"idcode": 3})
    assert picked.why["idcode"] == "the stream has IDCODE 1, not 2"


@pytest.mark.parametrize("size", [1, 10**6])
def test_a_new_configuration_takes_effect_at_once(size):
    before = cfg2(station(phasors=["V", "I"]), rate=50) + data(0, block(1, 2))
    after = cfg2(station(phasors=["I", "V"]), rate=25) + data(1, block(2, 1))
    first, second = Decoded(*pieces(before + after, size)).batches
    assert (first.layout.channels, first.layout.period_s) == (("MAPLE/V", "MAPLE/I"), 0.02)
    assert (second.layout.channels, second.layout.period_s) == (("MAPLE/I", "MAPLE/V"), 0.04)


def test_the_layout_outlasts_a_repeated_configuration_and_a_restart():
    decoded = Decoded(cfg2(), data(0), cfg2(soc=5), data(1))
    decoded.decoder.restart()
    (after,) = decoded.decoder.feed(data(2) + cfg2() + data(3))
    assert decoded.batches[0].layout is decoded.batches[1].layout is after.batch.layout
    assert after.batch.phasors.tolist() == [[3]]


def test_data_of_another_size_is_refused_and_outdates_the_configuration():
    decoded = Decoded(cfg2(), data(0), data(1, block(1, 0)), data(2))
    assert (decoded.values, decoded.rejected) == ([0, 2], {"size": 1})
    assert "have 42 bytes, but its configuration implies 34" in decoded.why["size"]
    assert decoded.decoder.streams[7].outdated


class TestBothKinds:
    short, full = cfg2(station("Sixteen letters.")), cfg3(station("Sixteen letters. And more"))

    def names(self, *frames, **options):
        decoded = Decoded(*(one + data(0) for one in frames), **options)
        return [batch.layout.channels[0].partition("/")[0][16:] for batch in decoded.batches]

    def test_a_cfg2_that_only_abridges_the_cfg3_changes_no_name(self):
        assert self.names(self.short, self.full, self.short) == ["", " And more", " And more"]

    def test_a_client_keeps_the_names_of_a_cfg2_that_was_slow_to_come(self):
        assert self.names(self.short, self.full, can_ask=True) == ["", ""]

    @pytest.mark.parametrize("other", [station("Sixteen letters.", changes=1), station("OAK")])
    def test_a_real_change_counts_in_either_kind(self, other):
        assert self.names(self.full, cfg2(other)) == [" And more", ""]

    def test_a_cfg3_brings_the_scale_that_the_cfg2_lacks(self):
        unscaled, scaled = (station(form=INT_RECT, scale=scale) for scale in (0, 500))
        frames = (
            cfg2(unscaled),
            cfg3(scaled),
            cfg2(unscaled),
            data(0, struct.pack(">5h", 0, 3, 0, 0, 0)),
        )
        assert Decoded(*frames, can_ask=True).values == [1500]


@pytest.mark.parametrize("read_bytes", [1460, 10**7])
@pytest.mark.parametrize(
    ("size", "crc_each"), [(65517, True), (1000, True), (65519, False), (999, False)]
)
def test_a_large_cfg3_is_joined(size, crc_each, read_bytes):
    raw = run(0, 3)[20:] + b"".join(fragments(cfg3_body(*MANY), size, crc_each)) + MANY_DATA
    decoded = Decoded(*pieces(raw, read_bytes))
    (batch,) = decoded.batches
    assert batch.layout.channels[-1] == "Substation number 1999/I"
    assert batch.phasors[0, -2:].tolist() == [1999, -1999]
    assert decoded.rejected == {"garbage": 1, "no_configuration": 2}


@pytest.mark.parametrize("crc_each", [True, False])
@pytest.mark.parametrize("fault", ["first lost", "second lost", "last but one lost", "bit flipped"])
def test_a_broken_run_of_fragments_configures_nothing(fault, crc_each):
    good = fragments(cfg3_body(*MANY), 40_000, crc_each)
    bad = list(good)
    if fault == "bit flipped":
        bad[1] = bad[1][:99] + bytes([bad[1][99] ^ 1]) + bad[1][100:]
    else:
        del bad[{"first lost": 0, "second lost": 1, "last but one lost": -2}[fault]]
    decoded = Decoded(*bad, MANY_DATA)
    assert (decoded.frames, decoded.rejected["no_configuration"]) == ([], 1)
    assert len(Decoded(*bad, *good, MANY_DATA).batches) == 1


def announcing(stations, phasors=0, words=0):
    counts = struct.pack(">5H", 1, 14, phasors, 0, words)
    return frame(CFG2, struct.pack(">IH", 10**6, stations) + bytes(16) + counts)


@pytest.mark.parametrize(
    ("frames", "why"),
    [
        ([cfg2(time_base=0)], "TIME_BASE is 0"),
        ([frame(CFG2, b"")], "ends before"),
        ([frame(CFG3, b"")], "unusable"),
        ([announcing(1, phasors=9)], "ends before"),
        ([announcing(0)], "0 stations"),
        ([announcing(10_001)], "10,001 stations, and 1 to 10,000 are allowed"),
        ([announcing(1, words=16_000)], "more than 250,000 channels"),
        (fragments(cfg3_body(station(phasors=[""] * 9000)), 60_000, True), "do not fit"),
    ],
)
def test_an_unusable_configuration_is_refused_with_its_reason(frames, why):
    decoded = Decoded(*frames, data(0), cfg2(), data(1))
    assert decoded.values == [1]
    assert decoded.rejected == {"bad_configuration": 1, "no_configuration": 1}
    assert why in decoded.why["bad_configuration"]


def test_an_unusable_configuration_ends_the_one_before():
    assert Decoded(cfg2(), data(0), cfg2(time_base=0), data(1)).values == [0]


def test_reassembly_stops_at_its_limit():
    decoded = Decoded(*fragments(bytes(17 << 20), 65_000, True)[:259], final=False)
    assert "longer than 16 MiB" in decoded.why["bad_configuration"]
    assert decoded.decoder.held_bytes == 0


def test_a_stream_may_have_ten_thousand_stations():
    stations = [station(str(n), ["V"] if n < 1000 else [], INT_RECT) for n in range(10_000)]
    decoded = Decoded(*fragments(cfg3_body(*stations), 65_000, True), data(0, bytes(64_000)))
    assert decoded.batches[0].flagged.shape == (1, 10_000)


def test_the_streams_of_one_sender_are_limited():
    decoded = Decoded(*(cfg2(idcode=n) for n in range(1, MAX_STREAMS + 2)))
    assert len(decoded.decoder.streams) == MAX_STREAMS
    assert "4,096 streams" in decoded.why["bad_configuration"]
