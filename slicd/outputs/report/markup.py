"""HTML in which everything is text unless it was made here."""

from collections.abc import Iterable
from html import escape

from slicd.text import visible


class Markup(str):
    __slots__ = ()


Content = str | Iterable["Content"]


def joined(*contents: Content) -> Markup:
    parts: list[str] = []
    for content in contents:
        if isinstance(content, Markup):
            parts.append(content)
        elif isinstance(content, str):
            parts.append(escape(visible(content)))
        else:
            parts.append(joined(*content))
    return Markup("".join(parts))


def tag(element: str, /, *contents: Content, **attributes: str | float) -> Markup:
    """`tag("td.number", ...)` sets the class. An underscore in an attribute is a hyphen."""
    name, *classes = element.split(".")
    written = f' class="{" ".join(classes)}"' if classes else ""
    for key, value in attributes.items():
        text = escape(visible(value)) if isinstance(value, str) else f"{round(value, 1):g}"
        written += f' {key.replace("_", "-")}="{text}"'
    return Markup(f"<{name}{written}>{joined(*contents)}</{name}>")
