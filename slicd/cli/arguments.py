"""Arguments that several commands take."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from slicd.config.settings import Config


class _Method(StrEnum):
    joint = "joint"
    slic = "slic"


ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="The configuration file.")]
Files = Annotated[list[Path], Argument(metavar="FILE", help="Recordings.")]
FilesOrUrl = Annotated[
    list[str], Argument(metavar="FILE|URL", help="Recordings, or a tcp:// or udp:// URL.")
]
MethodOption = Annotated[_Method | None, Option(help="[default: that of CONFIG]")]
JsonFlag = Annotated[bool, Option("--json", help="Print JSON in place of text.")]


def load_with_method(path: Path, method: MethodOption) -> "Config":
    from slicd.config.loading import load_config

    config = load_config(path)
    return replace(config, method=method.value) if method else config
