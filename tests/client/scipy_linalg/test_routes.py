"""Where each system is solved, and what the process keeps."""

import gc
import subprocess
import sys
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as theirs

import ritz.scipy as ours
from ritz import gallery
from ritz.scipy import factors, operators, server
from ritz.scipy.recent import Recent
from scipy_suite import ITERATIVE
from support import laplacian, residual


def random_b(A, seed=0):
    return np.random.default_rng(seed).standard_normal(A.shape[0])


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr == ""
    return done.stdout


def test_small_systems_need_no_server_no_folder_and_no_compiler(monkeypatch, tmp_path):
    monkeypatch.setenv("RITZ_DATA_DIR", str(tmp_path))
    script = f"""
import sys, numpy as np, psutil, ritz, ritz.scipy as ours
A, b = ritz.gallery.convection_diffusion(8), np.ones(512)
solutions = [getattr(ours, name)(A, b, rtol=1e-10)[0] for name in {ITERATIVE}]
solutions += [ours.spsolve(A, b), ours.factorized(A)(b)]
ours.eigs(A, sigma=0)
print(np.allclose(A @ np.transpose(solutions), 1), psutil.Process().children())
print({{"numba", "ritz_solvers", "zarr", "redis"}} & set(sys.modules))
"""
    assert (run(script), list(tmp_path.iterdir())) == ("True []\nset()\n", [])


def test_with_no_server_named_a_script_gets_one_that_ends_with_it(monkeypatch, tmp_path):
    monkeypatch.setenv("RITZ_DATA_DIR", str(tmp_path))
    script = """
import numpy as np, ritz, ritz.scipy as ours
ours.server.START_SECONDS = 0
A = ritz.gallery.convection_diffusion(26)
print(np.allclose(A @ ours.factorized(A)(np.ones(26**3)), 1))
"""
    assert run(script) == "True\n"
    assert ((tmp_path / "store").exists(), (tmp_path / "server.address").exists()) == (True, False)


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A[order][:, order]).sorted_indices()


def arrow(n):
    A = sp.lil_array(4 * sp.eye_array(n))
    A[0, 1:], A[1:, 0] = 1e-3, 1e-3
    return sp.csr_array(A)


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (lambda: laplacian(200_000, 1), False),
        (lambda: shuffled(laplacian(50_000, 1)), False),
        (lambda: arrow(20_000), False),
        (lambda: shuffled(laplacian(200, 2)), False),
        (lambda: laplacian(700, 2), False),
        (lambda: sp.eye_array(6_000_000, format="csr"), True),
        (lambda: laplacian(16, 3), False),
        (lambda: laplacian(40, 3), True),
        (lambda: shuffled(laplacian(40, 3)), True),
    ],
    ids=[
        "line",
        "shuffled line",
        "arrow",
        "square",
        "large square",
        "past SuperLU",
        "small cube",
        "cube",
        "shuffled cube",
    ],
)
def test_the_fill_decides_and_not_the_order(matrix, expected):
    assert factors.suits_server(matrix(), must_factorise=True) is expected


def test_a_server_is_started_once_medium_systems_would_have_paid_for_it():
    medium, small = laplacian(28, 3), laplacian(12, 3)
    assert not any(factors.suits_server(small, must_factorise=True) for _ in range(100))
    assert server.start_seconds() == server.START_SECONDS
    choices = [factors.suits_server(medium, must_factorise=True) for _ in range(20)]
    assert (choices[0], choices[-1]) == (False, True)


def test_factors_are_kept_from_the_second_call_on_and_never_for_a_changed_matrix(routes):
    A = laplacian(10, 2)
    b = random_b(A)
    for factor in 1, 1, 1, 2, 0.5:
        A.data *= factor
        assert residual(A, ours.spsolve(A, b), b) < 1e-13
    assert routes() == ["SuperLU", "SuperLU", "kept factors", "SuperLU", "kept factors"]


def test_an_easy_system_is_only_iterated_on_and_a_hard_one_factorised(routes):
    easy, hard = laplacian(40, 3) + 10 * sp.eye_array(64000), laplacian(5000, 1)
    for A in easy, hard, hard, hard:
        x, info = ours.cg(A, random_b(A))
        assert info == 0
        assert residual(A, x, random_b(A)) <= 1e-5
    assert routes() == [*["conjugate_gradients"] * 2, "SuperLU", "SuperLU", "kept factors"]


def test_a_matrix_with_no_locality_is_not_factorised(routes):
    R = sp.random_array((20_000, 20_000), density=2e-4, rng=np.random.default_rng(0))
    graph = sp.csr_array(R + R.T)
    A = sp.diags_array(graph.sum(axis=1) + 0.01) - graph
    assert (ours.cg(A, random_b(A), rtol=1e-10)[1], routes()) == (0, ["conjugate_gradients"])


