"""What the commands that read files share: their options, progress bar and notes."""

import contextlib
import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Option

from slicd.cli.terminal import printable
from slicd.errors import InputError
from slicd.sources.options import (
    AngleUnit,
    CurrentUnit,
    DateOrder,
    ReadOptions,
    VoltageBasis,
    VoltageUnit,
)

if TYPE_CHECKING:
    from slicd.batch import Batch
    from slicd.network import Network


def _choice(values: object, text: str) -> object:
    choices = StrEnum("Choice", {value: value for value in get_args(values)})  # type: ignore[misc]
    return Annotated[choices | None, Option(help=text, case_sensitive=False)]


_OPTIONS = {
    "angle_unit": _choice(AngleUnit, "Unit of a table's angles."),
    "voltage_unit": _choice(VoltageUnit, "Unit of a table's voltages."),
    "current_unit": _choice(CurrentUnit, "Unit of a table's currents."),
    "voltage_basis": _choice(VoltageBasis, "A table's voltages: line to neutral, or line to line."),
    "date_order": _choice(DateOrder, "Day or month first, in dates such as 01/02/2026."),
    "rate": Annotated[
        float | None, Option(metavar="N", help="Frames a second, where rows share a rounded time.")
    ],
    "start": Annotated[
        str | None, Option(metavar="ISO8601", help="Start of a table whose times have no date.")
    ],
    "encoding": Annotated[
        str | None, Option(metavar="NAME", help="Text encoding of a table, such as cp1252.")
    ],
}


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces the command's parameter `options: ReadOptions` with an option for each field."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _OPTIONS}
        command(**arguments, options=_read_options(given))

    own = inspect.signature(command).parameters.values()
    parameters = [parameter for parameter in own if parameter.name != "options"] + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _OPTIONS.items()
    ]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _read_options(given: dict[str, Any]) -> ReadOptions:
    if given["rate"] is not None and not 0 < given["rate"] < math.inf:
        raise InputError("--rate must be a number above 0")
    if given["start"] is not None:
        try:
            given["start"] = datetime.fromisoformat(given["start"])
        except ValueError:
            raise InputError("--start must be a time such as 2026-01-31T14:00:00Z") from None
    given |= {name: value.value for name, value in given.items() if isinstance(value, StrEnum)}
    return ReadOptions(**given)


def note(text: str) -> None:
    print(f"note: {printable(text)}", file=sys.stderr)


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    """Takes the bytes done and their total. It is drawn only on a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.DownloadColumn(), progress.TimeRemainingColumn()
    with progress.Progress(
        "Reading",
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # else results would end up on standard error
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def read_with_progress(
    paths: Sequence[Path], options: ReadOptions, network: "Network | None" = None
) -> Iterator[list["Batch"]]:
    from slicd.sources.recordings import read_recordings

    with progress_bar() as progress:
        yield from read_recordings(paths, options, network=network, notify=note, progress=progress)
