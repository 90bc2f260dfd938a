"""Uncompressed Zarr 3 arrays, written from and read into a NumPy array's own memory.

Each chunk is one contiguous range of the array in C order, so it needs no buffer of its own.
"""

import itertools
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xxhash

from ritz_cache.storage.backend import Backend
from ritz_solvers.base.arrays import Array

_CHUNK_BYTES = 16 << 20


def write_array(backend: Backend, path: str, array: Array, *, whole: bool = False) -> str:
    """Write an array, and return its checksum. Only one that is not in C order is copied.

    With `whole`, a large array is one chunk, so that it can be mapped.
    """
    array = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
    wanted = array.shape if whole and array.nbytes > _CHUNK_BYTES else ()
    chunk_shape = declare_array(backend, path, array.shape, array.dtype, wanted)
    size = math.prod(chunk_shape) * array.itemsize

    def write(chunk: tuple[str, memoryview]) -> memoryview:
        name, data = chunk
        backend.write(f"{path}/{name}", data, padding=size - len(data))
        return data

    return xxh3(backend.map(write, _chunks(array, chunk_shape)))


def declare_array(
    backend: Backend,
    path: str,
    shape: Sequence[int],
    dtype: np.dtype[Any],
    chunk_shape: Sequence[int] = (),
) -> Sequence[int]:
    """Write an array's metadata. Returns the shape of its chunks, which is chosen if not given."""
    chunk_shape = chunk_shape or _chunk_shape(shape, dtype)
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"b": False, "c": [0.0, 0.0]}.get(dtype.kind, 0),
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
    }
    backend.write(f"{path}/zarr.json", json.dumps(metadata).encode())
    return chunk_shape


def chunk_name(place: Iterable[int]) -> str:
    """The file of the chunk at this place in the grid."""
    return ".".join(["c", *map(str, place)])


def read_array(
    backend: Backend, path: str, most_bytes: int, *, mapped: bool = False
) -> tuple[Array, str]:
    """Read an array that `write_array` wrote, and return it with the checksum of its bytes.

    If `mapped`, a large vector of one chunk uses the file's own pages, and is not copied.
    """
    metadata = json.loads(backend.read(f"{path}/zarr.json"))
    shape, dtype = metadata["shape"], np.dtype(metadata["data_type"]).newbyteorder("<")
    if dtype.kind not in "biufc" or math.prod(shape) * dtype.itemsize > most_bytes:
        raise ValueError(f"{path} has the wrong shape or type")
    chunk_shape = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    is_whole = len(shape) == 1 and chunk_shape == shape and shape[0] * dtype.itemsize > _CHUNK_BYTES
    if mapped and is_whole and (pages := backend.mapped(f"{path}/c.0")):
        array = np.frombuffer(pages, dtype, shape[0])
        return array, xxh3(iter([array.view(np.uint8).data]))
    array = np.empty(shape, dtype)

    def read(chunk: tuple[str, memoryview]) -> memoryview:
        name, data = chunk
        if backend.read_into(f"{path}/{name}", data) < len(data):
            raise ValueError(f"{path}/{name} is too short")
        return data

    return array, xxh3(backend.map(read, _chunks(array, chunk_shape)))


def _chunks(array: Array, chunk_shape: Sequence[int]) -> Iterator[tuple[str, memoryview]]:
    """The name of each chunk and its part of the array's memory, in C order."""
    grid = [range(0, n, step) for n, step in zip(array.shape, chunk_shape, strict=True)]
    for corner in itertools.product(*grid):
        axes = list(zip(corner, chunk_shape, strict=True))
        ranges = tuple(slice(start, start + step) for start, step in axes)
        part = array[ranges] if ranges else array
        if not part.flags.c_contiguous:
            raise ValueError(f"chunks of shape {chunk_shape} are not contiguous")
        name = chunk_name(start // step for start, step in axes)
        yield name, part.reshape(-1).view(np.uint8).data


def _chunk_shape(extents: Sequence[int], dtype: np.dtype[Any]) -> tuple[int, ...]:
    """Choose contiguous chunks of at most _CHUNK_BYTES, of even size as Zarr pads the last."""
    shape, room = [], _CHUNK_BYTES // dtype.itemsize
    for length in reversed(extents):
        count = -(-length // room) or 1
        shape.append(-(-length // count) or 1)
        room = room // shape[-1] if count == 1 else 1
    return tuple(reversed(shape))


def xxh3(parts: Iterator[memoryview]) -> str:
    """The XXH3 of an array's bytes."""
    digest = xxhash.xxh3_128()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()
