"""The paper's examples that it shows as convergence plots. Each gives a history for each label."""

import warnings
from typing import Any, TypeAlias

import numpy as np

import ritz
from benchmarks.paper.counts import columns, fresh
from ritz import gallery

Curves: TypeAlias = dict[str, np.ndarray]


def history(matrix: ritz.Matrix, b: np.ndarray, method: str, **options: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=ritz.ConvergenceWarning):
        return matrix.solve(b, method=method, **{"rtol": 1e-6} | options).columns[0].history


def example_1(client: ritz.Client, seed: int) -> Curves:
    matrix, (first, b) = fresh(client), columns(2, seed).T
    history(matrix, first, "gmres-dr", m=25, k=10)
    return {
        "GMRES(15)-Proj(10)": history(matrix, b, "gmres-proj", m=15),
        "full GMRES": history(matrix, b, "gmres", m=2000),
        "GMRES-DR(25,10)": history(matrix, b, "gmres-dr", m=25, k=10),
        "BiCGStab": history(matrix, b, "bicgstab"),
        "GMRES(15)": history(matrix, b, "gmres", m=15, max_matvecs=500),
    }


def examples_3_to_5(client: ritz.Client, seed: int, k: int) -> Curves:
    """Rough left vectors come from GMRES-DR(25,k) to 1e-8 on the adjoint, as the right ones do."""
    matrix, (first, b) = fresh(client), columns(2, seed).T
    history(matrix, first, "bicgstab-lr", m=25 - k, k=k, space_rtol=1e-8)
    curves = {
        "BiCGStab": history(matrix, b, "bicgstab"),
        "right only": history(matrix, b, "bicgstab-proj"),
    }
    for every in (100, 150, 200) if k == 5 else ():
        curves[f"right only, restart at {every}"] = history(
            matrix, b, "bicgstab-proj", restart_every=every
        )
    curves["left-right"] = history(matrix, b, "bicgstab-lr")
    matrix.refine(k, side="left", tol=1e-8)
    return curves | {"left-right, accurate left": history(matrix, b, "bicgstab-lr")}


def example_6(client: ritz.Client, seed: int) -> Curves:
    dirac = ritz.WilsonDirac(gallery.gauge_field((4, 4, 4, 4), seed=seed), 0.165)
    matrix, (first, b) = fresh(client, dirac), np.eye(2, dirac.shape[0])
    curves = {"BiCGStab": history(matrix, b, "bicgstab")}
    for k in (8, 16):
        history(matrix, first, "gmres-dr", m=k + 24, k=k, space_rtol=1e-14)
        curves[f"left-right, k = {k}"] = history(matrix, b, "bicgstab-lr")
    return curves


def example_2(client: ritz.Client, kappa: float) -> tuple[Curves, Curves, Curves]:
    """The second solve after first ones of three accuracies; its schedule; and the Ritz values."""
    dirac = ritz.WilsonDirac(gallery.gauge_field((12, 12, 12, 24)), kappa)
    matrix, (first, b) = client.matrix(dirac), np.eye(2, dirac.shape[0])
    options = {"m": 20, "rtol": 1e-8, "max_matvecs": 6000}
    accuracy, schedule, spectra = {"GMRES(20)": history(matrix, b, "gmres", **options)}, {}, {}
    for rtol in (1e-6, 1e-10, 1e-14):
        built = len(history(matrix, first, "gmres-dr", m=50, k=30, space_rtol=rtol)) - 1
        label = f"first solve to {rtol:g} ({built} matvecs)"
        accuracy[f"GMRES(20)-Proj(30), {label}"] = history(matrix, b, "gmres-proj", **options)
        values = matrix.info().spaces[0].ritz_values
        spectra[label] = values * (2 - values)  # those of the even-odd matrix, as in the paper
        for every in (1, 2, 3, 5) if rtol == 1e-10 else ():
            schedule[f"projection every {every}"] = history(
                matrix, b, "gmres-proj", project_every=every, **options
            )
    return accuracy, schedule, spectra
