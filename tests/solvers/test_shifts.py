import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ritz
from ritz import gallery
from ritz_solvers import InputError, Solver
from ritz_solvers.krylov.refinement import Refinement
from support import B_STAR, T, assert_sound, random_matrix, residual

EIGHT = -np.array([0.4, 0.01, 0, 0.02, 0.05, 0.1, 0.2, 1])


def worst(A, x, b, shifts):
    eye = sp.eye_array(A.shape[0])
    return max(residual(A - shift * eye, x_i, b) for shift, x_i in zip(shifts, x, strict=True))


@pytest.mark.parametrize(
    ("A", "shifts"),
    [
        (gallery.bidiagonal(), EIGHT),
        (gallery.bidiagonal(), [0, -1, *(EIGHT[:6] + 0.5j)]),
        (gallery.convection_diffusion(16), EIGHT),
        (gallery.helmholtz(12, wavelengths=1), 1j * EIGHT),
        (gallery.wilson((4, 4, 4, 4), kappa=0.15), EIGHT),
    ],
    ids=["bidiagonal", "mixed", "convection", "helmholtz", "wilson"],
)
def test_eight_shifts_cost_little_more_than_the_hardest_alone(A, shifts):
    b, eye = gallery.right_hand_sides(A, 1)[:, 0], sp.eye_array(A.shape[0])
    result = Solver(A).solve(b, shifts=shifts)
    alone = max(
        Solver(A - s * eye if s.imag else A - s.real * eye).solve(b, method="gmres-dr").matvecs
        for s in shifts
    )
    assert (result.method, result.x.shape) == ("gmres-dr-sh", (8, len(b)))
    assert worst(A, result.x, b, shifts) <= 1e-8
    assert result.matvecs <= 1.5 * alone


@pytest.mark.parametrize("shifts", [EIGHT, [0, -1, -0.1 + 0.2j], [0.05j, -1j]])
def test_later_right_hand_sides_gain_from_the_subspace(shifts):
    solver = Solver(A := gallery.bidiagonal())
    B = gallery.right_hand_sides(A, 4)
    cold, *_, warm = results = [solver.solve(b, shifts=shifts, space_rtol=1e-12) for b in B.T]
    assert (cold.cache_hit, warm.cache_hit, warm.method) == (False, True, "gmres-proj-sh")
    assert warm.matvecs < 0.6 * Solver(A).solve(B[:, 3], shifts=shifts).matvecs
    assert max(worst(A, r.x, b, shifts) for r, b in zip(results, B.T, strict=True)) <= 1e-8
    assert_sound(A, next(iter(solver._cache.subspaces.values())), 1e-10)
    others = [3.5 + 2j, -7]  # that subspace does not suit them
    assert worst(A, solver.solve(B[:, 0], shifts=others).x, B[:, 0], others) <= 1e-8


@pytest.mark.parametrize("method", ["auto", "gmres", "gmres-dr", "gmres-proj"])
@pytest.mark.parametrize("dtypes", [(float, float), (float, complex), (complex, float)])
@pytest.mark.parametrize("shifts", [[-1], [-1, -1, -3], [-1 + 1j, -2], [-2 - 1j, 150]])
def test_every_method_and_type(method, dtypes, shifts):
    A = random_matrix(80, dtypes[0])
    B = gallery.right_hand_sides(A.astype(dtypes[1] if dtypes[0] is float else complex), 2)
    B = B.real if dtypes[1] is float else B
    result = Solver(A).solve(B, shifts=shifts, method=method)
    assert (result.x.shape, len(result.columns)) == ((len(shifts), 80, 2), 2 * len(shifts))
    assert result.x.dtype == np.result_type(float, *dtypes, *shifts)
    assert worst(A, result.x, B, shifts) <= 1e-8


def test_a_subspace_that_does_not_help_is_tried_only_once():
    solver, shifts = Solver(A := gallery.helmholtz(14, 1.5)), EIGHT
    cold, tried, last = (solver.solve(b, shifts=shifts) for b in gallery.right_hand_sides(A, 3).T)
    assert (tried.method, last.method) == ("gmres-proj-sh+gmres-dr-sh", "gmres-dr-sh")
    assert tried.matvecs < 1.5 * cold.matvecs
    assert last.matvecs < 1.1 * cold.matvecs


def test_shifts_inside_the_spectrum_and_on_both_sides_of_it():
    A, shifts = gallery.bidiagonal(300), [-5, 0.5, 10.5, 150.5, 400]
    b = gallery.right_hand_sides(A, 1)[:, 0]
    assert worst(A, Solver(A).solve(b, shifts=shifts).x, b, shifts) <= 1e-8


def test_a_singular_shift_fails_alone():
    A, b = sp.diags_array(np.arange(1.0, 61)), np.ones(60)
    result = Solver(A).solve(b, shifts=[0, 2, -1])
    assert [column.status.name == "CONVERGED" for column in result.columns] == [True, False, True]
    assert result.residual == pytest.approx(worst(A, result.x, b, [0, 2, -1]))


