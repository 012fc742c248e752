"""The demo's broker and daemon. Each is gone when its `async with` block ends."""

import asyncio
import logging
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from slicd.errors import InputError

LOOPBACK = "127.0.0.1"
_STOP_WITHIN_S = 6.0


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[None]:
    try:
        from amqtt.broker import Broker
    except ImportError:
        raise InputError(
            "the demo's broker is not installed. In the checkout, run pip install '.[demo]'; "
            "or use a broker of your own, with --broker mqtt://HOST:PORT"
        ) from None
    for name in ("amqtt", "transitions"):  # they log every client's departure as a warning
        logging.getLogger(name).setLevel(logging.CRITICAL)
    # Left to its defaults, amqtt would listen on every interface.
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    await broker.start()
    try:
        yield
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), _STOP_WITHIN_S)


@asynccontextmanager
async def daemon(config: Path, log: Path) -> AsyncIterator[asyncio.subprocess.Process]:
    """`slicd run` in a process of its own, exactly as a user would start it."""
    with log.open("wb") as sink:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "slicd", "run", config),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=sink,
            stderr=sink,
        )
    try:
        yield process
    finally:
        for stop in (process.terminate, process.kill):
            with suppress(ProcessLookupError, TimeoutError):
                stop()
                await asyncio.wait_for(process.wait(), _STOP_WITHIN_S)
