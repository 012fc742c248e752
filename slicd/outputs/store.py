"""The state file: engine records, undelivered messages and history, in SQLite.

Each operation opens the file afresh and is one transaction, so a failed write, or a file that was
deleted meanwhile, leaves nothing behind in memory to go wrong. With the rollback journal the state
is one file, and can still be read when the disk is full.
"""

import json
import logging
import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from slicd.errors import InputError, SlicdError
from slicd.outputs import history
from slicd.outputs.outbox import Undelivered
from slicd.result import Alarm, Snapshot

FORMAT = 1
FILE_NAME = "state.sqlite"

_APPLICATION_ID = int.from_bytes(b"slic")
_TABLES = (
    # SQLite checks its own structure but not the bytes of a value, hence the checksums.
    "CREATE TABLE records (key TEXT PRIMARY KEY, crc INTEGER NOT NULL, value BLOB NOT NULL)",
    "CREATE TABLE events (position INTEGER PRIMARY KEY, alarm TEXT NOT NULL)",
    "CREATE TABLE topics (topic TEXT PRIMARY KEY) WITHOUT ROWID",
    *history.TABLES,
)
# The last two mean that the tables are no longer the ones that were created.
_DAMAGE_CODES = (
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_CONSTRAINT,
)

_Item = TypeVar("_Item")

log = logging.getLogger(__name__)


class Checkpoint(Protocol):
    @property
    def put(self) -> Mapping[str, bytes]: ...
    @property
    def keep(self) -> Set[str]: ...


class State(NamedTuple):
    records: Mapping[str, bytes]
    undelivered: Undelivered


class _DamagedError(SlicdError):
    """The file opens, but does not hold what was written."""


class Store:
    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self.files_set_aside = 0

    def load(self) -> State:
        """What was saved. A damaged file is set aside, and the state is then empty."""
        try:
            if self.path.exists():
                with self._transaction("rw") as db:
                    if _has_tables(db, self.path):
                        return State(_Records(self, _checked_keys(db)), _read_undelivered(db))
        except _DamagedError as error:
            self.set_aside(str(error))
        return State({}, Undelivered())

    def save(
        self,
        undelivered: Undelivered,
        checkpoint: Callable[[Set[str]], Checkpoint] | None = None,
        result: Snapshot | None = None,
    ) -> None:
        """Write all or nothing. `checkpoint` is given the keys on disk; `result` joins history."""
        try:
            self._write(undelivered, checkpoint, result)
        except _DamagedError as error:
            self.set_aside(str(error))
            self._write(undelivered, checkpoint, result)

    def set_aside(self, why: str) -> None:
        names = (self.path.with_name(f"{FILE_NAME}.damaged-{n}") for n in count(1))
        aside = next(name for name in names if not name.exists())
        try:
            # A journal left behind would be played into the new file.
            if (journal := Path(f"{self.path}-journal")).exists():
                journal.rename(f"{aside}-journal")
            self.path.rename(aside)
        except OSError as error:
            raise SlicdError(f"{why}, and cannot be moved aside: {error.strerror}") from error
        self.files_set_aside += 1
        log.error("%s. It is kept as %s, and a new file is begun", why, aside.name)

    def record(self, key: str) -> bytes:
        with self._transaction("rw") as db:
            for (value,) in db.execute("SELECT value FROM records WHERE key = ?", (key,)):
                return bytes(value)
        raise KeyError(key)

    def history_names(self, group: history.Group) -> list[str]:
        return self._from_history(lambda db: history.names(db, group))

    def history(self, group: history.Group, name: str) -> list[history.Row]:
        return self._from_history(lambda db: history.read(db, group, name))

    def _from_history(self, read: Callable[[sqlite3.Connection], list[_Item]]) -> list[_Item]:
        with self._transaction("rw") as db:
            try:
                return read(db) if _has_tables(db, self.path) else []
            except (ValueError, TypeError, IndexError, ZeroDivisionError, struct.error) as error:
                raise sqlite3.DatabaseError("its history is unreadable") from error

    def _write(
        self,
        undelivered: Undelivered,
        checkpoint: Callable[[Set[str]], Checkpoint] | None,
        result: Snapshot | None,
    ) -> None:
        with self._transaction("rwc", "IMMEDIATE") as db:
            if not _has_tables(db, self.path):
                for statement in _TABLES:
                    db.execute(statement)
                db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                db.execute(f"PRAGMA user_version = {FORMAT}")
            if checkpoint is not None:
                _write_records(db, checkpoint)
            _write_undelivered(db, undelivered)
            if result is not None:
                history.append(db, result)

    @contextmanager
    def _transaction(self, mode: str, kind: str = "DEFERRED") -> Iterator[sqlite3.Connection]:
        # Readers ask for write access too: after a crash the first one rolls the journal back.
        address = f"{self.path.absolute().as_uri()}?mode={mode}"
        try:
            with closing(
                sqlite3.connect(address, uri=True, isolation_level=None, timeout=10)
            ) as db:
                db.execute("PRAGMA secure_delete = OFF")  # Debian's default writes freed pages
                db.execute(f"BEGIN {kind}")
                yield db
                db.execute("COMMIT")
        except (sqlite3.Error, UnicodeDecodeError) as error:
            # Text that is no longer UTF-8 comes without a code.
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code in _DAMAGE_CODES:
                raise _DamagedError(f"{self.path} is damaged ({error})") from error
            raise SlicdError(f"cannot use {self.path}: {error}") from error


