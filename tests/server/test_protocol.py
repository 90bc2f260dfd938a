"""The service as a client in another language would see it: messages, and nothing of `ritz`."""

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from numpy.testing import assert_allclose

from ritz import gallery
from ritz_proto.arrays import messages
from ritz_proto.csr import Csr
from ritz_proto.errors import reason_of
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.v1.ritz_pb2_grpc import RitzStub
from ritz_proto.wilson import Wilson
from support import B_STAR, X_STAR, T, eventually

INDPTR, INDICES, VALUES = [0, 2, 5, 7], [0, 1, 0, 1, 2, 1, 2], [4, 1, 2, 5, 1, 3, 6]


@pytest.fixture
def channel(shared_server, client):
    with grpc.insecure_channel(shared_server.address) as channel:
        yield channel


@pytest.fixture
def stub(channel):
    return RitzStub(channel)


def upload(indptr=INDPTR, indices=INDICES, values=VALUES, fingerprint=None, **declared):
    matrix = Csr(np.array(indptr, "<i8"), np.array(indices, "<i4"), np.array(values, "<f8"))
    header = matrix.header
    header.fingerprint = fingerprint or header.fingerprint
    for name, value in declared.items():
        setattr(header.csr, name, value)
    data = b"".join(array.tobytes() for array in matrix.payload)
    return [pb.UploadMatrixRequest(header=header), pb.UploadMatrixRequest(data=data)]


def batch(b=B_STAR, options=None, **fields):
    defaults = {"fingerprint": upload()[0].header.fingerprint, "rows": 3, "columns": 1}
    header = pb.Batch(**{"scalar": pb.SCALAR_FLOAT64} | defaults | fields, options=options)
    return pb.SolveRequest(header=header, data=np.array(b, float).tobytes())


def sparse_batch(*vectors, cut=0, **fields):
    """Each vector is its count, its indices and its values."""
    request = batch(**{"scalar": 0, "sparse_scalar": pb.SCALAR_FLOAT64} | fields)
    parts = (zip(vector, ("<i8", "<i4", "<f8"), strict=True) for vector in vectors)
    data = b"".join(np.array(*part).tobytes() for each in parts for part in each)
    request.data = data[: len(data) - cut]
    return request


def assert_refused(call, reason, words):
    with pytest.raises(grpc.RpcError) as caught:
        call()
    assert reason_of(caught.value) == reason, caught.value
    assert words in caught.value.details()
    return caught.value.code()


def test_health_reflection_and_capabilities(channel, stub):
    for service in ("", "ritz.v1.Ritz"):
        reply = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(service=service)
        )
        assert reply.status == reply.SERVING
    reflection = ProtoReflectionDescriptorDatabase(channel)
    assert "ritz.v1.Ritz" in reflection.get_services()
    assert reflection.FindFileContainingSymbol("ritz.v1.Ritz").package == "ritz.v1"
    capabilities = stub.GetCapabilities(pb.GetCapabilitiesRequest())
    assert {"auto", "gmres-dr"} <= set(capabilities.methods)
    assert (capabilities.threads, capabilities.limits.max_message_bytes) == (2, 4 << 20)


def test_batches_may_be_pipelined_and_cut_anywhere(stub):
    stub.UploadMatrix(iter(upload()))
    first = batch([B_STAR, 2 * B_STAR], id=7, columns=2)
    crumbs = [pb.SolveRequest(data=first.data[i : i + 5]) for i in range(0, 48, 5)]
    requests = [pb.SolveRequest(header=first.header), *crumbs, batch(3 * B_STAR, id=8)]
    responses = list(stub.Solve(iter(requests)))
    numbers, answers = np.frombuffer(b"".join(r.data for r in responses)), {}
    # The data of each answer is x, then a history of matvecs + 1 residuals.
    for answer in (answer for r in responses for answer in r.header):
        assert answer.status == pb.STATUS_CONVERGED
        answers[answer.batch, answer.column], numbers = numbers[:3], numbers[4 + answer.matvecs :]
    assert not len(numbers)
    for factor, key in enumerate([(7, 0), (7, 1), (8, 0)], 1):
        assert_allclose(answers[key], factor * X_STAR, rtol=1e-7)


def test_a_sparse_batch_may_mix_sparse_empty_and_full_vectors_and_be_cut_anywhere(stub):
    assert stub.GetCapabilities(pb.GetCapabilitiesRequest()).sparse_batches
    stub.UploadMatrix(iter(upload()))
    whole = sparse_batch((2, [0, 2], [7, -1]), (0, [], []), (3, [], B_STAR), columns=3)
    crumbs = [pb.SolveRequest(data=whole.data[i : i + 5]) for i in range(0, len(whole.data), 5)]
    responses = list(stub.Solve(iter([pb.SolveRequest(header=whole.header), *crumbs])))
    numbers, X = np.frombuffer(b"".join(r.data for r in responses)), np.full((3, 3), np.nan)
    for answer in (answer for r in responses for answer in r.header):
        X[answer.column], numbers = numbers[:3], numbers[4 + answer.matvecs :]
    assert_allclose(X @ T.T, [[7, 0, -1], [0, 0, 0], B_STAR], atol=1e-6)


