"""What the commands that take a URL share: the options that describe the link."""

import ipaddress
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from slicd.cli.option_groups import option_group
from slicd.errors import InputError

if TYPE_CHECKING:
    from slicd.config.settings import Source


def only_url(inputs: Sequence[str]) -> str | None:
    """None if they are all files."""
    if not any(re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", text) for text in inputs):
        return None
    if len(inputs) > 1:
        raise InputError("give files, or one URL")
    return inputs[0]


@dataclass(frozen=True)
class Link:
    seconds: float
    _settings: "Source"  # all but the name and the URL

    def source(self, url: str) -> "Source":
        from slicd.sources.address import parse_url
        from slicd.sources.tls import client_context

        settings, address = self._settings, parse_url(url)
        if settings.listen and address.scheme != "udp":
            raise InputError("--listen needs a udp:// URL")
        if (settings.data_url or settings.tls) and address.scheme != "tcp":
            raise InputError("--data-url and TLS need a tcp:// URL")
        if settings.data_url and parse_url(settings.data_url).scheme != "udp":
            raise InputError("--data-url must be udp://ADDRESS:PORT")
        if settings.tls:
            client_context(settings.tls)
        return replace(settings, name=str(address), url=str(address))


def _link(
    *,
    idcode: Annotated[
        int | None, Option(min=0, max=65535, metavar="N", help="URL: the stream's IDCODE.")
    ] = None,
    seconds: Annotated[
        float, Option(metavar="N", help="URL: how long to receive, from the first frame.")
    ] = 5.0,
    timeout: Annotated[
        float, Option(metavar="N", help="URL: seconds of silence after which to give up.")
    ] = 10.0,
    listen: Annotated[
        bool, Option("--listen", help="udp:// names a local port; send no commands.")
    ] = False,
    data_url: Annotated[
        str | None, Option(metavar="URL", help="tcp://: the local udp:// port that gets the data.")
    ] = None,
    interface: Annotated[
        str | None, Option(metavar="ADDRESS", help="Local address on which to join a group.")
    ] = None,
    tls: Annotated[bool, Option("--tls", help="tcp://: use TLS.")] = False,
    ca_file: Annotated[
        Path | None, Option(metavar="FILE", help="TLS: the authority to trust.")
    ] = None,
    cert_file: Annotated[
        Path | None, Option(metavar="FILE", help="TLS: the client's certificate.")
    ] = None,
    key_file: Annotated[Path | None, Option(metavar="FILE", help="TLS: its key.")] = None,
) -> Link:
    from slicd.config.settings import Source, Tls

    if not (seconds > 0 and 0 < timeout <= 86400):
        raise InputError("--seconds must be above 0, and --timeout from above 0 to 86400")
    if key_file and not cert_file:
        raise InputError("--key-file needs --cert-file")
    try:
        local = interface and str(ipaddress.ip_address(interface))
    except ValueError:
        raise InputError("--interface must be an IP address") from None
    secured = Tls(ca_file, cert_file, key_file) if tls or ca_file or cert_file else None
    return Link(seconds, Source("", "", idcode, data_url, listen, local, (), timeout, secured))


with_link_options = option_group("link", _link)
