"""The values in data frames."""

import math
import struct

import numpy as np
import pytest

from tests.c37118.wire import (
    FLOAT_POLAR,
    INT_POLAR,
    INT_RECT,
    SOC,
    Decoded,
    block,
    cfg2,
    cfg3,
    data,
    station,
)

MISSING = -32768


def one(configuration, layout, *numbers):
    """The frame whose only station holds these numbers after its STAT."""
    (frames,) = Decoded(configuration, data(0, struct.pack(">H" + layout, 0, *numbers))).frames
    return frames


def test_rectangular_floats_pass_through_exactly():
    bits = np.random.default_rng(1).integers(0, 2**32, 4000, np.uint32)
    parts = bits.view(np.float32)
    sent = np.where(np.isfinite(parts), parts, np.float32(-0.0)).view(np.complex64)
    decoded = Decoded(cfg2(station(phasors=["V"] * 2000, scale=12.2)), data(0, block(*sent)))
    assert decoded.batches[0].phasors.tobytes() == sent.tobytes()


def test_polar_floats_are_converted_to_single_precision():
    angle = np.append(np.linspace(-7, 7, 3995), [0, np.pi, -np.pi, np.pi / 2, 999]).astype("f4")
    magnitude = np.geomspace(1e-3, 1e6, len(angle)).astype("f4")
    configuration = cfg3(station(phasors=[""] * len(angle), form=FLOAT_POLAR))
    phasors = Decoded(configuration, data(0, block(*(magnitude + 1j * angle)))).batches[0].phasors
    exact = magnitude.astype("f8") * np.exp(1j * angle.astype("f8"))
    assert np.abs(phasors[0] / exact - 1).max() < 1e-7


def test_integer_rectangular_phasors_are_scaled():
    frames = one(cfg2(station(form=INT_RECT, scale=9.15527)), "4h", -7318, 12676, 0, 0)
    assert frames.batch.phasors[0, 0] == pytest.approx((-7318 + 12676j) * 9.15527, rel=1e-7)


@pytest.mark.parametrize("counts", [32768, 65535])
def test_an_integer_polar_magnitude_is_unsigned_and_its_angle_unscaled(counts):
    frames = one(cfg2(station(form=INT_POLAR, scale=5)), "H3h", counts, -31415, 0, 0)
    assert frames.batch.phasors[0, 0] == pytest.approx(counts * 5 * np.exp(-3.1415j), rel=2e-7)
    assert np.ravel(frames.polar()) == pytest.approx([counts * 5, -3.1415], rel=1e-12)


@pytest.mark.parametrize(
    ("form", "layout", "numbers"),
    [
        (INT_RECT, "4h", (MISSING, MISSING, MISSING, MISSING)),
        (INT_RECT, "4h", (5, MISSING, MISSING, MISSING)),
        (INT_POLAR, "H3h", (5, MISSING, MISSING, MISSING)),
        (14, "4f", (1, math.nan, math.nan, math.nan)),
        (14, "4f", (math.inf, 1, math.inf, -math.inf)),
        (FLOAT_POLAR, "4f", (math.nan, 0, math.nan, math.nan)),
        (FLOAT_POLAR, "4f", (1, 1e30, math.nan, math.nan)),
        (FLOAT_POLAR, "4I", (0x7F800001,) * 4),  # signalling NaNs
    ],
)
@pytest.mark.filterwarnings("error")
def test_missing_values_become_nan(form, layout, numbers):
    frames = one(cfg2(station(form=form)), layout, *numbers)
    assert np.isnan(frames.batch.phasors.view(np.float32)).all()
    assert np.isnan([*frames.polar(), frames.frequency_hz(), frames.rocof_hz_per_s()]).all()


