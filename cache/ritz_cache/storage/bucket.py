"""A store's files in an S3 bucket."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from obstore.exceptions import AlreadyExistsError, BaseError
from obstore.store import S3Store

from ritz_cache.storage.backend import Backend

if TYPE_CHECKING:
    from zarr.abc.store import Store

T = TypeVar("T")
U = TypeVar("U")

_TRANSFERS = 4  # chunks of one array that are transferred at once
_DELETIONS = 10  # objects that are deleted at once

# A request is sent again when its reply has been silent this long. That includes the time to send
# it, so large uploads get longer. A slow transfer goes on for as long as it makes progress.
_SILENCE_SECONDS, _UPLOAD_SECONDS = 15, 300
_LARGE_UPLOAD_BYTES = 1 << 18
_RETRIES = 4
_LONGEST_REQUEST = timedelta(hours=1)

_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")  # by precedence

# The options that AWS_* variables may set. obstore ignores those once it is given any option.
_CLIENT_OPTIONS = (
    *("allow_http", "allow_invalid_certificates", "timeout", "connect_timeout", "read_timeout"),
    *("proxy_url", "proxy_excludes", "proxy_ca_certificate"),
)
_FALSE = ("0", "false", "off", "no", "n")


class Bucket(Backend):
    """The backend for S3. Its endpoint, region and keys come from the usual AWS_* variables.

    It uses obstore's blocking calls. The asynchronous ones run Python on obstore's own threads,
    which aborts the process if the interpreter exits just after a request.
    """

    _failures = (BaseError,)

    def __init__(self, url: str) -> None:
        with self.os_errors():
            self._s3 = _client(url, _SILENCE_SECONDS)
            self._large_uploads = _client(url, _UPLOAD_SECONDS)

    @property
    def zarr(self) -> "Store":
        from zarr.storage import ObjectStore

        return ObjectStore(self._s3)

    def _lack_of_exclusive_writes(self, existing: str) -> str | None:
        try:
            self._s3.put(existing, b"again", mode="create")
        except AlreadyExistsError:
            return None
        except (BaseError, NotImplementedError):
            pass
        return "the bucket's service has no conditional PUT (If-None-Match): upgrade it"

    def exists(self, path: str) -> bool:
        with self.os_errors(), suppress(FileNotFoundError):
            self._s3.head(path)
            return True
        return False

    def children(self, path: str) -> list[str]:
        with self.os_errors():
            listing = self._s3.list_with_delimiter(path)
        paths = [*listing["common_prefixes"], *(file["path"] for file in listing["objects"])]
        return [each.rpartition("/")[2] for each in paths]

    def read(self, path: str) -> bytes:
        return bytes(self._get(path))

    def read_into(self, path: str, target: memoryview, start: int = 0) -> int:
        try:
            data = np.frombuffer(self._get(path, (start, start + len(target))), np.uint8)
        except OSError:
            with self.os_errors():
                if self._s3.head(path)["size"] <= start:  # S3 refuses a range beyond the end
                    return 0
            raise
        np.frombuffer(target, np.uint8)[: len(data)] = data  # NumPy copies without the GIL
        return len(data)

    def write(self, path: str, data: bytes | memoryview, padding: int = 0) -> None:
        s3 = self._large_uploads if len(data) > _LARGE_UPLOAD_BYTES else self._s3
        with self.os_errors():
            s3.put(path, b"".join([data, bytes(padding)]) if padding else data)

    def write_atomically(self, path: str, data: bytes, *, replace: bool = True) -> None:
        if not replace:
            try:
                self._s3.put(path, data, mode="create")
                return
            except AlreadyExistsError:
                return
            except (BaseError, NotImplementedError):  # the service may have no conditional PUT
                if self.exists(path):
                    return
        self.write(path, data)

    def delete(self, path: str) -> None:
        with self.os_errors(), suppress(FileNotFoundError):
            self._s3.delete(path)

    def delete_tree(self, path: str) -> None:
        with self.os_errors(), suppress(FileNotFoundError):
            paths = [file["path"] for file in self._s3.list(f"{path}/").collect()]
            with ThreadPoolExecutor(_DELETIONS, thread_name_prefix="ritz-s3") as pool:
                list(pool.map(self.delete, paths))

    def make_durable(self, path: str) -> None:
        """Do nothing: an object is durable once its upload is acknowledged."""

    def map(self, transfer: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        with ThreadPoolExecutor(_TRANSFERS, thread_name_prefix="ritz-s3") as pool:
            yield from pool.map(transfer, items)

    def _get(self, path: str, span: tuple[int, int] | None = None) -> memoryview:
        with self.os_errors():
            return memoryview(self._s3.get(path, options={"range": span} if span else {}).bytes())


def _client(url: str, silence_seconds: float) -> S3Store:
    """Make a client. The user's AWS_* variables go before the defaults here."""
    endpoint = next(filter(None, map(os.environ.get, _ENDPOINT_VARIABLES)), "")
    is_plain = endpoint.lower().startswith("http://")
    if is_plain and os.environ.get("AWS_ALLOW_HTTP", "").lower() in _FALSE:
        raise OSError("the S3 endpoint begins with http://, which AWS_ALLOW_HTTP forbids")
    options: Any = {
        "allow_http": is_plain,
        "timeout": _LONGEST_REQUEST,
        "read_timeout": timedelta(seconds=silence_seconds),
    }
    for name in _CLIENT_OPTIONS:
        if value := os.environ.get(f"AWS_{name.upper()}"):
            options[name] = value
    return S3Store.from_url(
        url,
        retry_config={"max_retries": _RETRIES, "retry_timeout": _LONGEST_REQUEST},
        client_options=options,
        config={"endpoint": endpoint} if endpoint else None,
    )
