"""The client's side of TLS, for a PDC and for a broker."""

import ssl

from slicd.config.settings import Tls
from slicd.errors import InputError


def client_context(tls: Tls) -> ssl.SSLContext:
    """Requires TLS 1.2 or later, and checks the server's certificate and name."""
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
    except OSError as error:
        raise InputError(f"cannot use the ca_file {tls.ca_file}: {_cause(error)}") from None
    if tls.cert_file:
        try:  # the empty password keeps OpenSSL from prompting on the terminal
            context.load_cert_chain(tls.cert_file, tls.key_file, password="")
        except OSError as error:
            key = f" with the key_file {tls.key_file}" if tls.key_file else ""
            raise InputError(
                f"cannot use the cert_file {tls.cert_file}{key}: {_cause(error)}"
            ) from None
    return context


def _cause(error: OSError) -> str:
    if not isinstance(error, ssl.SSLError):
        return str(error.strerror)
    if error.reason == "KEY_VALUES_MISMATCH":
        return "the key belongs to another certificate"
    return "certificates and keys must be PEM files with no passphrase"
