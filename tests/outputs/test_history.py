import sqlite3
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import pytest

from slicd.outputs import history
from slicd.result import Estimate
from tests.outputs.examples import CHANNEL, LINE, NOON_US, snapshot


@pytest.fixture
def db():
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        for statement in history.TABLES:
            db.execute(statement)
        yield db


def minutes(rows):
    return [(row.time_us - NOON_US) // 60_000_000 for row in rows]


def test_a_name_is_followed_through_changes_of_the_configuration(db):
    weak = replace(CHANNEL, status="weak", magnitude=Estimate(0.997, None))
    history.append(db, snapshot(0, channels={"A/V": CHANNEL, "B/V": weak}))
    history.append(db, snapshot(1, channels=["C/V"]))
    history.append(db, snapshot(2, channels={"b/v": CHANNEL}))
    first, last = rows = history.read(db, "channels", "B/V")
    assert minutes(rows) == [0, 2]
    assert (first.status, first.estimates["magnitude"]) == ("weak", Estimate(pytest.approx(0.997)))
    assert last.estimates["angle_deg"] == Estimate(pytest.approx(-0.18), pytest.approx(0.03))


def test_a_line_is_given_in_ohms_too(db):
    history.append(db, snapshot(lines={"other": replace(LINE, base_ohm=1.0), "A-B": LINE}))
    (row,) = history.read(db, "lines", "A-B")
    values = [0.005, 0.05, 0.4, 5.95125, 59.5125, 336.06385]
    assert [estimate.value for estimate in row.estimates.values()] == pytest.approx(values)


def test_old_entries_grow_sparse_and_the_first_stays(db, monkeypatch):
    monkeypatch.setattr(history, "MAX_ENTRIES", 60)
    for minute in range(3000):
        history.append(db, snapshot(minute))
    kept = minutes(history.read(db, "lines", "A-B"))
    assert len(kept) == 60
    assert (kept[0], kept[-5:]) == (0, list(range(2995, 3000)))
    assert all(newer - older <= 1 + 0.25 * (3000 - newer) for older, newer in pairwise(kept))


def test_a_full_history_stops_growing(db, monkeypatch):
    monkeypatch.setattr(history, "MAX_ENTRIES", 200)
    channels, pages = [f"S{n}/V" for n in range(50)], []
    for minute in range(1000):
        history.append(db, snapshot(minute, channels=channels))
        pages += db.execute("PRAGMA page_count").fetchone()
    assert pages[-1] == pages[200]


def test_the_size_is_bounded_for_30000_names(db, monkeypatch):
    monkeypatch.setattr(history, "MAX_BYTES", 3_000_000)
    lines, channels = [f"L{n}" for n in range(6000)], [f"S{n}/V" for n in range(24_000)]
    sizes = []
    for minute in range(9):
        history.append(db, snapshot(minute, lines, channels))
        sizes.append(db.execute("PRAGMA page_count").fetchone()[0] * 4096)
    assert sizes[-1] <= 1.01 * sizes[5] < 3_700_000
    kept = minutes(history.read(db, "channels", "S23999/V"))
    assert (kept[0], kept[-1], len(kept)) == (0, 8, 4)
