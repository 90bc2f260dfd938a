"""A matrix from a client's stream, checked before any kernel sees it."""

import asyncio

from ritz_cache.names import Key
from ritz_proto.csr import Csr
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.wilson import Wilson
from ritz_server import limits
from ritz_server.messages import key_of
from ritz_server.payloads import PayloadReader
from ritz_solvers.operators import CsrOperator, Operator, WilsonOperator


async def receive_matrix(reader: PayloadReader) -> tuple[Key, Operator]:
    header = await reader.header()
    if header is None or not header.WhichOneof("kind"):
        raise Refusal(pb.MALFORMED_STREAM, "an upload must begin with a matrix header")
    key = key_of(header.fingerprint)
    matrix: Csr | Wilson
    if header.HasField("csr"):
        limits.check_matrix_size(Csr.declared_bytes(header.csr))
        matrix = Csr.to_fill(header.csr)
    else:
        limits.check_matrix_size(Wilson.declared_bytes(header.wilson))
        matrix = Wilson.to_fill(header.wilson)
    await reader.fill(matrix.payload)
    await reader.end()
    return key, await asyncio.to_thread(_operator, key, matrix)


def _operator(key: Key, matrix: Csr | Wilson) -> Operator:
    matrix.check()
    if matrix.fingerprint != key.fingerprint:
        complaint = f"the matrix's fingerprint is {matrix.fingerprint}, not {key.fingerprint}"
        raise Refusal(pb.FINGERPRINT_MISMATCH, complaint)
    if isinstance(matrix, Csr):
        return CsrOperator(*matrix.payload)
    return WilsonOperator(matrix.links, matrix.kappa, matrix.boundary, matrix.even_odd)
