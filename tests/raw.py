"""Every RPC as bare messages, for tests that go through them all."""

import grpc
import numpy as np

from ritz.canonical import canonical
from ritz_proto.arrays import messages
from ritz_proto.errors import reason_of
from ritz_proto.v1 import ritz_pb2 as pb

METHODS = dict(pb.DESCRIPTOR.services_by_name["Ritz"].methods_by_name)

SYMMETRIC = np.array([[4.0, 1, 0], [1, 5, 1], [0, 1, 6]])


def sound_requests(A=SYMMETRIC):
    """Valid requests for each RPC, which succeed on a symmetric matrix if sent in this order."""
    matrix, n = canonical(A, copy=True), A.shape[0]
    named = {"fingerprint": matrix.fingerprint}
    options = {"rtol": 1e-6, "method": "gmres-dr", "m": 3, "k": 1, "max_matvecs": 50, "timeout": 30}
    batch = pb.Batch(**named, rows=n, columns=2, scalar=pb.SCALAR_FLOAT64, options=options)
    header = pb.SymmetryHeader(**named, rows=n)
    requests = {
        "GetCapabilities": [pb.GetCapabilitiesRequest()],
        "UploadMatrix": [*messages(pb.UploadMatrixRequest, matrix.header, matrix.payload)],
        "GetMatrix": [pb.GetMatrixRequest(**named)],
        "ListMatrices": [pb.ListMatricesRequest()],
        "PinMatrix": [pb.PinMatrixRequest(**named, pinned=True)],
        "RelateMatrix": [pb.RelateMatrixRequest(**named, like=matrix.fingerprint)],
        "Solve": [*messages(pb.SolveRequest, batch, [np.eye(2, n)])],
        "PrepareMatrix": [pb.PrepareMatrixRequest(**named, options={"timeout": 30})],
        "RefineSpace": [pb.RefineSpaceRequest(**named, options={"k": 2, "tol": 0.1, "m": 3})],
        "DownloadSpace": [pb.DownloadSpaceRequest(**named, side="right")],
        "DeclareSymmetry": [*messages(pb.DeclareSymmetryRequest, header, [np.ones(n, np.int8)])],
        "ForgetMatrix": [pb.ForgetMatrixRequest(**named)],
    }
    assert set(requests) == set(METHODS)
    return requests


def outcome_of(channel, rpc, requests, token=None):
    """Call an RPC with messages or bytes. Returns ("OK", replies), or (reason, message)."""
    path = rpc if rpc.startswith("/") else f"/ritz.v1.Ritz/{rpc}"
    data = [r if isinstance(r, bytes) else r.SerializeToString() for r in requests]
    metadata = [("authorization", f"Bearer {token}")] if token else []
    try:
        return "OK", list(channel.stream_stream(path)(iter(data), metadata=metadata, timeout=60))
    except grpc.RpcError as error:
        return reason_of(error) or error.code().name, error.details()
