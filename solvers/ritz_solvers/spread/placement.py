"""Where a `Solver`'s matrix is: whole in this process, or spread over a communicator."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import psutil
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ritz_solvers.base.arrays import Array, double_type
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.errors import MatrixError, OptionError, VectorError
from ritz_solvers.operators import Operator, as_operator
from ritz_solvers.operators.csr import canonical
from ritz_solvers.operators.linear import WrappedOperator
from ritz_solvers.operators.symmetry import checked_signs, verified_signs
from ritz_solvers.operators.wilson import check_field
from ritz_solvers.preconditioners.given import GivenPreconditioner, given_inverse
from ritz_solvers.spread.csr import SpreadCsr
from ritz_solvers.spread.lattice import SpreadWilson
from ritz_solvers.spread.layout import Layout, padded_length
from ritz_solvers.spread.linear import PaddedOperator
from ritz_solvers.spread.matrix import SpreadMatrix
from ritz_solvers.spread.partition import partitioned, renumbered
from ritz_solvers.spread.ranks import Ranks
from ritz_solvers.spread.vectors import SpreadVectors

Vectors = tuple[Array, Array | None]
"""The right-hand sides and any guesses, with a vector in each row."""


class Placement:
    """The whole matrix in this process. The caller's vectors are then the solver's too."""

    A: Operator
    M: GivenPreconditioner | None
    has_no_rows = False

    @staticmethod
    def on(comm: Any) -> "Placement":
        """The placement for the argument `comm`. One rank alone needs no communication."""
        if comm is None:
            return Placement()
        if not hasattr(comm, "Get_attr") or not comm or comm.is_inter:
            raise OptionError(f"comm must be an intracommunicator of mpi4py, not {comm!r:.60}")
        return OnRanks(Ranks(comm)) if comm.size > 1 else Placement()

    def take(self, A: Any, M: Any, symmetry: ArrayLike | None, like: "Placement | None") -> None:
        """Check the caller's matrix, preconditioner and symmetry, and set `A` and `M`."""
        if isinstance(like, OnRanks):
            raise OptionError("like must be a solver with the same comm")
        self.A = as_operator(A)
        if symmetry is not None:
            self.A.signs = verified_signs(self.A, np.asarray(symmetry))
        self.M = None if M is None else GivenPreconditioner(given_inverse(M, self.A, self.A.n))

    def budget(self, memory: float | None) -> int:
        """The bytes that a solver may use, if it was given this `memory`."""
        return int(memory or psutil.virtual_memory().total // 2)

    @property
    def order(self) -> int:
        """The order of the whole matrix."""
        return self.A.n

    def checking(self) -> AbstractContextManager[object]:
        """A block that checks the caller's arguments."""
        return nullcontext()

    def working(self, *arguments: Any) -> AbstractContextManager[object]:
        """A block that does the work that these options and other arguments ask for."""
        return nullcontext()

    def note_failure(self, error: BaseException) -> None:
        """Hear of an error in the work, as soon as it is raised."""

    def inward(self, vectors: Vectors) -> Vectors:
        """The caller's vectors, as the solver's."""
        return vectors

    def outward(self, vector: Array) -> Array:
        """One of the solver's vectors, as the caller's."""
        return vector

    def outward_subspace(self, subspace: Eigenspace) -> Eigenspace:
        """A subspace with the caller's vectors. If even-odd reduced, they have only even sites."""
        return subspace


class OnRanks(Placement):
    """The matrix spread over ranks, whose callers have given their own rows. All is collective."""

    _layout: Layout

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        ranks.check_arithmetic()

    def take(self, A: Any, M: Any, symmetry: ArrayLike | None, like: Placement | None) -> None:
        kind = "a lattice" if hasattr(A, "links") else "a matrix"
        kind = "a LinearOperator" if isinstance(A, LinearOperator) else kind
        given = {"M": M is not None, "symmetry": symmetry is not None, "like": like is not None}
        with self.working(kind, *([name] if is_given else [] for name, is_given in given.items())):
            if like and not (isinstance(like, OnRanks) and like.ranks.count == self.ranks.count):
                raise OptionError("like must be a solver with the same comm")
            related = like._layout if isinstance(like, OnRanks) else None
            if hasattr(A, "links"):
                self._take_lattice(A)
            elif isinstance(A, LinearOperator):
                self._take_operator(A)
            else:
                self._take_rows(A, related, may_move=M is None)
            if related and not self.A.vectors.everywhere(related.is_like(self._layout)):
                raise OptionError("like must be a solver whose ranks have the same rows")
            self.has_no_rows = not self._layout.given
            self.M = None
            if symmetry is not None:
                self._take_symmetry(symmetry)
            if M is not None:
                with self.checking():
                    inverse = given_inverse(M, self.A, self._layout.given)
                self.M = GivenPreconditioner(PaddedOperator(inverse, self.A.n, self.A.vectors))

    def budget(self, memory: float | None) -> int:
        """The least budget of any rank. By default, a machine's ranks share half of its memory."""
        default = super().budget(None) // self.ranks.on_this_machine()
        return int(-self.ranks.largest(-float(memory or default)))

    @property
    def order(self) -> int:
        return int(self._layout.starts[-1])

    def checking(self) -> AbstractContextManager[object]:
        return self.ranks.together()

    @contextmanager
    def working(self, *arguments: Any) -> Iterator[None]:
        try:
            for argument in arguments:
                is_options = hasattr(argument, "timeout")
                for name, value in (asdict(argument) if is_options else {"": argument}).items():
                    problem = f"the ranks differ in {name or 'their arguments'}"
                    self.ranks.check_alike(value, problem)
            with self.ranks.led_by_first():
                yield
        except BaseException as error:
            self.note_failure(error)
            raise

    def note_failure(self, error: BaseException) -> None:
        self.ranks.note_failure(error)

    def inward(self, vectors: Vectors) -> Vectors:
        B, X0 = vectors
        layout = self._layout
        with self.checking():
            for name, V in ("b", B), ("x0", B[:0] if X0 is None else X0):
                if V.shape[1] != layout.given:
                    problem = f"{name} has length {V.shape[1]}"
                    raise VectorError(f"{problem}, but the rank has {layout.given} rows")
                if not np.isfinite(V).all():
                    column, row = np.argwhere(~np.isfinite(V))[0]
                    raise VectorError(f"{name} holds NaN or infinity at row {row}, column {column}")
        self.ranks.check_alike(len(B), "the ranks differ in the number of right-hand sides")
        self.ranks.check_alike(X0 is not None, "the ranks differ in whether they have an x0")
        dtype = self._common_type(np.result_type(self.A.dtype, B, B if X0 is None else X0))
        B = layout.inward(B, self.A.n, dtype)
        return B, None if X0 is None else layout.inward(X0, self.A.n, dtype)

    def outward(self, vector: Array) -> Array:
        return self._layout.outward(vector)

    def outward_subspace(self, subspace: Eigenspace) -> Eigenspace:
        if self.A.system.reduces:
            return replace(subspace, V=subspace.V[:, : self._layout.rows // 2])
        return replace(subspace, V=np.array([self.outward(vector) for vector in subspace.V]))

    def _take_rows(self, A: Any, related: Layout | None, *, may_move: bool) -> None:
        ranks = self.ranks
        with self.checking():
            A = A if sp.issparse(A) else np.asarray(A)
            if A.ndim != 2:
                raise MatrixError(f"the rows must be a matrix, but their shape is {A.shape}")
            rows = canonical(A)
        layout = Layout(ranks, rows.shape[0])
        order = layout.starts[-1]
        with self.checking():
            if rows.shape[1] != order:
                problem = f"the ranks have {order} rows in all, so each needs as many columns"
                raise MatrixError(f"{problem}, not {rows.shape[1]}")
        if order < ranks.count or not (may_move or np.diff(layout.starts).all()):
            raise MatrixError("each rank needs at least one row")
        rows = rows.astype(self._common_type(rows.dtype), copy=False)
        if may_move:
            is_alike = related and np.array_equal(related.given_starts, layout.given_starts)
            layout = related if related and is_alike else partitioned(ranks, rows)
        self._layout = layout
        self.A = SpreadCsr(SpreadMatrix.of_rows(ranks, renumbered(ranks, layout, rows)))

    def _take_operator(self, A: Any) -> None:
        dtype = self._common_type(np.dtype(A.dtype))
        with self.checking():
            own = WrappedOperator(A, dtype=dtype)
        self._layout = Layout(self.ranks, own.n)
        n = padded_length(self._layout.starts)
        self.A = PaddedOperator(own, n, SpreadVectors(self.ranks, own.n, n))

    def _take_lattice(self, A: Any) -> None:
        terms = {"clover": A.clover, "twisted_mass": A.twisted_mass}
        with self.checking():
            boundary = np.array(A.boundary)
            check_field(A.links, boundary, {"kappa": A.kappa} | terms)
        shared = {"kappa": A.kappa, "boundary": boundary.tolist(), "even_odd": A.even_odd} | terms
        for name, value in shared.items():
            self.ranks.check_alike(value, f"the ranks differ in {name}")
        ranks = self.ranks
        self.A = SpreadWilson(ranks, ranks.grid, A.links, A.kappa, boundary, A.even_odd, **terms)
        self._layout = Layout(self.ranks, A.links.size // 3)

    def _take_symmetry(self, symmetry: ArrayLike) -> None:
        with self.checking():
            signs = checked_signs(np.asarray(symmetry), self._layout.given)
        self.A.signs = verified_signs(self.A, self._layout.inward_signs(signs, self.A.n))

    def _common_type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return double_type(np.dtype(complex if self.ranks.sum(dtype.kind == "c") else float))
