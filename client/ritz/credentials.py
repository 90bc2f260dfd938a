"""A client's token and TLS settings."""

import os
from dataclasses import dataclass, field, replace
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any, Self, TypeAlias

from ritz.errors import InvalidInputError
from ritz_proto.local import is_local

Tls: TypeAlias = bool | str | os.PathLike[str] | None

_BOOLEANS = dict.fromkeys(("yes", "true", "1"), True) | dict.fromkeys(("no", "false", "0"), False)


@dataclass(frozen=True)
class Credentials:
    """A client's token, and its choice of TLS. With `tls` at None, `uses_tls` decides."""

    token: str = field(repr=False)
    tls: bool | None
    roots: bytes | None = field(repr=False)
    """The PEM certificates to trust, or None for gRPC's default roots."""

    @classmethod
    def of(cls, token: str | None, tls: Tls) -> Self:
        """Check the arguments of `connect`. RITZ_TOKEN and RITZ_TLS replace those that are None."""
        token = os.environ.get("RITZ_TOKEN", "") if token is None else token
        if not (isinstance(token, str) and token.isascii() and token.strip().isprintable()):
            raise InvalidInputError("a token is one line of ASCII text", "INVALID_TOKEN")
        if tls is None:
            tls = os.environ.get("RITZ_TLS") or None
        tls = _BOOLEANS.get(tls.lower(), tls) if isinstance(tls, str) else tls
        if tls is None or isinstance(tls, bool):
            return cls(token.strip(), tls, None)
        return cls(token.strip(), True, _certificates(tls))

    def uses_tls(self, address: str) -> bool:
        """Whether to use TLS. By default it is used if a token would leave this machine."""
        if address.startswith("unix:"):
            return False
        if self.tls is not None:
            return self.tls
        return bool(self.token) and not is_local(address)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave a token out of a pickle if RITZ_TOKEN has it, and read that variable on loading."""
        if self.token and self.token == os.environ.get("RITZ_TOKEN", "").strip():
            return _with_token_of_environment, (self.tls, self.roots)
        return _with_token(self)


def _with_token(credentials: Credentials) -> tuple[Any, ...]:
    return Credentials, (credentials.token, credentials.tls, credentials.roots)


def _with_token_of_environment(tls: bool | None, roots: bytes | None) -> Credentials:
    return replace(Credentials.of(None, False), tls=tls, roots=roots)


# These pickles go only to the program's own processes, which may predate the variable.
ForkingPickler.register(Credentials, _with_token)


def _certificates(path: str | os.PathLike[str]) -> bytes:
    try:
        text = Path(path).expanduser().read_bytes()
    except (OSError, TypeError) as error:
        message = f"tls must be yes, no, or a file of certificates to trust: {error}"
        raise InvalidInputError(message, "INVALID_FILE") from None
    if b"-----BEGIN CERTIFICATE-----" not in text:
        raise InvalidInputError(f"{path} holds no PEM certificate", "INVALID_FILE")
    return text
