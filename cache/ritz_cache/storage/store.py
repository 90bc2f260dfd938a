"""Records as Zarr groups. docs/storage.md defines the format."""

import errno
import hashlib
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np

from ritz_cache.errors import CacheError, DamagedRecordError, FormatError
from ritz_cache.names import FACTORS, FINGERPRINT, MATRIX, TENANT, VERSION, Key, Record, size_of
from ritz_cache.storage.backend import Backend
from ritz_cache.storage.chunks import declare_array, read_array, write_array, xxh3
from ritz_cache.storage.folder import Folder
from ritz_cache.storage.ranges import StoredArray, Version1Array
from ritz_solvers.base.arrays import Array
from ritz_solvers.planner.cache.slots import SOLUTIONS

FORMAT_VERSION = 2

_BLOCK_BYTES = 4096

# The attribute that has the checksums of a record's arrays, in each version that can be read.
_CHECKSUMS = {1: "sha256", 2: "xxh3"}

# A matrix's record has the SHA-256 of these in every version, so that patterns can be compared.
_PATTERN = ("indptr", "indices")

# The arrays that may be memory-mapped. A change to a mapped file would escape the checksum, but
# every solve with the factors is verified by its residual.
_MAPPABLE = (FACTORS, "L"), (FACTORS, "U")

# The errors that missing or corrupt files cause. Other failures, such as a denied permission, do
# not show that a record is damaged, and must not get it deleted.
_DAMAGE_ERRORS = (
    *(FileNotFoundError, IsADirectoryError, NotADirectoryError),
    *(AttributeError, KeyError, TypeError, ValueError),
)


