"""A store's files in an S3 bucket."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from typing import TYPE_CHECKING, TypeVar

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


class Bucket(Backend):
    """The backend for S3. Its endpoint, region and keys come from the usual AWS_* variables.

    It uses obstore's blocking calls. The asynchronous ones run Python on obstore's own threads,
    which aborts the process if the interpreter exits just after a request.
    """

    _failures = (BaseError,)

    def __init__(self, url: str) -> None:
        endpoint = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT", "")
        with self.os_errors():
            self._s3 = S3Store.from_url(
                url,
                retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=10)},
                client_options={"allow_http": endpoint.startswith("http://")},
            )

    @property
    def zarr(self) -> "Store":
        from zarr.storage import ObjectStore

        return ObjectStore(self._s3)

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

    def read_into(self, path: str, target: memoryview) -> int:
        data = np.frombuffer(self._get(path), np.uint8)[: len(target)]
        np.frombuffer(target, np.uint8)[: len(data)] = data  # NumPy copies without the GIL
        return len(data)

    def write(self, path: str, data: bytes | memoryview, padding: int = 0) -> None:
        with self.os_errors():
            self._s3.put(path, b"".join([data, bytes(padding)]) if padding else data)

    def write_atomically(self, path: str, data: bytes, *, replace: bool = True) -> None:
        with self.os_errors(), suppress(AlreadyExistsError):
            self._s3.put(path, data, mode=None if replace else "create")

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

    def _get(self, path: str) -> memoryview:
        with self.os_errors():
            return memoryview(self._s3.get(path).bytes())
