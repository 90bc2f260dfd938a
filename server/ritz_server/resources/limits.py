"""The limits on a request's size. Each is checked from a header, before anything is allocated."""

from ritz_cache.summary import MatrixOutline
from ritz_proto.arrays import MAX_MESSAGE_BYTES
from ritz_proto.csr import MAX_ORDER
from ritz_proto.errors import Refusal
from ritz_proto.local import variable_for
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.resources.budget import Budget
from ritz_server.resources.spreading import Spreading
from ritz_server.settings import Settings

# For a larger matrix, an upload of its own adds little to the time of the solve.
MAX_INLINE_BYTES = 4 << 20

_MAX_SUBSPACE, _MAX_BLOCK_SIZE, _MAX_SHIFTS = 2048, 256, 256

# A rank holds its rows twice while it sorts them into its own block and the rest.
_SPREAD_MATRIX_SHARE = 0.6


class Limits:
    """Publishes the server's limits, and refuses what is over one with LIMIT_EXCEEDED."""

    def __init__(self, settings: Settings, budget: Budget, spreading: Spreading) -> None:
        self._matrix_budget = budget.matrices
        on_ranks = spreading.ranks * spreading.budget
        self.published = pb.Limits(
            max_message_bytes=MAX_MESSAGE_BYTES,
            max_order=MAX_ORDER,
            max_matrix_bytes=max(budget.matrices, int(_SPREAD_MATRIX_SHARE * on_ranks)),
            max_subspace=_MAX_SUBSPACE,
            max_block_size=_MAX_BLOCK_SIZE,
            max_basis_bytes=max(budget.matrices, on_ranks),
            max_shifts=_MAX_SHIFTS,
            max_streams=settings.max_streams,
            max_memory_bytes=budget.total,
            max_storage_bytes=settings.storage,
        )

    def check_matrix_size(self, nbytes: int) -> None:
        _check("the matrix's size in bytes", nbytes, self.published.max_matrix_bytes, "--memory")

    def check_stored_size(self, nbytes: int) -> None:
        """A lattice is stored as its links alone, so it is smaller there than in memory."""
        _check("the matrix's size in bytes", nbytes, self.published.max_storage_bytes, "--storage")

    def check_inline_size(self, nbytes: int) -> None:
        _check("the size in bytes of a batch's own matrix", nbytes, MAX_INLINE_BYTES)
        self.check_matrix_size(nbytes)
        self.check_stored_size(nbytes)

    def check_subspace(self, A: MatrixOutline, m: int | None, k: int | None, vectors: int) -> None:
        """Check the dimensions m and k, and the size of a Krylov basis of `vectors` vectors."""
        _check("m", min(m or 0, A.n), _MAX_SUBSPACE)
        _check("k", min(k or 0, A.n), _MAX_SUBSPACE)
        _check("the number of basis vectors", min(vectors, A.n), 2 * _MAX_SUBSPACE)
        what = "with these options, the Krylov basis's size in bytes"
        limit = self.published.max_basis_bytes if A.ranks > 1 else self._matrix_budget
        _check(what, min(vectors, A.n) * A.vector_bytes, limit, "--memory")

    def check_passing_size(self, nbytes: int) -> None:
        """Check the bytes of a spread solve's vectors, which the first rank holds whole."""
        what = "the size in bytes of a solve's vectors, which pass whole through the first rank,"
        _check(what, nbytes, self.published.max_memory_bytes // 2, "--memory")

    def check_block_size(self, columns: int) -> None:
        _check("block_size", columns, _MAX_BLOCK_SIZE)

    def check_shifts(self, count: int, A: MatrixOutline) -> None:
        _check("the number of shifts", count, _MAX_SHIFTS)
        what = "the size in bytes of the solutions for all shifts"
        _check(what, count * 16 * A.n, self._matrix_budget // 4, "--memory")

    def check_streams(self, count: int) -> None:
        _check("the number of your open calls", count, self.published.max_streams, "--max-streams")


def _check(what: str, value: int, limit: int, flag: str = "") -> None:
    if value > limit:
        problem = f"{what} is {value:,}, over this server's {limit:,}"
        if flag:  # the user of an embedded server has only the variable
            problem += f", which {flag} or {variable_for(flag)} sets"
        raise Refusal(pb.LIMIT_EXCEEDED, problem)