class Store:
    """Immutable records in a folder or bucket. It writes FORMAT_VERSION, and reads all up to it."""

    def __init__(self, location: Path | str, *, shared: bool = True) -> None:
        """Open a store, or create it.

        Large factors are memory-mapped unless the store is `shared`: on NFS, a mapped file that
        another server deletes would crash this one.
        """
        self._backend = _backend_at(location)
        self._mappable = _MAPPABLE if self._backend.can_map and not shared else ()
        self._ensure_group("", {"format_version": FORMAT_VERSION, "store_id": uuid.uuid4().hex})
        try:
            root = self._attributes("")
            self.id = str(root["store_id"])
        except _DAMAGE_ERRORS as error:
            problem = f"{location} is not a Ritz store; if it is, its zarr.json is damaged"
            raise FormatError(f"{problem}, and is written again if you delete it") from error
        _check_format(root, str(location))
        self.problem: str | None = None
        """Why the last write failed, or None if it did not."""

    def check(self) -> None:
        """Make a small write, and set `problem` by its outcome."""
        try:
            self._backend.check()
        except OSError as error:
            self.problem = _reason(error)
        else:
            self.problem = os.strerror(errno.ENOSPC) if self.is_full() else None

    def is_full(self) -> bool:
        """Whether the disk has no room for even a tiny matrix."""
        return self.free_bytes() < overhead(records=1, arrays=3)

    def free_bytes(self) -> float:
        """The room that is left on the store's disk. It is infinite for a bucket."""
        return self._backend.free_bytes()

    def write(
        self,
        key: Key,
        slot: str,
        version: str,
        arrays: Mapping[str, Array | StoredArray],
        attributes: dict[str, Any],
    ) -> Record:
        """Write a record. Its attributes go last, in one atomic step, and mark it complete.

        An array that has been declared and filled is only read, for its checksum.
        """
        path = f"{key}/{slot}/{version}"
        attributes = attributes | {
            "format_version": FORMAT_VERSION,
            "bytes": sum(array.nbytes for array in arrays.values()),
        }
        if slot == MATRIX:
            attributes["sha256"] = pattern_sums(arrays)
        try:
            self._ensure_slot(key, slot)
            checksums: dict[str, str] = {}
            for name, array in arrays.items():
                if isinstance(array, StoredArray):
                    checksums[name] = xxh3(_bytes_of(array))
                else:
                    whole = (slot, name) in self._mappable
                    checksums[name] = write_array(
                        self._backend, f"{path}/{name}", array, whole=whole
                    )
            attributes["xxh3"] = checksums
            attributes["seal"] = _seal(attributes)
            self._backend.write_atomically(_metadata_of(path), _group(attributes))
            if slot != SOLUTIONS:  # past solutions are written often, and are cheap to lose
                self._backend.make_durable(path)
        except BaseException as error:
            if isinstance(error, OSError):
                self.problem = _reason(error)
            with suppress(OSError):  # if this fails too, a sweep deletes it
                self.delete(key, slot, version)
            raise
        self.problem = None
        return Record(version, attributes)

    def declare(
        self,
        key: Key,
        slot: str,
        version: str,
        name: str,
        shape: Sequence[int],
        dtype: np.dtype[Any],
        chunk_shape: Sequence[int],
    ) -> StoredArray:
        """Begin an array of a record, to be filled chunk by chunk before the record's `write`."""
        self._ensure_slot(key, slot)
        declare_array(self._backend, f"{key}/{slot}/{version}/{name}", shape, dtype, chunk_shape)
        return self.array(key, slot, version, name)

    def array(
        self, key: Key, slot: str, version: str, name: str, format_version: int = FORMAT_VERSION
    ) -> StoredArray:
        """Open one array of a record, for its ranges."""
        kind = Version1Array if format_version == 1 else StoredArray
        return kind(self._backend, f"{key}/{slot}/{version}/{name}")

    def arrays(self, key: Key, slot: str, record: Record) -> dict[str, StoredArray]:
        """Open all the arrays of a complete record."""
        format_version = record.attributes["format_version"]
        names = _checksums(record.attributes)
        return {name: self.array(key, slot, record.version, name, format_version) for name in names}

    def read(self, key: Key, slot: str, version: str) -> dict[str, Array]:
        """Read a record's arrays, and verify their checksums."""
        path = f"{key}/{slot}/{version}"
        arrays: dict[str, Array] = {}
        with self._reading(path) as attributes:
            for name, expected in _checksums(attributes).items():
                where, most_bytes = f"{path}/{name}", attributes["bytes"]
                if attributes["format_version"] == 1:
                    array, checksum = _read_version_1(self._backend, where, most_bytes)
                else:
                    mapped = (slot, name) in self._mappable
                    array, checksum = read_array(self._backend, where, most_bytes, mapped=mapped)
                _compare(checksum, expected, where)
                arrays[name] = array
        return arrays

    def verify(self, key: Key, slot: str, version: str) -> None:
        """Verify a record's checksums as `read` does, with little memory."""
        with self._reading(path := f"{key}/{slot}/{version}") as attributes:
            digest = _sha256 if attributes["format_version"] == 1 else xxh3
            for name, array in self.arrays(key, slot, Record(version, attributes)).items():
                if array.nbytes > attributes["bytes"]:
                    raise ValueError(f"{name} has the wrong shape")
                _compare(digest(_bytes_of(array)), _checksums(attributes)[name], f"{path}/{name}")

    def has(self, key: Key) -> bool:
        """Whether there is any trace of a matrix. In a folder, this takes one system call."""
        return self._backend.exists(_metadata_of(str(key)))

    def tenants(self) -> list[str]:
        return list(filter(TENANT.fullmatch, self._children("")))

    def keys(self, tenant: str) -> list[Key]:
        return [Key(tenant, name) for name in filter(FINGERPRINT.fullmatch, self._children(tenant))]

    def versions(self, key: Key) -> Iterator[tuple[str, str]]:
        """Yield (slot, version) for every record of a matrix, complete or not, oldest first."""
        for slot in self._children(str(key)):
            for version in filter(VERSION.fullmatch, self._children(f"{key}/{slot}")):
                yield slot, version

    def latest(self, key: Key, among: Iterable[tuple[str, str]] | None = None) -> dict[str, Record]:
        """Find the newest complete record in each slot, of all `versions` or `among` some."""
        records: dict[str, Record] = {}
        for slot, version in sorted(self.versions(key) if among is None else among, reverse=True):
            with suppress(*_DAMAGE_ERRORS):
                if slot not in records:
                    attributes = self._attributes(path := f"{key}/{slot}/{version}")
                    _check_format(attributes, path)
                    if _seal(attributes) == attributes["seal"]:
                        records[slot] = Record(version, attributes)
        return records

    def delete(self, key: Key, *slot_and_version: str) -> None:
        """Delete a record, a slot, or all of a matrix."""
        path = "/".join([str(key), *slot_and_version])
        self._backend.delete(_metadata_of(path))  # first, so that no remnant looks complete
        self._backend.delete_tree(path)

    @contextmanager
    def _reading(self, path: str) -> Iterator[dict[str, Any]]:
        """Give a record's verified attributes to a block, and report any damage that it meets."""
        try:
            attributes = self._attributes(path)
            _check_format(attributes, path)
            _compare(_seal(attributes), attributes.get("seal"), _metadata_of(path))
            yield attributes
        except _DAMAGE_ERRORS as error:
            raise DamagedRecordError(f"{path} cannot be read: {error!r}") from error

    def _ensure_slot(self, key: Key, slot: str) -> None:
        for parent in (key.tenant, str(key), f"{key}/{slot}"):
            self._ensure_group(parent, {})

    def _ensure_group(self, path: str, attributes: dict[str, Any]) -> None:
        """Create a group if it is missing. Of servers that do so together, the first wins."""
        if not self._backend.exists(name := _metadata_of(path)):
            self._backend.write_atomically(name, _group(attributes), replace=False)

    def _attributes(self, path: str) -> dict[str, Any]:
        return dict(json.loads(self._backend.read(_metadata_of(path)))["attributes"])

    def _children(self, path: str) -> list[str]:
        return sorted(name for name in self._backend.children(path) if "." not in name)


