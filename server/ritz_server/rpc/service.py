"""The handlers of the Ritz service. proto/ritz/v1/ritz.proto says what each RPC does."""

import asyncio
from contextlib import aclosing
from importlib.metadata import version

import numpy as np

from ritz_cache.names import Key
from ritz_proto.arrays import messages, placeholder
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.resources.limits import MAX_INLINE_BYTES
from ritz_server.rpc import uploads
from ritz_server.rpc.calls import Call
from ritz_server.rpc.matrices import SpreadMatrix, WholeMatrix, named_matrix
from ritz_server.rpc.messages import fields_of, matrix_info, subspace_info
from ritz_server.rpc.payloads import PayloadReader
from ritz_server.rpc.solve_stream import SolveStream
from ritz_server.rpc.state import ServerState
from ritz_server.rpc.streamed_uploads import WORK_BYTES, store_upload
from ritz_solvers import Options
from ritz_solvers.service import (
    SIDES,
    Eigenpairs,
    RefineOptions,
    SubspaceKey,
    check_choice,
    method_names,
    preconditioner_names,
)


class Service:
    """One method for each RPC. The interceptor has checked the token, and reports any error.

    The methods run on the event loop, so they hand whatever blocks or computes to a thread.
    """

    def __init__(self, state: ServerState) -> None:
        self._state, self._executor = state, state.executor
        self._loader, self._cache = state.loader, state.loader.cache
        self._limits = state.limits
        self._version = version("ritz")

    async def GetCapabilities(self, _: pb.GetCapabilitiesRequest, call: Call) -> pb.Capabilities:
        return pb.Capabilities(
            version=self._version,
            methods=method_names(),
            preconditioners=preconditioner_names(),
            threads=self._executor.cores,
            limits=self._limits.published,
            user=call.user,
            tenant=call.tenant,
            sparse_batches=True,
            max_inline_matrix_bytes=MAX_INLINE_BYTES,
        )

    async def UploadMatrix(self, _: object, call: Call) -> pb.MatrixInfo:
        reader = PayloadReader(call)
        header, nbytes = await uploads.receive_header(reader)
        key = call.key(header.fingerprint)
        self._limits.check_matrix_size(nbytes)
        A = uploads.to_fill(header, placeholder)
        stored_bytes = sum(array.nbytes for array in A.payload)
        self._limits.check_stored_size(stored_bytes)
        await asyncio.to_thread(self._cache.check_room, key, stored_bytes)
        if self._loader.spreading.ranks_for(A.n, A.n * A.dtype.itemsize, stored_bytes) > 1:
            async with self._loader.admission.admitted(call.new_reservation(key, work=WORK_BYTES)):
                await store_upload(reader, key, A, self._cache.large)
            return await self._info(call, key)
        # Uploads of one matrix do not share its memory, and the checks take half as much again.
        async with self._loader.admission.admitted(call.new_reservation(key, work=nbytes * 3 // 2)):
            operator = await uploads.receive_matrix(reader, header, is_last=True)
            entry = await asyncio.to_thread(self._cache.add, key, operator)
            return await WholeMatrix(self._state, entry).info()

    async def GetMatrix(self, request: pb.GetMatrixRequest, call: Call) -> pb.MatrixInfo:
        return await self._info(call, call.key(request.fingerprint))

    async def ListMatrices(self, _: pb.ListMatricesRequest, call: Call) -> None:
        for summary in await asyncio.to_thread(self._cache.summaries, call.tenant):
            await call.write(matrix_info(summary))

    async def ForgetMatrix(
        self, request: pb.ForgetMatrixRequest, call: Call
    ) -> pb.ForgetMatrixResponse:
        key = call.key(request.fingerprint)
        await asyncio.to_thread(self._cache.forget, key)
        await self._executor.sync(key)
        return pb.ForgetMatrixResponse()

    async def PinMatrix(self, request: pb.PinMatrixRequest, call: Call) -> pb.PinMatrixResponse:
        await asyncio.to_thread(self._cache.pin, call.key(request.fingerprint), request.pinned)
        return pb.PinMatrixResponse()

    async def RelateMatrix(
        self, request: pb.RelateMatrixRequest, call: Call
    ) -> pb.RelateMatrixResponse:
        key, like = call.key(request.fingerprint), call.key(request.like)
        n, other = (await self._loader.outline(key)).n, (await self._loader.outline(like)).n
        if n != other:
            problem = f"a matrix of order {n} cannot be like one of order {other}"
            raise Refusal(pb.INVALID_MATRIX, problem)
        if key != like:
            await asyncio.to_thread(self._cache.keep, like)
            await self._executor.sync(like)
            await asyncio.to_thread(self._cache.save, like)  # so that other servers find its work
            await asyncio.to_thread(self._cache.relate, key, like)
        return pb.RelateMatrixResponse()

    async def Solve(self, _: object, call: Call) -> None:
        await SolveStream(call, self._state).run()

    async def RefineSpace(self, request: pb.RefineSpaceRequest, call: Call) -> None:
        options, key = RefineOptions(**fields_of(request.options)), call.key(request.fingerprint)
        outline = await self._loader.outline(key)
        self._limits.check_subspace(outline, options.m, options.k, options.sizes(0)[1])
        async with aclosing(self._executor.improve(key, call.principal, options)) as events:
            async for event in events:
                call.authenticate()
                progress = pb.Progress(**event._asdict())
                await call.write(pb.RefineSpaceResponse(progress=progress))
        async with named_matrix(self._state, call, key) as matrix:
            pairs = await _ritz_pairs(matrix, SubspaceKey(options.preconditioner, options.side))
            await call.write(pb.RefineSpaceResponse(space=subspace_info(pairs)))

    async def PrepareMatrix(self, request: pb.PrepareMatrixRequest, call: Call) -> None:
        options, key = Options(**fields_of(request.options)), call.key(request.fingerprint)
        activity = ""
        async with aclosing(self._executor.improve(key, call.principal, options)) as events:
            async for event in events:
                call.authenticate()
                if event.activity != activity:
                    activity = event.activity
                    await call.write(pb.PrepareMatrixResponse(activity=activity))
        await call.write(pb.PrepareMatrixResponse(info=await self._info(call, key)))

    async def DownloadSpace(self, request: pb.DownloadSpaceRequest, call: Call) -> None:
        async with named_matrix(self._state, call, call.key(request.fingerprint)) as matrix:
            pairs = await _ritz_pairs(
                matrix, SubspaceKey(request.preconditioner or "none", request.side)
            )
            header, vectors = subspace_info(pairs), matrix.ritz_vectors(pairs)
            replies = messages(pb.DownloadSpaceResponse, header, vectors)
            while reply := await asyncio.to_thread(lambda: next(replies, None)):
                await call.write(reply)

    async def DeclareSymmetry(self, _: object, call: Call) -> pb.DeclareSymmetryResponse:
        reader = PayloadReader(call)
        if (header := await reader.header()) is None:
            raise Refusal(pb.MALFORMED_STREAM, "the call must begin with a header")
        key = call.key(header.fingerprint)
        async with named_matrix(self._state, call, key) as matrix:
            A = await self._loader.outline(key)
            if header.rows != A.n or A.is_lattice:
                problem = f"a symmetry has a sign for each of a sparse matrix's {A.n} rows"
                raise Refusal(pb.INVALID_MATRIX, problem)
            signs = np.empty(header.rows, np.int8)
            await reader.fill([signs])
            await reader.end()
            await matrix.declare_symmetry(signs)
        return pb.DeclareSymmetryResponse()

    async def _info(self, call: Call, key: Key) -> pb.MatrixInfo:
        async with named_matrix(self._state, call, key) as matrix:
            return await matrix.info()


async def _ritz_pairs(matrix: WholeMatrix | SpreadMatrix, subspace: SubspaceKey) -> Eigenpairs:
    """Compute the harmonic Ritz pairs of a stored subspace, or refuse if there is none."""
    preconditioner, side = subspace
    if side in SIDES and (pairs := await matrix.eigenpairs(subspace)):
        return pairs
    check_choice("preconditioner", preconditioner, preconditioner_names())
    check_choice("side", side, SIDES)
    problem = f"no {side} vectors are stored for this matrix with preconditioner={preconditioner!r}"
    raise Refusal(pb.SPACE_NOT_FOUND, f"{problem}: `refine` finds them, if its limits allow")