class _Records(Mapping[str, bytes]):
    """Read one by one as they are asked for, so that a large window is never in memory twice."""

    def __init__(self, store: Store, keys: list[str]) -> None:
        self._store, self._keys = store, keys

    def __getitem__(self, key: str) -> bytes:
        return self._store.record(key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


def _has_tables(db: sqlite3.Connection, path: Path) -> bool:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    (application,) = db.execute("PRAGMA application_id").fetchone()
    if application == _APPLICATION_ID and version > FORMAT:
        raise InputError(
            f"{path} has state format {version}, from a newer slicd; this one reads up to format "
            f"{FORMAT}. Upgrade slicd, or move the file away to start again without a baseline"
        )
    if (application, version) == (_APPLICATION_ID, FORMAT):
        return True
    if db.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise _DamagedError(f"{path} is not a state file of slicd")
    return False


def _checked_keys(db: sqlite3.Connection) -> list[str]:
    (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(verdict.splitlines()[-1])
    keys = []
    for key, crc, value in db.execute("SELECT key, crc, value FROM records"):
        if not (isinstance(key, str) and isinstance(value, bytes) and _checksum(key, value) == crc):
            raise sqlite3.DatabaseError(f"record {key} fails its checksum")
        keys.append(key)
    return keys


def _read_undelivered(db: sqlite3.Connection) -> Undelivered:
    try:
        rows = db.execute("SELECT alarm FROM events ORDER BY position")
        events = tuple(Alarm.from_json(json.loads(text)) for (text,) in rows)
    except (ValueError, KeyError, TypeError) as error:
        raise sqlite3.DatabaseError(f"an alarm event is unreadable: {error}") from error
    return Undelivered(events, _column(db, "SELECT topic FROM topics"))


def _write_records(db: sqlite3.Connection, checkpoint: Callable[[Set[str]], Checkpoint]) -> None:
    stored = _column(db, "SELECT key FROM records")
    changes = checkpoint(stored)
    # Deleting first frees pages for what follows.
    db.executemany("DELETE FROM records WHERE key = ?", zip(stored - changes.keep))
    db.executemany(
        "INSERT OR REPLACE INTO records VALUES (?, ?, ?)",
        ((key, _checksum(key, value), value) for key, value in changes.put.items()),
    )


def _write_undelivered(db: sqlite3.Connection, undelivered: Undelivered) -> None:
    db.execute("DELETE FROM events")
    rows = enumerate(json.dumps(alarm.to_json()) for alarm in undelivered.events)
    db.executemany("INSERT INTO events VALUES (?, ?)", rows)
    stored = _column(db, "SELECT topic FROM topics")
    db.executemany("DELETE FROM topics WHERE topic = ?", zip(stored - undelivered.topics))
    db.executemany("INSERT INTO topics VALUES (?)", zip(undelivered.topics - stored))


def _column(db: sqlite3.Connection, query: str) -> frozenset[str]:
    return frozenset(text for (text,) in db.execute(query))


def _checksum(key: str, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(key.encode()))
