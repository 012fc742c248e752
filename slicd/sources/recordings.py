"""Files of every kind, recognised by their content, as rounds of batches."""

import contextlib
import gzip
import io
import stat
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, cast

from slicd.batch import Batch
from slicd.c37118.stream import DataFrames
from slicd.c37118.tally import Tally
from slicd.errors import InputError
from slicd.network import Network
from slicd.sources.binary import HEAD_BYTES, read_frames, recognise
from slicd.sources.handover import Handover
from slicd.sources.merge import Chunks, Part, merge
from slicd.sources.options import ReadOptions
from slicd.sources.tables import read_table, record_of
from slicd.sources.tables.records import GZIP_MAGIC
from slicd.text import Notify

_ROUND_BYTES = 4 << 20
_MIN_CHUNK_BYTES = 128 << 10
_DEFAULT_OPTIONS = ReadOptions()


class _Gunzipped(io.RawIOBase):
    """Ends where a file that was cut short ends, as the plain file would."""

    def __init__(self, packed: BinaryIO, on_early_end: Callable[[], None]) -> None:
        self._packed = packed
        self._unpacked = gzip.GzipFile(fileobj=packed)
        self._on_early_end = on_early_end

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "bytearray | memoryview") -> int:  # type: ignore[override]
        try:
            return self._unpacked.readinto1(buffer)
        except EOFError:
            self._on_early_end()
            return 0

    def close(self) -> None:
        self._packed.close()
        super().close()


class Recording:
    """One file. It is open only while it is being read."""

    def __init__(self, path: Path, handover: Handover | None = None) -> None:
        self.path = path
        self._handover = handover or Handover()
        self._latest: BinaryIO | None = None  # the file itself, as last opened
        self._done_bytes = 0
        self._cut_short = False
        with self._errors():
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                what = "a folder; name the files in it" if path.is_dir() else "not a regular file"
                raise InputError(f"{path} is {what}")
            with self._open() as file:
                head = file.read(HEAD_BYTES)
        if not head:
            raise InputError(f"{path} is empty")
        self.size_bytes = status.st_size
        self.kind = recognise(head)  # None for a table

    @property
    def done_bytes(self) -> int:
        """How far reading has got, in the file as it is stored."""
        if self._latest and not self._latest.closed:
            self._done_bytes = max(self._done_bytes, min(self._latest.tell(), self.size_bytes))
        return self._done_bytes

    def frames(self, tally: Tally, chunk_bytes: int = _ROUND_BYTES) -> Iterator[list[DataFrames]]:
        """Of a file that has a `kind`. With `chunk_bytes` 0, a capture keeps its packets' order."""
        assert self.kind
        with self._reading(tally.warn), self._open() as file:
            lender = self._handover.lender()
            chunks = read_frames(file, self.kind, str(self.path), tally, chunk_bytes, lender)
            yield from self._handover.watch(chunks)

    def batches(
        self,
        options: ReadOptions,
        network: Network | None,
        notify: Notify,
        chunk_bytes: int = _ROUND_BYTES,
    ) -> Chunks:
        tally = Tally(lambda text: notify(f"{self.path}: {text}"))
        if self.kind:
            for decoded in self.frames(tally, chunk_bytes):
                yield [frames.batch for frames in decoded]
            for line in tally.describe():
                tally.warn(line)
        else:
            with self._reading(tally.warn):
                for batch in read_table(self.path, self._open, options, network, notify):
                    yield [batch]

    def _open(self) -> BinaryIO:
        file = self._latest = self.path.open("rb")
        if not file.peek(len(GZIP_MAGIC)).startswith(GZIP_MAGIC):
            return file
        unpacked = _Gunzipped(file, partial(setattr, self, "_cut_short", True))
        return cast(BinaryIO, io.BufferedReader(unpacked, 1 << 16))

    @contextlib.contextmanager
    def _reading(self, warn: Notify) -> Iterator[None]:
        with self._errors():
            yield
        self._done_bytes = self.size_bytes
        if self._cut_short:
            warn("the gzip data is cut short; it is read up to that point")

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{self.path}: the gzip data is damaged ({error})") from None
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror or error}") from None


def open_recordings(paths: Iterable[Path | str]) -> list[Recording]:
    """Each file once, and the several files of a COMTRADE record as one."""
    records, handover = dict.fromkeys(record_of(Path(path)) for path in paths), Handover()
    return [Recording(path, handover) for path in records]


def read_recordings(
    paths: Iterable[Path | str],
    options: ReadOptions = _DEFAULT_OPTIONS,
    *,
    network: Network | None = None,
    notify: Notify | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Iterator[list[Batch]]:
    """Rounds of batches, each of which covers about the same span of time in every file.

    `network` is a hint for units. `notify` gets assumptions and notes of damage, and `progress`
    the bytes done and their total.
    """
    recordings = open_recordings(paths)
    read = partial(Recording.batches, options=options, network=network, notify=notify or _ignore)
    if len(recordings) == 1:
        rounds: Iterator[list[Batch]] = read(recordings[0])
    else:
        chunk_bytes = max(_MIN_CHUNK_BYTES, _ROUND_BYTES // max(len(recordings), 1))
        parts = [
            Part(_start_us(one.path, options, network), partial(read, one, chunk_bytes=chunk_bytes))
            for one in recordings
        ]
        rounds = merge(parts, 2 * chunk_bytes)
    total_bytes = sum(recording.size_bytes for recording in recordings)
    for batches in rounds:
        if progress:
            progress(sum(recording.done_bytes for recording in recordings), total_bytes)
        if batches:
            yield batches
    if progress:
        progress(total_bytes, total_bytes)


def _ignore(_: str) -> None:
    pass


def _start_us(path: Path, options: ReadOptions, network: Network | None) -> int:
    """A wild early time only has the file opened sooner than it need be."""
    handover = Handover()
    chunks = Recording(path, handover).batches(options, network, _ignore, _MIN_CHUNK_BYTES)
    with contextlib.closing(chunks):
        for batches in chunks:
            starts = [int(batch.time_us.min()) for batch in batches if len(batch)]
            if handover.earliest_soc is not None:
                # Within that second the file before may still be running, and must end first.
                starts.append((handover.earliest_soc + 1) * 1_000_000)
            if starts:
                return min(starts)
    return 0
