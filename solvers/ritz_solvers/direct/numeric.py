"""The numeric factorisation."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Scratch, random_vectors, single_type
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.direct import blas, panels, product
from ritz_solvers.direct.analysis import Analysis, inverse
from ritz_solvers.direct.factors import Factorisation, flush_constant
from ritz_solvers.direct.scaling import ScaledMatrix, Symmetry
from ritz_solvers.direct.schedule import Schedule
from ritz_solvers.direct.symmetry import csr_arrays

# Pivots are too small below these sizes, beside the scaled matrix's 1. A saddle point's pivots
# vanish exactly where a subdomain leaves a pressure undetermined, so there rounding is suspected
# sooner. Curl-curl operators have true pivots of 1e-12, which must stay.
_SMALL_IN_SINGLE, _SMALL_IN_DOUBLE, _SMALL_IN_SADDLE = 1e-5, 2e-15, 1e-11

# What replaces one in double precision, as in Li and Demmel (1998). Refinement makes up for it.
_SUBSTITUTE = 1e-8

# Where pivots cancel one after another, as among equal entries, their growth multiplies and swamps
# the matrix. Then these bounds and substitutes are tried, which leave more for refinement to do.
_BOLDER = (1e-7, 1e-5), (1e-5, 1e-3)
_SUSPECT_GROWTH = 1e5


class PrecisionError(ArithmeticError):
    """The factors overflow, or in single precision have pivots that are mostly rounding error."""


def factorise(scaled: ScaledMatrix, analysis: Analysis, *, single: bool) -> Stepwise[Factorisation]:
    """Compute the factors, on all idle cores. They take no memory but their own and a little more.

    Single precision is given up, with a `PrecisionError`, as soon as its pivots show that it will
    not do. One small pivot is allowed, as a matrix that is singular by a constant has.
    """
    if single:
        return (yield from _eliminate(scaled, analysis, True, (_SMALL_IN_SINGLE,) * 2))
    small = _SMALL_IN_SADDLE if scaled.partners.max() >= 0 else _SMALL_IN_DOUBLE
    factors = yield from _eliminate(scaled, analysis, False, (small, _SUBSTITUTE))
    for pivoting in _BOLDER:
        if not _has_grown(factors.D) or (yield from _refines(scaled, factors)):
            break
        del factors
        factors = yield from _eliminate(scaled, analysis, False, pivoting)
    return factors


def _has_grown(D: Array) -> bool:
    return bool(np.abs(D).max() > _SUSPECT_GROWTH)


def _refines(scaled: ScaledMatrix, factors: Factorisation) -> Stepwise[bool]:
    """Whether a few steps of refinement solve a system that has a solution."""
    B, scratch = scaled.matrix, Scratch()
    uncoupled = sp.csr_array(B.shape, dtype=B.dtype)
    of_B = replace(factors, rows=inverse(scaled.rows)[factors.rows], coupling=uncoupled)
    r = B @ (scaled.column_scale * random_vectors(1, scaled.n, B.dtype)[0])
    target = 1e-11 * np.abs(scaled.row_scale * r).max()
    for _ in range(4):
        yield 1.0
        of_B.solve(r[:, None], x := np.empty((scaled.n, 1), B.dtype), scratch)
        r -= B @ x[:, 0]
        if np.abs(scaled.row_scale * r).max() <= target:
            return True
    return False


def _eliminate(
    scaled: ScaledMatrix, analysis: Analysis, single: bool, pivoting: tuple[float, float]
) -> Stepwise[Factorisation]:
    """Factorise once. A pivot under `pivoting[0]` is replaced by one of size `pivoting[1]`."""
    row_scale, column_scale = _scales(scaled, single)
    schedule = Schedule(analysis.panels, analysis.rows)
    problem = _problem(scaled, analysis, schedule, (row_scale, column_scale), single, pivoting)
    tallies: list[Array] = []

    @cache
    def worker(_: int) -> Callable[[Array, Array], int]:
        tallies.append((room := panels.workspace(problem)).counts)
        return partial(panels.advance, problem, room)

    while not schedule.finished:
        yield schedule.fraction_done
        schedule.run_round(worker)
        if single and sum(counts[panels.SMALL] for counts in tallies) > 1:
            raise PrecisionError("its pivots are too small for single precision")
    if not np.isfinite(problem.D).all():
        raise PrecisionError("its factors overflow")
    small, zero = np.sum(tallies, axis=0).tolist()
    columns = analysis.order[problem.pivots]
    rows = columns if scaled.symmetry else analysis.order
    return Factorisation(
        symmetry=scaled.symmetry,
        panels=analysis.panels,
        indices=analysis.rows,
        pivots=problem.pivots,
        L=problem.L,
        U=problem.U,
        D=problem.D,
        rows=scaled.rows[rows],
        columns=columns,
        row_scale=row_scale[rows],
        column_scale=column_scale[columns],
        coupling=scaled.coupling,
        replaced_pivots=small,
        on_diagonal=not scaled.is_matched,
        singular=bool(zero) and not _has_grown(problem.D),
    )


def _scales(scaled: ScaledMatrix, single: bool) -> tuple[Array, Array]:
    """The row and column scales, which in single precision are dithered.

    A regular mesh repeats a few values, whose rounding errors would add up along the smoothest
    eigenvectors instead of cancelling, and slow refinement down.
    """
    dither = np.random.default_rng(0).uniform(0.7, 1.4, scaled.n) if single else 1.0
    return scaled.row_scale * dither, (scaled.column_scale * dither).astype(scaled.row_scale.dtype)


def _problem(
    scaled: ScaledMatrix,
    analysis: Analysis,
    schedule: Schedule,
    scales: tuple[Array, Array],
    single: bool,
    pivoting: tuple[float, float],
) -> panels.Problem:
    dtype = single_type(scaled.matrix.dtype) if single else scaled.matrix.dtype
    by_row = (*csr_arrays(scaled.matrix), *scales)
    L = np.zeros(analysis.entries, dtype)
    U, real = L if scaled.symmetry else np.zeros(analysis.entries, dtype), np.finfo(dtype).dtype
    return panels.Problem(
        by_column=by_row if scaled.symmetry else (*csr_arrays(scaled.transposed), *scales[::-1]),
        by_row=by_row,
        order=analysis.order,
        place=inverse(analysis.order),
        panels=analysis.panels,
        rows=analysis.rows,
        update_starts=schedule.update_starts,
        updates=schedule.updates,
        L=L,
        U=U,
        reals=(L.view(real), U.view(real)),
        register=product.register(dtype),
        D=np.empty(scaled.n, dtype),
        pivots=np.empty(scaled.n, np.int32),
        routines=blas.routines(dtype),
        imaginary_unit=dtype.type(1j if dtype.kind == "c" else 0),
        symmetric=bool(scaled.symmetry),
        hermitian=scaled.symmetry is Symmetry.HERMITIAN,
        small=pivoting[0],
        substitute=pivoting[1],
        flush=flush_constant(dtype),
    )
