"""Records as Zarr groups. docs/storage.md defines the format."""

import hashlib
import json
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync
from zarr.storage import LocalStore

from ritz_cache.errors import DamagedRecordError, FormatError
from ritz_cache.names import VERSION, Key, Record
from ritz_solvers.arrays import Array

FORMAT_VERSION = 1

_CHUNK_BYTES = 16 << 20

# What Zarr raises over missing or mangled files. Other failures, such as a denied permission, say
# nothing against the record, and must not get it deleted.
_SIGNS_OF_DAMAGE = (FileNotFoundError, KeyError, TypeError, ValueError)


class Store:
    def __init__(self, path: Path) -> None:
        self._zarr = LocalStore(path)
        if not (path / "zarr.json").exists():
            attributes = {"format_version": FORMAT_VERSION, "store_id": uuid.uuid4().hex}
            zarr.create_group(self._zarr, attributes=attributes)
        try:
            root = self._group("").attrs.asdict()
            self.id = str(root["store_id"])
        except _SIGNS_OF_DAMAGE as error:
            complaint = f"{path} is not a Ritz store; if it is, its zarr.json is damaged"
            raise FormatError(f"{complaint}, and is written again if you delete it") from error
        _check_format(root, str(path))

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
        try:
            group = zarr.create_group(self._zarr, path=f"{key}/{slot}/{version}")
            for name, array in arrays.items():
                group.create_array(
                    name,
                    data=array,
                    chunks=_chunk_shape(array),
                    compressors=None,
                    config={"write_empty_chunks": True},
                )
            group.update_attributes(attributes)
        except BaseException:
            self.delete(key, slot, version)
            raise
        return Record(version, attributes)

    def read(self, key: Key, slot: str, version: str) -> dict[str, Array]:
        path = f"{key}/{slot}/{version}"
        try:
            attributes: dict[str, Any] = self._group(path).attrs.asdict()
            _check_format(attributes, path)
            arrays = {
                name: np.asarray(zarr.open_array(self._zarr, path=f"{path}/{name}", mode="r")[...])
                for name in attributes["sha256"]
            }
        except _SIGNS_OF_DAMAGE as error:
            raise DamagedRecordError(f"{path} cannot be read: {error!r}") from error
        if _seal(attributes) != attributes.get("seal"):
            raise DamagedRecordError(f"the attributes of {path} fail their checksum")
        for name, array in arrays.items():
            if _checksum(array) != attributes["sha256"][name]:
                raise DamagedRecordError(f"{path}/{name} fails its checksum")
        return arrays

    def keys(self) -> Iterator[Key]:
        for tenant in self._children(""):
            for name in self._children(tenant):
                if Key.is_valid(tenant, name):
                    yield Key(tenant, name)

    def versions(self, key: Key) -> Iterator[tuple[str, str]]:
        """(slot, version) of every record of a matrix, complete or not, oldest first."""
        for slot in self._children(str(key)):
            for version in filter(VERSION.fullmatch, self._children(f"{key}/{slot}")):
                yield slot, version

    def latest(self, key: Key) -> dict[str, Record]:
        """The newest complete record in each slot."""
        records = {}
        for slot, version in self.versions(key):
            try:
                attributes = self._group(f"{key}/{slot}/{version}").attrs.asdict()
            except _SIGNS_OF_DAMAGE:
                continue
            if "format_version" in attributes:
                _check_format(attributes, f"{key}/{slot}/{version}")
                records[slot] = Record(version, attributes)
        return records

    def delete(self, key: Key, *slot_and_version: str) -> None:
        """Delete a record, a slot, or all of a matrix."""
        path = "/".join([str(key), *slot_and_version])
        sync(self._zarr.delete(f"{path}/zarr.json"))  # first, so that no remnant looks complete
        sync(self._zarr.delete_dir(path))

    def _group(self, path: str) -> zarr.Group:
        return zarr.open_group(self._zarr, path=path, mode="r", zarr_format=3)

    def _children(self, path: str) -> list[str]:
        async def names() -> list[str]:
            return [name async for name in self._zarr.list_dir(path)]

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
