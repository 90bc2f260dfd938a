"""A store's files in an S3 bucket."""

import os
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import ObjectStore

from ritz_cache.errors import CacheError
from ritz_cache.storage.backend import Backend

T = TypeVar("T")
U = TypeVar("U")

_TRANSFERS = 4  # chunks of one array that are transferred at once


class Bucket(Backend):
    """The backend for S3. Its endpoint, region and keys come from the usual AWS_* variables."""

    def __init__(self, url: str) -> None:
        try:
            from obstore.exceptions import BaseError
            from obstore.store import S3Store
        except ImportError:
            raise CacheError("S3 needs the extra `s3`: pip install '.[s3]'") from None
        self._failures = (BaseError,)
        with self.os_errors():
            retries = timedelta(seconds=10)
            endpoint = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT", "")
            bucket = S3Store.from_url(
                url,
                retry_config={"max_retries": 4, "retry_timeout": retries},
                client_options={"allow_http": endpoint.startswith("http://")},
            )
            self._objects = ObjectStore(bucket)

    @property
    def zarr(self) -> "ObjectStore[Any]":
        return self._objects

    def exists(self, path: str) -> bool:
        return self._run(self.zarr.exists(path))

    def children(self, path: str) -> list[str]:
        async def names() -> list[str]:
            return [name async for name in self.zarr.list_dir(path)]

        return self._run(names())

    def read(self, path: str) -> bytes:
        return self._get(path).to_bytes()

    def read_into(self, path: str, target: memoryview) -> int:
        data = self._get(path).as_numpy_array()[: len(target)]
        np.frombuffer(target, np.uint8)[: len(data)] = data  # NumPy copies without the GIL
        return len(data)

    def write(self, path: str, data: bytes | memoryview, padding: int = 0) -> None:
        whole = b"".join([data, bytes(padding)]) if padding else data
        self._run(self.zarr.set(path, _buffer(whole)))

    def write_atomically(self, path: str, data: bytes, *, replace: bool = True) -> None:
        self._run((self.zarr.set if replace else self.zarr.set_if_not_exists)(path, _buffer(data)))

    def delete(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._run(self.zarr.delete(path))

    def delete_tree(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._run(self.zarr.delete_dir(path))

    def make_durable(self, path: str) -> None:
        """Do nothing: an object is durable once its upload is acknowledged."""

    def map(self, transfer: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        with ThreadPoolExecutor(_TRANSFERS, thread_name_prefix="ritz-s3") as pool:
            yield from pool.map(transfer, items)

    def _get(self, path: str) -> Buffer:
        if (data := self._run(self.zarr.get(path, default_buffer_prototype()))) is None:
            raise FileNotFoundError(path)
        return data

    def _run(self, request: Coroutine[Any, Any, T]) -> T:
        with self.os_errors():
            return sync(request)


def _buffer(data: bytes | memoryview) -> Buffer:
    return default_buffer_prototype().buffer.from_bytes(data)