@pytest.mark.parametrize("hz", [50, 60])
def test_a_float_frequency_is_absolute_and_an_integer_a_deviation(hz):
    floats = one(cfg2(station(hz=hz)), "4f", 1, 0, hz + 0.25, -0.5)
    integers = one(cfg2(station(form=INT_RECT, hz=hz)), "4h", 1, 0, 250, -50)
    for frames in (floats, integers):
        assert (frames.frequency_hz()[0, 0], frames.rocof_hz_per_s()[0, 0]) == (hz + 0.25, -0.5)


def test_an_idle_station_reads_as_sent():
    frames = one(cfg2(station(form=INT_POLAR, hz=50)), "H3h", 0, 0, 15536, 0)
    assert (frames.batch.phasors[0, 0], frames.frequency_hz()[0, 0]) == (0, 65.536)


def test_stations_of_every_form_share_a_frame():
    configuration = cfg2(
        station("A", ["V", "I"], INT_RECT, scale=2, analogs=1, words=2),
        station("B", [], 8),
        station("C", ["V"], FLOAT_POLAR, analogs=2),
        station("D", ["I"], words=1),
    )
    blocks = (
        struct.pack(">H7h2H", 0, 1, 2, 3, 4, 10, 0, -9, 0xAAAA, 2),
        struct.pack(">Hff", 0x8000, 59, 0),
        struct.pack(">H6f", 0, 5, 0, 61, 0, 1.5, 2.5),
        block(6 + 7j) + b"\0\3",
    )
    (frames,) = Decoded(configuration, data(0, *blocks) + data(1, *blocks)).frames
    layout = frames.batch.layout
    assert layout.channels == ("A/V", "A/I", "C/V", "D/I")
    assert layout.kinds == ("voltage", "current", "voltage", "current")
    assert layout.station_of.tolist() == [0, 0, 2, 3]
    assert frames.batch.phasors.tolist() == [[2 + 4j, 6 + 8j, 5, 6 + 7j]] * 2
    assert frames.batch.flagged.tolist() == [[False, True, False, False]] * 2
    assert frames.frequency_hz()[1].tolist() == [60.01, 59, 61, 60]
    assert frames.analogs()[1].tolist() == [-9, 1.5, 2.5]
    assert frames.digitals()[1].tolist() == [0xAAAA, 2, 3]


def test_cfg3_scales_integers_and_analogs():
    decoded = Decoded(
        cfg3(station(form=INT_POLAR, scale=12.5, analogs=1)),
        data(0, struct.pack(">2H4h", 0, 16000, 5000, 0, 0, 7)),
    )
    assert decoded.batches[0].phasors[0, 0] == pytest.approx(200_000 * np.exp(0.5j), rel=2e-7)
    assert decoded.frames[0].analogs().tolist() == [[7 * 2 + 10]]
    assert decoded.warnings == []


def test_cfg3_scale_and_angle_apply_to_floats_with_a_warning():
    decoded = Decoded(cfg3(station(scale=1000, angle=0.5)), data(0, block(2 * np.exp(-3j))))
    assert decoded.batches[0].phasors[0, 0] == pytest.approx(2000 * np.exp(-3.5j), rel=2e-7)
    assert np.ravel(decoded.frames[0].polar()) == pytest.approx([2000, 2 * np.pi - 3.5])
    assert decoded.warnings == [
        "MAPLE/V1: CFG-3 scales float values, which is applied",
        "MAPLE/V1: CFG-3 adjusts the angle, which is subtracted",
    ]


def test_a_cfg3_scale_left_at_zero_leaves_floats_alone():
    assert Decoded(cfg3(station(scale=0)), data(5)).values == [5]


@pytest.mark.parametrize(("describe", "scale"), [(cfg2, 0), (cfg3, 0), (cfg3, math.nan)])
def test_integers_without_a_scale_are_missing_and_not_zero(describe, scale):
    decoded = Decoded(describe(station(form=INT_RECT, scale=scale)), data(0, b"\0\0" + b"\1" * 8))
    assert np.isnan(decoded.values).tolist() == [True]
    assert "no usable scale" in decoded.warnings[0]


