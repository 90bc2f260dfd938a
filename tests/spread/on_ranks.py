"""Checks that every rank of an MPI job runs. test_ranks.py starts them.

Each rank builds the whole problem, gives the solver only its own rows, and checks the answer whole.
"""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import ritz
from ritz import gallery
from ritz_solvers import InputError, Solver, Status
from ritz_solvers.base.arrays import Scratch
from ritz_solvers.operators import as_operator
from ritz_solvers.options import method_names

comm = MPI.COMM_WORLD
is_last = comm.rank == comm.size - 1


def own(whole):
    n = whole.shape[0]
    return whole[n * comm.rank // comm.size : n * (comm.rank + 1) // comm.size]


def joined(part):
    return np.concatenate(comm.allgather(part))


def spread(A, **options):
    return Solver(own(sp.csr_array(A)), comm=comm, **options)


def sources(A, count, seed=0):
    return gallery.right_hand_sides(A, count, seed)


def solved(solver, A, B, rtol=1e-8, **options):
    result = solver.solve(own(B), rtol=rtol, **options)
    residuals = np.linalg.norm(B - A @ joined(result.x), axis=0) / np.linalg.norm(B, axis=0)
    assert result.converged
    assert_allclose(residuals.max(), result.residual, rtol=1e-2, atol=1e-13)
    assert residuals.max() <= 1.01 * rtol
    assert (
        len({(*result.columns[0].history, result.matvecs) for result in comm.allgather(result)})
        == 1
    )
    return result


def poisson(m, dims=3):
    A = line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m))
    for _ in range(dims - 1):
        A = sp.kronsum(A, line)
    return sp.csr_array(A)


def stretched(m=28):
    """Finite volumes on cells that grow towards the walls, with each row divided by its volume."""
    widths = 1.4 ** np.maximum(abs(np.arange(m) - m / 2) - 5, 0)
    faces = 2 / (np.r_[widths, 0] + np.r_[0, widths])
    sides = -faces[1:-1]
    line = sp.diags_array([sides, faces[1:] + faces[:-1], sides], offsets=[-1, 0, 1])
    line = sp.diags_array(1 / widths) @ line
    return sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A)[order][:, order]


def stokes(m):
    """On a staggered grid, with the velocities before the pressures."""
    step = sp.diags_array([1.0, -1], offsets=[0, -1], shape=(m, m))
    B = sp.hstack([sp.kron(step, sp.eye_array(m)), sp.kron(sp.eye_array(m), step)])
    return sp.block_array([[sp.block_diag([poisson(m, 2)] * 2), B.T], [B, None]], format="csr")


# The methods


def test_the_same_matvecs_on_example_1():
    A = gallery.bidiagonal()
    B, solver, alone = sources(A, 2), spread(A), Solver(A)
    for b, method, m in (B[:, 0], "gmres-dr", 25), (B[:, 1], "gmres-proj", 15):
        options = {"method": method, "m": m, "k": 10, "rtol": 1e-6}
        expected = alone.solve(b, **options).matvecs
        assert solved(solver, A, b, **options).matvecs == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("method", method_names()[1:])
def test_every_method_takes_about_as_many_matvecs_as_in_one_process(method):
    A = gallery.convection_diffusion(9) + 0.5j * sp.eye_array(9**3)
    B = sources(A, 3)
    expected = Solver(A).solve(B, method=method).matvecs
    assert solved(spread(A), A, B, method=method).matvecs == pytest.approx(expected, rel=0.15)


def test_the_subspace_is_in_the_callers_rows():
    A = shuffled(gallery.convection_diffusion(12))
    (solver := spread(A)).refine(k=4, tol=1e-2)
    V, H = joined(solver.space.V.T), solver.space.H
    assert_allclose(A @ V[:, : solver.space.k], V @ H, atol=1e-8 * abs(H).max())


def test_shifts_and_the_adjoint():
    A, shifts = gallery.convection_diffusion(8), (0, -5, 3j)
    b, solver = sources(A, 1)[:, 0], spread(A)
    for shift, x in zip(shifts, solver.solve(own(b), shifts=shifts).x, strict=True):
        assert np.linalg.norm(b - A @ joined(x) + shift * joined(x)) < 1e-8 * np.linalg.norm(b)
    solved(solver, A.T, b, adjoint=True)


