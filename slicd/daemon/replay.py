"""What a fresh daemon would publish, from recordings and with no broker, state or clock."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from slicd.batch import Batch
from slicd.config.settings import Config, Mqtt
from slicd.engine import Cycle, Engine
from slicd.errors import InputError
from slicd.outputs.messages import Message, messages, status_message


def replay_messages(config: Config, rounds: Iterable[Sequence[Batch]]) -> Iterator[Message]:
    """Recordings that give no result are refused before the first message."""
    engine, prefix = Engine(config), (config.mqtt or Mqtt()).prefix
    said = (m for cycle in _cycles(engine, rounds) for m in messages(engine.solve(cycle), prefix))
    if (first := next(said, None)) is None:
        raise InputError(
            "the recordings hold no usable frame of any configured channel; "
            "`slicd check CONFIG FILE` says why"
        )
    yield from chain([status_message("online", prefix), first], said)
    yield status_message("offline", prefix)


def _cycles(engine: Engine, rounds: Iterable[Sequence[Batch]]) -> Iterator[Cycle]:
    for batches in rounds:
        yield from engine.ingest(batches)
    yield from engine.finish()
