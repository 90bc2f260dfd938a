"""The solvers' data types as the arrays and attributes of a record."""

from typing import Any, TypeAlias

import numpy as np

from ritz_solvers.arrays import Array
from ritz_solvers.operators import CsrOperator, Operator, WilsonOperator
from ritz_solvers.spaces import Eigenspace, PastSolutions

Arrays: TypeAlias = dict[str, Array]
Attributes: TypeAlias = dict[str, Any]


def encode_matrix(A: Operator) -> tuple[Arrays, Attributes]:
    common = {"order": A.n, "dtype": A.dtype.name}
    if isinstance(A, WilsonOperator):
        own = {"kind": "wilson", "entries": A.links.size, "kappa": A.kappa, "even_odd": A.even_odd}
        return {"links": A.links, "boundary": A.boundary}, common | own
    assert isinstance(A, CsrOperator)
    arrays = {"indptr": A.indptr, "indices": A.indices, "values": A.values}
    return arrays, common | {"kind": "csr", "entries": len(A.values)}


def decode_matrix(arrays: Arrays, attributes: Attributes) -> Operator:
    if attributes["kind"] == "wilson":
        kappa, even_odd = attributes["kappa"], attributes["even_odd"]
        return WilsonOperator(arrays["links"], kappa, arrays["boundary"], even_odd)
    return CsrOperator(arrays["indptr"], arrays["indices"], arrays["values"])


def encode_space(space: Eigenspace) -> tuple[Arrays, Attributes]:
    dominant = [space.dominant.real, space.dominant.imag]
    attributes = {name: getattr(space, name) for name in ("k", "matvecs", "digits", "pace")}
    return {"V": space.V, "H": space.H}, attributes | {"dominant": dominant}


def decode_space(arrays: Arrays, attributes: Attributes) -> Eigenspace:
    real, imaginary = attributes["dominant"]
    return Eigenspace(
        V=arrays["V"],
        H=arrays["H"],
        dominant=complex(real, imaginary) if imaginary else real,
        matvecs=attributes["matvecs"],
        digits=attributes["digits"],
        pace=attributes["pace"],
    )


def encode_solutions(past: PastSolutions) -> tuple[Arrays, Attributes]:
    X, AX = (np.array(vectors) for vectors in zip(*past.pairs, strict=True))
    return {"X": X, "AX": AX}, {"count": len(X)}


def decode_solutions(arrays: Arrays) -> PastSolutions:
    # Copies, so that each pair's memory is freed when the pair is dropped.
    pairs = zip(arrays["X"], arrays["AX"], strict=True)
    return PastSolutions(tuple((x.copy(), Ax.copy()) for x, Ax in pairs))
