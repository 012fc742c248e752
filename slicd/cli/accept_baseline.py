"""`slicd accept-baseline`"""

from typing import Annotated

from typer import Argument, Option

from slicd.cli.arguments import ConfigFile
from slicd.errors import InputError
from slicd.text import printable


def accept_baseline(
    config: ConfigFile,
    name: Annotated[
        str | None, Argument(metavar="NAME", help="A channel, station or line.")
    ] = None,
    everything: Annotated[bool, Option("--all", help="Every channel and line.")] = False,
) -> None:
    """Make the present state the baseline, as after a repair. The daemon must be running."""
    from slicd.config.loading import load_config
    from slicd.daemon.control import ask
    from slicd.daemon.folder import find_folder

    if everything == (name is not None):
        raise InputError("name one channel, station or line, or give --all")
    folder = find_folder(config, load_config(config).state_dir)
    reply = ask(folder, {"command": "accept-baseline", "name": name})
    print(f"The present state of {printable(name or 'every channel and line')} is the baseline.")
    for alarm_id in reply["cleared"]:
        print(f"Alarm {alarm_id} is cleared.")
