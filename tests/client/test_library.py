import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose

import ritz
from ritz import gallery
from ritz.matrix import Matrix
from support import B_STAR, X_STAR, T, eventually, is_gone, residual

A = gallery.bidiagonal()
B = gallery.right_hand_sides(A, 8)


def test_import_is_light():
    code = "import sys, ritz; print({'numba', 'zarr', 'redis'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_result_describes_the_solve(client):
    result = client.solve(A, B[:, :3], preconditioner="none")
    assert (result.converged, result.cache_hit) == (True, False)
    assert [column.method for column in result.columns] == ["gmres-dr"] + ["gmres-proj"] * 2
    assert result.method == "gmres-dr+gmres-proj"
    assert result.matvecs == sum(column.matvecs for column in result.columns)
    assert_allclose(result.residual, residual(A, result.x, B[:, :3]), rtol=1e-3)
    for column in result.columns:
        assert column.status is ritz.Status.CONVERGED
        assert column.history[[0, column.matvecs]].tolist() == [1, column.residual]
    assert "converged=True" in repr(result)


@pytest.mark.parametrize(
    "b",
    [
        B_STAR.tolist(),
        B_STAR[:, None],
        B_STAR.astype(np.float32),
        B_STAR.astype(">i2"),
        np.repeat(B_STAR, 2)[::2],
        np.column_stack([B_STAR] * 20),
        np.asfortranarray(np.column_stack([B_STAR] * 2)),
        sp.csc_array(B_STAR[:, None]),
    ],
)
def test_x_is_shaped_like_b(client, b):
    x = client.solve(T, b).x
    assert (x.shape, x.dtype) == (np.shape(b), np.float64)
    assert_allclose(x.T - X_STAR, 0, atol=1e-7)


def test_atol_and_x0_are_per_column(client):
    block = B[:, :2] * [1, 1e-6]
    exact = sla.spsolve(A, block)
    assert client.solve(A, block, x0=exact).matvecs == 2
    result = client.solve(A, block, rtol=0, atol=1e-3, related=False, preconditioner="none")
    assert result.columns[1].matvecs == 0
    assert 1e-5 < np.linalg.norm(block[:, 0] - A @ result.x[:, 0]) <= 1e-3


def test_a_matrix_is_uploaded_only_if_the_server_lacks_it(client, monkeypatch):
    uploads, upload = [], Matrix._upload
    monkeypatch.setattr(Matrix, "_upload", lambda *args: uploads.append(upload(*args)))
    client.matrix(A)
    client.solve(A.tocsc(), B[:, 1])
    matrix = client.matrix(A.tocoo())
    assert len(uploads) == 1
    matrix.forget()
    assert not matrix.solve(B[:, 0]).cache_hit
    assert len(uploads) == 2


def test_info_and_forget(client):
    client.solve(A, B[:, :2], preconditioner="none")
    matrix = client.matrix(client.matrices()[0].fingerprint)
    info = matrix.info()
    assert (info.n, info.nnz, info.dtype, info.solves) == (2000, 3999, "float64", 2)
    assert_allclose(info.spaces[0].ritz_values[:2], [0.1, 1], rtol=1e-2)
    matrix.forget()
    for action in (matrix.info, matrix.forget, lambda: matrix.solve(B)):
        with pytest.raises(ritz.NotFoundError) as caught:
            action()
        assert caught.value.reason == "MATRIX_NOT_FOUND"


def test_a_handle_keeps_the_matrix_as_it_was(client):
    changing = sp.csr_array(T)
    matrix = client.matrix(changing)
    changing.data *= 2
    matrix.forget()
    assert_allclose(matrix.solve(B_STAR).x, X_STAR, rtol=1e-7)
    assert_allclose(client.solve(changing, B_STAR).x, X_STAR / 2, rtol=1e-7)


def test_a_stream_is_lazy_so_the_next_b_may_depend_on_the_last_x(client):
    xs = [B_STAR]

    def steps():
        while True:
            yield xs[-1]

    for result in client.matrix(T).stream(steps(), rtol=1e-12):
        xs.append(result.x)
        if len(xs) == 5:
            break
    assert_allclose(np.linalg.matrix_power(T, 4) @ xs[-1], B_STAR, rtol=1e-8)
    assert client.matrices()[0].solves == 4


def test_threads_share_a_client(client):
    matrix = client.matrix(A)
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda b: matrix.solve(b, preconditioner="none"), B.T))
    assert residual(A, np.column_stack([r.x for r in results]), B) <= 1e-8
    assert [r.method for r in results].count("gmres-dr") == 1


