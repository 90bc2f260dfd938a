"""The solvers in the caller's own process."""

import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.progress import ProgressReporter
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.errors import AccuracyWarning, OptionError, VectorError
from ritz_solvers.options import InternalName, Options, RefineOptions
from ritz_solvers.planner.cache.adjoint import oriented
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.plans import Choice
from ritz_solvers.planner.prepare import prepare
from ritz_solvers.planner.refine import refine
from ritz_solvers.preconditioners import AUTO, NONE
from ritz_solvers.results import Column, Progress, Solution
from ritz_solvers.runtime.collector import Collector
from ritz_solvers.runtime.dispatcher import Dispatcher, tasks_for
from ritz_solvers.runtime.request import SolveRequest
from ritz_solvers.spread.placement import Placement, Vectors

T = TypeVar("T", Options, RefineOptions)

_COUNTS = ("max_matvecs", "m", "k", "block_size", "project_every", "project_first", "restart_every")

# The name under which the caller's preconditioner is kept, with its subspace and its plan.
_GIVEN = InternalName("M")

_CALLBACK = "callback must be a function, for a single b of A's type with no shifts"


class Solver:
    """Solves with one matrix in this process, and keeps what it learns for as long as it lives.

    It runs the same code as the service, with no server and nothing stored on disk.

    Parameters
    ----------
    A : sparse matrix, array_like, LinearOperator or ritz.WilsonDirac
        A square matrix, real or complex. Its entries are copied.
    M : sparse matrix, ndarray, LinearOperator or callable, optional
        A preconditioner that approximates the inverse of A, as in SciPy. A callable is given one
        vector. It is used wherever no other `preconditioner` is named, and A M is deflated. If it
        is not linear, as an inner iteration is not, the methods run in their flexible forms.
    symmetry : array_like, optional
        The diagonal of an S, of ones and minus ones, with ``S A S = A^H``. It is verified, and then
        gives the left eigenvectors and solves with the adjoint for free.
    like : Solver, optional
        The solver of a similar matrix, whose subspace and analysis this one starts from.
    threads : int
        The cores that its kernels may use.
    memory : int, optional
        The bytes that it may keep and set up. The default is half of the machine's memory.
    comm : mpi4py.MPI.Comm, optional
        The ranks that the matrix is spread over. `A` and every vector are then this rank's rows,
        `memory` is for each rank, and all ranks make the same calls. See docs/mpi.md.

    Raises
    ------
    InputError
        If the matrix or an argument is malformed.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import aslinearoperator
    >>> solver = Solver(aslinearoperator(np.diag(np.geomspace(0.01, 100, 500))))
    >>> first, second = np.random.default_rng(0).standard_normal((2, 500))
    >>> solver.solve(first).method, solver.solve(second).cache_hit
    ('gmres-dr', True)
    >>> A = np.diag(np.arange(1.0, 101)) + np.eye(100, k=1) / 10
    >>> Solver(A, M=lambda v: v / A.diagonal()).solve(np.ones(100)).matvecs < 10
    True
    """

    def __init__(
        self,
        A: Any,
        M: Any = None,
        *,
        symmetry: ArrayLike | None = None,
        like: "Solver | None" = None,
        threads: int = 1,
        memory: int | None = None,
        comm: Any = None,
    ) -> None:
        self._placement = placement = Placement.on(comm)
        with placement.checking():
            if not (isinstance(threads, int | np.integer) and threads >= 1):
                raise OptionError(f"threads must be at least 1, and whole, not {threads!r}")
            if memory is not None and not (isinstance(memory, Real) and float(memory) > 0):
                raise OptionError(f"memory must be a number of bytes above 0, not {memory!r}")
        placement.take(A, M, symmetry, like._placement if like else None)
        self._A, self._M = placement.A, placement.M
        self._cache = MatrixCache(placement.budget(memory))
        if self._M:
            self._cache.keep_preconditioner(_GIVEN, self._M)
        if like:
            self._cache.inherit_from(like._cache)
        self._dispatcher = Dispatcher(threads)

    @property
    def space(self) -> Eigenspace | None:
        """The deflation subspace found so far, of the matrix with no preconditioner."""
        subspace = self._cache.right_subspace(NONE)
        return subspace and self._placement.outward_subspace(subspace)

    @property
    def nbytes(self) -> int:
        """The memory of the work that it keeps, without the matrix."""
        return self._cache.nbytes

    @property
    def reasons(self) -> tuple[str, ...]:
        """What `auto` has decided so far and why, in words."""
        return tuple(why for plan in self._cache.plans.values() for why in plan.reasons)

    @property
    def choices(self) -> tuple[Choice, ...]:
        """What `auto` has weighed so far, each with its predicted and measured cost."""
        return tuple(each for plan in self._cache.plans.values() for each in plan.choices)

    def solve(
        self,
        b: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        progress: Callable[[Progress], object] | None = None,
        callback: Callable[[Array], object] | None = None,
        **options: Any,
    ) -> Solution:
        """Solve A x = b for a vector, or for each column of a matrix.

        Parameters
        ----------
        b : array_like
            The right-hand sides, of shape (n,) or (n, p).
        x0 : array_like, optional
            An initial guess, shaped like `b`.
        progress : callable, optional
            Is given a `Progress` a few times a second, and one for each column that ends.
        callback : callable, optional
            Is given the iterate after each restart cycle. It needs a single b, which is real if A
            is, and no `shifts`. A solve with no cycles, such as a direct one, does not call it.
        **options
            Any of `Options`: `rtol`, `atol`, `max_matvecs`, `timeout`, `method`, `m`, `k`,
            `block_size`, `project_every`, `project_first`, `restart_every`, `space_rtol`,
            `related`, `preconditioner`, `adjoint` and `shifts`. None stands for the default.

        Returns
        -------
        Solution
            A solve that falls short neither raises nor warns: look at `converged`.

        Raises
        ------
        InputError
            If a vector or an option is malformed, or a named preconditioner cannot be built.

        Warns
        -----
        AccuracyWarning
            If the tolerance is met only because large rows hide the others.

        Examples
        --------
        >>> Solver([[4.0, 1], [2, 5]]).solve([6, 12], rtol=1e-12).x
        array([1., 2.])
        """
        placement = self._placement
        with placement.checking():
            chosen = self._with_given(_parsed(Options, options))
            if progress is not None and not callable(progress):
                raise OptionError("progress must be a function")
            B = _rows(b, "b", placement.has_no_rows)
            X0, shape = None if x0 is None else _rows(x0, "x0", placement.has_no_rows), np.shape(b)
            if x0 is not None and np.shape(x0) != shape:
                raise VectorError(f"x0 has shape {np.shape(x0)}, but b has shape {shape}")
            if callback is not None and not callable(callback):
                raise OptionError(_CALLBACK)
        with placement.working(chosen, [] if callback is None else ["callback"]):
            answers = self._solved(placement.inward((B, X0)), chosen, progress, callback)
            by_shift = list(zip(*(self._outward(column.each) for column in answers), strict=True))
        x = np.array([np.array([c.x for c in row]).T.reshape(shape) for row in by_shift])
        columns: tuple[Column, ...] = sum(by_shift, ())
        if any(column.converged and not column.rows_converged for column in columns):
            problem = "the residual with the rows equilibrated does not meet the tolerance"
            warnings.warn(f"{problem}, so x may be wrong", AccuracyWarning, stacklevel=2)
        shifts = chosen.shifts or None
        return Solution(x=x if shifts else x[0], columns=columns, shifts=shifts)

    def prepare(self, preconditioner: str = "auto") -> None:
        """Do now all the set-up and tuning that would make later solves by `auto` faster.

        Parameters
        ----------
        preconditioner : str
            The value of that option which those solves will have.

        Examples
        --------
        >>> solver = Solver([[4.0, 1], [2, 5]])
        >>> solver.prepare()
        >>> solver.solve([6, 12]).cache_hit
        True
        """
        with self._placement.checking():
            chosen = self._with_given(Options(preconditioner=preconditioner))
        with self._placement.working(chosen), self._dispatcher.cores.hold():
            prepare(self._A, self._cache, chosen.preconditioner, Cancellation())

    def refine(self, k: int | None = None, **options: Any) -> None:
        """Improve or enlarge the deflation subspace with further cycles of GMRES-DR.

        Parameters
        ----------
        k : int, optional
            The number of eigenvectors. The default is the stored number, or else 20.
        **options
            Those of `ritz.Matrix.refine`. It stops when each pair has
            ``||A y - theta y|| <= tol * |theta|``, with `tol` 1e-4 by default, or at `max_matvecs`
            or `timeout`. `m` is the new vectors in each cycle, `side` is "right" or "left", and
            `preconditioner` says whose subspace is meant, by default that of `M` if there is one.

        Examples
        --------
        >>> import numpy as np
        >>> solver = Solver(np.diag(np.arange(1.0, 101)))
        >>> solver.refine(k=5)
        >>> solver.space.ritz_pairs[0].real.round(3)
        array([1., 2., 3., 4., 5.])
        """
        with self._placement.checking():
            chosen = _parsed(RefineOptions, options | {"k": k})
        if self._M and not options.get("preconditioner"):
            chosen = replace(chosen, preconditioner=_GIVEN)
        with self._placement.working(chosen), self._dispatcher.cores.hold():
            refine(self._A, self._cache, chosen, Cancellation(chosen.timeout), ProgressReporter())

    def _solved(
        self,
        vectors: Vectors,
        options: Options,
        progress: Callable[[Progress], object] | None,
        callback: Callable[[Array], object] | None,
    ) -> list[Column]:
        placement, count = self._placement, len(vectors[0])
        if placement.order != self._A.n:
            options = replace(options, max_matvecs=options.matvec_limit(placement.order))
        request = SolveRequest(options, count)
        collector = Collector(progress, placement.note_failure)
        A, cache = oriented(self._A, self._cache, adjoint=options.adjoint)
        tasks = list(tasks_for(request, A, cache, vectors, 0, collector))
        if callback is not None:
            is_split = self._A.dtype.kind != "c" and any(
                np.iscomplexobj(each) for each in vectors if each is not None
            )
            if count > 1 or is_split or options.shifts:
                raise OptionError(_CALLBACK)
            tasks[0].show_iterates(lambda x: callback(placement.outward(x)))
        self._dispatcher.solve(tasks)
        return collector.columns()

    def _outward(self, columns: tuple[Column, ...]) -> tuple[Column, ...]:
        if not self._A.vectors.is_spread:
            return columns
        return tuple(replace(column, x=self._placement.outward(column.x)) for column in columns)

    def _with_given(self, options: Options) -> Options:
        """The options with the caller's preconditioner, unless they name another."""
        if not self._M or options.preconditioner != AUTO:
            return options
        return replace(options, preconditioner=_GIVEN)


def _parsed(kind: type[T], options: dict[str, Any]) -> T:
    """Read options as the client does: None is the default, and 20.0 is a whole number."""
    known = [field.name for field in fields(kind)]
    for name in options.keys() - known:
        guesses = get_close_matches(name, known, 1)
        hint = f"did you mean {guesses[0]}?" if guesses else f"choose from {', '.join(known)}"
        raise OptionError(f"there is no option {name}: {hint}")
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & _COUNTS:
        if isinstance(given[name], float | np.floating) and float(given[name]).is_integer():
            given[name] = int(given[name])
    return kind(**given)


def _rows(vectors: ArrayLike, name: str, may_be_empty: bool) -> Array:
    try:
        array = np.asarray(vectors)
    except ValueError as error:
        raise VectorError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise VectorError(f"{name} must hold numbers, not {array.dtype}")
    extents = array.shape[1:] if may_be_empty else array.shape  # a rank may have no rows
    if array.ndim not in (1, 2) or 0 in extents:
        raise VectorError(f"{name} must have shape (n,) or (n, p), not {array.shape}")
    return np.atleast_2d(array.T)
