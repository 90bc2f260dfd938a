"""Where a store's files are: a folder, or an S3 bucket."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from urllib.parse import unquote, urlsplit

from zarr.abc.store import Store
from zarr.storage import LocalStore, ObjectStore

from ritz_cache.errors import CacheError


class Backend:
    zarr: Store
    _failures: tuple[type[Exception], ...] = ()

    @contextmanager
    def os_errors(self) -> Iterator[None]:
        """Raise any failure to reach the files as an OSError."""
        try:
            yield
        except self._failures as error:
            raise OSError(str(error).partition("\n")[0]) from None

    def make_durable(self, path: str) -> None:
        """Return once what has been written under `path` would survive a power cut."""


class _Folder(Backend):
    def __init__(self, root: Path) -> None:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)  # or any local user could read it all
        self._root, self.zarr = root, LocalStore(root)

    def make_durable(self, path: str) -> None:
        record = self._root / path
        for name in [*record.rglob("*"), record, *(self._root / p for p in Path(path).parents)]:
            descriptor = os.open(name, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


class _Bucket(Backend):
    """The endpoint, region and keys come from the usual AWS_* variables."""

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
            self.zarr = ObjectStore(bucket)


def backend_at(location: Path | str) -> Backend:
    """A path, file:///PATH or s3://BUCKET/PREFIX."""
    if isinstance(location, Path) or "://" not in location:
        return _Folder(Path(location))
    url = urlsplit(location)
    if url.scheme == "file" and not url.netloc:
        return _Folder(Path(unquote(url.path)))
    if url.scheme != "s3" or not url.netloc or "@" in location or url.query:
        raise CacheError(
            "a store is a folder or s3://BUCKET/PREFIX, with its keys in AWS_* variables"
        )
    return _Bucket(location)
