"""NumPy's .npy and .npz files, and SciPy's sparse matrices in the latter."""

import io
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from ritz.files.contents import Contents
from ritz.files.source import Source
from ritz_proto.arrays import Array

MAGIC = b"\x93NUMPY"


def read_npy(source: Source) -> Array:
    shape, dtype = _declared(source)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects: save a sparse matrix with scipy.sparse.save_npz"
        )
    nbytes = math.prod(shape) * dtype.itemsize
    if not source.packed and nbytes > source.size:
        raise ValueError(f"it is truncated: it declares an array of shape {shape}")
    source.limits.reserve_dense(shape, dtype.itemsize)
    source.expect(nbytes)
    with source.open() as file:
        return npy.read_array(file, allow_pickle=False)


def read_npz(archive: Source, members: dict[str, Source]) -> Contents:
    parts = {name.removesuffix(".npy"): member for name, member in members.items()}
    if not {"format", "data", "shape"} <= parts.keys():
        arrays = {name: read_npy(member) for name, member in parts.items()}
        return {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}
    declared = [_declared(member) for member in parts.values()]
    if math.prod(_declared(parts["shape"])[0]) > 64 or any(t.itemsize > 64 for _, t in declared):
        raise ValueError("it is not a sparse matrix as scipy.sparse.save_npz writes one")
    shape = tuple(map(int, read_npy(parts["shape"])))
    data_shape, dtype = _declared(parts["data"])
    entries = math.prod(data_shape)
    archive.limits.reserve_sparse(shape, entries, dtype.itemsize)
    if any(math.prod(size) > 2 * max(entries, *shape, 1) for size, _ in declared):
        raise ValueError("its indices are longer than its size and its values allow")
    with archive.open() as file:
        matrix: Any = sp.load_npz(io.BytesIO(archive.read()) if archive.packed else file)
    if hasattr(matrix, "check_format"):  # SciPy's conversions trust the indices
        matrix.check_format(full_check=True)
    return {"": matrix}


def _declared(source: Source) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape and type that a .npy file's header declares."""
    file = io.BytesIO(source.head)
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype
