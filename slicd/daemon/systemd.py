"""The notify protocol of sd_notify(3): one datagram to $NOTIFY_SOCKET for each change of state."""

import logging
import os
import socket

log = logging.getLogger(__name__)


def notify(**fields: object) -> None:
    """Does nothing outside systemd."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):  # the abstract namespace
        address = "\0" + address[1:]
    text = "\n".join(f"{key}={' '.join(str(value).split())}" for key, value in fields.items())
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.sendto(text.encode(errors="replace"), address)
    except OSError as error:
        log.warning("cannot notify systemd: %s", error)


def watchdog_period_s() -> float | None:
    """How long systemd waits for a ping before it ends this process; None if it does not."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID") in (None, str(os.getpid()))
    return (int(microseconds) / 1e6 or None) if ours and microseconds.isdecimal() else None
