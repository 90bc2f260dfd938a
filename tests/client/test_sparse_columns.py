"""Right-hand sides that are mostly zero travel as their entries."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import faults
import ritz
from ritz.request import Request

N = 4096
A = sp.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(N, N)).tocsr()


def mixed_columns():
    """A point source, zeros, a dense column, a half-full one and a few entries."""
    B = np.zeros((N, 5))
    B[7, 0] = 3
    B[:, 2] = np.arange(N) % 5 + 1
    B[::2, 3] = 2
    B[[0, 99, N - 1], 4] = 1, -2, 5
    return B


def bytes_sent(b, **options):
    request = Request("f" * 64, b.shape[0], b, options)
    return sum(map(len, request.messages(sparse=request.has_sparse_columns)))


FORMS = {
    "row-major": np.ascontiguousarray,
    "column-major": np.asfortranarray,
    "strided": lambda B: np.repeat(B, 2, axis=0)[::2],
    "integer": lambda B: B.astype(np.int8),
    "complex": lambda B: 1j * B,
    "csc": sp.csc_array,
    "complex csr": lambda B: sp.csr_matrix(1j * B),
    "dok": sp.dok_array,
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_same_answers_and_sends_only_two_columns_whole(client, form):
    B = FORMS[form](mixed_columns())
    dense = B.toarray() if sp.issparse(B) else B
    assert_allclose(A @ client.solve(A, B).x, dense, atol=1e-5)
    assert 0 < bytes_sent(B) - 2 * N * (16 if "complex" in form else 8) < 300


def test_a_sparse_vector_has_its_duplicates_summed(client):
    b = sp.coo_array((np.int8([100, 1, 100]), ([9, 2, 9],)), (N,))
    x = client.solve(A, b).x
    assert x.shape == (N,)
    assert_allclose((A @ x)[[2, 9]], [1, 200], atol=1e-5)


def test_initial_guesses_may_be_sparse_or_dense(client):
    X = mixed_columns()
    result = client.solve(A, A @ X, x0=X, method="gmres")
    assert result.matvecs <= X.shape[1]
    assert_allclose(result.x, X)


def test_a_submitted_block_may_be_changed_at_once(client):
    B = mixed_columns()
    future = client.matrix(A).submit(B)
    B[:] = np.nan
    assert_allclose(A @ future.result().x, mixed_columns(), atol=1e-5)


def test_a_sparse_block_is_not_made_dense():
    B = sp.eye_array(10**6, 100, format="csc")
    tracemalloc.start()
    try:
        assert bytes_sent(B) < 3000
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["row-major", "column-major", "csc"])
@pytest.mark.parametrize("column", [0, 2])
def test_nan_is_refused_with_its_place(form, column):
    B = mixed_columns()
    B[11, column] = np.nan
    with pytest.raises(ritz.InvalidInputError, match=f"row 11, column {column}"):
        bytes_sent(FORMS[form](B))


def test_a_malformed_sparse_block_is_refused():
    B = sp.csc_array(mixed_columns())
    B.indices[0] = N
    with pytest.raises(ritz.InvalidInputError, match="out of range") as caught:
        bytes_sent(B)
    assert caught.value.reason == "INVALID_VECTOR"


@pytest.mark.parametrize("advertised", [False, True])
def test_an_older_server_gets_dense_columns(start_server, advertised):
    server = start_server(fault=partial(faults.no_sparse_batches, advertised))
    with server.connect() as client:
        for B in (mixed_columns(), sp.csc_array(mixed_columns())):
            assert_allclose(A @ client.solve(A, B).x, mixed_columns(), atol=1e-5)
    assert server.log.read_text().count("MALFORMED_STREAM") == advertised
