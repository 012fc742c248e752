"""Free ports and polling, for tests against real processes."""

import itertools
import random
import socket
import time

# Below the range from which the kernel numbers outgoing connections, so that none of those takes
# the port of a server that is down for a while. Each test process starts at a place of its own.
_FIRST, _COUNT = 12_000, 20_000
_offsets = itertools.count(random.SystemRandom().randrange(_COUNT))


def free_port():
    while True:
        port = _FIRST + next(_offsets) % _COUNT
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def until(condition, timeout_s=90):
    """The first true value that `condition` gives."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout_s} s"
        time.sleep(0.04)
    return value
