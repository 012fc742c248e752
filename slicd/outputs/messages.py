"""The topics and payloads that a snapshot becomes. The publisher and `replay` both use these."""

import json
import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple
from urllib.parse import quote

from slicd.result import Alarm, Json, Snapshot

# Brokers drop a client whose topic holds a control character, a surrogate or a noncharacter.
_NONCHARACTERS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
_RESERVED = re.compile(f"[%+#/\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef{_NONCHARACTERS}]")
_ENCODER = json.JSONEncoder(allow_nan=False, separators=(",", ":"))


class Message(NamedTuple):
    """Always published retained, at QoS 1."""

    topic: str
    payload: Json | str | None  # None removes the retained message

    def encoded(self) -> bytes:
        if self.payload is None:
            return b""
        return (self.payload if isinstance(self.payload, str) else to_json(self.payload)).encode()


def to_json(value: Any) -> str:
    """Compact JSON, with null for a number that JSON cannot hold."""
    try:
        return _ENCODER.encode(value)
    except ValueError:
        return _ENCODER.encode(json.loads(json.dumps(value), parse_constant=lambda _: None))


def messages(snapshot: Snapshot, prefix: str) -> Iterator[Message]:
    """All that one snapshot has to say, alarms first."""
    for alarm in snapshot.events:
        yield from alarm_messages(alarm, prefix)
    yield from calibration_messages(snapshot, prefix)


def status_message(state: Literal["online", "offline"], prefix: str) -> Message:
    return Message(f"{prefix}/status", state)


def alarm_topic(alarm: Alarm, prefix: str) -> str:
    return f"{prefix}/alarms/{_level(alarm.id)}"


def alarm_messages(alarm: Alarm, prefix: str) -> Iterator[Message]:
    topic = alarm_topic(alarm, prefix)
    yield Message(topic, alarm.to_json())
    if alarm.state == "cleared":
        yield Message(topic, None)


def calibration_messages(snapshot: Snapshot, prefix: str) -> Iterator[Message]:
    if snapshot.time_us is None:
        return
    header = snapshot.header_json()
    for name, line in snapshot.lines.items():
        topic = f"{prefix}/calibration/lines/{_level(name)}"
        yield Message(topic, {"name": name, **header, **line.to_json()})
    for name, channel in snapshot.channels.items():
        topic = f"{prefix}/calibration/channels/{'/'.join(map(_level, name.split('/', 1)))}"
        yield Message(topic, {"name": name, **header, **channel.to_json()})


def _level(name: str) -> str:
    return _RESERVED.sub(lambda found: quote(found[0], safe="", errors="surrogatepass"), name)
