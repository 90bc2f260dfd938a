"""An iterative solve with a LinearOperator or a preconditioner, in this process.

The solver is kept for as long as the caller's objects live, so later calls are deflated.
"""

import warnings
import weakref
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ritz.errors import InvalidInputError
from ritz.scipy import server
from ritz.scipy.accuracy import inaccuracy
from ritz.scipy.arguments import System, norm
from ritz.scipy.calls import Call, Outcome
from ritz.scipy.composite import Product, Shifted
from ritz.scipy.hermitian import DeflatedCg
from ritz.scipy.recent import Recent, digest
from ritz_proto.arrays import Array

# A relative change in a product beyond which an operator counts as another one.
_CHANGED = 1e-6

_KEPT_BYTES = psutil.virtual_memory().total // 8


class _Borrowed:
    """The caller's operator, which is referred to only during a call, and its last product."""

    def __init__(self, n: int, dtype: np.dtype[Any]) -> None:
        self.operator: Any = None
        self._shape, self._dtype = (n, n), dtype
        self._last: tuple[Array, Array] | None = None

    def as_operator(self) -> Any:
        return LinearOperator(self._shape, self._multiply, dtype=self._dtype)

    def has_changed(self) -> bool:
        """Whether the last product comes out differently now."""
        if self._last is None:
            return False
        v, before = self._last
        return not norm(self._multiply(v) - before) <= _CHANGED * norm(before)

    def _multiply(self, v: Array) -> Array:
        # The caller's function may overwrite its argument, or reuse the array that it returns.
        product = np.array(self.operator.matvec(v.copy()))
        self._last = v.copy(), product
        return product


class _KeptSolver:
    """A solver for one pair of A and M."""

    def __init__(self, system: System) -> None:
        n, dtype = len(system.b), system.b.dtype
        self.A, self.M = _Borrowed(n, dtype), _Borrowed(n, dtype)
        self.solver: Any = None
        self.cg: DeflatedCg | None = DeflatedCg(system.b, _KEPT_BYTES // 2)
        """None once CG has proved not to suit."""
        self.references: list[weakref.ref[Any]] = []
        self._own_bytes = 4 * system.b.nbytes + (20 * system.A.size if system.is_explicit else 0)

    @property
    def nbytes(self) -> int:
        by_solver: int = self.solver.nbytes + self._own_bytes if self.solver else 0
        return by_solver + (self.cg.nbytes if self.cg else 0)

    @contextmanager
    def borrowing(self, system: System) -> Iterator[None]:
        """Lend it the caller's objects. If they have changed, it starts afresh."""
        from ritz_solvers import Solver  # which loads Numba

        self.A.operator = None if system.is_explicit else aslinearoperator(system.A)
        self.M.operator = None if system.M is None else aslinearoperator(system.M)
        try:
            if self.solver is None or self.A.has_changed() or self.M.has_changed():
                A = system.A.astype(system.b.dtype) if system.is_explicit else self.A.as_operator()
                self.solver = Solver(A, None if system.M is None else self.M.as_operator())
            yield
        finally:
            self.A.operator = self.M.operator = None


_solvers: Recent[_KeptSolver] = Recent(8, _KEPT_BYTES)


def solve_in_process(system: System, call: Call) -> Outcome:
    """Solve by CG or GMRES-DR, with the subspace that earlier calls on these objects have found."""
    key = _key(system)
    kept = _solvers.take(key) or _KeptSolver(system)
    outcome: Outcome | None = None
    if call.is_hermitian and kept.cg:
        outcome = kept.cg.solve(system, call)
        if outcome is None:
            kept.cg = None
    outcome = outcome or _by_solver(kept, system, call)
    _keep(key, kept, system)
    return outcome


def _by_solver(kept: _KeptSolver, system: System, call: Call) -> Outcome:
    from ritz_solvers import AccuracyWarning, InputError

    server.log.debug("n = %d: %s", len(system.b), "kept Solver" if kept.solver else "Solver")
    limit = None if system.maxiter is None else min(system.maxiter * call.matvecs + 2, 2**62)
    try:
        with (
            kept.borrowing(system),
            warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        ):
            (column,) = kept.solver.solve(
                system.b,
                x0=system.x0,
                callback=call.on_iterate,
                rtol=system.solver_rtol,
                atol=system.atol,
                max_matvecs=limit,
            ).columns
    except InputError as error:
        raise InvalidInputError(str(error), "INVALID_MATRIX") from None
    if call.on_iterate and column.method == "none":  # past solutions have sufficed
        call.on_iterate(column.x)
    if call.on_norm:
        for residual in column.history[1:][: system.maxiter if call.counts_steps else None]:
            call.on_norm(residual)
    warning = "" if column.rows_converged else inaccuracy(column.equilibrated_residual)
    return Outcome(column.x, column.converged, -(-column.matvecs // call.matvecs), warning)


def _key(system: System) -> Hashable:
    """Return a key of a matrix's entries, which a solver copies, and of operators' identities."""
    A = digest(system.A) if system.is_explicit else None
    return A, *map(id, _operators(system)), system.b.shape, system.b.dtype.char


def _operators(system: System) -> list[Any]:
    """Return the caller's own objects, other than an explicit A."""
    given = [system.M] if system.is_explicit else [system.A, system.M]
    parts = (each.parts if isinstance(each, Product | Shifted) else [each] for each in given)
    return [part for some in parts for part in some if part is not None]


def _keep(key: Hashable, kept: _KeptSolver, system: System) -> None:
    """Keep a solver until one of the caller's operators is freed, or others displace it."""
    try:
        kept.references = [
            weakref.ref(each, lambda _: _solvers.take(key)) for each in _operators(system)
        ]
    except TypeError:  # it has no weak references, so its end would go unnoticed
        return
    _solvers.put(key, kept, kept.nbytes)
