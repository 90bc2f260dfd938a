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
    """Reads and writes files by their paths below a root. Every failure is an OSError."""

    can_map = False
    _failures: tuple[type[Exception], ...] = ()

    @property
    @abstractmethod
    def zarr(self) -> "Store":
        """The same files as a store of the Zarr library, which is imported only on first use."""

    @contextmanager
    def os_errors(self) -> Iterator[None]:
        """Raise the failures of the backend's library as OSErrors."""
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
        """Map a file into memory, copy-on-write. Returns None where that is not possible."""
        return None

    def map(self, transfer: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        """Apply `transfer` to each item, in parallel if that hides latency. The order is kept."""
        return map(transfer, items)
