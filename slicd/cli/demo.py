"""`slicd demo`"""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from slicd.errors import InputError

_INTERRUPTED = 130


def demo(
    keep_running: Annotated[bool, Option("--keep-running", help="Go on until Ctrl-C.")] = False,
    speed: Annotated[float, Option(help="Simulated seconds to a real one, from 1 to 600.")] = 60,
    broker: Annotated[
        str | None,
        Option(metavar="URL", help="Use this broker, such as mqtt://127.0.0.1:1883."),
    ] = None,
    username: Annotated[str | None, Option(help="For --broker.")] = None,
    password_file: Annotated[Path | None, Option(help="For --broker.")] = None,
) -> None:
    """Watch a simulated grid calibrated, and a VT fail. It runs the real daemon, on loopback."""
    import asyncio

    from pydantic import TypeAdapter, ValidationError

    from slicd.config.settings import Mqtt
    from slicd.config.values import BrokerUrl
    from slicd.simulate.demo.play import play

    if not 1 <= speed <= 600:
        raise InputError(f"--speed is {speed:g}; it must be from 1 to 600")
    if (username and not broker) or (password_file and not username):
        raise InputError("--password-file needs --username, and that needs --broker")
    mqtt = None
    if broker is not None:
        try:
            url = TypeAdapter(BrokerUrl).validate_python(broker)
        except ValidationError:
            raise InputError("--broker must be mqtt://HOST:PORT or mqtts://HOST:PORT") from None
        mqtt = Mqtt(url, username=username, password_file=password_file)
    if not asyncio.run(play(mqtt, speed, keep_running)) and not keep_running:
        raise Exit(_INTERRUPTED)
