"""A PDC on loopback that sends what the test tells it to, when it is told to."""

import socket
import threading
from contextlib import suppress

from tests.integration.waiting import free_port, until

DATA_OFF, DATA_ON, SEND_CFG2 = 1, 2, 5
_COMMAND_BYTES = 18


class Pdc:
    """Answers a request for CFG-2 with `configuration`. While `hung` it answers nothing."""

    def __init__(self, configuration, tls=None):
        self.configuration = configuration
        self.port = free_port()
        self.url = f"tcp://127.0.0.1:{self.port}"
        self.commands = []
        self.connections = 0
        self.hung = False
        self._tls = tls
        self._sockets = []
        self._configured = None  # the link that last asked for the configuration
        self._client = None  # the one that has asked for data

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        server = socket.create_server(("127.0.0.1", self.port))
        self._sockets.append(server)
        threading.Thread(target=self._accept, args=(server,), daemon=True).start()

    def stop(self):
        self._client = None
        while self._sockets:
            link = self._sockets.pop()
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
            link.close()

    @property
    def streaming(self):
        return self._client is not None

    def send(self, data):
        """Waits for a client that has asked for data."""
        until(lambda: self._client).sendall(data)

    def _accept(self, server):
        with suppress(OSError):
            while True:
                link, _ = server.accept()
                self.connections += 1
                threading.Thread(target=self._converse, args=(link,), daemon=True).start()

    def _converse(self, link):
        with suppress(OSError):
            if self._tls:
                link = self._tls.wrap_socket(link, server_side=True)
            self._sockets.append(link)
            with link.makefile("rb") as commands:
                while frame := commands.read(_COMMAND_BYTES):
                    self._obey(int.from_bytes(frame[14:16]), link)
        if self._client is link:
            self._client = None
        link.close()

    def _obey(self, command, link):
        self.commands.append(command)
        if self.hung:
            return
        if command == SEND_CFG2:
            link.sendall(self.configuration)
            self._configured = link
        elif command == DATA_ON and link is self._configured:
            self._client = link
