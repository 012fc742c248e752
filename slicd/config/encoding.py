"""Recognises how a text file was saved."""

import codecs
import logging
import re
from pathlib import Path

from slicd.errors import InputError

log = logging.getLogger(__name__)

# What Windows programs write in western Europe and the Americas. Nothing in a file marks it.
LEGACY = "cp1252"
# As `errors`: a byte that such a program left in a UTF-8 file is read in its own encoding.
STRAY_BYTES = "slicd-stray-bytes"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins it
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _stray_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    return stray.decode(LEGACY, "replace") if error.encoding == "utf-8" else "\ufffd", error.end


codecs.register_error(STRAY_BYTES, _stray_bytes)


def read_text(path: Path, max_bytes: int, what: str) -> str:
    """A whole file. `what` names it in errors, as in "configuration"."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: a {what} has at most {max_bytes // 2**20} MB")
    encoding = detect_encoding(raw + b"\n")
    if encoding in (LEGACY, "utf-8"):
        uncommented = re.sub(rb"(?m)(^|\s)[#%].*", b"", raw)
        if "\ufffd" in uncommented.decode(errors="replace"):
            log.warning("%s is not all UTF-8; the rest is read as Windows-1252", path)
    return raw.decode(encoding, STRAY_BYTES)


def detect_encoding(head: bytes) -> str:
    """The codec for a file that starts with these bytes; they may end inside a character."""
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec
    # In UTF-16, every other byte of digits and Latin letters is zero.
    even, odd = head[0:512:2], head[1:512:2]
    if odd.count(0) > len(odd) / 2 > even.count(0) * 4:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0) * 4:
        return "utf-16-be"
    # Legacy text hardly ever forms a UTF-8 character, so one stray byte does not outvote those.
    text = codecs.getincrementaldecoder("utf-8")(errors="replace").decode(head)
    invalid = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", errors="ignore")) - invalid
    return LEGACY if invalid > valid else "utf-8"
