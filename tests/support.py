"""Small helpers for the tests."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse as sp

RITZ = [sys.executable, "-m", "ritz"]

_DATA = os.environ.get("RITZ_DATA")

T = np.array([[4.0, 1, 0], [2, 5, 1], [0, 3, 6]])
X_STAR = np.array([1.0, 2, 3])
B_STAR = T @ X_STAR


def residual(A, x, b):
    """The largest relative residual of the columns, computed independently of Ritz."""
    return np.max(np.linalg.norm(b - A @ x, axis=0) / np.linalg.norm(b, axis=0))


def assert_sound(A, space, tolerance=1e-12):
    """Check that a deflation subspace is orthonormal, and has A V_k = V H."""
    V, H = space.V.T, space.H
    assert np.abs(V.conj().T @ V - np.eye(V.shape[1])).max() < tolerance
    assert np.abs(A @ V[:, : space.k] - V @ H).max() < tolerance * abs(A).max()


def random_array(rng, shape, dtype):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def random_matrix(n, dtype=float, seed=0):
    """Sparse, nonsymmetric, and with a few small eigenvalues."""
    rng = np.random.default_rng(seed)
    offsets = [-3, -1, 1, 2]
    noise = sp.diags_array([random_array(rng, n - abs(i), dtype) for i in offsets], offsets=offsets)
    return (sp.diags_array(np.geomspace(0.1, 100, n)) + 0.01 * noise).tocsr()


def laplacian(m, dimensions):
    """On m^dimensions points, with 2 * dimensions on the diagonal."""
    A = line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m))
    for _ in range(dimensions - 1):
        A = sp.kronsum(A, line)
    return sp.csr_array(A)


def plane_flow():
    """A flow in two dimensions. Multigrid starts well, but a factorisation's solves are quicker."""
    return sp.csr_array(
        laplacian(260, 2) + 0.3 * (sp.eye_array(260**2, k=1) - sp.eye_array(260**2, k=-1))
    )


def missing(what):
    """Skip a test for want of something, or fail it under CI, which provides everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def data_file(name):
    """The path of a file of the public test data."""
    if not _DATA:
        missing("the public test data: set RITZ_DATA to its folder")
    return Path(_DATA) / name


def eventually(condition, seconds=20):
    """Poll a condition until it is true, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def run_ritz(*arguments, **environment):
    command = [*RITZ, *map(str, arguments)]
    env = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run(command, capture_output=True, text=True, env=env, timeout=240)
