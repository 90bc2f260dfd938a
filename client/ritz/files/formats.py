"""Detect a file's format from its content, and call its reader."""

import re

from ritz.files import gauge, numpy_files
from ritz.files.contents import Contents
from ritz.files.harwell_boeing import is_harwell_boeing, read_harwell_boeing
from ritz.files.matlab import is_matlab, read_matlab
from ritz.files.matrix_market import is_matrix_market, read_matrix_market
from ritz.files.packing import members
from ritz.files.petsc import is_petsc, read_petsc
from ritz.files.tables import read_table
from ritz.files.text import as_utf8

_KNOWN = "Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, PETSc, .npy or .npz"


def contents_of(data: bytes, *, tables: bool) -> Contents:
    """Parse a file or an archive into named arrays.

    Plain tables are accepted only if `tables` is set. A table is never read as a matrix, because it
    could equally be a list of (row, column, value) triplets.
    """
    files = members(data)
    if files is None:
        return _of_one_file(data, tables)
    if all(member.startswith(numpy_files.MAGIC) for member in files.values()):
        return numpy_files.read_npz(data, files)
    # SuiteSparse packs NAME.mtx with NAME_b.mtx, and with others whose names begin the same.
    name = min(files, key=len)
    stem = name.rpartition(".")[0]
    if not all(other == name or other.startswith(f"{stem}_") for other in files):
        raise ValueError(f"it is an archive of {', '.join([*files][:20])}: unpack it")
    contents = _of_one_file(files[name], tables)
    if (rhs := files.get(f"{stem}_b.mtx")) is None:
        return contents
    return {"A": next(iter(contents.values())), "b": read_matrix_market(as_utf8(rhs))}


def _of_one_file(data: bytes, tables: bool) -> Contents:
    if data.startswith(numpy_files.MAGIC):
        return {"": numpy_files.read_npy(data)}
    if is_matlab(data):
        return read_matlab(data)
    if is_petsc(data):
        return read_petsc(data)
    if gauge.reader_of(data):
        raise ValueError("it is a gauge field, which `read_gauge` reads")
    text = as_utf8(data)
    if is_matrix_market(text):
        return {"": read_matrix_market(text)}
    if is_harwell_boeing(text):
        return read_harwell_boeing(text)
    if not text.strip():
        raise ValueError("it is empty")
    if re.search(rb"(?i)matrix ?market|\bcoordinate (real|complex)", text[:1000]):
        raise ValueError("its first line should begin with %%MatrixMarket")
    if tables and b"\0" not in text[:4096]:
        return {"": read_table(text)}
    raise ValueError(f"it is not {_KNOWN}{', nor text' if tables else ''}")
