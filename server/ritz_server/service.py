"""The gRPC handlers."""

import asyncio
from collections import deque
from functools import partial
from importlib.metadata import version
from typing import Any, TypeAlias

import grpc
import numpy as np

from ritz_cache.cache import Cache
from ritz_cache.entry import Entry
from ritz_proto.arrays import messages
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server import limits
from ritz_server.executor import Executor
from ritz_server.messages import TENANT, fields_of, key_of, matrix_info, space_info
from ritz_server.payloads import PayloadReader
from ritz_server.refusals import refusing
from ritz_server.scheduler import SolveStream
from ritz_server.uploads import receive_matrix
from ritz_solvers.control import PROGRESS_INTERVAL, Control, Progress
from ritz_solvers.driver import prepare
from ritz_solvers.eigenpairs import Eigenpairs, eigenpairs
from ritz_solvers.operators import WilsonOperator
from ritz_solvers.operators.symmetry import verified_signs
from ritz_solvers.options import (
    PRECONDITIONERS,
    SIDES,
    Method,
    Options,
    RefineOptions,
    check_choice,
)
from ritz_solvers.planner.refine import refine
from ritz_solvers.spaces import SpaceKey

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
            key, A = await receive_matrix(PayloadReader(context))
            return await asyncio.to_thread(lambda: self._info(self._cache.add(key, A)))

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

    async def RefineSpace(self, request: pb.RefineSpaceRequest, context: Context) -> None:
        async with refusing(context):
            options = RefineOptions(**fields_of(request.options))
            entry = await self._open(request.fingerprint)
            limits.check_subspace(entry.A, options.m, options.k, options.sizes(0)[1])
            control, news = Control(options.timeout), deque[pb.Progress](maxlen=1)
            progress = Progress(lambda n, r: news.append(pb.Progress(matvecs=n, residual=r)))
            work = partial(refine, entry.A, entry, options, control, progress)
            async with asyncio.TaskGroup() as tasks:
                task = tasks.create_task(self._executor.run(work, control))
                while await _still_running(task):
                    if news:
                        await context.write(pb.RefineSpaceResponse(progress=news.pop()))
            pairs = await asyncio.to_thread(_pairs, entry, options.preconditioner, options.side)
            await context.write(pb.RefineSpaceResponse(space=space_info(pairs)))

    async def PrepareMatrix(self, request: pb.PrepareMatrixRequest, context: Context) -> None:
        async with refusing(context):
            options = Options(**fields_of(request.options))
            entry, control = await self._open(request.fingerprint), Control(options.timeout)
            work = partial(prepare, entry.A, entry, options.preconditioner, control)
            async with asyncio.TaskGroup() as tasks:
                task, told = tasks.create_task(self._executor.run(work, control)), None
                while await _still_running(task):
                    if (tuning := entry.tuning) and tuning[0] != told:
                        await context.write(pb.PrepareMatrixResponse(activity=(told := tuning[0])))
            info = await asyncio.to_thread(self._info, entry)
            await context.write(pb.PrepareMatrixResponse(info=info))

    async def DownloadSpace(self, request: pb.DownloadSpaceRequest, context: Context) -> None:
        async with refusing(context):
            entry = await self._open(request.fingerprint)
            pairs = await asyncio.to_thread(
                _pairs, entry, request.preconditioner or "none", request.side
            )
            replies = messages(pb.DownloadSpaceResponse, space_info(pairs), pairs.vectors())
            while reply := await asyncio.to_thread(lambda: next(replies, None)):
                await context.write(reply)

    async def DeclareSymmetry(self, _: object, context: Context) -> pb.DeclareSymmetryResponse:
        async with refusing(context):
            reader = PayloadReader(context)
            if (header := await reader.header()) is None:
                raise Refusal(pb.MALFORMED_STREAM, "the call must begin with a header")
            entry = await self._open(header.fingerprint)
            if header.rows != entry.A.n or isinstance(entry.A, WilsonOperator):
                complaint = f"a symmetry has a sign for each of a sparse matrix's {entry.A.n} rows"
                raise Refusal(pb.INVALID_MATRIX, complaint)
            signs = np.empty(header.rows, np.int8)
            await reader.fill([signs])
            await reader.end()
            if entry.A.signs is None or not np.array_equal(signs, entry.A.signs):
                entry.declare_symmetry(await asyncio.to_thread(verified_signs, entry.A, signs))
            return pb.DeclareSymmetryResponse()

    async def _open(self, fingerprint: str) -> Entry:
        key = key_of(fingerprint)
        return self._cache.held(key) or await asyncio.to_thread(self._cache.open, key)

    def _info(self, entry: Entry) -> pb.MatrixInfo:
        return matrix_info(self._cache.summary(entry), entry)


async def _still_running(task: "asyncio.Task[None]") -> bool:
    """After a short wait."""
    return not (await asyncio.wait([task], timeout=PROGRESS_INTERVAL))[0]


def _pairs(entry: Entry, preconditioner: str, side: str) -> Eigenpairs:
    check_choice("side", side, SIDES)
    if pairs := eigenpairs(entry.A, entry, SpaceKey(preconditioner, side)):
        return pairs
    complaint = (
        f"no {side} vectors are stored for this matrix with preconditioner={preconditioner!r}"
    )
    raise Refusal(pb.SPACE_NOT_FOUND, f"{complaint}: `refine` finds them, if its limits allow")
