"""A sparse matrix on the wire: its canonical form, the checks on it, and its fingerprint."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np

from ritz_proto.arrays import Allocate, Array, dtype_of, has_negative_zero, scalar_of, sha256
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb

MAX_ORDER = 2**31 - 1
MAX_NEAR_NULL = 32


@dataclass(frozen=True, eq=False)
class Csr:
    """A square matrix in compressed sparse rows, with the array types that the protocol uses."""

    indptr: Array
    indices: Array
    values: Array
    near_null: Array | None = None
    """Vectors that the matrix nearly annihilates, one in each row."""
    preconditioner_matrix: "Csr | None" = None

    @staticmethod
    def declared_bytes(header: pb.CsrHeader) -> int:
        """Check a header, and return the size of the payload that it declares."""
        check_shape((header.rows, header.columns))
        if not 0 <= header.entries <= header.rows**2:
            _refuse(f"a matrix of order {header.rows} cannot have {header.entries} entries")
        if not 0 <= header.preconditioner_entries <= header.rows**2:
            _refuse(f"preconditioner_matrix cannot have {header.preconditioner_entries} entries")
        check_near_null_count(header.near_null_vectors)
        item = dtype_of(header.scalar).itemsize
        matrices = 2 if header.preconditioner_entries else 1
        entries = (header.entries + header.preconditioner_entries) * (4 + item)
        vectors = header.near_null_vectors * header.rows * item
        return 8 * (header.rows + 1) * matrices + entries + vectors

    @classmethod
    def to_fill(cls, header: pb.CsrHeader, new: Allocate = np.empty) -> Self:
        """Allocate the arrays that a header declares, to be filled from its payload."""
        n, dtype = header.rows, dtype_of(header.scalar)

        def arrays(entries: int) -> tuple[Array, Array, Array]:
            return new(n + 1, "<i8"), new(entries, "<i4"), new(entries, dtype)

        Z = new((header.near_null_vectors, n), dtype) if header.near_null_vectors else None
        P = cls(*arrays(header.preconditioner_entries)) if header.preconditioner_entries else None
        return cls(*arrays(header.entries), Z, P)

    @property
    def n(self) -> int:
        return len(self.indptr) - 1

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    @property
    def payload(self) -> tuple[Array, ...]:
        Z = () if self.near_null is None else (self.near_null,)
        P = self.preconditioner_matrix.payload if self.preconditioner_matrix else ()
        return self.indptr, self.indices, self.values, *Z, *P

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.payload)

    @cached_property
    def fingerprint(self) -> str:
        return sha256(self.preamble, self.payload)

    @property
    def preamble(self) -> bytes:
        """What the fingerprint hashes before the payload."""
        sizes = struct.pack("<3q", scalar_of(self.values.dtype), self.n, len(self.values))
        sizes += struct.pack("<2q", *self._hint_sizes) if any(self._hint_sizes) else b""
        return b"ritz.csr" + sizes

    @property
    def header(self) -> pb.MatrixHeader:
        scalar = scalar_of(self.values.dtype)
        csr = pb.CsrHeader(rows=self.n, columns=self.n, entries=len(self.values), scalar=scalar)
        csr.near_null_vectors, csr.preconditioner_entries = self._hint_sizes
        return pb.MatrixHeader(fingerprint=self.fingerprint, csr=csr)

    @property
    def _hint_sizes(self) -> tuple[int, int]:
        Z, P = self.near_null, self.preconditioner_matrix
        return 0 if Z is None else len(Z), len(P.values) if P else 0

    def check(self) -> None:
        """Refuse anything but a finite matrix in canonical form."""
        check_structure(self.indptr, self.indices, len(self.values), self.n)
        self.check_entries()
        if self.near_null is not None:
            check_near_null(self.near_null)
        if self.preconditioner_matrix:
            with in_preconditioner_matrix():
                self.preconditioner_matrix.check()

    def check_entries(self, first_row: int = 0) -> None:
        """Refuse well-formed rows, from this one of a matrix on, unless finite and canonical."""
        self.check_finite(first_row)
        if flaw := self.flaw():
            _refuse(f"the matrix is not in canonical form: {flaw}")

    def check_finite(self, first_row: int = 0) -> None:
        if not np.isfinite(self.values).all():
            at = int(np.argmin(np.isfinite(self.values)))
            row = first_row + np.searchsorted(self.indptr, at, side="right") - 1
            _refuse(f"the matrix holds NaN or infinity at row {row}, column {self.indices[at]}")

    def flaw(self) -> str | None:
        """Say why a well-formed matrix is not in canonical form, or return None if it is."""
        in_order = np.ones(len(self.indices) + 1, bool)
        np.greater(self.indices[1:], self.indices[:-1], out=in_order[1:-1])
        in_order[self.indptr] = True
        if not in_order.all():
            return "a row's column indices are unsorted or repeated"
        if not self.values.all():
            return "it stores a zero"
        if self.dtype.kind == "c" and has_negative_zero(self.values):
            return "it holds a negative zero"
        return None


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        _refuse(f"the matrix must be square, but its shape is {shape}")
    if shape[0] <= 0:
        _refuse("the matrix is empty")
    if shape[0] > MAX_ORDER:
        raise Refusal(pb.LIMIT_EXCEEDED, f"the order {shape[0]} is over the limit of {MAX_ORDER}")


def check_near_null_count(count: int) -> None:
    if not 0 <= count <= MAX_NEAR_NULL:
        _refuse(f"near_null may have up to {MAX_NEAR_NULL} columns, not {count}")


def check_near_null(values: Array) -> None:
    if not np.isfinite(values).all():
        _refuse("near_null holds NaN or infinity")


@contextmanager
def in_preconditioner_matrix() -> Iterator[None]:
    """Say of a block's refusal that it is about the preconditioner matrix."""
    try:
        yield
    except Refusal as refusal:
        _refuse(f"in preconditioner_matrix, {refusal}")


def check_structure(indptr: Array, indices: Array, entries: int, n: int) -> None:
    """Refuse arrays that would send compiled code out of bounds."""
    check_ends(indptr[0], indptr[-1] if len(indices) == entries else -1, entries)
    check_rising(indptr)
    check_indices(indices, n)


def check_ends(first: int, last: int, entries: int) -> None:
    """Refuse a row pointer that has these ends."""
    if first != 0 or last != entries:
        _refuse(f"the row pointer must run from 0 to the number of entries, {entries}")


def check_rising(indptr: Array, first_row: int = 0) -> None:
    if (falls := indptr[1:] < indptr[:-1]).any():
        _refuse(f"the row pointer decreases at row {first_row + falls.argmax()}")


def check_indices(indices: Array, n: int) -> None:
    for index in (indices.min(), indices.max()) if len(indices) else ():
        if not 0 <= index < n:
            _refuse(f"the index {index} is out of range for a matrix of order {n}")


def _refuse(message: str) -> NoReturn:
    raise Refusal(pb.INVALID_MATRIX, message)
