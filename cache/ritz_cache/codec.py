"""The solvers' data types as the arrays and attributes of a record."""

from typing import Any, TypeAlias

import numpy as np

from ritz_solvers.arrays import Array
from ritz_solvers.operators import CsrOperator
from ritz_solvers.spaces import Eigenspace, PastSolutions

Arrays: TypeAlias = dict[str, Array]
Attributes: TypeAlias = dict[str, Any]


def encode_matrix(A: CsrOperator) -> tuple[Arrays, Attributes]:
    arrays = {"indptr": A.indptr, "indices": A.indices, "values": A.values}
    return arrays, {"kind": "csr", "order": A.n, "entries": len(A.values), "dtype": A.dtype.name}


def decode_matrix(arrays: Arrays) -> CsrOperator:
    return CsrOperator(arrays["indptr"], arrays["indices"], arrays["values"])


def encode_space(space: Eigenspace) -> tuple[Arrays, Attributes]:
    attributes = {"k": space.k, "matvecs": space.matvecs, "pace": space.pace}
    return {"V": space.V, "H": space.H}, attributes


def decode_space(arrays: Arrays, attributes: Attributes) -> Eigenspace:
    return Eigenspace(
        V=arrays["V"], H=arrays["H"], matvecs=attributes["matvecs"], pace=attributes["pace"]
    )


def encode_solutions(past: PastSolutions) -> tuple[Arrays, Attributes]:
    X, AX = (np.array(vectors) for vectors in zip(*past.pairs, strict=True))
    return {"X": X, "AX": AX}, {"count": len(X)}


def decode_solutions(arrays: Arrays) -> PastSolutions:
    # Copies, so that each pair's memory is freed when the pair is dropped.
    pairs = zip(arrays["X"], arrays["AX"], strict=True)
    return PastSolutions(tuple((x.copy(), Ax.copy()) for x, Ax in pairs))