def upload_links(links=1.0, kappa=0.1, extents=(1, 1, 1, 2)):
    dirac = Wilson(np.full((4, 1, 1, 1, 2, 3, 3), links, complex), np.ones(4, complex), kappa, True)
    header = dirac.header
    header.wilson.extents[:] = extents
    return list(messages(pb.UploadMatrixRequest, header, dirac.payload))


BAD_UPLOADS = [
    (upload_links(links=np.nan), "INVALID_MATRIX", "links"),
    (upload_links(links=-0.0), "INVALID_MATRIX", "negative zero"),
    (upload_links(kappa=np.nan), "INVALID_MATRIX", "kappa"),
    (upload_links(extents=(1, 1, 2)), "INVALID_MATRIX", "four extents"),
    (upload_links(extents=(-1, -1, 1, 2)), "INVALID_MATRIX", "four extents"),
    (upload_links(extents=(2, 1, 1, 1)), "FINGERPRINT_MISMATCH", "fingerprint"),
    (upload_links(extents=(1, 1, 1, 4)), "TRUNCATED_PAYLOAD", "missing"),
    (upload_links(extents=[2**40] * 4), "LIMIT_EXCEEDED", "order"),
    (upload(columns=4), "INVALID_MATRIX", "square"),
    (upload([0], [], []), "INVALID_MATRIX", "empty"),
    (upload(rows=-1, columns=-1), "INVALID_MATRIX", "empty"),
    (upload(entries=-1), "INVALID_MATRIX", "-1 entries"),
    (upload(values=[4, 1, 2, np.nan, 1, 3, 6]), "INVALID_MATRIX", "row 1, column 1"),
    (upload(values=[4, 1, 2, 5, 1, 3, np.inf]), "INVALID_MATRIX", "infinity"),
    (upload(indices=[0, 1, 0, 1, 3, 1, 2]), "INVALID_MATRIX", "index 3 is out of range"),
    (upload(indices=[-1, 1, 0, 1, 2, 1, 2]), "INVALID_MATRIX", "index -1 is out of range"),
    (upload(indptr=[0, 5, 2, 7]), "INVALID_MATRIX", "row pointer decreases"),
    (upload(indptr=[1, 2, 5, 7]), "INVALID_MATRIX", "row pointer"),
    (upload(indptr=[0, 2, 5, 9]), "INVALID_MATRIX", "row pointer"),
    (upload(indices=[1, 0, 0, 1, 2, 1, 2]), "INVALID_MATRIX", "unsorted"),
    (upload(values=[4, 0, 2, 5, 1, 3, 6]), "INVALID_MATRIX", "stores a zero"),
    (upload(fingerprint="0" * 64), "FINGERPRINT_MISMATCH", "0" * 64),
    (upload(fingerprint="../x"), "INVALID_FINGERPRINT", "hexadecimal"),
    (upload()[:1], "TRUNCATED_PAYLOAD", "116 bytes"),
    (upload(entries=8), "TRUNCATED_PAYLOAD", "12 bytes"),
    (upload(entries=6), "MALFORMED_STREAM", "no header has declared"),
    (upload() * 2, "MALFORMED_STREAM", "one header"),
    (upload()[1:], "MALFORMED_STREAM", "no header"),
    ([], "MALFORMED_STREAM", "header"),
    (upload(scalar=9), "MALFORMED_STREAM", "scalar"),
    (upload(rows=2**40, columns=2**40), "LIMIT_EXCEEDED", "order"),
    (upload(rows=2**30, columns=2**30, entries=2**50), "LIMIT_EXCEEDED", "bytes"),
]


@pytest.mark.parametrize(("requests", "reason", "words"), BAD_UPLOADS)
def test_a_bad_upload_is_refused_and_nothing_is_kept(
    stub, client, shared_server, requests, reason, words
):
    assert_refused(lambda: stub.UploadMatrix(iter(requests)), reason, words)
    assert client.matrices() == []
    assert not list(shared_server.data.glob("store/*/*/"))
    assert client.solve(T, B_STAR).converged