def test_a_slow_iteration_on_a_large_matrix_moves_to_the_server(client, monkeypatch, routes):
    monkeypatch.setenv("RITZ_SERVER", client.address)
    A = laplacian(26, 3) - sp.eye_array(26**3)
    x, info = ours.gmres(A, b := np.ones(26**3), rtol=1e-8)
    assert info == 0
    assert residual(A, x, b) <= 1e-8
    assert (routes(), len(client.matrices())) == (["gmres", "server"], 1)


@pytest.mark.parametrize("name", ["cg", "minres", "gmres"])
def test_a_singular_system_gets_no_part_of_the_null_space(name):
    A = laplacian(30, 2)
    A = 0.1 * (A - sp.diags_array(A.sum(axis=1)))
    for seed in range(3):
        x, info = getattr(ours, name)(A, A @ random_b(A, seed), rtol=1e-10)
        assert info == 0
        assert abs(x.mean()) < 1e-10


class Counted(theirs.LinearOperator):
    def __init__(self, A):
        super().__init__(float, A.shape)
        self.A, self.count = A, 0

    def _matvec(self, x):
        self.count += 1
        return self.A @ x

    def matvecs_of(self, solve, seed, **options):
        before, b = self.count, random_b(self, seed)
        x, info = solve(self, b, rtol=1e-8, **options)
        assert info == 0
        assert residual(self.A, x, b) <= 1e-8
        return self.count - before


@pytest.mark.parametrize("name", ["gmres", "bicgstab", "qmr"])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_later_calls_with_the_same_objects_are_deflated(name, preconditioned):
    A, M = Counted(gallery.bidiagonal()), Counted(2 * sp.eye_array(2000))
    options = {} if not preconditioned else {"M1": M, "M2": M} if name == "qmr" else {"M": M}
    first, second = (A.matvecs_of(getattr(ours, name), seed, **options) for seed in (0, 1))
    assert second < 0.7 * first


def test_a_changed_operator_starts_afresh():
    A, other = Counted(gallery.bidiagonal()), sp.diags_array(np.linspace(2000, 0.1, 2000))
    A.matvecs_of(ours.gmres, 0)
    A.A = other
    assert A.matvecs_of(ours.gmres, 0) == Counted(other).matvecs_of(ours.gmres, 0) + 1


def test_a_changed_matrix_or_preconditioner_gives_the_right_answer():
    A = gallery.bidiagonal()
    M, b = sp.eye_array(2000, format="csr"), random_b(A)
    for changed in M, A, M, A:
        changed.data[::3] *= 1 + 1e-3
        x, info = ours.gmres(A, b, M=M, rtol=1e-10)
        assert info == 0
        assert residual(A, x, b) <= 1e-10


def test_an_inner_solve_may_be_the_preconditioner():
    A = Counted(laplacian(20, 2))
    M = theirs.LinearOperator(A.shape, lambda v: ours.gmres(A, v, rtol=0.1)[0], dtype=float)
    assert A.matvecs_of(ours.gcrotmk, 0, M=M) < 1000


def test_a_solver_ends_with_its_operator_and_few_are_kept():
    given = [Counted(laplacian(10, 2)) for _ in range(12)]
    for A in given:
        A.matvecs_of(ours.gmres, 0)
    assert len(operators._solvers._items) == 8
    last = weakref.ref(A)
    del A, given
    gc.collect()
    assert (last(), operators._solvers.nbytes) == (None, 0)


def test_what_is_kept_is_bounded_in_bytes():
    recent = Recent(10, 100)
    for key, nbytes in enumerate([60, 30, 30, 101]):
        recent.put(key, key, nbytes)
    assert [recent.take(key) for key in range(4)] == [None, 1, 2, None]


@pytest.mark.parametrize("place", ["here", "served"])
def test_factors_work_after_fork_and_under_joblib(place, client, monkeypatch):
    monkeypatch.setenv("RITZ_SERVER", client.address)
    script = f"""
import multiprocessing, joblib, numpy as np, ritz.scipy as ours
if {place == "served"}:
    ours.costs.LEAST_WEIGHED = 1
    ours.costs.server_price = lambda *_, **__: ours.costs.Price(0.0, 0.0)
A, B = np.diag([1.0, 2, 4]), list(np.eye(3))
lu, solve = ours.splu(A), ours.factorized(A)
def inherited(b):
    return lu.solve(b) + ours.spsolve(A, b)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(np.sum(pool.map(inherited, B)), np.sum(pool.map(solve, B)))
print(np.sum(joblib.Parallel(2)(joblib.delayed(lu.solve)(b) for b in B)))
"""
    assert (run(script), bool(client.matrices())) == ("3.5 1.75\n1.75\n", place == "served")
