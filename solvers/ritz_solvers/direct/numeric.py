"""The numeric factorisation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Scratch, random_vectors, single_type
from ritz_solvers.base.stepwise import Stepwise, spanning
from ritz_solvers.direct import blas, panels, rounding
from ritz_solvers.direct.analysis import Analysis, inverse
from ritz_solvers.direct.factors import Factorisation, flush_constant
from ritz_solvers.direct.scaling import ScaledMatrix, Symmetry
from ritz_solvers.direct.schedule import Schedule
from ritz_solvers.direct.symmetry import csr_arrays
from ritz_solvers.kernels import registers

# Pivots are too small below these sizes, beside the scaled matrix's 1. A saddle point's pivots
# vanish exactly where a subdomain leaves a pressure undetermined, so there rounding is suspected
# sooner. Curl-curl operators have true pivots of 1e-12, which must stay.
_SMALL_IN_SINGLE, _SMALL_IN_DOUBLE, _SMALL_IN_SADDLE = 1e-5, 2e-15, 1e-11

# What replaces one in double precision, as in Li and Demmel (1998). Refinement makes up for it.
_SUBSTITUTE = 1e-8

# Where pivots cancel one after another, as among equal entries, their growth multiplies and swamps
# the matrix. Then these bounds and substitutes are tried, which leave more for refinement to do.
_FALLBACK_PIVOTING = (1e-7, 1e-5), (1e-5, 1e-3)
_SUSPECT_GROWTH = 1e5


class PrecisionError(ArithmeticError):
    """The factors overflow, or have pivots that are mostly rounding error."""


def factorise(
    scaled: ScaledMatrix,
    analysis: Analysis,
    *,
    single: bool,
    rounded: bool = False,
    strict: bool = False,
) -> Stepwise[Factorisation]:
    """Compute the factors, on all idle cores. They take no memory but their own and a little more.

    Single precision is given up, with a `PrecisionError`, as soon as its pivots show that it will
    not do. One small pivot is allowed, as a matrix that is singular by a constant has. Factors in
    double precision are given up likewise if `strict`, and may have their triangles `rounded`.
    """
    rounded, strict = rounded and not single, strict or single
    eliminate = partial(_eliminate, scaled, analysis, single=single, rounded=rounded, strict=strict)
    if single:
        return (yield from eliminate((_SMALL_IN_SINGLE,) * 2))
    small = _SMALL_IN_SADDLE if scaled.partners.max() >= 0 else _SMALL_IN_DOUBLE
    factors = yield from eliminate((small, _SUBSTITUTE))
    for pivoting in _FALLBACK_PIVOTING:
        if not _has_grown(factors.D) or (yield from _refines(scaled, factors)):
            break
        del factors
        factors = yield from eliminate(pivoting)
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
        x = np.empty((scaled.n, 1), B.dtype)
        of_B.solve(r[:, None], x, scratch)
        r -= B @ x[:, 0]
        if np.abs(scaled.row_scale * r).max() <= target:
            return True
    return False


def _eliminate(
    scaled: ScaledMatrix,
    analysis: Analysis,
    pivoting: tuple[float, float],
    *,
    single: bool,
    rounded: bool,
    strict: bool,
) -> Stepwise[Factorisation]:
    """Factorise once. A pivot under `pivoting[0]` is replaced by one of size `pivoting[1]`."""
    row_scale, column_scale = _scales(scaled, single)
    dtype = single_type(scaled.matrix.dtype) if single else scaled.matrix.dtype
    count = 1 if scaled.symmetry else 2
    if rounded:
        triangles = [rounding.RoundedTriangle(analysis.entries, dtype) for _ in range(count)]
        values = [T.double for T in triangles]
    else:
        values = [np.zeros(analysis.entries, dtype) for _ in range(count)]
    problem = _problem(scaled, analysis, (row_scale, column_scale), values, pivoting)
    workspaces: dict[int, panels.Workspace] = {}
    if rounded:
        work = _in_stages(problem, workspaces, rounding.stages(analysis), triangles)
        values = [T.single for T in triangles]
    else:
        everything = range(len(analysis.panels))
        work = _update(problem, workspaces, everything, everything)
    for done in chain(work, [1.0]):
        if strict and sum(each.counts[panels.SMALL] for each in workspaces.values()) > 1:
            precision = "single" if single else "double"
            raise PrecisionError(f"its pivots are too small for {precision} precision")
        yield done
    if not np.isfinite(problem.D).all():
        raise PrecisionError("its factors overflow")
    small, zero = np.sum([each.counts for each in workspaces.values()], axis=0).tolist()
    columns = analysis.order[problem.pivots]
    rows = columns if scaled.symmetry else analysis.order
    return Factorisation(
        symmetry=scaled.symmetry,
        panels=analysis.panels,
        indices=analysis.rows,
        pivots=problem.pivots,
        L=values[0],
        U=values[-1],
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


def _in_stages(
    problem: panels.Problem,
    workspaces: dict[int, panels.Workspace],
    stages: list[range],
    triangles: list[rounding.RoundedTriangle],
) -> Stepwise[None]:
    """Factorise each stage, pass its updates on, and round it."""
    for number, stage in enumerate(stages):
        low, middle, high = ((number + part) / len(stages) for part in (0, 0.5, 1))
        yield from spanning(_update(problem, workspaces, stage, stage), low, middle)
        if later := range(stage.stop, len(problem.panels)):
            yield from spanning(_update(problem, workspaces, stage, later), middle, high)
        for T in triangles:
            T.round_up_to(problem.panels[stage.stop, 4] if later else len(T.single))


def _update(
    problem: panels.Problem, workspaces: dict[int, panels.Workspace], sources: range, targets: range
) -> Stepwise[None]:
    """Give the targets the sources' updates, and factorise those that are sources themselves."""
    schedule = Schedule(problem.panels, problem.rows, sources, targets)
    problem = problem._replace(
        update_starts=schedule.update_starts, updates=schedule.updates, stop=sources.stop
    )

    def worker(number: int) -> Callable[[Array, Array], int]:
        if number not in workspaces:
            workspaces[number] = panels.workspace(problem)
        return partial(panels.advance, problem, workspaces[number])

    while not schedule.finished:
        yield schedule.fraction_done
        schedule.run_round(worker)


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
    scales: tuple[Array, Array],
    triangles: list[Array],
    pivoting: tuple[float, float],
) -> panels.Problem:
    """The problem with no updates yet, for triangles that are zero."""
    by_row = (*csr_arrays(scaled.matrix), *scales)
    L, U = triangles[0], triangles[-1]
    dtype, real = L.dtype, np.finfo(L.dtype).dtype
    return panels.Problem(
        by_column=by_row if scaled.symmetry else (*csr_arrays(scaled.transposed), *scales[::-1]),
        by_row=by_row,
        order=analysis.order,
        place=inverse(analysis.order),
        panels=analysis.panels,
        rows=analysis.rows,
        update_starts=np.empty(0, np.int64),
        updates=np.empty((0, 3), np.int32),
        stop=0,
        L=L,
        U=U,
        reals=(L.view(real), U.view(real)),
        register=registers.widest(dtype),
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
