"""Preconditioners. They always stand on the right, so a method's residual stays the true one."""

from typing import Any

from ritz_solvers.arrays import Array
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.preconditioners import incomplete, multigrid, polynomial, superlu
from ritz_solvers.preconditioners.base import Preconditioner, SetupError, preconditioned
from ritz_solvers.preconditioners.passes import Factors, VCycle

__all__ = ["Preconditioner", "SetupError", "preconditioned", "restored", "set_up"]


def _amg(A: Any) -> VCycle:
    steps = multigrid.amg(A)
    while True:
        try:
            next(steps)
        except StopIteration as end:
            cycle: VCycle = end.value
            return cycle


_FROM_ENTRIES = {
    "jacobi": incomplete.jacobi,
    "ilu0": incomplete.ilu0,
    "ilut": superlu.ilut,
    "lu": superlu.lu,
    "amg": _amg,
}


def set_up(name: str, A: Operator) -> Preconditioner:
    """For the operator that the methods iterate on."""
    if name == "polynomial":
        return polynomial.polynomial(A)
    if not isinstance(A, CsrOperator):
        raise SetupError(f"{name} needs a matrix's entries: this operator can take polynomial")
    try:
        M = _FROM_ENTRIES[name](A.to_scipy())
    except SetupError:
        raise
    except (ArithmeticError, MemoryError, ValueError) as error:  # from LAPACK or SuperLU
        raise SetupError(f"{name} cannot be set up for this matrix: {error!r}") from error
    if not M.is_finite:
        raise SetupError(f"{name} overflows for this matrix")
    return M


def restored(name: str, A: Operator, arrays: dict[str, Array]) -> Preconditioner:
    """From its own `arrays`."""
    if name == "polynomial":
        return polynomial.Polynomial(A, arrays["roots"])
    return (VCycle if name == "amg" else Factors).from_arrays(arrays)
