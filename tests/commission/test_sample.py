import numpy as np
import pytest

from slicd.batch import Batch, Layout
from slicd.commission.sample import take_sample
from slicd.errors import InputError


def batch(name, first, count, *, source="a.c37", stream="1", late_us=0, gain=1):
    """Each value is the number of its frame."""
    frames = np.arange(first, first + count)
    layout = Layout(source, stream, (name,), ("current",), np.zeros(1, np.int32), 1 / 30)
    time_us = 1_767_225_600_000_000 + frames * 10**6 // 30 + late_us
    return Batch(
        layout, time_us, (gain * frames[:, None]).astype(np.complex64), np.zeros((count, 1), bool)
    )


def test_a_long_recording_is_thinned_evenly_and_alike_in_every_stream():
    rounds = (
        [batch("A/I", k, 9000), batch("B/I", k, 9000, late_us=400)] for k in range(0, 900_000, 9000)
    )
    sample = take_sample(rounds)
    ours, theirs = sample.phasors.real
    assert np.array_equal(ours, theirs)
    assert 2000 <= len(ours) <= 3000
    assert np.histogram(ours, 10, (0, 900_000))[0].min() > 0.08 * len(ours)
    assert np.median(np.diff(ours)) == 1
    assert sample.span_s == pytest.approx(30_000, rel=0.01)


def test_flagged_frames_are_missing():
    flagged = batch("A/I", 0, 10)
    flagged.flagged[3] = True
    assert np.flatnonzero(np.isnan(take_sample([[flagged]]).phasors[0])).tolist() == [3]


def test_tables_share_a_name_in_turn_but_not_at_once():
    def table(source, first, gain=1):
        return batch("I", first, 50, source=source, stream="", gain=gain)

    in_turn = take_sample([[table("part1.csv", 0)], [table("part2.csv", 50)]])
    assert in_turn.names == ("I",)
    assert in_turn.phasors[0].real.tolist() == list(range(100))
    at_once = take_sample([[table("oak_20260101.csv", 0), table("elm_20260101.csv", 0, 2)]])
    assert at_once.names == ("oak/I", "elm/I")


def test_no_frames():
    with pytest.raises(InputError, match="no frame"):
        take_sample([[batch("A/I", 0, 0)]])