@pytest.mark.parametrize(
    ("stat", "time_flags", "flagged"),
    [
        *((bit, 0, True) for bit in (0x8000, 0x4000, 0x2000, 0x1000, 0xE1F0)),
        *((bit, 0, False) for bit in (0, 0x0800, 0x0400, 0x0200, 0x0807)),
        *((quality << 6, 0, quality > 3) for quality in range(8)),
        *((0, quality, quality > 5) for quality in range(16)),
        (2 << 6, 7, False),  # a concentrator's own clock does not spoil a PMU that vouches for its
        (0, 0x70, False),
    ],
)
def test_status_and_time_quality(stat, time_flags, flagged):
    decoded = Decoded(cfg2(), data(0, block(1, stat=stat), fracsec=time_flags << 24))
    assert decoded.batches[0].flagged.tolist() == [[flagged]]
    assert (decoded.frames[0].stat[0, 0], decoded.values) == (stat, [1])


@pytest.mark.parametrize(
    ("time_base", "fracsec", "micros"),
    [
        (1_000_000, 0, 0),
        (0xFFFFFF, 16441671, 980_000),  # all 24 bits
        (0xFF00_0000 | 1_000_000, 500_000, 500_000),  # flags in the top byte of TIME_BASE
        (1_000_000, 0x6000_0000 | 250_000, 250_000),  # leap second bits
        (720, 24, 33_333),
    ],
)
def test_times(time_base, fracsec, micros):
    (batch,) = Decoded(cfg2(time_base=time_base), data(0, fracsec=fracsec)).batches
    assert (batch.time_us[0], batch.flagged[0, 0]) == (SOC * 10**6 + micros, False)


def test_a_fraction_above_the_time_base_is_flagged():
    assert Decoded(cfg2(), data(0, fracsec=1_500_000)).batches[0].flagged.all()


def test_repeats_and_steps_back_arrive_as_they_were_stamped():
    pending, occurred = 0x10 << 24, 0x20 << 24
    leap = [data(0, fracsec=pending), data(0, fracsec=occurred), data(60), data(30)]
    (frames,) = Decoded(cfg2(), b"".join(leap)).frames
    assert (frames.batch.time_us // 10**6 - SOC).tolist() == [0, 0, 2, 1]
    assert frames.time_flags().tolist() == [0x10, 0x20, 0, 0]


@pytest.mark.parametrize(("rate", "period_s"), [(50, 0.02), (1, 1), (-5, 5), (0, 0)])
def test_rates(rate, period_s):
    assert Decoded(cfg2(rate=rate), data(0)).batches[0].layout.period_s == period_s


class TestChangeBit:
    configuration = cfg2(station("A"), station("B"))

    def frames(self, *stats):
        return b"".join(data(n, block(1, stat=stat), block(2)) for n, stat in enumerate(stats))

    @pytest.mark.parametrize("stats", [(0, 0, 0x400, 0x400), (0x400, 0x400, 0, 0)])
    def test_either_edge_casts_doubt_on_its_station_until_the_configuration_comes(self, stats):
        decoded = Decoded(self.configuration, self.frames(*stats), can_ask=True)
        assert decoded.joined("flagged").T.tolist() == [[False, False, True, True], [False] * 4]
        assert decoded.decoder.streams[7].outdated
        (later,) = decoded.decoder.feed(self.configuration + self.frames(stats[-1]))
        assert not later.batch.flagged.any()
        assert not later.stream.outdated

    @pytest.mark.parametrize(
        "stats", [(0x400, 0x400), (0, 0xFFFF, 0x4400, 0), (0x400, 0xC000, 0x400)]
    )
    def test_a_steady_bit_and_filler_are_no_change(self, stats):
        singly = [self.frames(stat) for stat in stats]
        for split in ([self.frames(*stats)], singly):
            assert not Decoded(self.configuration, *split, can_ask=True).decoder.streams[7].outdated

    def test_a_recording_cannot_ask_and_so_goes_on(self):
        assert not Decoded(self.configuration, self.frames(0, 0x400, 0)).joined("flagged").any()
