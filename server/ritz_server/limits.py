"""What a request may ask for. Each limit is checked from a header, before any allocation."""

from ritz_proto.arrays import MAX_MESSAGE_BYTES
from ritz_proto.csr import MAX_ORDER
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.settings import machine_memory
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options

LIMITS = pb.Limits(
    max_message_bytes=MAX_MESSAGE_BYTES,
    max_order=MAX_ORDER,
    max_matrix_bytes=machine_memory() // 2,
    max_subspace=4096,
    max_basis_bytes=machine_memory() // 2,
)


def check_matrix_size(nbytes: int) -> None:
    _check("the matrix's size in bytes", nbytes, LIMITS.max_matrix_bytes)


def check_solve_size(A: Operator, options: Options) -> None:
    _check("m", min(options.m or 0, A.n), LIMITS.max_subspace)
    _check("k", min(options.k or 0, A.n), LIMITS.max_subspace)
    basis = min(options.largest_basis, A.n) * A.n * A.dtype.itemsize
    _check("with this m and k, the Krylov basis's size in bytes", basis, LIMITS.max_basis_bytes)


def _check(what: str, value: int, limit: int) -> None:
    if value > limit:
        raise Refusal(pb.LIMIT_EXCEEDED, f"{what} is {value:,}, over this server's {limit:,}")
