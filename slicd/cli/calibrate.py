"""`slicd calibrate`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from slicd.cli.recordings import note, progress_bar, with_read_options
from slicd.sources.options import ReadOptions

_MAX_NOTES = 100  # in the report


class Method(StrEnum):
    joint = "joint"
    slic = "slic"


@with_read_options
def calibrate(
    config: Annotated[Path, Argument(metavar="CONFIG", help="The configuration file.")],
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Recordings.")],
    method: Annotated[Method | None, Option(help="[default: that of CONFIG]")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the table.")] = False,
    html: Annotated[
        Path | None, Option(metavar="FILE", help="Write a self-contained report.")
    ] = None,
    factors_csv: Annotated[
        Path | None, Option(metavar="FILE", help="Write the correction factors as CSV.")
    ] = None,
    lines_csv: Annotated[
        Path | None, Option(metavar="FILE", help="Write the line parameters as CSV.")
    ] = None,
    *,
    options: ReadOptions,
) -> None:
    """Give one result over the whole of the recordings. It touches no daemon's state."""
    from dataclasses import replace

    from slicd import engine
    from slicd.cli.saving import STANDARD_OUTPUT, check_destinations, save
    from slicd.config.loading import load_config
    from slicd.outputs.messages import to_json
    from slicd.outputs.report.page import html_report
    from slicd.outputs.report.spreadsheet import factors_table, lines_table
    from slicd.outputs.report.table import snapshot_table
    from slicd.sources.recordings import read_recordings

    outputs = [html, factors_csv, lines_csv]
    check_destinations([*outputs, STANDARD_OUTPUT if as_json else None], [config, *files])
    settings = load_config(config)
    settings = replace(settings, method=method.value if method else settings.method)
    network, notes = settings.network, list[str]()

    def notify(text: str) -> None:
        note(text)
        if len(notes) < _MAX_NOTES:  # a report is passed on, so it names no folders
            path, colon, rest = text.partition(": ")
            notes.append((Path(path).name if Path(path) in files else path) + colon + rest)

    with progress_bar() as progress:
        rounds = read_recordings(files, options, network=network, notify=notify, progress=progress)
        snapshot = engine.calibrate(settings, rounds, notify)
    if html:
        save(html, [html_report(snapshot, network, [file.name for file in files], notes).encode()])
    if factors_csv:
        save(factors_csv, [factors_table(snapshot, network)])
    if lines_csv:
        save(lines_csv, [lines_table(snapshot, network)])
    if STANDARD_OUTPUT not in outputs:
        print(to_json(snapshot.to_json()) if as_json else snapshot_table(snapshot, network))