def test_failure_to_converge_is_a_result_and_a_warning(client):
    with pytest.warns(ritz.ConvergenceWarning, match="max_matvecs") as caught:
        result = client.solve(A, B[:, 0], max_matvecs=50, preconditioner="none")
    assert caught[0].filename == __file__
    assert not result.converged


def test_a_timeout_returns_the_best_x_so_far(client):
    big, b = gallery.bidiagonal(200_000), np.ones((200_000, 6))
    with pytest.warns(ritz.ConvergenceWarning, match="out of time"):
        result = client.solve(big, b, timeout=0.5, preconditioner="none")
    assert {column.status for column in result.columns} == {ritz.Status.TIMEOUT}
    recomputed = residual(big, result.x[:, 0], b[:, 0])
    assert recomputed == pytest.approx(result.columns[0].residual)
    assert recomputed <= 1


def test_an_interrupt_stops_the_work_and_leaves_the_client_usable(client, shared_server):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        client.solve(
            gallery.bidiagonal(200_000), np.ones(200_000), progress=interrupt, preconditioner="none"
        )
    eventually(shared_server.is_idle, 5)
    assert client.solve(T, B_STAR).converged


def corrupt(matrix, name, position, value):
    getattr(matrix, name)[position] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "b", "options", "words"),
    [
        (np.ones((2, 3)), [1, 1], {}, r"square.*\(2, 3\)"),
        (sp.csr_array((0, 0)), [], {}, "empty"),
        (None, [1], {}, "NoneType"),
        ([[1, 2], [3]], [1, 1], {}, "not an array"),
        (sla.aslinearoperator(T), B_STAR, {}, "ritz_solvers.Solver"),
        (T * [1, np.nan, 1], B_STAR, {}, "NaN or infinity at row 0, column 1"),
        (corrupt(sp.csr_array(T), "indices", 1, 10**9), B_STAR, {}, "out of range"),
        (corrupt(sp.csc_array(T), "indptr", 1, 10**9), B_STAR, {}, "pointer"),
        (corrupt(sp.coo_array(T), "row", 1, -5), B_STAR, {}, "out of range"),
        ("beef", B_STAR, {}, "64 lower-case"),
        (T, [1, 2], {}, "length 2, but the matrix has 3"),
        (T, np.ones((3, 0)), {}, "shape"),
        (T, np.ones((3, 1, 1)), {}, "shape"),
        (T, [[1, 1], [1, 1], [1, np.inf]], {}, "row 2, column 1"),
        (T, ["a", "b", "c"], {}, "numbers"),
        (T, B_STAR, {"x0": [[1], [2], [3]]}, "x0 has shape"),
        (T, B_STAR, {"tol": 1e-3}, "did you mean .tol"),
        (T, B_STAR, {"m": 2.5}, "whole number"),
        (T, B_STAR, {"rtol": "tight"}, "a number"),
        (T, B_STAR, {"rtol": -1}, "rtol"),
        (T, B_STAR, {"method": "cg"}, "choose from"),
    ],
)
def test_bad_input_gets_a_clear_error(client, matrix, b, options, words):
    with pytest.raises(ritz.InvalidInputError, match=words):
        client.solve(matrix, b, **options)
    assert client.solve(T, B_STAR, max_matvecs=1e3, m=np.int64(3)).converged


def test_a_request_beyond_a_limit_is_refused(client):
    with pytest.raises(ritz.LimitError, match="m is 5,000"):
        client.solve(gallery.bidiagonal(9000), np.ones(9000), m=5000)


def children():
    return set(psutil.Process().children(recursive=True))


def test_local_starts_shares_and_stops_a_server_and_keeps_its_work(tmp_path):
    before = children()
    with ritz.local(tmp_path / "with space") as first:
        first.solve(A, B[:, 0])
        started = children() - before
        with ritz.local(tmp_path / "with space") as second:
            assert second.address == first.address
            assert second.solve(A, B[:, 1]).cache_hit
            first.close()
            assert all(map(is_gone, started))
            assert second.solve(A, B[:, 2]).cache_hit  # from a server of its own
    assert children() == before
    with pytest.raises(ritz.RitzError, match="closed"):
        first.solve(A, B[:, 0])


def test_the_embedded_server_goes_when_its_owner_is_killed(tmp_path):
    code = "import ritz, sys; c = ritz.local(sys.argv[1]); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as owner:
        owner.stdout.readline()
        started = psutil.Process(owner.pid).children(recursive=True)
        owner.kill()
    assert started
    eventually(lambda: all(map(is_gone, started)))


def test_local_says_why_it_cannot_start(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/zarr.json").write_text("{}")
    with pytest.raises(ritz.UnavailableError, match="not a Ritz store"):
        ritz.local(tmp_path)
