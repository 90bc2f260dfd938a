"""A vector of a sparse batch on the wire: a count of entries, their row indices and values."""

from typing import NamedTuple

import numpy as np

from ritz_proto.arrays import Array
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb

COUNT, INDEX = np.dtype("<i8"), np.dtype("<i4")


class SparseVector(NamedTuple):
    """The entries of a vector that is zero elsewhere, by increasing row."""

    indices: Array
    values: Array


def payload_of(vector: SparseVector | Array, n: int) -> list[Array]:
    """Return the arrays that encode a vector. One with all n entries needs no indices."""
    if not isinstance(vector, SparseVector):
        return [np.array([n], COUNT), vector]
    count = np.array([len(vector.values)], COUNT)
    return [count, vector.values] if len(vector.values) == n else [count, *vector]


def check_count(count: int, n: int, name: str) -> None:
    """Refuse a number of entries that a vector of length n cannot have."""
    if not 0 <= count <= n:
        raise Refusal(pb.INVALID_VECTOR, f"{name} cannot have {count} entries in {n} rows")


def check_indices(indices: Array, n: int, name: str) -> None:
    """Refuse row indices that are not strictly increasing, or not all below n."""
    if (indices[1:] <= indices[:-1]).any():
        raise Refusal(pb.INVALID_VECTOR, f"the row indices of {name} are unsorted or repeated")
    for index in (indices[0], indices[-1]) if len(indices) else ():
        if not 0 <= index < n:
            problem = f"the row index {index} of {name} is out of range for {n} rows"
            raise Refusal(pb.INVALID_VECTOR, problem)
