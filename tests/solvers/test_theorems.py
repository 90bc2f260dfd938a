"""Theorems 4.1 to 4.3, on the projections as the methods use them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ritz_solvers import Eigenspace
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.progress import ProgressReporter
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.projections import left_right_projection, minres_projection
from ritz_solvers.operators import as_operator
from support import random_array

cases = given(seed=st.integers(0, 10**6), n=st.integers(6, 12))
dtypes = pytest.mark.parametrize("dtype", [np.float64, np.complex128])


class Problem:
    """A = Z Lambda U^H with unit z_i and U^H Z = I, and the residual Z alpha."""

    def __init__(self, seed, n, dtype):
        self.rng, self.dtype = np.random.default_rng(seed), dtype
        Z = np.eye(n) + 0.5 * self.random(n, n) / np.sqrt(n)
        self.Z = Z / np.linalg.norm(Z, axis=0)
        self.U = np.linalg.inv(self.Z).conj().T
        self.A = self.Z * np.arange(1, n + 1) @ self.U.conj().T
        self.alpha = self.random(n)

    def random(self, *shape):
        return random_array(self.rng, shape, self.dtype)

    def space(self, vectors):
        k = vectors.shape[1]
        V = np.linalg.qr(np.hstack([vectors, self.A @ vectors]))[0]
        return Eigenspace(V=V.T.copy(), H=V.conj().T @ self.A @ V[:, :k], dominant=1)

    def first_component_after(self, projection, *bases):
        b = (self.Z @ self.alpha)[None]
        state = IterationState.for_subspace(
            as_operator(self.A), b, 1e-9, 99, Cancellation(), ProgressReporter()
        )
        next(state.cycles())
        projection(state, *map(self.space, bases))
        assert_allclose(state.r, b - state.x @ self.A.T, atol=1e-7)
        return np.vdot(self.U[:, 0], state.r[0])


@dtypes
@cases
def test_4_1_the_minres_projection_leaves_the_overlap_with_other_eigenvectors(dtype, seed, n):
    p = Problem(seed, n, dtype)
    expected = -(p.Z[:, 0].conj() @ p.Z[:, 1:]) @ p.alpha[1:]
    assert_allclose(p.first_component_after(minres_projection, p.Z[:, :1]), expected, atol=1e-9)


@dtypes
@cases
def test_4_2_the_left_right_projection_is_as_good_as_the_left_vector(dtype, seed, n):
    p = Problem(seed, n, dtype)
    beta = p.random(n)
    left = (p.U @ beta)[:, None]
    expected = -p.alpha[1:] @ (beta[1:] / beta[0]).conj()
    assert_allclose(
        p.first_component_after(left_right_projection, p.Z[:, :1], left), expected, 1e-7
    )


@dtypes
@cases
def test_4_3_an_exact_pair_is_removed_whatever_else_the_subspaces_hold(dtype, seed, n):
    p = Problem(seed, n, dtype)
    right, left = (np.hstack([basis[:, :1], p.random(n, 2)]) for basis in (p.Z, p.U))
    assert abs(p.first_component_after(left_right_projection, right, left)) < 1e-7
