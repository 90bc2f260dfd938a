import hashlib
import re
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from google.protobuf.message import DecodeError
from hypothesis import given
from hypothesis import strategies as st

from ritz.canonical import canonical
from ritz_proto import arrays, framing
from ritz_proto.v1 import ritz_pb2 as pb
from support import T


def fingerprint(A):
    return canonical(A, copy=False).fingerprint


def by_the_book(rows):
    """docs/protocol.md, with nothing but the standard library."""
    is_complex = any(isinstance(v, complex) for row in rows for v in row)
    entries = [[(j, complex(v)) for j, v in enumerate(row) if v] for row in rows]
    flat = [entry for row in entries for entry in row]
    data = b"ritz.csr" + struct.pack("<3q", 1 + is_complex, len(rows), len(flat))
    for i in range(len(rows) + 1):
        data += struct.pack("<q", sum(map(len, entries[:i])))
    data += b"".join(struct.pack("<i", j) for j, _ in flat)
    for _, v in flat:
        data += struct.pack("<2d", v.real + 0.0, v.imag + 0.0)[: 16 if is_complex else 8]
    return hashlib.sha256(data).hexdigest()


def test_the_documented_test_vectors():
    page = (Path(__file__).parents[2] / "docs/protocol.md").read_text()
    vectors = re.findall(r"\| `(\[\[.*\]\])` \| `(\w{64})` \|", page)
    assert len(vectors) == 3
    for matrix, expected in vectors:
        assert fingerprint(eval(matrix)) == by_the_book(eval(matrix)) == expected


def messy_copies():
    yield from (kind(T) for kind in (sp.coo_array, sp.csc_matrix, sp.lil_array, sp.dok_array))
    yield from (kind(T) for kind in (sp.dia_array, sp.bsr_array, np.asfortranarray))
    yield from (sp.csr_array(T.astype(t)) for t in (np.int8, np.float32, np.longdouble))
    yield from (T.astype(">f8"), T.astype(np.float16), T.tolist())
    wide = sp.csr_array(T)
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    yield wide
    values = [1.0, 3, 1, -0.0, 1, 5, 2, 6, 3, 7, -7]  # unsorted, repeated, zero and cancelling
    yield sp.csr_array((values, [1, 0, 0, 2, 2, 1, 0, 2, 1, 0, 0], [0, 4, 7, 11]))


@pytest.mark.parametrize("A", list(messy_copies()))
def test_copies_of_a_matrix_agree(A):
    assert fingerprint(A) == by_the_book(T.tolist())


def test_the_users_matrix_is_not_changed():
    A = list(messy_copies())[-1]
    before = A.data.copy(), A.indices.copy()
    fingerprint(A)
    assert (A.data.tolist(), A.indices.tolist()) == (before[0].tolist(), before[1].tolist())


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array, sp.coo_array])
def test_a_copy_shares_nothing_with_the_users_matrix(kind):
    A = kind(T.astype(float))
    theirs = [A.data, *(A.coords if A.format == "coo" else (A.indices, A.indptr))]
    assert not any(np.shares_memory(a, b) for a in canonical(A, copy=True).payload for b in theirs)


def test_duplicates_are_summed_in_double_precision():
    A = sp.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])))
    assert fingerprint(A) == fingerprint([[200]])


def test_negative_zero_in_a_complex_entry_counts_as_zero():
    assert fingerprint([[complex(-0.0, 1)]]) == fingerprint([[1j]])


def test_different_matrices_differ():
    others = [T, T.T, T + np.eye(3), T.astype(complex), np.nextafter(T, 0), np.pad(T, (0, 1))]
    assert len({fingerprint(A) for A in others}) == len(others)


@given(sizes=st.lists(st.integers(0, 40), max_size=5), chunk=st.integers(1, 100))
def test_arrays_survive_any_chunking(sizes, chunk):
    sent = [np.arange(size, dtype=dtype) for size in sizes for dtype in (np.int32, complex)]
    received = [np.empty_like(array) for array in sent]
    assembler = arrays.Assembler(received)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "CHUNK_BYTES", chunk)
        for part in arrays.chunks(sent):
            assert 0 < len(part) <= chunk
            assert not assembler.feed(part)
    assert not assembler.missing
    assert all(map(np.array_equal, sent, received))


@pytest.mark.parametrize("size", [0, 1, 127, 128, 16384, arrays.CHUNK_BYTES + 1])
def test_framed_messages_are_those_of_protobuf(size):
    payload, header = np.arange(size).astype(np.uint8), pb.Batch(rows=size, columns=1)
    expected = list(arrays.messages(pb.SolveRequest, header, [payload]))
    wire = list(framing.serialised(pb.SolveRequest(header=header), [payload]))
    assert list(map(pb.SolveRequest.FromString, wire)) == expected
    for ours, theirs in zip(wire, expected, strict=True):
        for sent in (ours, theirs.SerializeToString()):
            message, data = framing.parsed(pb.SolveRequest.FromString, sent)
            assert (message.header, data) == (theirs.header, theirs.data)


@pytest.mark.parametrize("wire", [b"\x12", b"\x12\x80", b"\x12\x05abc", b"\x12\x01a\xff"])
def test_a_damaged_frame_is_refused(wire):
    with pytest.raises(DecodeError):
        framing.parsed(pb.SolveRequest.FromString, wire)


def test_every_payload_is_field_two():
    kinds = pb.DESCRIPTOR.message_types_by_name.values()
    assert {k.fields_by_name["data"].number for k in kinds if "data" in k.fields_by_name} == {2}
