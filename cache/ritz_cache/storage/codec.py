"""Converts the solvers' objects to and from the arrays and attributes of a record."""

from typing import Any, TypeAlias

import numpy as np

from ritz_cache.names import SYMMETRY, subspace_in
from ritz_cache.storage.plans import decode_plan, encode_plan
from ritz_solvers.adaptive import factory_for
from ritz_solvers.base.arrays import Array
from ritz_solvers.deflation.solutions import PastSolutions
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.direct import Analysis
from ritz_solvers.krylov.methods import METHODS
from ritz_solvers.operators import CsrOperator, Operator, WilsonOperator
from ritz_solvers.planner.cache.adjoint import adjoint_cache
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.plans import MatrixPlan
from ritz_solvers.planner.cache.slots import (
    ADJOINT_PREFIX,
    ANALYSIS,
    PLAN_PREFIX,
    PRECONDITIONER_PREFIX,
    SOLUTIONS,
)
from ritz_solvers.preconditioners import NONE, PRECONDITIONERS

Arrays: TypeAlias = dict[str, Array]
Attributes: TypeAlias = dict[str, Any]

CSR = ("indptr", "indices", "values")


def encode_matrix(A: Any) -> tuple[Arrays, Attributes]:
    """Encode an operator, or the protocol's form of one. The arrays are in their wire order."""
    common = {"order": A.n, "dtype": A.dtype.name}
    if hasattr(A, "links"):
        even_odd = A.even_odd and not any(extent % 2 for extent in A.links.shape[1:5])
        own = {"kind": "wilson", "entries": A.links.size, "kappa": A.kappa, "even_odd": even_odd}
        own |= {"clover": A.clover, "twisted_mass": A.twisted_mass}
        return {"boundary": A.boundary, "links": A.links}, common | own
    arrays = {name: getattr(A, name) for name in CSR}
    if A.near_null is not None:
        arrays["near_null"] = A.near_null
    if (P := A.preconditioner_matrix) and P is not A:
        arrays |= {f"P-{name}": getattr(P, name) for name in CSR}
    return arrays, common | {"kind": "csr", "entries": len(A.values)}


def lattice_terms(attributes: Attributes) -> Attributes:
    """The keyword arguments of a stored Dirac operator."""
    terms = {name: attributes.get(name, 0.0) for name in ("clover", "twisted_mass")}
    return terms | {name: attributes[name] for name in ("kappa", "even_odd")}


def encode_subspace(subspace: Eigenspace) -> tuple[Arrays, Attributes]:
    flexible = {} if subspace.Z is None else {"Z": subspace.Z}
    return {"V": subspace.V, "H": subspace.H} | flexible, {
        "k": subspace.k,
        "matvecs": subspace.matvecs,
        "digits": subspace.digits,
        "pace": subspace.pace,
        "dominant": [subspace.dominant.real, subspace.dominant.imag],
    }


def decode_subspace(arrays: Arrays, attributes: Attributes) -> Eigenspace:
    real, imaginary = attributes["dominant"]
    return Eigenspace(
        V=arrays["V"],
        H=arrays["H"],
        Z=arrays.get("Z"),
        matvecs=attributes["matvecs"],
        digits=attributes["digits"],
        pace=attributes["pace"],
        dominant=complex(real, imaginary) if imaginary else real,
    )


def decode_matrix(arrays: Arrays, attributes: Attributes) -> Operator:
    if attributes["kind"] == "wilson":
        terms = lattice_terms(attributes)
        return WilsonOperator(arrays["links"], boundary=arrays["boundary"], **terms)
    P = CsrOperator(*(arrays[f"P-{name}"] for name in CSR)) if "P-values" in arrays else None
    return CsrOperator(*(arrays[name] for name in CSR)).with_hints(arrays.get("near_null"), P)


def encode_work(cache: MatrixCache, A: Operator, slot: str) -> tuple[Arrays, Attributes]:
    """Encode a slot of `cache`, other than the matrix itself. Raises KeyError if it is empty."""
    if slot.startswith(ADJOINT_PREFIX):
        return encode_work(adjoint_cache(A, cache), A, slot.removeprefix(ADJOINT_PREFIX))
    if key := subspace_in(slot):
        return encode_subspace(cache.subspaces[key])
    if slot.startswith(PRECONDITIONER_PREFIX):
        return cache.preconditioners[slot.removeprefix(PRECONDITIONER_PREFIX)].arrays, {}
    if slot.startswith(PLAN_PREFIX):
        return {}, {"findings": encode_plan(cache.plans[slot.removeprefix(PLAN_PREFIX)])}
    if slot == ANALYSIS and (analysis := cache.analysis):
        arrays = {"order": analysis.order, "panels": analysis.panels, "rows": analysis.rows}
        return arrays, {"pattern": analysis.pattern_key, "ordering": analysis.ordering}
    if slot == SYMMETRY and A.signs is not None:
        return {"signs": A.signs}, {}
    if slot == SOLUTIONS and (pairs := cache.past.pairs):
        X, AX = (np.array(vectors) for vectors in zip(*pairs, strict=True))
        return {"X": X, "AX": AX}, {"count": len(X)}
    raise KeyError(slot)


def restore(
    cache: MatrixCache, A: Operator, slot: str, arrays: Arrays, attributes: Attributes
) -> None:
    """Decode a record into `cache`, without marking its slot as changed.

    One that needs a method or preconditioner which this release lacks is passed over.
    """
    if slot.startswith(ADJOINT_PREFIX):
        inner = slot.removeprefix(ADJOINT_PREFIX)
        built_on = A.adjoint() if inner.startswith(PRECONDITIONER_PREFIX) else A
        restore(adjoint_cache(A, cache), built_on, inner, arrays, attributes)
    elif key := subspace_in(slot):
        cache.subspaces = cache.subspaces | {key: decode_subspace(arrays, attributes)}
    elif slot.startswith(PRECONDITIONER_PREFIX):
        name = slot.removeprefix(PRECONDITIONER_PREFIX)
        _restore_preconditioner(cache, A, name, arrays)
    elif slot.startswith(PLAN_PREFIX):
        if _can_run(plan := decode_plan(attributes["findings"])):
            cache.plans = cache.plans | {slot.removeprefix(PLAN_PREFIX): plan}
    elif slot == ANALYSIS:
        layout = arrays["order"], arrays["panels"], arrays["rows"]
        cache.analysis = Analysis(attributes["pattern"], attributes["ordering"], *layout)
    elif slot == SYMMETRY:
        A.signs = arrays["signs"]
    elif slot == SOLUTIONS:
        # Copies, so that each pair's memory is freed when the pair is dropped.
        pairs = zip(arrays["X"], arrays["AX"], strict=True)
        cache.past = PastSolutions(tuple((x.copy(), Ax.copy()) for x, Ax in pairs))


def _restore_preconditioner(cache: MatrixCache, A: Operator, name: str, arrays: Arrays) -> None:
    if factory := factory_for(A, name):
        cache.preconditioners = cache.preconditioners | {name: factory.restore(A.system.A, arrays)}


def _can_run(plan: MatrixPlan) -> bool:
    config = plan.config
    has_method = config.is_direct or config.method in METHODS
    return has_method and config.preconditioner in (NONE, *PRECONDITIONERS)
