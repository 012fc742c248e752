"""A PMU that does what a test tells it to, and a live source beside it on one event loop."""

import asyncio
import contextlib
import functools
import socket
import struct
import time
from binascii import crc_hqx

from slicd.config.settings import Source
from slicd.sources.live import LiveSource
from tests.c37118.wire import cfg2, run, values

OFF, ON, SEND_CFG2, SEND_CFG3 = 1, 2, 5, 6
PLAIN = {SEND_CFG2: cfg2(), ON: run(0, 10)}


def asynchronous(test):
    @functools.wraps(test)
    def wrapper(*arguments, **keywords):
        asyncio.run(test(*arguments, **keywords))

    return wrapper


async def until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, f"still false after {timeout_s} s"
        await asyncio.sleep(0.01)


class Pmu(asyncio.DatagramProtocol):
    """`answers` maps a command to the bytes sent back, or to a function that is called."""

    def __init__(self, answers=PLAIN):
        self.answers = dict(answers)
        self.commands, self.idcodes, self.reads, self.writers = [], set(), [], []

    @contextlib.asynccontextmanager
    async def tcp(self, host="127.0.0.1", port=0, tls=None):
        server = await asyncio.start_server(self._serve, host, port, ssl=tls)
        self.url = f"tcp://{host}:{server.sockets[0].getsockname()[1]}"
        try:
            yield self
        finally:
            server.close()
            for writer in self.writers:
                writer.transport.abort()

    @contextlib.asynccontextmanager
    async def udp(self):
        loop = asyncio.get_running_loop()
        self.transport, _ = await loop.create_datagram_endpoint(lambda: self, ("127.0.0.1", 0))
        self.url = f"udp://127.0.0.1:{self.transport.get_extra_info('sockname')[1]}"
        with contextlib.closing(self.transport):
            yield self

    def datagram_received(self, raw, client):
        self.send = functools.partial(self.transport.sendto, addr=client)
        self._obey(raw)

    def hang_up(self):
        self.writers[-1].close()

    async def _serve(self, reader, writer):
        self.writers.append(writer)
        self.send = writer.write
        with contextlib.suppress(OSError, asyncio.CancelledError):
            while raw := await reader.read(1000):
                self.reads.append(len(raw))
                for at in range(0, len(raw), 18):
                    self._obey(raw[at : at + 18])
        writer.close()

    def _obey(self, raw):
        if crc_hqx(raw, 0xFFFF) == 0:
            idcode, command = struct.unpack(">4xH8xH2x", raw)
            self.commands.append(command)
            self.idcodes.add(idcode)
            if answer := self.answers.get(command):
                answer() if callable(answer) else self.send(answer)


class Client:
    def __init__(self, live):
        self.live, self.batches = live, []

    async def frames(self, count):
        """The values of all frames so far, once there are this many."""

        def enough():
            self.batches += self.live.drain()
            return sum(map(len, self.batches)) >= count

        await until(enough)
        return values(self.batches)

    async def rejects(self, reason, count=1):
        await until(lambda: self.live.rejected[reason] >= count)

    async def says(self, text):
        await until(lambda: text in self.live.detail)


@contextlib.asynccontextmanager
async def client(url, **settings):
    live = LiveSource(Source("pmu", url, **settings))
    task = asyncio.create_task(live.run())
    await asyncio.sleep(0)  # in which a listener opens its port
    try:
        yield Client(live)
    finally:
        assert task.cancel(), task.result()
        await asyncio.wait([task])


@contextlib.contextmanager
def sender(url, host="127.0.0.1"):
    """Gives a function that sends datagrams to the URL. Multicast never leaves the loopback."""
    target, _, port = url.removeprefix("udp://").rpartition(":")
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((host, 0))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        yield lambda *datagrams: [sock.sendto(one, (target, int(port))) for one in datagrams]
