"""Recognises how a text file was saved."""

import codecs

# What Windows programs write in western Europe and the Americas. Nothing in a file marks it.
LEGACY = "cp1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins it
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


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
