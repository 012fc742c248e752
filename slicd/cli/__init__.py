"""The command line. Each command has a thin file, which imports heavy modules only when run."""

import importlib
import importlib.util
import io
import sys

import typer

from slicd.cli.terminal import printable
from slicd.errors import InputError, SlicdError

app = typer.Typer(
    help="Calibrate instrument transformers and estimate line parameters from PMU data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for _name in (
    "run", "demo", "calibrate", "replay", "inspect", "init", "check", "status", "history",
    "accept_baseline", "place_rqm", "simulate", "study",
):  # fmt: skip
    if importlib.util.find_spec(f"slicd.cli.{_name}"):
        app.command()(getattr(importlib.import_module(f"slicd.cli.{_name}"), _name))


@app.callback()
def _root() -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may not take every name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="slicd")
    except SlicdError as error:
        print(f"slicd: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