@pytest.mark.parametrize("scale", [0, 1e-170, 1, 1e170])
def test_any_scale_and_an_early_invariant_subspace(scale):
    result = Solver(T).solve(scale * B_STAR, shifts=[0, 1j])
    expected = [np.linalg.solve(T - shift * np.eye(3), B_STAR) for shift in (0, 1j)]
    assert_allclose(result.x, scale * np.array(expected), rtol=1e-8)


@pytest.mark.parametrize("limit", [1, 2, 5, 9, 30, 77])
def test_the_work_limit_is_for_all_shifts_together(limit):
    A, shifts = gallery.bidiagonal(), [0, -0.1, 0.1j]
    b = gallery.right_hand_sides(A, 1)[:, 0]
    result = Solver(A).solve(b, shifts=shifts, max_matvecs=limit)
    assert {column.status.name for column in result.columns} == {"MAX_MATVECS"}
    assert result.matvecs <= limit
    assert result.residual == pytest.approx(worst(A, result.x, b, shifts))
    assert limit < 30 or result.residual < 0.5


def test_a_wilson_operator_and_the_adjoint():
    links, shifts = gallery.gauge_field((4, 2, 2, 4), sweeps=3), [0, -0.1 + 0.3j]
    A = sp.eye_array(768) - 0.14 * gallery.qcd.hopping(links)
    b = gallery.right_hand_sides(A, 1)[:, 0]
    for given in A, ritz.WilsonDirac(links, 0.14):
        assert worst(A, Solver(given).solve(b, shifts=shifts).x, b, shifts) <= 1e-8
        assert (
            worst(A.conj().T, Solver(given).solve(b, shifts=shifts, adjoint=True).x, b, shifts)
            <= 1e-8
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shifts": [np.nan]}, "finite"),
        ({"shifts": 2}, "list"),
        ({"method": "bicgstab"}, "method for shifts"),
        ({"preconditioner": "ilu0"}, "each shifted matrix on its own"),
        ({"x0": B_STAR}, "x0"),
    ],
)
def test_what_does_not_go_with_shifts(options, words):
    with pytest.raises(InputError, match=words):
        Solver(T).solve(B_STAR, **{"shifts": [1]} | options)


HARD = [0.05, 0.3, 0.05 + 0.01j, -1]  # the first three lie inside the spectrum of the grid


def grid(m=70):
    line = sp.diags_array([-1.0, 2, -1.01], offsets=[-1, 0, 1], shape=(m, m))
    return sp.csr_array(sp.kronsum(line, line))


@pytest.mark.parametrize("adjoint", [False, True])
def test_hard_shifts_each_get_a_factorisation_that_later_calls_use(adjoint):
    solver, B = Solver(A := grid()), gallery.right_hand_sides(grid(), 11)
    first, later = (solver.solve(b, shifts=HARD, adjoint=adjoint) for b in (B[:, :10], B[:, 10]))
    assert (first.cache_hit, later.cache_hit, later.method) == (False, True, "direct")
    assert later.matvecs <= 3 * len(HARD) < first.columns[0].matvecs
    assert (first.x.dtype, first.x.shape) == (complex, (4, 4900, 10))
    A = A.T if adjoint else A
    assert worst(A, first.x, B[:, :10], HARD) <= 1e-8
    assert worst(A, later.x, B[:, 10], HARD) <= 1e-8


def test_separate_shifts_are_solved_in_batches_and_share_an_analysis(monkeypatch):
    widths, solve = [], Refinement._solve
    monkeypatch.setattr(Refinement, "_solve", lambda s, c: widths.append(len(c)) or solve(s, c))
    (solver := Solver(grid())).solve(gallery.right_hand_sides(grid(), 16), shifts=HARD)
    assert widths[-4:] == [8] * 4
    assert len({id(each.cache.analysis) for each in solver._cache.shifted.systems.values()}) <= 2


def test_other_shifts_free_the_kept_factors():
    solver, B = Solver(grid()), gallery.right_hand_sides(grid(), 10)
    solver.solve(B, shifts=HARD)
    kept = solver._cache.nbytes
    assert solver.solve(B[:, 0], shifts=HARD[:2]).method == "direct"
    assert solver.solve(B[:, 0], shifts=[-2, -3]).method == "gmres-dr-sh"
    assert solver._cache.nbytes < kept / 3


@pytest.mark.parametrize(
    ("memory", "options"),
    [(None, {"preconditioner": "none"}), (None, {"method": "gmres-dr"}), (4e6, {})],
)
def test_shifts_stay_together_if_asked_to_or_short_of_memory(memory, options):
    B = gallery.right_hand_sides(grid(), 3)
    result = Solver(grid(), memory=memory).solve(B, shifts=HARD, max_matvecs=2000, **options)
    assert "direct" not in result.method
    assert result.matvecs > 3000


def test_a_singular_shift_fails_alone_among_separate_ones():
    A = sp.block_diag([grid(), [[0.3]]], "csr")
    result = Solver(A).solve(np.ones((4901, 8)), shifts=HARD, max_matvecs=1600)
    assert "direct" in result.method
    assert [column.converged for column in result.columns[::8]] == [True, False, True, True]
