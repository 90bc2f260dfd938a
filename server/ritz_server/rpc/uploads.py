"""Reads an uploaded matrix, and checks it before any kernel sees it."""

import asyncio

from ritz_proto.csr import Csr
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.wilson import Wilson
from ritz_server.rpc.payloads import PayloadReader
from ritz_solvers.service import CsrOperator, Operator, WilsonOperator


async def receive_header(reader: PayloadReader) -> tuple[pb.MatrixHeader, int]:
    """Read and check an upload's header. Returns it, and the bytes that its matrix will take."""
    header = await reader.header()
    if header is None or not header.WhichOneof("kind"):
        raise Refusal(pb.MALFORMED_STREAM, "an upload must begin with a matrix header")
    if header.HasField("csr"):
        return header, Csr.declared_bytes(header.csr)
    return header, Wilson.declared_bytes(header.wilson)


async def receive_matrix(reader: PayloadReader, header: pb.MatrixHeader) -> Operator:
    """Read the matrix that a header declares, and verify its form and its fingerprint."""
    matrix = Csr.to_fill(header.csr) if header.HasField("csr") else Wilson.to_fill(header.wilson)
    await reader.fill(matrix.payload)
    await reader.end()
    return await asyncio.to_thread(_operator, header.fingerprint, matrix)


def _operator(fingerprint: str, matrix: Csr | Wilson) -> Operator:
    matrix.check()
    if matrix.fingerprint != fingerprint:
        problem = f"the matrix's fingerprint is {matrix.fingerprint}, not {fingerprint}"
        raise Refusal(pb.FINGERPRINT_MISMATCH, problem)
    if isinstance(matrix, Csr):
        return CsrOperator(*matrix.payload)
    return WilsonOperator(matrix.links, matrix.kappa, matrix.boundary, matrix.even_odd)
