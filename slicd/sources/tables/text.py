"""The lines of a text file, however it was saved."""

import codecs
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import BinaryIO

from slicd.config.encoding import LEGACY, STRAY_BYTES, detect_encoding
from slicd.errors import InputError
from slicd.text import Notify

MAX_LINE = 8 * 2**20  # characters


def choose_encoding(head: bytes, stated: str | None, notify: Notify) -> str:
    if stated is not None:
        try:
            io.TextIOWrapper(io.BytesIO(head), stated, errors="replace").read(1)
        except (LookupError, UnicodeError):
            raise InputError(f"cannot be read with --encoding {stated}") from None
        return "utf-8-sig" if codecs.lookup(stated).name == "utf-8" else stated
    encoding = detect_encoding(head)
    if encoding == LEGACY:
        notify("it is not UTF-8; taken to be Windows-1252 (--encoding sets it)")
    return encoding


def read_lines(open_binary: Callable[[], BinaryIO], encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(open_binary(), encoding, STRAY_BYTES) as file:
        for number, line in enumerate(iter(partial(file.readline, MAX_LINE), ""), 1):
            if len(line) == MAX_LINE:
                raise InputError(f"line {number} is longer than {MAX_LINE // 2**20} MB")
            yield line.strip("\n\ufeff\x1a\0")
