"""MATLAB's .mat files: SciPy reads versions 5 to 7, and h5py version 7.3."""

import io
import warnings
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import scipy.io
import scipy.sparse as sp

from ritz.canonical import is_sparse
from ritz.files.contents import Contents, check_fits
from ritz_proto.arrays import Array

_NUMERIC = ("double", "single", "logical", "int", "uint")

# A SuiteSparse Problem is one struct deep. What lies deeper is auxiliary.
_DEPTH = 1


def is_matlab(data: bytes) -> bool:
    return data.startswith(b"MATLAB")


def read_matlab(data: bytes) -> Contents:
    if data[512:516] != b"\x89HDF":
        with warnings.catch_warnings(action="error"):  # SciPy would skip what it cannot read
            variables = scipy.io.loadmat(cast(str, io.BytesIO(data)), spmatrix=False)
        return dict(item for name, value in variables.items() for item in _version_5(name, value))
    import h5py  # slow to import

    with h5py.File(io.BytesIO(data), "r") as file:
        return dict(_version_73(file, ""))


def _version_5(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if is_sparse(value):
        check_fits((max(value.shape),), 16)
        value.check_format(full_check=True)
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size:
        yield name, value
    elif isinstance(value, np.ndarray) and value.size == 1 and name.count(".") < _DEPTH:
        for field in value.dtype.names or ():
            yield from _version_5(f"{name}.{field}", value.flat[0][field])


def _version_73(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, item in _children(group).items():
        kind = bytes(item.attrs.get("MATLAB_class", b"")).decode(errors="replace")
        if kind == "struct" and prefix.count(".") < _DEPTH:
            yield from _version_73(item, f"{prefix}{name}.")
        elif "MATLAB_sparse" in item.attrs:
            yield prefix + name, _sparse(_children(item), int(item.attrs["MATLAB_sparse"]))
        elif kind.startswith(_NUMERIC) and "MATLAB_empty" not in item.attrs:
            yield prefix + name, _values(item).T  # MATLAB's arrays are column-major


def _children(group: Any) -> dict[str, Any]:
    """Return an HDF5 group's members, except links, which may lead to other files."""
    import h5py

    return {n: group[n] for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)}


def _sparse(parts: dict[str, Any], rows: int) -> Any:
    check_fits((rows,), 16)
    starts = _values(parts["jc"]).astype(np.int64)
    values, indices = (_values(parts[n]) if n in parts else np.zeros(0) for n in ("data", "ir"))
    matrix = sp.csc_array((values, indices.astype(np.int64), starts), (rows, len(starts) - 1))
    matrix.check_format(full_check=True)
    return matrix


def _values(dataset: Any) -> Array:
    if dataset.external or dataset.is_virtual:
        raise ValueError("it keeps its data in other files")
    if dataset.nbytes > 2000 * dataset.id.get_storage_size():  # beyond any compression
        raise ValueError(f"it declares an array of shape {dataset.shape}, and lacks its data")
    check_fits(dataset.shape, dataset.dtype.itemsize)
    values: Array = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
