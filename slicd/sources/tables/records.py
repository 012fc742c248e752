"""COMTRADE records of phasors: the schema of IEEE C37.111-2013, Annex H.

The comtrade package parses the configuration. Its data readers hold a whole record in memory,
so the samples are streamed here.
"""

import gzip
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
from numpy.typing import NDArray

from slicd.arrays import Mask, Real
from slicd.c37118.gather import WORST_FRAME_TIME_QUALITY
from slicd.config.encoding import STRAY_BYTES, detect_encoding
from slicd.errors import InputError
from slicd.sources.options import AngleUnit
from slicd.sources.tables.numbers import read_plain_numbers
from slicd.sources.tables.record_cfg import (
    BINARY_TYPES,
    COUNTS_LINE,
    parse_cfg,
    phasor_pairs,
    primary_ratio,
    start_us,
    status_words,
)
from slicd.sources.tables.status import is_unusable
from slicd.sources.tables.table import Block, Pair, rows_per_block
from slicd.sources.tables.text import choose_encoding, read_lines
from slicd.sources.tables.timestamps import unwrap
from slicd.text import Notify, counted

GZIP_MAGIC = b"\x1f\x8b\x08"
MAX_CONFIGURATION = 32 * 2**20

_SECTION = re.compile(rb"^(?:\xef\xbb\xbf)?--- *file type: *(\w+)[^\n]*\n", re.I | re.M)
_NO_STAMP = 0xFFFFFFFF

# Sample numbers, timestamps, analogs [row, channel] and digitals [row, channel], as stored.
_Samples = tuple[NDArray[Any], NDArray[Any], Real, NDArray[Any]]


def is_record(head: bytes) -> bool:
    """Whether these are the first bytes of a .cfg or a combined .cff file."""
    lines = head[:4096].decode(detect_encoding(head[:4096]), errors="replace").splitlines()
    return any(COUNTS_LINE.match(line) for line in lines[1:3])


def record_of(path: Path) -> Path:
    """The .cfg file of a COMTRADE record that this file is a part of; or else the same path."""
    if Path(path.name.removesuffix(".gz")).suffix.lower() in (".dat", ".hdr", ".inf"):
        try:
            if (found := _sibling(path, "cfg")) is not None:
                with open_part(found) as file:
                    return found if is_record(file.read(4096)) else path
        except (OSError, EOFError):
            pass  # the file is then read for what it is
    return path


def open_part(path: Path) -> BinaryIO:
    with path.open("rb") as file:
        is_gzip = file.read(len(GZIP_MAGIC)) == GZIP_MAGIC
    return cast(BinaryIO, gzip.open(path)) if is_gzip else path.open("rb")


def _sibling(path: Path, ending: str) -> Path | None:
    stem = Path(path.name.removesuffix(".gz")).stem
    names = (f"{stem}.{case}{gz}" for case in (ending, ending.upper()) for gz in ("", ".gz"))
    return next(filter(Path.is_file, map(path.with_name, names)), None)


