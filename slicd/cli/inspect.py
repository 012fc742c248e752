"""`slicd inspect`"""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Argument, Option

from slicd.cli.links import Link, is_url, with_link_options
from slicd.cli.recordings import note, progress_bar, with_read_options
from slicd.errors import InputError
from slicd.sources.options import ReadOptions

if TYPE_CHECKING:
    from slicd.batch import Batch
    from slicd.c37118.stream import DataFrames
    from slicd.c37118.tally import Tally
    from slicd.result import Json
    from slicd.sources.recordings import Recording


class _Input(NamedTuple):
    name: str
    kind: str
    tally: "Tally"
    chunks: Iterator["list[DataFrames] | Batch"]


@with_link_options
@with_read_options
def inspect(
    inputs: Annotated[
        list[str], Argument(metavar="FILE...|URL", help="Recordings, or a tcp:// or udp:// URL.")
    ],
    as_json: Annotated[bool, Option("--json", help="Print the summary as JSON.")] = False,
    frames: Annotated[
        bool, Option("--frames", help="Print a JSON line for each data frame instead.")
    ] = False,
    *,
    options: ReadOptions,
    link: Link,
) -> None:
    """Show the stations, channels and data quality of recordings or of a live stream."""
    from slicd.outputs.inspection import survey_text
    from slicd.sources.recordings import open_recordings

    if not any(map(is_url, inputs)):
        opened = [_from_file(one, options, frames) for one in open_recordings(inputs)]
    elif len(inputs) == 1:
        opened = [_from_url(inputs[0], link)]
    else:
        raise InputError("give files, or one URL")
    if frames:
        for one in opened:
            _print_frames(one)
        return
    surveys = [_survey(one) for one in opened]
    _tell_tables_apart(surveys)
    if as_json:
        print(json.dumps({"schema": 1, "inputs": surveys}, indent=2))
    else:
        print("\n\n".join(map(survey_text, surveys)))


def _from_url(url: str, link: Link) -> _Input:
    from slicd.sources.live import LiveSource, follow

    live = LiveSource(link.source(url), note)
    return _Input(live.name, "live stream", live.tally, follow(live, link.seconds))


def _from_file(recording: "Recording", options: ReadOptions, in_order: bool) -> _Input:
    from slicd.c37118.tally import Tally

    tally = Tally(lambda text: note(f"{recording.path}: {text}"))

    def chunks() -> Iterator["list[DataFrames] | Batch"]:
        if recording.kind:
            yield from recording.frames(tally, 0) if in_order else recording.frames(tally)
        else:
            for batches in recording.batches(options, None, note):
                yield from batches

    def with_progress() -> Iterator["list[DataFrames] | Batch"]:
        with progress_bar() as progress:
            for chunk in chunks():
                if progress:
                    progress(recording.done_bytes, recording.size_bytes)
                yield chunk

    reading = chunks() if in_order and sys.stdout.isatty() else with_progress()
    return _Input(str(recording.path), recording.kind or "table", tally, reading)


def _print_frames(one: _Input) -> None:
    from slicd.outputs.inspection import frame_lines, row_lines

    for chunk in one.chunks:
        lines = frame_lines(chunk) if isinstance(chunk, list) else row_lines(chunk)
        sys.stdout.writelines(f"{line}\n" for line in lines)
        sys.stdout.flush()
    _note_skipped(one)


def _survey(one: _Input) -> "Json":
    from slicd.sources.survey import Survey

    survey = Survey()
    for chunk in one.chunks:
        if isinstance(chunk, list):
            for frames in chunk:
                survey.add(frames.batch, frames)
        else:
            survey.add(chunk)
    _note_skipped(one)
    rejected = one.tally.rejected
    return {"name": one.name, "kind": one.kind, "rejected": rejected, "streams": survey.to_json()}


def _note_skipped(one: _Input) -> None:
    for line in one.tally.describe():
        one.tally.warn(line)


def _tell_tables_apart(surveys: list["Json"]) -> None:
    """Where the tables of different PMUs share a column name, it takes its file's label."""
    from pathlib import Path

    from slicd.sources.tables import file_label

    channels = [
        (file_label(Path(survey["name"])), stream, channel)
        for survey in surveys
        if survey["kind"] == "table"
        for stream in survey["streams"]
        for station in stream["stations"]
        for channel in station["channels"]
    ]
    ends: dict[str, str] = {}
    clashes = Counter[str]()
    for _, stream, channel in sorted(channels, key=lambda entry: entry[1]["start"]):
        name = channel["name"]
        clashes[name] += stream["start"] < ends.get(name, "")  # hourly files follow each other
        ends[name] = max(stream["end"], ends.get(name, ""))
    for label, _, channel in channels:
        if clashes[channel["name"]]:
            channel["name"] = f"{label}/{channel['name']}"
