"""Past estimates in a bounded space.

An entry holds every line and channel of one result as packed rows, so that a large network costs
one insert a cycle. A roster lists the names of those rows. When there are too many entries, the
one that is missed least for its age goes: recent results are all there, old ones grow sparse, and
the first is never dropped.
"""

import json
import math
import sqlite3
import struct
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from slicd.names import match_channels
from slicd.result import ChannelResult, Estimate, LineResult, Snapshot, Status

MAX_ENTRIES = 4000
MAX_BYTES = 256 * 2**20

TABLES = (
    "CREATE TABLE rosters (id INTEGER PRIMARY KEY, lines TEXT NOT NULL, channels TEXT NOT NULL)",
    "CREATE TABLE history (id INTEGER NOT NULL, time_us INTEGER NOT NULL,"
    " roster INTEGER NOT NULL, lines BLOB NOT NULL, channels BLOB NOT NULL)",
)

Group = Literal["lines", "channels"]

# A row is a status, then each quantity's value and deviation (NaN for none) as float32.
_STATUSES: tuple[Status, ...] = ("ok", "weak", "no_data")
_QUANTITIES = {"lines": ("r_pu", "x_pu", "b_pu"), "channels": ("magnitude", "angle_deg")}
_ROW = {group: struct.Struct(f"<B{2 * len(names)}f") for group, names in _QUANTITIES.items()}
_FLOAT32_MAX = 3.4e38

# What `read` gives: a line's values in ohms follow from the base in its roster.
COLUMNS = {**_QUANTITIES, "lines": (*_QUANTITIES["lines"], "r_ohm", "x_ohm", "b_us")}


class Row(NamedTuple):
    time_us: int
    status: Status
    estimates: dict[str, Estimate]


def append(db: sqlite3.Connection, snapshot: Snapshot) -> None:
    bases = {name: line.base_ohm for name, line in snapshot.lines.items()}
    roster = json.dumps(bases), json.dumps(list(snapshot.channels))
    known = db.execute("SELECT id FROM rosters WHERE lines = ? AND channels = ?", roster).fetchone()
    number = known[0] if known else _insert_roster(db, roster)
    lines = b"".join(_pack("lines", line) for line in snapshot.lines.values())
    channels = b"".join(_pack("channels", channel) for channel in snapshot.channels.values())
    (entry,) = db.execute("SELECT 1 + coalesce(max(id), 0) FROM history").fetchone()
    # It takes the place of one that went. Appending would leave a trail of half-empty pages.
    place = _thin(db, entry, len(lines) + len(channels))
    db.execute(
        "INSERT INTO history (rowid, id, time_us, roster, lines, channels)"
        " VALUES (?, ?, ?, ?, ?, ?)",
        (place, entry, snapshot.time_us, number, lines, channels),
    )
    if place is not None:
        db.execute("DELETE FROM rosters WHERE id NOT IN (SELECT roster FROM history)")


def names(db: sqlite3.Connection, group: Group) -> list[str]:
    rosters = db.execute(f"SELECT {group} FROM rosters")
    return list(dict.fromkeys(name for (text,) in rosters for name in json.loads(text)))


def read(db: sqlite3.Connection, group: Group, name: str) -> list[Row]:
    """The rows of one name, in the order in which they were stored."""
    rows = {}
    for roster, text in db.execute(f"SELECT id, {group} FROM rosters").fetchall():
        members = json.loads(text)
        if (column := match_channels([name], members).get(name)) is None:
            continue
        size = _ROW[group].size
        query = f"SELECT id, time_us, substr({group}, ?, ?) FROM history WHERE roster = ?"
        base_ohm = list(members.values())[column] if group == "lines" else None
        for entry, time_us, packed in db.execute(query, (1 + column * size, size, roster)):
            status, *numbers = _ROW[group].unpack(packed)
            estimates = dict(zip(_QUANTITIES[group], _estimates(numbers), strict=True))
            if base_ohm is not None:
                r, x, b = estimates.values()
                line = LineResult(_STATUSES[status], None, 0, r, x, b, base_ohm)
                estimates = {quantity: getattr(line, quantity) for quantity in COLUMNS[group]}
            rows[entry] = Row(time_us, _STATUSES[status], estimates)
    return [rows[entry] for entry in sorted(rows)]


def _insert_roster(db: sqlite3.Connection, roster: tuple[str, str]) -> int | None:
    return db.execute("INSERT INTO rosters (lines, channels) VALUES (?, ?)", roster).lastrowid


def _pack(group: Group, result: LineResult | ChannelResult) -> bytes:
    numbers = []
    for quantity in _QUANTITIES[group]:
        estimate = getattr(result, quantity)
        for number in (estimate.value, estimate.sd):
            numbers.append(
                number if number is not None and abs(number) < _FLOAT32_MAX else math.nan
            )
    return _ROW[group].pack(_STATUSES.index(result.status), *numbers)


def _estimates(numbers: Sequence[float]) -> Iterator[Estimate]:
    for value, sd in zip(numbers[::2], numbers[1::2], strict=True):
        yield Estimate(value, None if math.isnan(sd) else sd)


def _thin(db: sqlite3.Connection, entry: int, size: int) -> int | None:
    """Makes room for a new entry. Returns the rowid of one that went, if any did."""
    sizes = dict(db.execute("SELECT id, length(lines) + length(channels) FROM history ORDER BY id"))
    sizes[entry] = size
    rosters = "SELECT total(length(CAST(lines || channels AS BLOB))) FROM rosters"
    room, place = MAX_BYTES - db.execute(rosters).fetchone()[0], None
    while len(sizes) > 2 and (len(sizes) > MAX_ENTRIES or sum(sizes.values()) > room):
        # Ages are counted in entries and not in time, which can jump.
        ids = list(sizes)
        neighbours = zip(ids, ids[1:], ids[2:], strict=False)
        _, least_missed, _ = min(neighbours, key=lambda n: (n[2] - n[0]) / (entry - n[1]))
        (place,) = db.execute("SELECT rowid FROM history WHERE id = ?", (least_missed,)).fetchone()
        db.execute("DELETE FROM history WHERE rowid = ?", (place,))
        del sizes[least_missed]
    return place
