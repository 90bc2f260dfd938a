"""NumPy's .npy and .npz files, and SciPy's sparse matrices in the latter."""

import io
import math
from typing import Any

import scipy.sparse as sp
from numpy.lib import format as npy

from ritz.files.contents import Contents, check_fits
from ritz_proto.arrays import Array

MAGIC = b"\x93NUMPY"


def read_npy(data: bytes) -> Array:
    file = io.BytesIO(data)
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects: save a sparse matrix with scipy.sparse.save_npz"
        )
    if math.prod(shape) * dtype.itemsize > len(data) - file.tell():
        raise ValueError(f"it is truncated: it declares an array of shape {shape}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npz(data: bytes, members: dict[str, bytes]) -> Contents:
    arrays = {name.removesuffix(".npy"): read_npy(member) for name, member in members.items()}
    if not {"format", "data", "shape"} <= arrays.keys():
        return {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}
    check_fits((int(arrays["shape"].max()),), 16)
    matrix: Any = sp.load_npz(io.BytesIO(data))
    if hasattr(matrix, "check_format"):  # SciPy's conversions trust the indices
        matrix.check_format(full_check=True)
    return {"": matrix}
