"""`slicd replay`"""

import sys

from slicd.cli.arguments import ConfigFile, Files
from slicd.cli.recordings import read_with_progress, with_read_options
from slicd.sources.options import ReadOptions


@with_read_options
def replay(
    config: ConfigFile,
    files: Files,
    *,
    options: ReadOptions,
) -> None:
    """Print what a daemon would publish on recordings. Each message is a line of JSON."""
    from slicd.config.loading import load_config
    from slicd.daemon.replay import replay_messages
    from slicd.outputs.messages import to_json

    settings = load_config(config)
    for message in replay_messages(settings, read_with_progress(files, options, settings.network)):
        sys.stdout.write(to_json(message._asdict()) + "\n")
    sys.stdout.flush()  # here, where a closed pipe is still handled quietly
