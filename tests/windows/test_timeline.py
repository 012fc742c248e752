"""Duplicates, late frames, wild timestamps and changes of time, through a whole window."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slicd.config.settings import Schedule
from slicd.simulate.scenario import START_US
from tests.engine.playing import second, simulated
from tests.windows.feeding import copied, filled, only, pieces, total

SIMULATION = simulated(rate=10)
NETWORK, BATCH = SIMULATION.network, SIMULATION.batch(0, 300)
HOUR_US = 3_600_000_000


def frames_used(cycles):
    return total(cycles[-1], "frames")[: len(NETWORK.lines)].tolist()


def dropped(window):
    return {reason: n for (_, reason), n in window.aligner.dropped.items() if n}


def west(name):
    return name.startswith(("BUS8/", "BUS9/", "BUS10/"))


def side_by_side(*streams, seconds=1):
    edges_us = START_US + np.arange(0, 301, seconds) * 1_000_000
    rows = [reference.time_us.searchsorted(edges_us - 1000) for _, reference in streams]
    return [
        [batch[at[k] : at[k + 1]] for (batch, _), at in zip(streams, rows, strict=True)]
        for k in range(len(edges_us) - 1)
    ]


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(st.integers(7, 3000), st.integers(0, 2**32 - 1))
def test_the_sums_are_the_same_bits_however_frames_are_batched_or_shuffled(size, seed):
    rng = np.random.default_rng(seed)
    order = np.argsort(np.arange(len(BATCH)) + rng.uniform(0, 30, len(BATCH)))  # up to 3 s late
    _, expected = filled(NETWORK, [[BATCH]], sliding=True)
    _, cycles = filled(NETWORK, pieces(BATCH[order], size), sliding=True)
    assert [cycle.time_us for cycle in cycles] == [cycle.time_us for cycle in expected]
    for ours, theirs in zip(cycles[-1].slices, expected[-1].slices, strict=True):
        assert np.array_equal(ours.sums, theirs.sums)


def test_repeated_frames_are_dropped_and_counted():
    window, cycles = filled(NETWORK, pieces(BATCH[np.repeat(np.arange(len(BATCH)), 2)], 33))
    assert frames_used(cycles) == [3000] * 10
    assert dropped(window) == {"duplicate": 3000}


@pytest.mark.parametrize(("delay_s", "used"), [(4.5, 3000), (5.5, 2999)])
@pytest.mark.parametrize("size", [1, 3000])
def test_a_late_frame_is_used_within_the_bound_and_counted_beyond_it(delay_s, used, size):
    order = list(range(len(BATCH)))
    order.insert(1000 + round(10 * delay_s), order.pop(1000))
    window, cycles = filled(NETWORK, pieces(BATCH[np.array(order)], size))
    assert frames_used(cycles) == [used] * 10
    assert dropped(window).get("late", 0) == 3000 - used


@pytest.mark.parametrize("row", [0, 30, 1500, 2999])
@pytest.mark.parametrize("error_s", [30, 86_400, 1e9, -86_400, -1.7e9])
def test_one_wild_timestamp_neither_flushes_the_window_nor_stops_the_schedule(row, error_s):
    batch = copied(BATCH)
    batch.time_us[row] += round(error_s * 1e6)
    window, cycles = filled(NETWORK, pieces(batch, 50), sliding=True)
    assert [second(cycle.time_us) for cycle in cycles[:4]] == [60, 120, 180, 240]
    assert frames_used(cycles) == [2999] * 10
    assert sum(dropped(window).values()) == 1


def test_an_hour_forward_and_back_loses_no_frame_and_keeps_the_schedule():
    batch = copied(BATCH)
    batch.time_us[1000:2000] += HOUR_US
    window, cycles = filled(NETWORK, pieces(batch, 10), sliding=True)
    assert frames_used(cycles) == [3000] * 10
    assert window.time_jumps == 2
    assert [second(cycle.time_us) for cycle in cycles] == [60, 120, 3720, 3780, 240, 299.9]
    starts_us = [each.start_us for each in cycles[-1].slices]
    assert starts_us == sorted(starts_us)


def test_a_leap_second_that_repeats_its_timestamps_costs_that_second():
    batch = copied(BATCH)
    batch.time_us[1500:] -= 1_000_000
    window, cycles = filled(NETWORK, pieces(batch, 7))
    assert frames_used(cycles) == [2990] * 10
    assert dropped(window) == {"duplicate": 10}


def test_frames_after_an_outage_are_all_used():
    _, cycles = filled(NETWORK, pieces(BATCH[np.r_[:1000, 2000:3000]], 4))
    assert frames_used(cycles) == [2000] * 10


def test_a_recording_too_short_to_confirm_its_time_is_still_used():
    _, cycles = filled(NETWORK, [[BATCH[:10]]])
    assert frames_used(cycles) == [10] * 10


def test_streams_that_round_their_timestamps_differently_are_aligned():
    one, other = only(BATCH, west, "west"), only(BATCH, lambda name: not west(name), "east")
    early = replace(one, time_us=one.time_us - 1)
    _, cycles = filled(NETWORK, side_by_side((early, one), (other, other)))
    assert frames_used(cycles) == [3000] * 10


def test_streams_of_different_rates_meet_at_their_common_instants():
    slow = only(BATCH[::2], west, "west", period_s=0.2)
    fast = only(BATCH, lambda name: not west(name), "east")
    _, cycles = filled(NETWORK, side_by_side((slow, slow), (fast, fast)))
    expected = [1500 if any(map(west, line.channels)) else 3000 for line in NETWORK.lines]
    assert frames_used(cycles) == expected


@pytest.mark.parametrize("from_row", [0, 1000])
@pytest.mark.parametrize("error_us", [HOUR_US, -HOUR_US])
def test_a_small_stream_with_a_wrong_clock_does_not_take_the_others_with_it(from_row, error_us):
    small, large = only(BATCH, west, "west"), only(BATCH, lambda name: not west(name), "east")
    wrong = copied(small)
    wrong.time_us[from_row:] += error_us
    window, cycles = filled(NETWORK, side_by_side((wrong, small), (large, large)), sliding=True)
    expected = [from_row if any(map(west, line.channels)) else 3000 for line in NETWORK.lines]
    assert frames_used(cycles) == expected
    assert window.aligner.dropped["west", "wild_time"] == 3000 - from_row


def test_a_second_source_of_the_same_channels_fills_the_gaps_of_the_first():
    first, backup = copied(only(BATCH, bool, "first")), only(BATCH, bool, "backup")
    first.flagged[500:900] = True
    _, cycles = filled(NETWORK, side_by_side((first, first), (backup, backup)))
    assert frames_used(cycles) == [3000] * 10


def test_the_window_slides_and_holds_a_bounded_number_of_slices():
    simulation = simulated(rate=1, load="daily")
    schedule = Schedule(window_s=2 * 3600, every_s=600)
    rounds = simulation.rounds(0, 5 * 3600)
    _, cycles = filled(simulation.network, rounds, sliding=True, schedule=schedule)
    assert max(len(cycle.slices) for cycle in cycles) <= 73
    for cycle in cycles[15:]:
        assert 0.93 * 7200 <= total(cycle, "frames")[0] <= 7200
