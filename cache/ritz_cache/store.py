"""Records as Zarr groups. docs/storage.md defines the format."""

import hashlib
import json
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.core.group import GroupMetadata
from zarr.core.sync import sync

from ritz_cache.backends import backend_at
from ritz_cache.errors import DamagedRecordError, FormatError
from ritz_cache.names import FINGERPRINT, SOLUTIONS, TENANT, VERSION, Key, Record
from ritz_solvers.arrays import Array

FORMAT_VERSION = 1

_CHUNK_BYTES = 16 << 20

# What Zarr raises over missing or mangled files. Other failures, such as a denied permission, say
# nothing against the record, and must not get it deleted.
_SIGNS_OF_DAMAGE = (FileNotFoundError, AttributeError, KeyError, TypeError, ValueError)


class Store:
    def __init__(self, location: Path | str) -> None:
        self._backend = backend_at(location)
        self._zarr = self._backend.zarr
        with self._backend.os_errors():
            if not sync(self._zarr.exists("zarr.json")):
                self._create()
            try:
                root = self._group("").attrs.asdict()
                self.id = str(root["store_id"])
            except _SIGNS_OF_DAMAGE as error:
                complaint = f"{location} is not a Ritz store; if it is, its zarr.json is damaged"
                raise FormatError(f"{complaint}, and is written again if you delete it") from error
        _check_format(root, str(location))

    def write(
        self,
        key: Key,
        slot: str,
        version: str,
        arrays: dict[str, Array],
        attributes: dict[str, Any],
    ) -> Record:
        """Write a record. Its attributes go last, in one atomic step, and mark it complete."""
        attributes = attributes | {
            "format_version": FORMAT_VERSION,
            "bytes": sum(array.nbytes for array in arrays.values()),
            "sha256": {name: _checksum(array) for name, array in arrays.items()},
        }
        attributes["seal"] = _seal(attributes)
        path = f"{key}/{slot}/{version}"
        try:
            with self._backend.os_errors():
                group = zarr.create_group(self._zarr, path=path)
                for name, array in arrays.items():
                    group.create_array(
                        name,
                        data=array,
                        chunks=_chunk_shape(array),
                        compressors=None,
                        config={"write_empty_chunks": True},
                    )
                group.update_attributes(attributes)
                if slot != SOLUTIONS:  # they are written often, and are worth little
                    self._backend.make_durable(path)
        except BaseException:
            with suppress(OSError):  # or else a sweep will
                self.delete(key, slot, version)
            raise
        return Record(version, attributes)

    def read(self, key: Key, slot: str, version: str) -> dict[str, Array]:
        path, arrays = f"{key}/{slot}/{version}", {}
        try:
            attributes = self._attributes(path)
            _check_format(attributes, path)
            if _seal(attributes) != attributes.get("seal"):
                raise DamagedRecordError(f"the attributes of {path} fail their checksum")
            for name, checksum in attributes["sha256"].items():
                with self._backend.os_errors():
                    stored = zarr.open_array(
                        self._zarr, path=f"{path}/{name}", zarr_format=3, mode="r"
                    )
                    if stored.nbytes > attributes["bytes"]:
                        raise DamagedRecordError(f"{path}/{name} has the wrong shape")
                    arrays[name] = np.asarray(stored[...])
                if _checksum(arrays[name]) != checksum:
                    raise DamagedRecordError(f"{path}/{name} fails its checksum")
        except _SIGNS_OF_DAMAGE as error:
            raise DamagedRecordError(f"{path} cannot be read: {error!r}") from error
        return arrays

    def tenants(self) -> list[str]:
        return list(filter(TENANT.fullmatch, self._children("")))

    def keys(self, tenant: str) -> list[Key]:
        return [Key(tenant, name) for name in filter(FINGERPRINT.fullmatch, self._children(tenant))]

    def versions(self, key: Key) -> Iterator[tuple[str, str]]:
        """(slot, version) of every record of a matrix, complete or not, oldest first."""
        for slot in self._children(str(key)):
            for version in filter(VERSION.fullmatch, self._children(f"{key}/{slot}")):
                yield slot, version

    def latest(self, key: Key, among: Iterable[tuple[str, str]] | None = None) -> dict[str, Record]:
        """The newest complete record in each slot, of all `versions` or of some."""
        records: dict[str, Record] = {}
        for slot, version in sorted(self.versions(key) if among is None else among, reverse=True):
            with suppress(*_SIGNS_OF_DAMAGE):
                if slot not in records:
                    attributes = self._attributes(path := f"{key}/{slot}/{version}")
                    _check_format(attributes, path)
                    if _seal(attributes) == attributes["seal"]:
                        records[slot] = Record(version, attributes)
        return records

    def delete(self, key: Key, *slot_and_version: str) -> None:
        """Delete a record, a slot, or all of a matrix."""
        path = "/".join([str(key), *slot_and_version])
        with self._backend.os_errors(), suppress(FileNotFoundError):  # others may delete it too
            sync(self._zarr.delete(f"{path}/zarr.json"))  # first, so that no remnant looks complete
            sync(self._zarr.delete_dir(path))

    def _create(self) -> None:
        """Of servers that start together, the first one's id stays."""
        attributes = {"format_version": FORMAT_VERSION, "store_id": uuid.uuid4().hex}
        root = GroupMetadata(attributes).to_buffer_dict(default_buffer_prototype())["zarr.json"]
        sync(self._zarr.set_if_not_exists("zarr.json", root))

    def _group(self, path: str) -> zarr.Group:
        return zarr.open_group(self._zarr, path=path, mode="r", zarr_format=3)

    def _attributes(self, path: str) -> dict[str, Any]:
        with self._backend.os_errors():
            return self._group(path).attrs.asdict()

    def _children(self, path: str) -> list[str]:
        async def names() -> list[str]:
            return [name async for name in self._zarr.list_dir(path)]

        with self._backend.os_errors():
            return sorted(name for name in sync(names()) if "." not in name)


def _check_format(attributes: dict[str, Any], path: str) -> None:
    if attributes["format_version"] != FORMAT_VERSION:
        raise FormatError(
            f"{path} is in format version {attributes['format_version']}, and this release of Ritz "
            f"reads version {FORMAT_VERSION}: upgrade Ritz, or choose another data folder"
        )


def _checksum(array: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).hexdigest()


def _seal(attributes: dict[str, Any]) -> str:
    """Attributes such as kappa are part of the data, and have a checksum too."""
    others = {name: value for name, value in attributes.items() if name != "seal"}
    return hashlib.sha256(json.dumps(others, sort_keys=True).encode()).hexdigest()


def _chunk_shape(array: Array) -> tuple[int, ...]:
    """Even chunks of at most _CHUNK_BYTES: Zarr pads the last one to the full size."""
    shape, room = [], _CHUNK_BYTES // array.itemsize
    for length in reversed(array.shape):
        pieces = -(-length // room) or 1
        shape.append(-(-length // pieces) or 1)
        room = max(1, room // shape[-1])
    return tuple(reversed(shape))
