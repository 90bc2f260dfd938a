"""The caller's own preconditioner, and the memory budget, of a `Solver`."""

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from grid import EVERY_METHOD
from ritz import gallery
from ritz_solvers import InputError, Options, Solver
from support import residual

A = gallery.convection_diffusion(8)
B = gallery.right_hand_sides(A, 3)
ILU = spla.spilu(A.tocsc(), drop_tol=0.02)
M = spla.LinearOperator(A.shape, ILU.solve, lambda v: ILU.solve(v, "H"), dtype=float)


@pytest.mark.parametrize("matrix", [A, spla.aslinearoperator(A)], ids=["csr", "operator"])
@pytest.mark.parametrize(
    "given", [M, ILU.solve, M @ np.eye(512), sp.csr_array(M @ np.eye(512))], ids=type
)
def test_each_form_of_preconditioner_is_used(matrix, given):
    solver, plain = Solver(matrix, given), Solver(matrix).solve(B[:, 0], preconditioner="none")
    for b in B[:, 0], B, B[:, 1] + 1j * B[:, 2]:
        solution = solver.solve(b, related=False)
        assert residual(A, solution.x, b) <= 1e-8
    assert solver.solve(np.ones(512)).matvecs < plain.matvecs / 2


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize("adjoint", [False, True])
def test_each_method_takes_it(method, adjoint):
    solution = Solver(A, M=M).solve(B, method=method, adjoint=adjoint)
    assert residual(A.T if adjoint else A, solution.x, B) <= 1e-8


def test_later_solves_are_deflated():
    matrix = gallery.bidiagonal()
    solver = Solver(matrix, M=lambda v: 2 * v)
    first, second = gallery.right_hand_sides(matrix, 2).T
    cold, warm = solver.solve(first), solver.solve(second)
    assert (warm.converged, warm.cache_hit, warm.method) == (True, True, "gmres-proj")
    assert warm.matvecs < 0.7 * cold.matvecs


def test_prepare_and_refine_work_on_the_preconditioned_matrix():
    solver = Solver(A, M=M)
    solver.prepare()
    solver.refine(k=4)
    assert solver.solve(B[:, 0]).cache_hit
    assert solver.space is None


def test_an_inner_iteration_gets_a_flexible_method():
    solver = Solver(A, M=lambda v: spla.gmres(A, v, restart=5, maxiter=1)[0])
    solver.prepare()
    solution = solver.solve(B)
    assert residual(A, solution.x, B) <= 1e-8
    assert solution.matvecs < 3 * 30
    with pytest.raises(InputError, match="varies"):
        solver.solve(B, method="bicgstab")
    with pytest.raises(InputError, match="varies"):
        solver.refine()


def test_a_named_preconditioner_takes_its_place():
    assert Solver(A, M=lambda v: 0 * v).solve(B, preconditioner="lu").converged


@pytest.mark.parametrize("given", [lambda v: 0 * v, lambda v: np.nan * v])
def test_a_useless_preconditioner_ends_in_a_status(given):
    solution = Solver(A, M=given).solve(B[:, 0], max_matvecs=500)
    assert (solution.converged, np.isfinite(solution.x).all()) == (False, True)


@pytest.mark.parametrize(
    ("given", "message"), [(np.eye(3), "shape"), ("ilu0", "not str"), (1j * A, "complex")]
)
def test_a_malformed_preconditioner_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        Solver(A, M=given)


def test_internal_names_cannot_be_asked_for():
    for options in {"preconditioner": "M"}, {"method": "cg"}:
        with pytest.raises(InputError, match="unknown"):
            Options(**options)


def test_the_budget_is_the_callers_or_else_follows_the_machine(monkeypatch):
    with pytest.raises(InputError, match="budget"):
        Solver(A, memory=1000).solve(B, preconditioner="lu")
    machine = psutil.virtual_memory()._replace(total=1 << 40)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    assert (Solver(A)._cache.room, Solver(A, memory=2**36)._cache.room) == (2**39, 2**36)


@pytest.mark.parametrize("method", ["auto", "gmres", "bicgstab"])
def test_a_callback_gets_the_iterate_of_each_cycle(method):
    matrix = gallery.bidiagonal()
    solver = Solver(matrix, M=lambda v: 2 * v)
    for b in 1e9 * gallery.right_hand_sides(matrix, 2).T:
        seen = []
        solution = solver.solve(b, method=method, callback=seen.append, max_matvecs=300)
        assert residual(matrix, seen[-1], b) == pytest.approx(solution.residual, rel=1e-3)
        assert method == "bicgstab" or residual(matrix, seen[0], b) > 2 * solution.residual
    with pytest.raises(InputError, match="single b"):
        solver.solve(1j * b, callback=print)


@pytest.mark.parametrize("threads", [0, 1.5, "2"])
def test_threads_are_a_whole_number(threads):
    with pytest.raises(InputError, match="threads must be at least 1, and whole"):
        Solver(A, threads=threads)
