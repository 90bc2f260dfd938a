"""Preconditioners. They always stand on the right, so a method's residual stays the true one."""

import numpy as np

from ritz_solvers.arrays import Array
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.preconditioners import incomplete, multigrid, polynomial, superlu
from ritz_solvers.preconditioners.base import Preconditioner, SetupError, preconditioned
from ritz_solvers.preconditioners.passes import Factors, VCycle

__all__ = ["Preconditioner", "SetupError", "preconditioned", "restored", "set_up"]

_FROM_ENTRIES = {
    "jacobi": incomplete.jacobi,
    "ilu0": incomplete.ilu0,
    "ilut": superlu.ilut,
    "lu": superlu.lu,
    "amg": multigrid.amg,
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
    except (ArithmeticError, MemoryError, ValueError) as error:  # from PyAMG or SuperLU
        raise SetupError(f"{name} cannot be set up for this matrix: {error!r}") from error
    if not all(np.isfinite(array).all() for array in M.arrays.values()):
        raise SetupError(f"{name} overflows for this matrix")
    return M


def restored(name: str, A: Operator, arrays: dict[str, Array]) -> Preconditioner:
    """From its own `arrays`."""
    if name == "polynomial":
        return polynomial.Polynomial(A, arrays["roots"])
    return (VCycle if name == "amg" else Factors).from_arrays(arrays)
