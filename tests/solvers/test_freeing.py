"""A matrix's memory is freed with its last reference. A server cannot wait for the collector."""

import gc
import weakref

import numpy as np
import pytest

import ritz
from ritz_solvers import Solver
from support import laplacian

CALLS = [
    {},
    {"adjoint": True},
    {"shifts": [0.0, -1.0]},
    {"method": "gmres-dr"},
    {"method": "bicgstab"},
    *({"preconditioner": name} for name in ("none", "polynomial", "amg")),
]
SPARSE_CALLS = [{"preconditioner": name} for name in ("jacobi", "ilu0", "ilut", "schwarz", "lu")]


@pytest.fixture(autouse=True)
def no_collector():
    gc.disable()
    yield
    gc.enable()


def assert_freed_after_solves(A, options):
    solver, rng = Solver(A), np.random.default_rng(0)
    for count in 1, 8:
        assert solver.solve(rng.random((solver._A.n, count)), **options).converged
    held = [solver._A, solver._cache, *solver._cache.preconditioners.values()]
    references = [weakref.ref(thing) for thing in held]
    del solver, held
    assert [reference() for reference in references] == [None] * len(references)


@pytest.mark.parametrize("options", CALLS + SPARSE_CALLS, ids=str)
@pytest.mark.parametrize("A", [laplacian(12, 3), ritz.gallery.convection_diffusion(12)])
def test_solves_leave_no_cycle_that_holds_a_matrix_or_its_work(A, options):
    assert_freed_after_solves(A, options)


@pytest.mark.parametrize("options", CALLS, ids=str)
def test_nor_one_that_holds_a_lattice(options):
    links = ritz.gallery.gauge_field((4, 4, 4, 4), sweeps=5)
    assert_freed_after_solves(ritz.WilsonDirac(links, 0.12, clover=1.0), options)
