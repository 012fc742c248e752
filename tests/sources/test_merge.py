"""Merging on time."""

import numpy as np
import pytest

from slicd.batch import Batch, Layout
from slicd.sources.merge import Part, merge

YEAR_S = 31_536_000
FRAME_BYTES = 16


class Files:
    """Recordings of one channel, whose value is the frame's number. Their reading is watched."""

    def __init__(self):
        self.parts, self.open, self.most_open, self.frames_read = [], 0, 0, 0

    def add(self, name, *streams_s, chunk=100):
        """Each stream is an array of seconds, and all are equally long."""
        layouts = [
            Layout(name, f"{name}{n or ''}", ("V",), (None,), np.zeros(1, np.int32), 1.0)
            for n in range(len(streams_s))
        ]
        numbers = np.arange(len(streams_s[0]), dtype=np.complex64)[:, None]
        whole = [
            Batch(layout, np.int64(seconds) * 10**6, numbers, numbers == -1)
            for layout, seconds in zip(layouts, streams_s, strict=True)
        ]

        def chunks():
            self.open += 1
            self.most_open = max(self.open, self.most_open)
            try:
                for at in range(0, len(numbers), chunk):
                    self.frames_read += sum(len(batch[at : at + chunk]) for batch in whole)
                    yield [batch[at : at + chunk] for batch in whole]
            finally:
                self.open -= 1

        self.parts.append(Part(int(whole[0].time_us[:chunk].min()), chunks))

    def rounds_by_frame(self):
        """For each stream, the round in which each frame came. Checks order and memory."""
        rounds, given = {}, 0
        for number, batches in enumerate(merge(self.parts, 200 * FRAME_BYTES)):
            assert self.frames_read - given <= 1000 * len(self.parts[:4])
            for batch in batches:
                own = rounds.setdefault(batch.layout.stream, [])
                assert batch.phasors[:, 0].tolist() == list(range(len(own), len(own) + len(batch)))
                own += [number] * len(batch)
                given += len(batch)
        assert (given, self.open) == (self.frames_read, 0)
        return {name: np.array(own) for name, own in rounds.items()}


SECONDS = np.arange(5000)


def test_frames_of_one_instant_share_a_round_whatever_the_rates_and_starts():
    files = Files()
    files.add("late", SECONDS[3000:], chunk=7)
    files.add("fast", SECONDS, chunk=333)
    files.add("slow", SECONDS[::10])
    rounds = files.rounds_by_frame()
    assert len(rounds["fast"]) == 5000
    assert np.array_equal(rounds["fast"][::10], rounds["slow"])
    assert np.array_equal(rounds["fast"][3000:], rounds["late"])


def test_hourly_files_come_in_order_and_are_not_all_open():
    files = Files()
    for hour in np.random.default_rng(1).permutation(30):
        for pmu in "ab":
            files.add(f"{pmu}{hour}", SECONDS[:500] + 500 * hour)
    rounds = files.rounds_by_frame()
    a, b = (np.concatenate([rounds[f"{pmu}{hour}"] for hour in range(30)]) for pmu in "ab")
    assert np.array_equal(a, b)
    assert np.diff(a).min() >= 0
    assert files.most_open <= 4


@pytest.mark.parametrize("offset_s", [YEAR_S, -YEAR_S, 400])
@pytest.mark.parametrize("rows", [[0], [199], [4999], range(0, 5000, 37), range(1180, 1220)])
def test_wild_times_move_no_other_frame_far(rows, offset_s):
    wild = SECONDS.copy()
    wild[list(rows)] += offset_s
    files = Files()
    files.add("good", SECONDS, chunk=130)
    files.add("wild", wild)
    rounds = files.rounds_by_frame()
    apart = (rounds["good"] != rounds["wild"]) & (wild == SECONDS)
    assert apart.sum() <= (0 if len(rows) == 1 else 40)


def test_a_gap_in_one_file():
    files = Files()
    files.add("whole", SECONDS)
    files.add("gap", kept := np.delete(SECONDS, slice(1010, 4000)))
    rounds = files.rounds_by_frame()
    assert np.array_equal(rounds["whole"][kept], rounds["gap"])


def test_time_that_goes_back_in_every_file_loses_nothing():
    files = Files()
    for name, chunk in (("a", 100), ("b", 77)):
        files.add(name, np.tile(SECONDS[:2500], 2), chunk=chunk)
    rounds = files.rounds_by_frame()
    assert len(rounds["a"]) == len(rounds["b"]) == 5000
    assert (rounds["a"] == rounds["b"]).mean() > 0.9


@pytest.mark.parametrize("offset_s", [YEAR_S, -YEAR_S])
def test_one_stream_of_a_file_with_a_wrong_clock_stalls_nothing(offset_s):
    files = Files()
    files.add("capture", SECONDS, SECONDS, SECONDS + offset_s, chunk=30)
    files.add("other", SECONDS)
    rounds = files.rounds_by_frame()
    assert np.array_equal(rounds["capture"], rounds["other"])


def test_stopping_early_closes_the_files():
    files = Files()
    files.add("a", SECONDS)
    rounds = merge(files.parts, 1000)
    next(rounds)
    rounds.close()
    assert (files.most_open, files.open) == (1, 0)
