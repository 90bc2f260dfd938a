"""Preconditioners. They always stand on the right, so a method's residual stays the true one."""

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.preconditioners import ilu0, ilut, multigrid, polynomial
from ritz_solvers.preconditioners.base import Preconditioner, SetupError, preconditioned
from ritz_solvers.preconditioners.chain import CsrPreconditioner, FactorChain, VCycle
from ritz_solvers.preconditioners.lu import CompleteLu

__all__ = [
    "CompleteLu",
    "Preconditioner",
    "SetupError",
    "peak_bytes",
    "preconditioned",
    "restored",
    "set_up",
    "with_entries",
]


def set_up(name: str, A: Operator) -> Stepwise[Preconditioner]:
    """Any but `lu`, which the planner builds, for the operator that the methods iterate on."""
    if name == "polynomial":
        return polynomial.polynomial(A)
    matrix = with_entries(A, name).to_scipy()
    built: CsrPreconditioner
    try:
        if name in ("amg", "ilut"):
            built = yield from (multigrid.amg if name == "amg" else threshold.ilut)(matrix)
        else:
            built = (incomplete.ilu0 if name == "ilu0" else incomplete.jacobi)(matrix)
    except SetupError:
        raise
    except (ArithmeticError, MemoryError, ValueError) as error:
        raise SetupError(f"{name} cannot be set up for this matrix: {error!r}") from error
    if not built.is_finite:
        raise SetupError(f"{name} overflows for this matrix")
    return built


def peak_bytes(name: str, A: Operator) -> int:
    """About the most memory that `set_up` takes, with its result."""
    vector, entry = A.n * A.dtype.itemsize, A.dtype.itemsize + 4
    if name in ("polynomial", "jacobi") or not isinstance(A, CsrOperator):
        return (polynomial.DEGREE + 2) * vector
    if name == "amg":
        return multigrid.peak_bytes(A.to_scipy())
    return (2 if name == "ilu0" else threshold.COPIES) * entry * A.entries + 8 * vector


def with_entries(A: Operator, name: str) -> CsrOperator:
    """The operator itself, if the named preconditioner can read its entries."""
    if not isinstance(A, CsrOperator):
        raise SetupError(f"{name} needs a matrix's entries: this operator can take polynomial")
    return A


def restored(name: str, A: Operator, arrays: dict[str, Array]) -> Preconditioner:
    """From its own `arrays`. In format version 1, `lu` is a chain of sparse factors."""
    if name == "polynomial":
        return polynomial.Polynomial(A, arrays["roots"])
    if "layout" in arrays:
        return CompleteLu.from_arrays(arrays)
    return (VCycle if name == "amg" else FactorChain).from_arrays(arrays)
