"""What must hold for any input. The fuzzers and the seeded property tests share it."""

import json
import struct
import warnings

import numpy as np

from slicd.c37118.frames import MAX_FRAME_BYTES
from slicd.outputs.inspection import frame_lines, survey_text
from slicd.sources.survey import Survey
from tests.c37118 import wire


def seed_streams():
    """Small streams that between them use every kind of frame and value."""
    mixed = (
        wire.station("A", ["V", "I"], wire.INT_RECT, scale=2, analogs=1),
        wire.station("B", ["V"], wire.FLOAT_POLAR, angle=0.5, words=1),
        wire.station("B", ["V"], wire.INT_POLAR),
    )
    values = wire.data(0, bytes(range(46))) + wire.data(1, bytes(range(4, 50)))
    return [
        wire.frame(wire.HEADER, b"text")
        + wire.cfg2()
        + wire.run(0, 3)
        + wire.cfg3()
        + wire.data(3),
        wire.cfg2(*mixed, rate=-2) + values,
        wire.cfg3(*mixed) + values + wire.frame(8, b"", version=3),
        b"".join(wire.fragments(wire.cfg3_body(*mixed), 100, True)) + values,
        b"".join(wire.fragments(wire.cfg3_body(*mixed), 100, False)) + values,
    ]


def with_good_crcs(raw):
    """The same bytes with each frame's CRC mended, which no fuzzer would manage by itself."""
    mended, at = [], 0
    while (
        len(raw) - at >= 16
        and 16 <= (size := struct.unpack_from(">H", raw, at + 2)[0]) <= len(raw) - at
    ):
        mended.append(wire.sealed(raw[at : at + size - 2]))
        at += size
    return b"".join(mended) + raw[at:]


def check_decoder(raw):
    """Nothing raises or warns, buffers stay bounded, and values are finite or NaN."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        _check(wire.Decoded(*wire.pieces(raw, 61), final=False, can_ask=True), raw)
        _check(wire.Decoded(with_good_crcs(raw)), raw)


def _check(decoded, raw):
    assert decoded.decoder.held_bytes <= min(len(raw), 34 << 20) + MAX_FRAME_BYTES
    survey = Survey()
    for frames in decoded.frames:
        batch, layout = frames.batch, frames.batch.layout
        assert batch.phasors.shape == (len(batch), len(set(layout.channels)))
        assert batch.flagged.shape == (len(batch), len(frames.stream.config.stations))
        assert not np.isinf(batch.phasors).any()
        assert np.array_equal(np.isnan(batch.phasors.real), np.isnan(batch.phasors.imag))
        survey.add(batch, frames)
    summary = {"name": "", "kind": "", "streams": survey.to_json()}
    json.dumps(summary, allow_nan=False)
    assert survey_text(summary).replace("\n", "").isprintable()
    assert len(list(frame_lines(decoded.frames))) == sum(map(len, decoded.batches))
