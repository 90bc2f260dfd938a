"""The file operations that a store needs from a folder or an S3 bucket."""

import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from zarr.abc.store import Store

T = TypeVar("T")
U = TypeVar("U")


class Backend(ABC):
    """Files by their paths below a root. Failures are OSErrors, such as FileNotFoundError."""

    can_map = False
    _failures: tuple[type[Exception], ...] = ()

    @property
    @abstractmethod
    def zarr(self) -> "Store":
        """The same files for the Zarr library, which is slow to import and seldom needed."""

    @contextmanager
    def os_errors(self) -> Iterator[None]:
        """Raise any failure to reach the files through `zarr` as an OSError."""
        try:
            yield
        except self._failures as error:
            raise OSError(str(error).partition("\n")[0]) from None

    @abstractmethod
    def exists(self, path: str) -> bool: ...

    @abstractmethod
    def children(self, path: str) -> list[str]:
        """The names in a folder, or none if it is missing."""

    @abstractmethod
    def read(self, path: str) -> bytes: ...

    @abstractmethod
    def read_into(self, path: str, target: memoryview) -> int:
        """Fill `target` from the start of a file. Returns how many bytes there were for it."""

    @abstractmethod
    def write(self, path: str, data: bytes | memoryview, padding: int = 0) -> None:
        """Write `data` and then `padding` zeros. A crash may leave a part of the file."""

    @abstractmethod
    def write_atomically(self, path: str, data: bytes, *, replace: bool = True) -> None:
        """Write a file that appears whole or not at all. Without `replace`, an old one stays."""

    @abstractmethod
    def delete(self, path: str) -> None:
        """Delete a file, if it exists."""

    @abstractmethod
    def delete_tree(self, path: str) -> None:
        """Delete a folder, if it exists."""

    @abstractmethod
    def make_durable(self, path: str) -> None:
        """Return once what has been written under `path` would survive a power cut."""

    def mapped(self, path: str) -> mmap.mmap | None:
        """A file as memory that is copied only if it is written to, where that can be had."""
        return None

    def map(self, transfer: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        """The results of these transfers in order. They overlap where that hides latency."""
        return map(transfer, items)


