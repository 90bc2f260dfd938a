"""The token file, which holds a hash of each token with its user and tenant."""

import fcntl
import hashlib
import json
import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path

from ritz_cache.names import TENANT

log = logging.getLogger(__name__)

PREFIX = "ritz_"

_LONGEST_NAME = 128


class TokenError(Exception):
    """The token file cannot be read or changed as asked."""


@dataclass(frozen=True)
class Grant:
    """One entry of the token file: the user and the tenant that a token stands for."""

    sha256: str
    """The token's hash. A token is 256 random bits, so a slow hash would add nothing."""
    user: str
    tenant: str
    created: str

    def __post_init__(self) -> None:
        if not all(isinstance(value, str) for value in vars(self).values()):
            raise TokenError("each field of a token's entry must be text")
        if not TENANT.fullmatch(self.tenant):
            rule = "up to 64 of a-z, 0-9, _ and -, beginning with a letter or digit"
            raise TokenError(f"a tenant's name is {rule}, not {self.tenant!a:.80}")
        if not (self.user.strip() and self.user.isprintable() and len(self.user) <= _LONGEST_NAME):
            rule = f"1 to {_LONGEST_NAME} printable characters"
            raise TokenError(f"a user's name is {rule}, not {self.user!a:.80}")

    @property
    def id(self) -> str:
        return self.sha256[:8]


def read(path: Path) -> list[Grant]:
    try:
        return [Grant(**fields) for fields in json.loads(path.read_bytes())["tokens"]]
    except FileNotFoundError:
        raise TokenError(f"there is no token file {path}: `ritz token create` makes it") from None
    except (OSError, ValueError, TypeError, KeyError, TokenError) as error:
        raise TokenError(f"{path} cannot be read as a token file: {error}") from None


def create(path: Path, user: str, tenant: str) -> tuple[str, Grant]:
    """Add a token to the file, and return it. Only its hash is kept."""
    token = PREFIX + secrets.token_urlsafe(32)
    grant = Grant(_hash(token), user, tenant, f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}")
    with _editing(path, may_be_new=True) as grants:
        grants.append(grant)
    return token, grant


def revoke(path: Path, token_id: str) -> Grant:
    with _editing(path, may_be_new=False) as grants:
        grant = next((grant for grant in grants if grant.id == token_id), None)
        if grant is None:
            raise TokenError("no token has that id: see `ritz token list`")
        grants.remove(grant)
    return grant


class Tokens:
    """A server's copy of the token file, which it reads again whenever the file has changed."""

    def __init__(self, path: Path) -> None:
        self._path, self._stamp = path, _stamp(path)
        self._grants = {grant.sha256: grant for grant in read(path)}

    def grant_of(self, token: str) -> Grant | None:
        """Look a token up. Returns None if it is unknown, or if the file cannot be read."""
        if (stamp := _stamp(self._path)) != self._stamp:
            try:
                self._grants = {grant.sha256: grant for grant in read(self._path)}
                self._stamp = stamp
            except TokenError as error:  # the old entries cannot be trusted: some may be revoked
                log.error("every token is refused: %s", error)
                return None
        return self._grants.get(_hash(token))


@contextmanager
def _editing(path: Path, *, may_be_new: bool) -> Iterator[list[Grant]]:
    """Lock the file, give its entries to a block to change, and replace the file atomically."""
    path = path.resolve()
    draft = path.with_name(f"{path.name}.new")
    try:
        with path.with_name(f"{path.name}.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            grants = [] if may_be_new and not path.exists() else read(path)
            yield grants
            with draft.open("w") as file:
                old = path.stat() if path.exists() else None
                draft.chmod(old.st_mode if old else 0o600)
                if old:  # or root would lock the service's user out
                    os.chown(draft, old.st_uid, old.st_gid)
                json.dump({"tokens": [asdict(grant) for grant in grants]}, file, indent=2)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise TokenError(f"{path} cannot be written: {error}") from None


def _stamp(path: Path) -> tuple[int, ...]:
    """Return numbers that change whenever the file does."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_ctime_ns, status.st_size


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
