"""`slicd run`"""

import os
import signal
import sys
from enum import StrEnum, auto
from typing import Annotated

from typer import Option

from slicd.cli.arguments import ConfigFile
from slicd.errors import InputError, SlicdError

# Each system call of the event loop gives up the GIL, and waits this long to get it back from a
# busy thread. At Python's 5 ms, a few dozen sockets would stall the loop for 100 ms.
_SWITCH_INTERVAL_S = 0.0002


class LogFormat(StrEnum):
    TEXT = auto()
    JSON = auto()


class LogLevel(StrEnum):
    DEBUG = auto()
    INFO = auto()
    WARNING = auto()
    ERROR = auto()


def run(
    config: ConfigFile,
    log_format: Annotated[LogFormat, Option(help="Of the log on stderr.")] = LogFormat.TEXT,
    log_level: Annotated[LogLevel, Option(help="The least that is logged.")] = LogLevel.INFO,
) -> None:
    """Run the daemon. SIGHUP reloads the configuration; SIGTERM saves the state and stops."""
    # Until the loop takes the signals over, there is nothing to save or to reload.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))

    import asyncio
    import logging

    from slicd.cli.logs import logging_to_stderr
    from slicd.daemon.service import serve

    log, exit_status = logging.getLogger("slicd"), 0
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    with logging_to_stderr(log_level, log_format is LogFormat.JSON):
        try:
            asyncio.new_event_loop().run_until_complete(serve(config))
        except SlicdError as error:
            log.error("%s", error)
            exit_status = 2 if isinstance(error, InputError) else 1
        except Exception:
            log.exception("stopped by a fault in slicd itself")
            exit_status = 1
    # An orderly exit would wait for a solve, a name look-up or a connect that is still under way.
    os._exit(exit_status)