# Preconditioners


@pytest.mark.parametrize("name", ["jacobi", "ilu0", "ilut", "schwarz", "amg", "polynomial"])
def test_a_preconditioner_helps_and_has_its_adjoint(name):
    scales = sp.diags_array(np.linspace(1, 9, 16**3) if name == "jacobi" else np.ones(16**3))
    A = scales @ gallery.convection_diffusion(16, speed=5.0) @ scales * (1 + 0.3j)
    b, solver = sources(A, 1), spread(A)
    plain, result = (solved(solver, A, b, method="gmres", preconditioner=M) for M in ("none", name))
    assert result.matvecs < (1.5 if name == "polynomial" else 0.7) * plain.matvecs
    M, vectors = solver._cache.preconditioners[name], solver._A.vectors
    x, y, Mx, MHy = vectors.random(4, solver._A.n, A.dtype)
    M.apply(x[:, None], Mx[:, None], Scratch())
    M.adjoint.apply(y[:, None], MHy[:, None], Scratch())
    assert_allclose(vectors.dot(y, Mx), vectors.dot(MHy, x), rtol=1e-9)


SYSTEMS = {
    "diffusion": (lambda: poisson(32), "amg", 22),
    "shuffled diffusion": (lambda: shuffled(poisson(32)), "amg", 26),
    "stretched cells": (stretched, "amg", 24),
    "waves": (lambda: gallery.helmholtz(16, 2.0), "schwarz", 15 * comm.size + 10),
    "saddle point": (lambda: stokes(40), "schwarz", 60),
    "mass matrix": (lambda: abs(poisson(16)) + 6 * sp.eye_array(16**3), "ilu0", 12),
    "penalties": (lambda: poisson(16) + sp.diags_array(1e30 * (np.arange(4096) < 9)), "amg", 40),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_auto_chooses_well_and_later_columns_reuse_its_work(name):
    build, preconditioner, most = SYSTEMS[name]
    solver = spread(A := build())
    solved(solver, A, sources(A, 1))
    assert solver.reasons[-1].startswith(f"{preconditioner} was chosen")
    later = solved(solver, A, sources(A, 5, seed=1))
    assert later.cache_hit
    assert later.matvecs <= 5 * most


def test_prepare_settles_on_one_plan():
    (solver := spread(A := gallery.convection_diffusion(10))).prepare()
    assert comm.allgather(solver.reasons) == [solver.reasons] * comm.size
    assert not [reason for reason in solver.reasons if "failed" in reason]
    assert solved(solver, A, sources(A, 4)).cache_hit


def test_each_rank_keeps_about_its_share():
    (solver := spread(A := poisson(32))).solve(own(b := sources(A, 1)), method="gmres-dr")
    (alone := Solver(A)).solve(b, method="gmres-dr")
    assert solver.nbytes < 1.1 * alone.nbytes / comm.size


# Rows


def test_a_shuffled_matrix_is_partitioned_by_its_graph():
    matrix = spread(shuffled(poisson(100, 2)))._A.matrix
    assert matrix.own.shape[0] == pytest.approx(100**2 / comm.size, rel=0.15)
    assert len(matrix.coupling.halo.wanted) < 400


@pytest.mark.parametrize("n", [4, 7, 3000])
def test_one_rank_may_give_all_the_rows(n):
    A, b = sp.csr_array(poisson(n, 1) + sp.eye_array(n)), np.arange(1.0, n + 1)
    rows = slice(n if is_last else 0)
    result = Solver(A[rows], comm=comm).solve(b[rows], rtol=1e-12)
    assert result.x.shape == b[rows].shape
    assert_allclose(A @ joined(result.x), b, rtol=1e-7)


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_a_source_on_one_rank_with_a_guess_there(size):
    A, b = poisson(10), np.zeros(1000, complex)
    b[-1] = 1j
    part = own(b) if is_last else own(b).real
    result = (solver := spread(A)).solve(size * part, x0=size * part, related=True)
    assert np.linalg.norm(A @ (joined(result.x) / size) - b) < 1e-8
    assert solver.solve(size * part, related=True).matvecs < 5


def test_the_callers_own_operator_and_preconditioner():
    A = gallery.bidiagonal()
    rows, diagonal, iterates = own(sp.csr_array(A)), own(A.diagonal()), []
    local = LinearOperator((len(diagonal),) * 2, lambda x: rows @ joined(x), dtype=float)
    solved(Solver(local, comm=comm), A, b := sources(A, 1)[:, 0], callback=iterates.append)
    assert_allclose(A @ joined(iterates[-1]), b, atol=1e-5)
    for matrix in local, rows:
        assert solved(Solver(matrix, lambda v: v / diagonal, comm=comm), A, b).matvecs < 20


def test_a_similar_matrix_and_a_symmetry():
    signs = np.where(np.arange(1000) % 3, 1, -1)
    skew = sp.diags_array(signs * 1.0) @ (sp.eye_array(1000, k=1) + sp.eye_array(1000, k=-1))
    order = np.random.default_rng(0).permutation(1000)
    A, signs = shuffled(sp.diags_array(np.arange(1000) + 0.1) + 0.01 * skew), signs[order]
    first, b = spread(A, symmetry=own(signs)), sources(A, 1)
    cold = solved(first, A.T, b, method="gmres-dr", adjoint=True)
    warm = solved(spread(1.001 * A, like=first), 1.001 * A, b, method="gmres-proj")
    assert warm.cache_hit
    assert warm.matvecs < cold.matvecs
    with pytest.raises(InputError, match="symmetry does not hold"):
        spread(A, symmetry=np.ones(len(own(signs))))


# Keeping in step


def test_a_timeout_ends_all_ranks_at_the_same_matvec():
    solver = spread(A := poisson(100_000, 1))
    for options in {"method": "gmres"}, {"preconditioner": "none"}:
        result = solver.solve(own(sources(A, 2)), timeout=0.2, **options)
        assert result.columns[-1].status is Status.TIMEOUT
        assert comm.allgather(result.matvecs) == [result.matvecs] * comm.size
    for timeout in 1e-4, 1e-2:
        result = spread(A).solve(own(sources(A, 1)), timeout=timeout, preconditioner="schwarz")
        assert comm.allgather(result.residual) == [result.residual] * comm.size


def bad_calls():
    A, b = own(poisson(6)), own(np.ones(216))
    solver, wrong = Solver(A, comm=comm), np.nan if is_last else 1
    holed = own(sp.csr_array(poisson(6) - sp.diags_array(6.0 * (np.arange(216) == 215))))
    yield "NaN or infinity .*on rank", lambda: Solver(A * wrong, comm=comm)
    yield "216 rows in all", lambda: Solver(A[:, : 216 - is_last], comm=comm)
    yield "must hold numbers", lambda: Solver([["a"]] if is_last else A, comm=comm)
    yield "threads must be", lambda: Solver(A, comm=comm, threads=1 - is_last)
    yield "differ", lambda: Solver(A, (lambda v: v) if is_last else None, comm=comm)
    yield "same comm", lambda: Solver(A, comm=comm, like=Solver([[1.0]]))
    yield "intracommunicator", lambda: Solver(A, comm="world")
    yield "at least one row", lambda: Solver(np.ones((int(is_last), 1)), comm=comm)
    yield "b holds NaN", lambda: solver.solve(b * wrong)
    yield "but the rank has", lambda: solver.solve(b[is_last:])
    yield "differ in rtol", lambda: solver.solve(b, rtol=1e-8 * (1 + is_last))
    yield "number of right-hand", lambda: solver.solve(np.ones((len(b), 1 + is_last)))
    yield "have an x0", lambda: solver.solve(b, x0=b if is_last else None)
    yield "unknown method", lambda: solver.solve(b, method="gmers" if is_last else "gmres")
    yield "use schwarz", lambda: solver.solve(b, preconditioner="lu")
    for name in "jacobi", "ilu0", "amg":
        yield "no zero", lambda: Solver(holed, comm=comm).solve(b, preconditioner=name)  # noqa: B023
    small = Solver(A, comm=comm, memory=1000 if is_last else 10**9)
    yield "memory budget", lambda: small.solve(b, preconditioner="schwarz")
    assert solver.solve(b).converged


def test_bad_input_on_one_rank_is_an_error_on_all():
    for message, call in bad_calls():
        with pytest.raises(InputError, match=message):
            call()


# Lattices


@cache
def gauge_field(shape):
    return gallery.gauge_field(shape, sweeps=4)


class Lattice:
    """A Dirac operator whole, and this rank's block of it."""

    def __init__(self, shape, grid, kappa=0.14, **terms):
        self.comm = comm.Create_cart(grid) if grid else comm
        place = self.comm.coords if grid else (comm.rank, 0, 0, 0)
        cuts = zip(shape, grid or (comm.size, 1, 1, 1), place, strict=True)
        self.block = tuple(slice(n * i // count, n * (i + 1) // count) for n, count, i in cuts)
        self.shape, links = shape, gauge_field(shape)
        self.whole = ritz.WilsonDirac(links, kappa, **terms)
        self.part = ritz.WilsonDirac(links[:, *self.block], kappa, **terms)

    def own(self, B):
        return B.reshape(*self.shape, 12, -1)[self.block].reshape(-1, B.shape[1])

    def solved(self, solver, B, adjoint=False, **options):
        result = solver.solve(self.own(B), adjoint=adjoint, **options)
        X = np.zeros((*self.shape, 12, B.shape[1]), complex)
        X[self.block] = result.x.reshape(X[self.block].shape)
        X, A = comm.allreduce(X).reshape(B.shape).T.copy(), as_operator(self.whole)
        (A.adjoint() if adjoint else A).apply(X, AX := np.empty_like(X))
        assert (np.linalg.norm(AX - B.T, axis=1) <= 1.01e-8 * np.linalg.norm(B, axis=0)).all()
        return result


GRIDS = {
    2: [None, (1, 1, 1, 2)],
    3: [None, (1, 1, 3, 1)],
    4: [(2, 1, 1, 2), (1, 2, 2, 1), (1, 4, 1, 1)],
}[comm.size]


@pytest.mark.parametrize("terms", [{}, {"clover": 1.0, "twisted_mass": 0.05}])
@pytest.mark.parametrize("grid", GRIDS)
def test_the_same_matvecs_on_a_lattice(grid, terms):
    lattice = Lattice((4, 6, 4, 4), grid, 0.13, boundary=(1, 1j, -1, -1), **terms)
    B, solver = sources(lattice.whole, 2), Solver(lattice.part, comm=lattice.comm)
    alone = Solver(lattice.whole)
    for method, adjoint in ("gmres-dr", False), ("gmres-proj", False), ("gmres", True):
        expected = alone.solve(B, method=method, adjoint=adjoint).matvecs
        result = lattice.solved(solver, B, method=method, adjoint=adjoint)
        assert result.matvecs == pytest.approx(expected, rel=0.02)
    assert joined(solver.space.V.T).shape == alone.space.V.T.shape
    assert lattice.solved(solver, sources(lattice.whole, 5, seed=1)).cache_hit


def test_odd_extents_do_without_the_even_odd_reduction():
    lattice = Lattice((3, 2, 2, 5), (1, 1, 1, comm.size), 0.1, clover=1.0)
    solver = Solver(lattice.part, comm=lattice.comm)
    assert lattice.solved(solver, sources(lattice.whole, 2)).converged
    with pytest.raises(InputError, match="amg needs blocks of one shape"):
        lattice.solved(solver, sources(lattice.whole, 1), preconditioner="amg")


def test_lattice_multigrid_is_as_good_as_in_one_process():
    grid = (2, 1, 1, 2) if comm.size == 4 else (1, 1, 1, comm.size)
    lattice = Lattice((8 * grid[0], 4, 4, 8 * grid[3]), grid, 0.148)
    B, solver = sources(lattice.whole, 4), Solver(lattice.part, comm=lattice.comm)
    expected = Solver(lattice.whole).solve(B, preconditioner="amg").matvecs
    assert lattice.solved(solver, B, preconditioner="amg").matvecs <= 1.15 * expected


def test_blocks_that_do_not_fit_together_are_refused():
    links = gauge_field((4, 6, 4, 4))
    with pytest.raises(InputError, match="their extents in y differ"):
        Solver(ritz.WilsonDirac(links[:, :, : 4 + is_last], 0.1), comm=comm)
    with pytest.raises(InputError, match="differ in kappa"):
        Solver(ritz.WilsonDirac(links, 0.1 + 0.01 * is_last), comm=comm)