BAD_BATCHES = [
    ([batch(fingerprint="f" * 64)], "MATRIX_NOT_FOUND", "f" * 64),
    ([batch(fingerprint="")], "INVALID_FINGERPRINT", "hexadecimal"),
    ([batch([1, 2], rows=2)], "INVALID_VECTOR", "length 2"),
    ([batch(columns=0)], "INVALID_VECTOR", "at least one column"),
    ([batch([1, np.nan, 3])], "INVALID_VECTOR", "row 1, column 0"),
    ([batch([1, 2, 3, 0, 0, np.inf], has_x0=True)], "INVALID_VECTOR", "x0"),
    ([batch([1, 2])], "TRUNCATED_PAYLOAD", "8 bytes"),
    ([batch([1, 2]), batch()], "TRUNCATED_PAYLOAD", "8 bytes"),
    ([batch(columns=2**62)], "TRUNCATED_PAYLOAD", "missing"),
    ([batch([1, 2, 3, 4])], "MALFORMED_STREAM", "no header has declared"),
    ([batch(scalar=0)], "MALFORMED_STREAM", "scalar"),
    ([sparse_batch((0, [], []), scalar=1)], "MALFORMED_STREAM", "not both"),
    ([sparse_batch((0, [], []), sparse_scalar=9)], "MALFORMED_STREAM", "scalar"),
    ([sparse_batch((-1, [], []))], "INVALID_VECTOR", "-1 entries"),
    ([sparse_batch((2**62, [], []))], "INVALID_VECTOR", "entries in 3 rows"),
    ([sparse_batch((2, [2, 0], [1, 1]))], "INVALID_VECTOR", "unsorted or repeated"),
    ([sparse_batch((2, [1, 1], [1, 1]))], "INVALID_VECTOR", "unsorted or repeated"),
    ([sparse_batch((2, [-1, 1], [1, 1]))], "INVALID_VECTOR", "index -1 of column 0 of b"),
    ([sparse_batch((0, [], []), (1, [3], [1]), has_x0=True)], "INVALID_VECTOR", "0 of x0"),
    ([sparse_batch((1, [2], [np.nan]))], "INVALID_VECTOR", "row 2, column 0"),
    ([sparse_batch((1, [2], [1]), cut=3)], "TRUNCATED_PAYLOAD", "3 bytes"),
    ([sparse_batch((1, [2], [1]), cut=16)], "TRUNCATED_PAYLOAD", "4 bytes"),
    ([sparse_batch((1, [2], [1]), columns=2)], "TRUNCATED_PAYLOAD", "8 bytes"),
    ([sparse_batch((1, [2], [1, 1]))], "MALFORMED_STREAM", "no header has declared"),
] + [
    ([batch(options=options)], "INVALID_OPTION", words)
    for options, words in [
        ({"rtol": -1}, "rtol"),
        ({"rtol": np.nan}, "rtol"),
        ({"rtol": 0}, "both 0"),
        ({"atol": np.inf}, "atol"),
        ({"timeout": 0}, "timeout"),
        ({"max_matvecs": 0}, "max_matvecs"),
        ({"m": 0}, "m must"),
        ({"k": -3}, "k must"),
        ({"block_size": 0}, "block_size"),
        ({"project_every": 0}, "project_every"),
        ({"project_first": -1}, "project_first"),
        ({"method": "gmres-dr", "m": 5, "k": 5}, "k < m"),
        ({"method": "cg" * 9999}, "choose from auto, gmres"),
        ({"preconditioner": "magic"}, "unknown preconditioner"),
    ]
]


@pytest.mark.parametrize(("requests", "reason", "words"), BAD_BATCHES)
def test_a_bad_batch_is_refused_and_the_server_goes_on(stub, client, requests, reason, words):
    matrix = client.matrix(T)
    code = assert_refused(lambda: list(stub.Solve(iter(requests))), reason, words)
    assert code.name == ("NOT_FOUND" if "FOUND" in reason else "INVALID_ARGUMENT")
    assert matrix.solve(B_STAR).converged


def test_bytes_that_are_no_message_are_refused(channel):
    call = channel.stream_stream("/ritz.v1.Ritz/Solve")
    assert_refused(lambda: list(call(iter([b"\xff" * 9]))), "MALFORMED_STREAM", "decoded")


@pytest.mark.parametrize("how", ["cancel", "deadline"])
def test_progress_arrives_and_the_end_of_the_call_ends_the_work(stub, client, shared_server, how):
    A = gallery.bidiagonal(200_000)
    request = batch(
        np.ones(200_000),
        {"method": "gmres-dr"},
        fingerprint=client.matrix(A).fingerprint,
        rows=200_000,
    )
    call = stub.Solve(iter([request]), timeout=1 if how == "deadline" else None)
    if how == "cancel":
        first, second = next(call).progress, next(call).progress
        assert 0 < first.matvecs < second.matvecs
        assert 1 > first.residual >= second.residual
        call.cancel()
    with pytest.raises(grpc.RpcError):
        list(call)
    assert call.code().name == {"cancel": "CANCELLED", "deadline": "DEADLINE_EXCEEDED"}[how]
    eventually(shared_server.is_idle, 5)
