"""The `network` section as plain data, which can be edited at any place and loaded again."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from slicd.commission.yaml_text import Verbatim, flow
from slicd.config.document import Document, Place
from slicd.config.loading import parse_config
from slicd.names import fold_name
from slicd.network import Network

_NAME_KEYS = ("name", "bus", "voltage", "current", "rqm", "other_currents")


def _plain(node: Any, key: str = "") -> Any:
    """A copy in which nothing is shared, as it is between an anchor and its aliases."""
    if isinstance(node, dict):
        return {name: _plain(value, name) for name, value in node.items()}
    if isinstance(node, list):
        return [_plain(item, key) for item in node]
    is_number = node and key not in _NAME_KEYS and re.fullmatch(r"[-+\d.eE]+", node)
    return Verbatim(node) if is_number else node


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


class Tree:
    def __init__(self, document: Document) -> None:
        self._root = {"network": _plain(document.root["network"])}

    def load(self) -> Network:
        """Raises InputError if the edits have made it invalid."""
        return parse_config(flow(self._root)).network

    def get(self, place: Place) -> Any:
        node: Any = self._root
        for step in place:
            if isinstance(node, dict):
                node = node.get(step)
            elif node is not None:
                node = as_list(node)[int(step)]
        return node

    def set(self, place: Place, value: Any) -> None:
        """None removes the key."""
        node: Any = self._root
        for step, following in pairwise(place):
            if isinstance(following, int):
                node[step] = as_list(node[step])
            elif isinstance(node, dict) and node.get(step) is None:
                node[step] = {}
            node = node[step]
        if value is None:
            node.pop(place[-1], None)
        else:
            node[place[-1]] = value

    def bus_place(self, bus: str) -> Place:
        return self._entry_place("buses", bus)

    def channel_place(self, phasor: str) -> Place:
        return self._entry_place("channels", phasor)

    def other_currents(self, bus: str) -> list[Any]:
        return list(as_list(self.get((*self.bus_place(bus), "other_currents"))))

    def line_name(self, place: Place) -> str:
        """Of the line that this place lies in."""
        return str(self.get(place[:3])["name"])

    def mentions(self) -> Iterator[tuple[Place, list[str]]]:
        """Each place that maps channels, with the names there."""
        network = self._root["network"]
        for index, line in enumerate(network["lines"]):
            for side in ("from", "to"):
                for role in ("voltage", "current"):
                    yield ("network", "lines", index, side, role), as_list(line[side][role])
        for bus in network.get("buses") or {}:
            place = self.bus_place(bus)
            for index, phases in enumerate(self.other_currents(bus)):
                yield (*place, "other_currents", index), as_list(phases)

    def _entry_place(self, section: str, name: str) -> Place:
        """As the file spells the name, if it has the entry."""
        keys = self.get(("network", section)) or {}
        if name not in keys:
            name = next((key for key in keys if fold_name(key) == fold_name(name)), name)
        return "network", section, name
