"""What a request may ask for. Each limit is checked from a header, before any allocation."""

from ritz_proto.arrays import MAX_MESSAGE_BYTES
from ritz_proto.csr import MAX_ORDER
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.settings import machine_memory
from ritz_solvers.operators import Operator

LIMITS = pb.Limits(
    max_message_bytes=MAX_MESSAGE_BYTES,
    max_order=MAX_ORDER,
    max_matrix_bytes=machine_memory() // 2,
    max_subspace=2048,
    max_block_size=256,
    max_basis_bytes=machine_memory() // 2,
)


def check_matrix_size(nbytes: int) -> None:
    _check("the matrix's size in bytes", nbytes, LIMITS.max_matrix_bytes)


def check_subspace(A: Operator, m: int | None, k: int | None, vectors: int) -> None:
    """`vectors` is how many the method will hold."""
    _check("m", min(m or 0, A.n), LIMITS.max_subspace)
    _check("k", min(k or 0, A.n), LIMITS.max_subspace)
    _check("the number of basis vectors", min(vectors, A.n), 2 * LIMITS.max_subspace)
    basis = min(vectors, A.n) * A.n * A.dtype.itemsize
    _check("with these options, the Krylov basis's size in bytes", basis, LIMITS.max_basis_bytes)


def check_block_size(columns: int) -> None:
    _check("block_size", columns, LIMITS.max_block_size)


def _check(what: str, value: int, limit: int) -> None:
    if value > limit:
        raise Refusal(pb.LIMIT_EXCEEDED, f"{what} is {value:,}, over this server's {limit:,}")
