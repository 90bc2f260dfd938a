"""The server's certificate, which may be renewed while it runs."""

import logging
import ssl
from pathlib import Path

import grpc

from ritz_server.settings import StartError

log = logging.getLogger(__name__)


def server_credentials(certificate: Path, key: Path) -> grpc.ServerCredentials:
    """Load a certificate and key. Each new connection checks the files for a renewal."""
    current = b"", b""

    def changed() -> grpc.ServerCertificateConfiguration | None:
        nonlocal current
        if (pair := (key.read_bytes(), certificate.read_bytes())) == current:
            return None
        current = pair
        # gRPC would not say what is wrong with them. The password keeps OpenSSL from prompting.
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
        return grpc.ssl_server_certificate_configuration([pair])

    def renewed() -> grpc.ServerCertificateConfiguration | None:
        try:
            return changed()
        except OSError as error:
            log.warning("the old certificate stays, as the new one cannot be used: %s", error)
            return None

    try:
        first = changed()
    except OSError as error:
        raise StartError(
            f"{certificate} and {key} are not a PEM certificate and its unencrypted key: {error}"
        ) from None
    if first is None:
        raise StartError(f"{certificate} and {key} are empty")
    return grpc.dynamic_ssl_server_credentials(first, renewed)  # type: ignore[arg-type]