class Record:
    is_verbatim = True
    usual_angle_unit: AngleUnit | None = "rad"

    def __init__(
        self, path: Path, open_binary: Callable[[], BinaryIO], encoding: str | None, notify: Notify
    ) -> None:
        with open_binary() as file:
            raw = file.read(2**16)
            while len(raw) < MAX_CONFIGURATION and not _data_start(raw):
                if not (more := file.read(len(raw))):
                    break
                raw += more
        if sections := list(_SECTION.finditer(raw)):
            self._open, self._offset = open_binary, _data_start(raw)
            if not self._offset:
                raise InputError("this combined COMTRADE file has no DAT section")
            raw = raw[sections[0].end() : sections[1].start() if sections[1:] else None]
        elif data := _sibling(path, "dat"):
            self._open, self._offset = lambda: open_part(data), 0
        else:
            raise InputError("this is a COMTRADE configuration, and its .dat file is not beside it")
        text = raw.decode(choose_encoding(raw, encoding, notify), STRAY_BYTES)
        lines = text.rstrip("\x1a").splitlines()
        self._cfg = cfg = parse_cfg(lines)
        self._start_us = start_us(cfg, lines)
        self._words = status_words(cfg)
        self.pairs = [self._placed(pair) for pair in phasor_pairs(cfg.analog_channels)]
        if not self.pairs:
            raise InputError(
                "this COMTRADE record holds no phasors (pairs of magnitude and angle, or of real "
                "and imaginary part); slicd does not read waveforms"
            )
        self._columns = [column for pair in self.pairs for column in pair.columns]

    def _placed(self, pair: Pair) -> Pair:
        """`STATION:CHANNEL` becomes `STATION/CHANNEL`, as in the stream that was recorded."""
        station, colon, channel = pair.name.rpartition(":")
        own = f"{self._cfg.station_name}/{pair.name}"
        name = pair.name if "/" in pair.name else f"{station}/{channel}" if colon else own
        owners = [owner for owner in self._words if pair.name.startswith(owner)]
        owner = max(
            owners, key=len, default=next(iter(self._words)) if len(self._words) == 1 else None
        )
        status = len(self._words) if owner is None else list(self._words).index(owner)
        return replace(pair, name=name.lstrip("/"), status=status, aliases=(pair.name, own))

    def blocks(self, notify: Notify) -> Iterator[Block]:
        cfg = self._cfg
        channels = [cfg.analog_channels[column] for column in self._columns]
        gain, offset = np.array([(c.a, c.b) for c in channels]).T
        to_primary = np.repeat([primary_ratio(channel) for channel in channels[::2]], 2)
        to_primary[1::2][[not pair.rectangular for pair in self.pairs]] = 1
        samples = self._ascii(notify) if cfg.ft.upper() == "ASCII" else self._binary(notify)
        stamped, before = None, None
        for numbers, stamps, analogs, digitals in samples:
            stamped = self._trusts_stamps(stamps) if stamped is None else stamped
            if stamped:
                counts = unwrap(stamps.astype(np.int64), 2**32, before)
                before, elapsed_us = int(counts[-1]), counts * self._stamp_us()
            else:
                elapsed_us = self._elapsed_us(numbers)
            values = (analogs[:, self._columns] * gain + offset) * to_primary
            time_us = self._start_us + np.round(np.clip(elapsed_us, -1e15, 1e15)).astype(np.int64)
            yield Block(time_us, values.reshape(len(values), -1, 2), self._flagged(digitals))
        if stamped is None:
            raise InputError("the COMTRADE data holds no whole sample")

    def _stamp_us(self) -> float:
        """Some writers count frames, and give a period of 33333 for 30 frames a second."""
        step_us = float(self._cfg.timemult * self._cfg.time_base * 1e6)
        rate = round(1e6 / step_us)
        return 1e6 / rate if 1 <= rate <= 240 and abs(1e6 / rate - step_us) < 1 else step_us

    def _trusts_stamps(self, stamps: NDArray[Any]) -> bool:
        """Timestamps show gaps, which sample numbers may not, so sound ones are preferred."""
        rate = self._cfg.sample_rates[0][0]
        if rate <= 0 and (stamps == _NO_STAMP).all():
            raise InputError("the COMTRADE record has neither timestamps nor a sample rate")
        steps_us = np.diff(stamps.astype(np.int64)) * self._stamp_us()
        return bool(rate <= 0 or (len(steps_us) and 0.4 < np.median(steps_us) * rate / 1e6 < 2.5))

    def _elapsed_us(self, numbers: NDArray[Any]) -> Real:
        elapsed_us, first = np.zeros(len(numbers)), 1.0
        rates = [(rate, last) for rate, last in self._cfg.sample_rates if rate > 0]
        for rate, last in [*rates[:-1], (rates[-1][0], np.inf)]:
            elapsed_us += (np.clip(numbers.astype(float), first, last) - first) * 1e6 / rate
            first = last
        return elapsed_us

    def _flagged(self, digitals: NDArray[Any]) -> Mask:
        flagged = np.zeros((len(digitals), len(self._words) + 1), bool)
        for index, first in enumerate(self._words.values()):
            words = digitals[:, first : first + 16].astype(bool) @ (1 << np.arange(16))
            flagged[:, index] = np.isin(words, list(filter(is_unusable, np.unique(words).tolist())))
        if [c.name for c in self._cfg.status_channels[:4]] == [f"TQ_CNT{k}" for k in range(4)]:
            code = digitals[:, :4].astype(bool) @ (1 << np.arange(4))
            flagged[code > WORST_FRAME_TIME_QUALITY] = True
        return flagged

    def _data(self) -> BinaryIO:
        file = self._open()
        file.read(self._offset)
        return file

    def _binary(self, notify: Notify) -> Iterator[_Samples]:
        cfg, stored = self._cfg, np.dtype(BINARY_TYPES[self._cfg.ft.upper()])
        row = np.dtype(
            [
                ("number", "<u4"),
                ("stamp", "<u4"),
                ("analogs", stored, (cfg.analog_count,)),
                ("digitals", "u1", (2 * -(-cfg.status_count // 16),)),
            ]
        )
        with self._data() as file:
            while chunk := file.read(row.itemsize * rows_per_block(row.itemsize // 2)):
                count, rest = divmod(len(chunk), row.itemsize)
                if chunk[len(chunk) - rest :].strip(b"\r\n\x1a"):
                    notify("the COMTRADE data ends within a sample, which is left out")
                if count:
                    rows = np.frombuffer(chunk, row, count)
                    with np.errstate(invalid="ignore"):  # signalling NaNs
                        analogs = rows["analogs"].astype(float)
                    limit = 3e38 if stored.kind == "f" else -np.iinfo(stored).min
                    analogs[np.abs(analogs) >= limit] = np.nan
                    digitals = np.unpackbits(rows["digitals"], axis=1, bitorder="little")
                    yield rows["number"], rows["stamp"], analogs, digitals

    def _ascii(self, notify: Notify) -> Iterator[_Samples]:
        cfg = self._cfg
        width, bad = 2 + cfg.analog_count + cfg.status_count, 0
        # 99999 marks a missing value, unless the channel's range says that it is an ordinary one.
        marked = np.array([cfg.rev_year != "2013" and c.cmax <= 99999 for c in cfg.analog_channels])
        lines = filter(None, map(str.strip, read_lines(self._data, "utf-8")))
        while batch := list(islice(lines, rows_per_block(width))):
            rows = []
            for line in batch:
                cells = line.replace(" ", "").split(",")
                try:
                    if len(cells) < width or any(cells[width:]) or not cells[0].isdecimal():
                        raise ValueError(line)
                    rows.append(read_plain_numbers(cells[:width], "."))
                except ValueError:
                    bad += 1
            if rows:
                table = np.array(rows)
                analogs = table[:, 2 : 2 + cfg.analog_count]
                analogs[(analogs == 99999) & marked] = np.nan
                stamps = np.nan_to_num(table[:, 1], nan=_NO_STAMP).clip(0, 1e15)
                yield table[:, 0], stamps, analogs, table[:, 2 + cfg.analog_count :] == 1
        if bad:
            notify(f"{counted(bad, 'row')} of the COMTRADE data left out as unreadable")


def _data_start(raw: bytes) -> int:
    return next((s.end() for s in _SECTION.finditer(raw) if s[1].upper() == b"DAT"), 0)
