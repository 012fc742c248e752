"""A TCP connection, with or without TLS, that is read when its owner chooses.

An asyncio transport wakes the loop for every segment. With hundreds of PMUs that costs more than
all the decoding, so a slow link is left to collect in the kernel's buffer and is read in one go.
"""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Callable

from slicd.sources.address import Address

_READ_BYTES = 1 << 17
_NOT_YET = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_LINGER_STEPS, _LINGER_STEP_S = 15, 0.02


class Connection:
    def __init__(self, sock: socket.socket) -> None:
        self.peer: str = sock.getpeername()[0]
        self.failure: OSError | None = None  # why nothing more will come
        self._socket = sock
        self._loop = asyncio.get_running_loop()
        self._watched = False

    def watch(self, on_readable: Callable[[], None] | None) -> None:
        """Have the loop report each arrival, or with None stop it doing so."""
        if on_readable and not self.failure:
            if not self._watched:
                self._loop.add_reader(self._socket, on_readable)
                self._watched = True
        elif self._watched:
            self._loop.remove_reader(self._socket)
            self._watched = False

    def receive(self) -> bytes:
        """The next bytes, or none if none are waiting."""
        try:
            if not self.failure:
                if data := self._socket.recv(_READ_BYTES):
                    return data
                self.failure = ConnectionResetError()
        except _NOT_YET:
            return b""
        except OSError as error:
            self.failure = error
        self.watch(None)
        return b""

    def send(self, frame: bytes) -> None:
        # A broken link shows in `receive`, and only after what the peer sent before it broke.
        with contextlib.suppress(OSError):
            self._socket.send(frame)

    async def close(self) -> None:
        """Closing with unread data resets the link, which may cost the peer our last command."""
        self.watch(None)
        with self._socket, contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
            for _ in range(_LINGER_STEPS):
                self.receive()
                if self.failure:
                    break
                await asyncio.sleep(_LINGER_STEP_S)


async def connect(address: Address, tls: ssl.SSLContext | None, timeout_s: float) -> Connection:
    """Tries each address of the host in turn."""
    *others, last = await address.resolve()
    for family, target in others:
        with contextlib.suppress(OSError):
            return await _connect(family, target, address.host, tls, timeout_s)
    return await _connect(*last, address.host, tls, timeout_s)


async def _connect(
    family: socket.AddressFamily,
    target: tuple[str, int],
    name: str,
    tls: ssl.SSLContext | None,
    timeout_s: float,
) -> Connection:
    sock = socket.socket(family, socket.SOCK_STREAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        async with asyncio.timeout(timeout_s):
            await asyncio.get_running_loop().sock_connect(sock, target)
            if tls:
                sock = tls.wrap_socket(sock, server_hostname=name, do_handshake_on_connect=False)
                await _shake_hands(sock)
        return Connection(sock)
    except BaseException:
        sock.close()
        raise


async def _shake_hands(sock: ssl.SSLSocket) -> None:
    while True:
        try:
            return sock.do_handshake()
        except _NOT_YET:
            await asyncio.sleep(0.01)
