"""Matrices and vectors from files, recognised by their content. Nothing is unpickled."""

import gzip
import io
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz.canonical import is_sparse
from ritz.errors import InvalidInputError
from ritz.files.matrix_market import is_matrix_market, read_matrix_market
from ritz.files.numpy_files import read_npy, read_npz
from ritz.files.text import as_utf8
from ritz_proto.arrays import Array, dtype_of, scalar_of

__all__ = ["read_matrix", "read_vectors"]

_UNREADABLE = (ValueError, EOFError, OverflowError, KeyError, zlib.error, zipfile.BadZipFile)


def read_matrix(path: str | os.PathLike[str]) -> "sp.csr_array[Any]":
    """A matrix from a Matrix Market, .npz or .npy file, gzipped or not."""
    content = _read(path)
    if content.ndim != 2:
        raise _refusal(path, f"it holds an array of shape {content.shape}, not a matrix")
    try:
        return sp.csr_array(content)
    except MemoryError:
        raise _refusal(path, f"a matrix of shape {content.shape} does not fit in memory") from None


def read_vectors(path: str | os.PathLike[str]) -> Array:
    """Right-hand sides from the same kinds of file: shape (n,) for one, and (n, p) for several."""
    content = _read(path)
    if content.ndim not in (1, 2):
        raise _refusal(path, f"it holds an array of shape {content.shape}, not vectors")
    try:
        vectors: Array = content.toarray() if is_sparse(content) else content
    except (MemoryError, ValueError):
        raise _refusal(path, f"vectors of shape {content.shape} do not fit in memory") from None
    return vectors[:, 0] if vectors.shape[1:] == (1,) else vectors


def _read(path: str | os.PathLike[str]) -> Any:
    """The file's one array, sparse or dense, in double precision."""
    try:
        content = _parse(Path(path).read_bytes())
    except OSError as error:
        raise _refusal(path, error.strerror or str(error)) from None
    except MemoryError:
        raise _refusal(path, "the size that it declares does not fit in memory") from None
    except _UNREADABLE as error:
        raise _refusal(path, str(error)) from None
    if content.dtype.kind not in "biufc":
        raise _refusal(path, f"it holds {content.dtype}, not numbers")
    if is_sparse(content):  # `astype` would sum duplicates in the narrow type
        content.data = content.data.astype(dtype_of(scalar_of(content.dtype)), copy=False)
        return content
    return np.asarray(content, dtype_of(scalar_of(content.dtype)))


def _parse(data: bytes) -> Any:
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    if data.startswith(b"\x93NUMPY"):
        return read_npy(io.BytesIO(data))
    if data.startswith(b"PK"):
        return read_npz(io.BytesIO(data))
    text = as_utf8(data)
    if is_matrix_market(text):
        return read_matrix_market(text)
    if not text.strip():
        raise ValueError("it is empty")
    raise ValueError("it is not .npy or .npz, and does not begin with %%MatrixMarket")


def _refusal(path: str | os.PathLike[str], cause: str) -> InvalidInputError:
    return InvalidInputError(f"cannot read {os.fspath(path)}: {cause}", "INVALID_FILE")
