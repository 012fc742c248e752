"""What the publisher needs to log in to a broker, read afresh for each connection."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from slicd.config.settings import DEFAULT_PORTS, Mqtt, Tls
from slicd.errors import InputError
from slicd.sources.tls import client_context

MAX_PASSWORD_BYTES = 65535  # the protocol's limit


@dataclass(frozen=True)
class Login:
    host: str
    port: int
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def read_login(settings: Mqtt) -> Login:
    url = urlsplit(settings.url)
    secure = url.scheme == "mqtts"
    path = _password_path(settings)
    return Login(
        host=url.hostname or "",
        port=url.port or DEFAULT_PORTS[url.scheme],
        password=None if path is None else _read_password(path),
        tls=client_context(settings.tls or Tls()) if secure else None,
    )


def _password_path(settings: Mqtt) -> Path | None:
    if settings.password_credential is None:
        return settings.password_file
    if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
        raise InputError(
            "mqtt.password_credential needs $CREDENTIALS_DIRECTORY, which systemd sets for a unit "
            "with LoadCredential=. Outside systemd, use mqtt.password_file"
        )
    return Path(folder, settings.password_credential)


def _read_password(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_PASSWORD_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the MQTT password from {path}: {error.strerror}") from None
    if len(raw) > MAX_PASSWORD_BYTES:
        raise InputError(f"the MQTT password in {path} is over {MAX_PASSWORD_BYTES} bytes long")
    try:
        password = raw.decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:  # its text would quote the secret
        raise InputError(f"the MQTT password in {path} is not UTF-8 text") from None
    if not password:
        raise InputError(f"the MQTT password file {path} is empty")
    return password
