"""`slicd init`"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from slicd.cli.arguments import FilesOrUrl
from slicd.cli.links import Link, with_link_options
from slicd.cli.progress import note
from slicd.cli.recordings import with_read_options
from slicd.cli.sampling import sample_inputs
from slicd.sources.options import ReadOptions


@with_link_options
@with_read_options
def init(
    inputs: FilesOrUrl,
    case: Annotated[
        Path | None,
        Option(metavar="FILE", help="Take r, x and b from a MATPOWER case or a PSS/E RAW file."),
    ] = None,
    *,
    options: ReadOptions,
    link: Link,
) -> None:
    """Propose a configuration from data. It finds the lines, and prints a commented file."""
    from slicd.commission.propose.database import read_case
    from slicd.commission.propose.draft import draft_configuration

    database = read_case(case) if case else None
    sample, source = sample_inputs(inputs, options, link)
    draft = draft_configuration(sample, source, database)
    sys.stdout.buffer.write(draft.text.encode())  # the file is UTF-8 whatever the locale
    sys.stdout.flush()
    note(draft.summary)
