"""The solvers with no server."""

import warnings
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import psutil
from numpy.typing import ArrayLike

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.cancellation import Cancellation, Progress
from ritz_solvers.base.threads import Cores
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.errors import AccuracyWarning, OptionError, VectorError
from ritz_solvers.operators import Operator, as_operator
from ritz_solvers.operators.symmetry import verified_signs
from ritz_solvers.options import PRECONDITIONERS, Options, RefineOptions, check_choice
from ritz_solvers.planner.cache.adjoint import oriented
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.plans import Choice
from ritz_solvers.planner.refine import refine
from ritz_solvers.results import Column, Solution, Status
from ritz_solvers.runtime.queue import RhsQueue
from ritz_solvers.runtime.task import SolveRequest, SolveTask
from ritz_solvers.runtime.worker import BatchWorker, prepare

T = TypeVar("T")


class Solver:
    """Solves with one matrix in this process, and keeps what it learns for as long as it lives.

    `A` is a SciPy LinearOperator, a SciPy sparse matrix, a dense array or a `ritz.WilsonDirac`.
    `symmetry` is the diagonal of an S with S A S = A^H. `like` has a similar matrix to start from.
    `memory` is the bytes that it may keep and set up, by default half of the machine's.
    """

    def __init__(
        self,
        A: Any,
        *,
        symmetry: ArrayLike | None = None,
        like: "Solver | None" = None,
        threads: int = 1,
        memory: int | None = None,
    ) -> None:
        if threads < 1:
            raise OptionError(f"threads must be at least 1, not {threads}")
        if memory is not None and not (isinstance(memory, Real) and float(memory) > 0):
            raise OptionError(f"memory must be a number of bytes above 0, not {memory!r}")
        self._A = as_operator(A)
        if symmetry is not None:
            self._A.signs = verified_signs(self._A, np.asarray(symmetry))
        self._memory = MatrixCache(int(memory or psutil.virtual_memory().total // 2))
        if like:
            self._memory.inherit_from(like._memory)
        self._cores = Cores(threads)

    @property
    def space(self) -> Eigenspace | None:
        """The approximate eigenvectors found so far, of the matrix with no preconditioner."""
        return self._memory.right_subspace("none")

    @property
    def reasons(self) -> tuple[str, ...]:
        """What `auto` has decided so far, and why."""
        return tuple(why for found in self._memory.plans.values() for why in found.reasons)

    @property
    def choices(self) -> tuple[Choice, ...]:
        """What `auto` has weighed so far, each with its predicted and measured cost."""
        return tuple(each for found in self._memory.plans.values() for each in found.choices)

    def prepare(self, preconditioner: str = "auto") -> None:
        """Do now all that would make later solves by `auto` faster."""
        check_choice("preconditioner", preconditioner, PRECONDITIONERS)
        with self._cores.hold():
            prepare(self._A, self._memory, preconditioner, Cancellation())

    def refine(self, **options: Any) -> None:
        """Improve or enlarge the right or left vectors, with the options of `Matrix.refine`."""
        chosen = _made(RefineOptions, options)
        with self._cores.hold():
            refine(self._A, self._memory, chosen, Cancellation(chosen.timeout), Progress())

    def solve(self, b: ArrayLike, *, x0: ArrayLike | None = None, **options: Any) -> Solution:
        """Solve for a vector b, or for each column of a matrix b. `options` are `Options`."""
        chosen = _made(Options, options)
        B, X0 = _rows(b, "b"), None if x0 is None else _rows(x0, "x0")
        shape = np.shape(b)
        if x0 is not None and np.shape(x0) != shape:
            raise VectorError(f"x0 has shape {np.shape(x0)}, but b has shape {shape}")
        job = SolveRequest(chosen, len(B))
        A, memory = oriented(self._A, self._memory, adjoint=chosen.adjoint)
        outcomes: dict[int, list[Column] | Exception] = {}
        groups = [
            SolveTask(
                job,
                A,
                memory,
                B[first : first + chosen.width],
                None if X0 is None else X0[first : first + chosen.width],
                first,
                partial(outcomes.__setitem__, first),
            )
            for first in range(0, len(B), chosen.width)
        ]
        in_order = job.in_order(A, memory)
        with self._cores.hold():
            for some in [[group] for group in groups] if in_order else [groups]:
                _solve(A, memory, job, some)
        columns: list[Column] = []
        for _, outcome in sorted(outcomes.items()):
            if isinstance(outcome, Exception):
                raise outcome
            columns += outcome
        by_shift = list(zip(*(column.each for column in columns), strict=True))
        x = np.array([np.array([c.x for c in row]).T.reshape(shape) for row in by_shift])
        if any(c.status is Status.CONVERGED and not c.rows_converged for c in sum(by_shift, ())):
            complaint = "the residual with the rows equilibrated does not meet the tolerance"
            warnings.warn(f"{complaint}, so x may be wrong", AccuracyWarning, stacklevel=2)
        return Solution(x=x if chosen.shifts else x[0], columns=sum(by_shift, ()))


def _solve(A: Operator, memory: MatrixCache, job: SolveRequest, groups: list[SolveTask]) -> None:
    if job.is_auto:
        line = RhsQueue(1)
        line.add(groups)
        BatchWorker(line, A, memory, job.options.preconditioner).run()
    else:
        for group in groups:
            group.run()


def _made(kind: Callable[..., T], options: dict[str, Any]) -> T:
    try:
        return kind(**options)
    except TypeError as error:
        raise OptionError(str(error)) from None


def _rows(vectors: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(vectors)
    except ValueError as error:
        raise VectorError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise VectorError(f"{name} must hold numbers, not {array.dtype}")
    if array.ndim not in (1, 2) or not array.size:
        raise VectorError(f"{name} must have shape (n,) or (n, p), not {array.shape}")
    return np.atleast_2d(array.T)