def pattern_sums(arrays: Mapping[str, Array | StoredArray]) -> dict[str, str]:
    """The checksums of those of a matrix's arrays that make its pattern."""
    return {name: _sha256(_bytes_of(arrays[name])) for name in _PATTERN if name in arrays}


def footprint(records: dict[str, Record]) -> int:
    """The most that a matrix's records take on a disk, with their folders and metadata."""
    checksums = (_checksums(record.attributes) for record in records.values())
    return size_of(records) + overhead(len(records), sum(map(len, checksums))) if records else 0


def overhead(records: int, arrays: int) -> int:
    """The bytes that one matrix's records and arrays take on a disk, beyond their data.

    Each group has a block for its folder and one for its zarr.json: the matrix, each slot and each
    record. An array has those too, and the rest of its last block.
    """
    return (2 + 4 * records + 3 * arrays) * _BLOCK_BYTES


def _backend_at(location: Path | str) -> Backend:
    """Open the backend for a path, file:///PATH or s3://BUCKET/PREFIX."""
    if isinstance(location, Path) or "://" not in location:
        return Folder(Path(location))
    url = urlsplit(location)
    if url.scheme == "file" and not url.netloc:
        return Folder(Path(unquote(url.path)))
    if url.scheme != "s3" or not url.netloc or "@" in location or url.query:
        raise CacheError(
            "a store is a folder or s3://BUCKET/PREFIX, with its keys in AWS_* variables"
        )
    try:
        from ritz_cache.storage.bucket import Bucket
    except ImportError:
        raise CacheError("S3 needs the extra `s3`: pip install '.[s3]'") from None
    return Bucket(location)


def _reason(error: OSError) -> str:
    return error.strerror or str(error)


def _metadata_of(path: str) -> str:
    return f"{path}/zarr.json" if path else "zarr.json"


def _group(attributes: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def _check_format(attributes: dict[str, Any], path: str) -> None:
    if attributes["format_version"] not in list(_CHECKSUMS):  # it may be of any JSON type
        raise FormatError(
            f"{path} is in format version {attributes['format_version']}, and this release of Ritz "
            f"reads versions up to {FORMAT_VERSION}: upgrade Ritz, or choose another data folder"
        )


def _read_version_1(backend: Backend, path: str, most_bytes: int) -> tuple[Array, str]:
    """Read an array, and return it with its SHA-256."""
    if (stored := Version1Array(backend, path)).nbytes > most_bytes:
        raise ValueError(f"{path} has the wrong shape")
    array = stored.read().reshape(stored.shape)
    return array, _sha256(_bytes_of(array))


def _checksums(attributes: dict[str, Any]) -> dict[str, str]:
    return dict(attributes[_CHECKSUMS[attributes["format_version"]]])


def _compare(checksum: str, expected: str | None, path: str) -> None:
    if checksum != expected:
        raise DamagedRecordError(f"{path} fails its checksum")


def _bytes_of(array: Array | StoredArray) -> Iterator[memoryview]:
    for piece in array.pieces() if isinstance(array, StoredArray) else [array]:
        yield np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data


def _sha256(parts: Iterator[memoryview]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def _seal(attributes: dict[str, Any]) -> str:
    """Compute the checksum of a record's attributes, some of which, such as kappa, are data."""
    others = {name: value for name, value in attributes.items() if name != "seal"}
    return hashlib.sha256(json.dumps(others, sort_keys=True).encode()).hexdigest()
