"""Keeps names from users and devices from acting on the terminal."""


def printable(text: str) -> str:
    """The text with each control character, other than a newline, spelt as an escape."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
