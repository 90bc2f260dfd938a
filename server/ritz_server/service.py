"""The gRPC handlers."""

import asyncio
from importlib.metadata import version
from typing import Any, TypeAlias

import grpc

from ritz_cache.cache import Cache
from ritz_cache.entry import Entry
from ritz_cache.names import Key
from ritz_proto.csr import Csr
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server import limits
from ritz_server.executor import Executor
from ritz_server.messages import TENANT, key_of, matrix_info
from ritz_server.payloads import PayloadReader
from ritz_server.refusals import refusing
from ritz_server.scheduler import SolveStream
from ritz_solvers.operators import CsrOperator
from ritz_solvers.options import PRECONDITIONERS, Method

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"


class Service:
    """Runs on the event loop, so whatever may block or compute is handed to a thread."""

    def __init__(self, cache: Cache, executor: Executor) -> None:
        self._cache, self._executor = cache, executor
        self._streams: set[SolveStream] = set()

    @property
    def busy(self) -> bool:
        return any(stream.unanswered for stream in self._streams)

    async def GetCapabilities(self, _: pb.GetCapabilitiesRequest, __: Context) -> pb.Capabilities:
        return pb.Capabilities(
            version=version("ritz"),
            methods=list(Method),
            preconditioners=PRECONDITIONERS,
            threads=self._executor.threads,
            limits=limits.LIMITS,
        )

    async def UploadMatrix(self, _: object, context: Context) -> pb.MatrixInfo:
        async with refusing(context):
            reader = PayloadReader(context)
            header = await reader.header()
            if header is None or not header.HasField("csr"):
                raise Refusal(pb.MALFORMED_STREAM, "an upload must begin with a matrix header")
            key = key_of(header.fingerprint)
            limits.check_matrix_size(Csr.declared_bytes(header.csr))
            matrix = Csr.to_fill(header.csr)
            await reader.fill(matrix.payload)
            if await reader.header() is not None:
                raise Refusal(pb.MALFORMED_STREAM, "an upload holds one matrix only")
            return await asyncio.to_thread(self._add, key, matrix)

    async def GetMatrix(self, request: pb.GetMatrixRequest, context: Context) -> pb.MatrixInfo:
        async with refusing(context):
            return await asyncio.to_thread(self._info, await self._open(request.fingerprint))

    async def ListMatrices(self, _: pb.ListMatricesRequest, context: Context) -> None:
        async with refusing(context):
            for summary in await asyncio.to_thread(self._cache.summaries, TENANT):
                await context.write(matrix_info(summary))

    async def ForgetMatrix(
        self, request: pb.ForgetMatrixRequest, context: Context
    ) -> pb.ForgetMatrixResponse:
        async with refusing(context):
            await asyncio.to_thread(self._cache.forget, key_of(request.fingerprint))
            return pb.ForgetMatrixResponse()

    async def Solve(self, _: object, context: Context) -> None:
        stream = SolveStream(context, self._executor, self._open)
        self._streams.add(stream)
        try:
            async with refusing(context):
                await stream.run()
        finally:
            self._streams.remove(stream)

    async def _open(self, fingerprint: str) -> Entry:
        key = key_of(fingerprint)
        return self._cache.held(key) or await asyncio.to_thread(self._cache.open, key)

    def _add(self, key: Key, matrix: Csr) -> pb.MatrixInfo:
        matrix.check()
        if matrix.fingerprint != key.fingerprint:
            complaint = f"the matrix's fingerprint is {matrix.fingerprint}, not {key.fingerprint}"
            raise Refusal(pb.FINGERPRINT_MISMATCH, complaint)
        return self._info(self._cache.add(key, CsrOperator(*matrix.payload)))

    def _info(self, entry: Entry) -> pb.MatrixInfo:
        return matrix_info(self._cache.summary(entry), entry.space)
