"""`slicd replay`"""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from slicd.outputs.messages import Message


def replay(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")],
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Recordings.")],
) -> None:
    """Print what a fresh daemon would publish on these recordings, a JSON line each."""
    from slicd.cli.recordings import read_with_progress
    from slicd.config.loading import load_config
    from slicd.daemon.replay import replay_messages
    from slicd.sources.options import ReadOptions

    settings = load_config(config)
    _print(replay_messages(settings, read_with_progress(files, ReadOptions(), settings.network)))


def _print(messages: Iterable["Message"]) -> None:
    from slicd.outputs.messages import to_json

    sys.stdout.writelines(to_json(message._asdict()) + "\n" for message in messages)
