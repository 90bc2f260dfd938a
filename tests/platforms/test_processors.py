"""One small case of each family of kernels with vector instructions, for other processors.

These tests need no fixture of conftest.py, and compile little, so that they can run in an emulator.
"""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ritz
from ritz import gallery
from ritz_solvers.direct import product
from ritz_solvers.kernels import dense, lanes, registers
from ritz_solvers.operators import as_operator
from ritz_solvers.operators.csr_factor import FORWARD, CsrFactor

dtypes = pytest.mark.parametrize("dtype", [np.float64, np.complex64])


def random(shape, dtype):
    values = np.random.default_rng(shape).standard_normal((*shape, 2)) @ [1, 1j]
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def assert_close(actual, expected, dtype):
    assert_allclose(actual, expected, atol=300 * np.finfo(dtype).eps * np.abs(expected).max())


@pytest.mark.parametrize("dtype", [np.dtype(np.float64), np.dtype(np.float32)], ids=str)
def test_the_factorisations_product_with_a_partly_filled_register(dtype):
    like = registers.widest(dtype)
    width, height, depth = len(like), 7, 5
    count = 2 * width - 1
    A, B, C = (random(s, dtype) for s in ((height, depth), (depth, count), (height, count)))
    T = np.concatenate([A.ravel(), C.ravel(), [7]], dtype=dtype)
    packed = np.pad(B, ((0, product.TILE_ROWS), (0, 1))).ravel()
    places = count * np.arange(height)
    runs = np.array([[0, 0, width], [width, width, width - 1]])
    mode = False, 0, 0.0
    product.multiply_into(
        T, (0, height, depth), packed, (0, count), places, runs, A.size, mode, like
    )
    assert_close(T[A.size :], [*(C - A @ B).ravel(), 7], dtype)


@dtypes
def test_sparse_matvecs_and_triangular_solves(dtype):
    A = random((13, 13), np.result_type(dtype, float)) + 15 * np.eye(13)
    x = random((13, 8), dtype)
    out = np.full_like(x, np.nan)
    CsrFactor.of(A).apply(x, out)
    assert_close(out, A @ x, dtype)
    CsrFactor.solving(sp.csr_array(A), FORWARD, A.diagonal()).apply(x, out)
    assert_close(out, np.linalg.solve(np.tril(A), x), dtype)


@dtypes
def test_operations_on_interleaved_vectors(dtype):
    V, w = random((3, 21, 8), dtype), random((21, 8), dtype)
    c = lanes.inner_products(V, w)
    assert_close(c, np.einsum("jnl,nl->jl", V.conj(), w), dtype)
    expected = 2 * w + np.einsum("jnl,jl->nl", V, c)
    assert_close(lanes.combine(w, np.full(8, 2.0), V, c), np.linalg.norm(expected, axis=0), dtype)
    assert_close(w, expected, dtype)


def test_operations_on_single_vectors():
    V, w = random((5, 203), complex), random((203,), complex)
    c = dense.inner_products(V, w)
    assert_close(c, V.conj() @ w, complex)
    expected = w + c @ V
    dense.add_combination(V, c, w)
    assert_close(w, expected, complex)


def test_the_wilson_stencil():
    stencil = as_operator(ritz.WilsonDirac(gallery.gauge_field((2, 2, 2, 2)), 0.12))
    x = random((stencil.n, 8), np.complex64)
    stencil.apply_lanes(x, out := np.empty_like(x))
    assert_close(out, gallery.wilson((2, 2, 2, 2), 0.12) @ x, np.complex64)


@pytest.mark.slow
def test_a_processor_with_no_extensions(tmp_path):
    """On x86-64 that is SSE2: 16-byte registers, no masks and no fused multiply-add."""
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": tmp_path}
    command = [sys.executable, "-m", "pytest", "--noconftest", "-m", "not slow", __file__]
    done = subprocess.run(command, env=os.environ | generic, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert list(tmp_path.rglob("product.*"))  # so the kernels were compiled anew
