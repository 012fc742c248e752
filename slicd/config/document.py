"""Strict YAML: every scalar stays text, every key keeps its line, and sizes are bounded.

PyYAML's own loaders would read the bus `NO` as false and `010` as 8, and keep the last of two
equal keys. Its C composer recurses without a limit, so the tree is composed here from events.
"""

import re
from collections.abc import Iterator
from typing import Any, NoReturn

import yaml

from slicd.errors import InputError

MAX_BYTES = 16 * 2**20
MAX_DEPTH = 20
MAX_VALUES = 2_000_000  # with every alias expanded

_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_PLAIN_TAGS = {f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "map", "seq")}
_UNPRINTABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]")

Place = tuple[str | int, ...]  # keys and indices, from the top of the document


class Keys(dict[str, Any]):
    """A YAML mapping, with the line of each key."""

    __slots__ = ("lines",)
    lines: dict[str, int]


class Items(list[Any]):
    """A YAML sequence, with the line of each item."""

    __slots__ = ("lines",)
    lines: list[int]


class Document:
    """The tree of one file. Leaves are text or None."""

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self.duplicates: list[tuple[int, str]] = []  # line and message
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        self.root = self._compose(text)

    def walk(self, place: Place) -> Iterator[tuple[Any, Any]]:
        """Each container on the way to a place with the step into it, as far as the way exists."""
        node = self.root
        for step in place:
            in_keys = isinstance(node, Keys) and step in node
            in_items = isinstance(node, Items) and isinstance(step, int) and step < len(node)
            if not (in_keys or in_items):
                return
            yield node, step
            node = node[step]

    def line(self, place: Place) -> int:
        """The line of a place, or of the nearest thing that would contain it."""
        return [1, *(node.lines[step] for node, step in self.walk(place))][-1]

    def label(self, place: Place) -> str:
        """A place in words, such as `network.lines[MAPLE-OAK].from`."""
        label = ""
        for node, step in self.walk(place):
            if isinstance(node, Keys):
                label += f".{step}"
            elif isinstance(item := node[step], Keys) and isinstance(item.get("name"), str):
                label += f"[{item['name']}]"
        return label.removeprefix(".")

    def _refuse(self, line: int, message: str) -> NoReturn:
        raise InputError(f"{self.name}:{line}: {message}") from None

    def _compose(self, text: str) -> Any:
        if found := _UNPRINTABLE.search(text):
            line = text.count("\n", 0, found.start()) + 1
            self._refuse(line, f"the character {found[0]!a} is not allowed; is this a YAML file?")
        parser = _PARSER(text)
        self._next = parser.get_event
        root = None
        try:
            while not isinstance(event := self._next(), yaml.StreamEndEvent):
                if isinstance(event, yaml.NodeEvent):
                    node = self._node(event, 0)
                    if root is not None and node is not None:
                        self._refuse(_line(event), "a second YAML document starts here; remove ---")
                    root = root if node is None else node
        except yaml.MarkedYAMLError as error:
            self._refuse(*_explain(error, text))
        except (ValueError, OverflowError):  # PyYAML without libyaml, on an escape such as \U1F...
            self._refuse(1, "not valid YAML: an escape in double quotes names no character")
        return root

    def _node(self, event: Any, depth: int) -> Any:
        kind, before = type(event), self._values
        self._values += 1
        if kind is yaml.AliasEvent:
            if event.anchor not in self._anchors:
                self._refuse(_line(event), f"*{event.anchor} refers to no anchor completed above")
            node, size = self._anchors[event.anchor]
            self._values += size
        elif event.tag is not None and event.tag not in _PLAIN_TAGS:
            self._refuse(_line(event), "YAML tags are not supported; quote text that starts with !")
        elif kind is yaml.ScalarEvent:
            node = None if event.value in _NULLS and event.implicit[0] else event.value
        elif depth >= MAX_DEPTH:
            self._refuse(_line(event), f"nested more than {MAX_DEPTH} levels deep")
        elif kind is yaml.MappingStartEvent:
            node = self._keys(depth + 1)
        else:
            node = self._items(depth + 1)
        if self._values > MAX_VALUES:
            self._refuse(_line(event), f"more than {MAX_VALUES:,} values, with aliases expanded")
        if event.anchor is not None and kind is not yaml.AliasEvent:
            self._anchors[event.anchor] = node, self._values - before
        return node

    def _items(self, depth: int) -> Items:
        items = Items()
        items.lines = []
        while type(event := self._next()) is not yaml.SequenceEndEvent:
            items.lines.append(_line(event))
            items.append(self._node(event, depth))
        return items

    def _keys(self, depth: int) -> Keys:
        keys = Keys()
        keys.lines = {}
        inherited = []
        while type(event := self._next()) is not yaml.MappingEndEvent:
            line = _line(event)
            key = self._node(event, depth)
            if type(event) is yaml.ScalarEvent:
                key = event.value  # a key is never null
            elif not isinstance(key, str):
                self._refuse(line, "a key must be plain text; quote it if it holds [ ] or { }")
            value = self._node(self._next(), depth)
            if key == "<<":
                for other in value if isinstance(value, Items) else [value]:
                    if not isinstance(other, Keys):
                        self._refuse(line, "<< merges a mapping, as in `<<: *anchor`")
                    inherited.append(other)
            elif key in keys:
                self.duplicates.append(
                    (line, f"duplicate key {key!r} (see line {keys.lines[key]})")
                )
            else:
                keys[key], keys.lines[key] = value, line
        for other in inherited:
            for key in other:
                keys.setdefault(key, other[key])
                keys.lines.setdefault(key, other.lines[key])
        return keys


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _explain(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    """The line and the cause. The text of the line is left out, since it may hold a secret."""
    lines = text.split("\n")
    number = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
    message = f"not valid YAML: {error.problem}"
    if error.context_mark and error.context_mark.line + 1 != number:
        message += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    if re.match(r" *\t", lines[number - 1]):
        message += "; indent with spaces, not tabs"
    elif lines[number - 1].startswith("```"):
        message += "; remove the lines of backquotes"
    elif "[::" in lines[number - 1]:
        message += "; put quotes around an IPv6 address"
    return number, message
