"""The paper's matvec counts on its bidiagonal matrix, and the experiments that give ours."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import ritz
from ritz import gallery

A = gallery.bidiagonal()
SEEDS = range(5)
ALLOWANCE = 1.12


@dataclass(frozen=True)
class Count:
    """`run` takes a matrix with nothing stored, and a seed. The paper's None is no convergence."""

    label: str
    paper: int | None
    run: Callable[[ritz.Matrix, int], float]

    def ours(self, client: ritz.Client) -> float:
        return float(np.median([self.run(fresh(client), seed) for seed in SEEDS]))


def fresh(client: ritz.Client, matrix: Any = A) -> ritz.Matrix:
    client.matrix(matrix).forget()
    return client.matrix(matrix)


def cost(
    matrix: ritz.Matrix, B: np.ndarray, method: str, rtol: float = 1e-6, **options: Any
) -> float:
    """The matvecs of a solve whose residual has been checked here. Infinite if it failed."""
    with warnings.catch_warnings(action="ignore", category=ritz.ConvergenceWarning):
        result = matrix.solve(B, method=method, rtol=rtol, **options)
    solved = np.linalg.norm(B - A @ result.x, axis=0) <= rtol * np.linalg.norm(B, axis=0)
    return result.matvecs if np.all(solved) else np.inf


def columns(count: int, seed: int, related: bool = False) -> np.ndarray:
    B = gallery.right_hand_sides(A, count, seed)
    return np.column_stack([B[:, 0], B[:, :1] + 1e-4 * B[:, 1:]]) if related else B


def after_gmres_dr(
    matrix: ritz.Matrix,
    seed: int,
    method: str = "gmres-proj",
    count: int = 10,
    includes_first: bool = True,
    space_rtol: float | None = None,
    **options: Any,
) -> float:
    """The matvecs of GMRES-DR(25,10) on the first column, and of a method on the others."""
    B = columns(count, seed, options.get("related", False))
    first = cost(matrix, B[:, 0], "gmres-dr", m=25, k=10, space_rtol=space_rtol)
    if first == np.inf:
        return np.inf
    others = cost(matrix, B[:, 1:], method, **{"m": 15} | options) if count > 1 else 0
    return first + others if includes_first else others


def alone(
    matrix: ritz.Matrix, seed: int, method: str, count: int, alike: bool = False, **options: Any
) -> float:
    return cost(matrix, columns(count, seed, alike), method, **options)


def blocks(matrix: ritz.Matrix, seed: int, m: int, p: int) -> float:
    B, options = columns(40, seed), {"k": 10, "block_size": p, "max_matvecs": 2000}
    first = cost(matrix, B[:, :p], "block-gmres-dr", m=m, **options)
    return first + cost(matrix, B[:, p:], "block-gmres-proj", m=m - 10, **options)


def with_accurate_left(matrix: ritz.Matrix, seed: int, k: int = 10) -> None:
    """As in Example 5: right vectors from a solve to 1e-8, and accurate left ones."""
    cost(matrix, columns(1, seed + 100), "gmres-dr", rtol=1e-8, m=max(25, 2 * k), k=k)
    matrix.refine(k, side="left", tol=1e-8)
    if k > 10:  # that solve is too short to find twenty right vectors
        matrix.refine(k, tol=1e-8)


def deflated_qmr(matrix: ritz.Matrix, seed: int, count: int, k: int = 10, **options: Any) -> float:
    with_accurate_left(matrix, seed, k)
    return cost(matrix, columns(count, seed), "block-qmr-lr", **options)


def _by_m(label: str, figures: list[int], **options: Any) -> list[Count]:
    return [
        Count(f"{label}, m = {m}", paper, partial(after_gmres_dr, m=m, **options))
        for m, paper in zip((5, 10, 15, 20, 25), figures, strict=True)
    ]


def _by_columns(label: str, figures: list[int], run: Callable[..., float]) -> list[Count]:
    return [
        Count(f"{label}, p = {p}", paper, partial(run, count=p))
        for p, paper in zip((1, 3, 5, 10, 20, 40), figures, strict=True)
    ]


_qmr = partial(alone, method="block-qmr")

TABLES = {
    "Example 1, and related right-hand sides (III.A, III.G)": [
        Count("GMRES-DR(25,10), first", 280, partial(after_gmres_dr, count=1)),
        Count(
            "GMRES(15)-Proj(10), second",
            130,
            partial(after_gmres_dr, count=2, includes_first=False),
        ),
        Count("both, ten right-hand sides", 1405, after_gmres_dr),
        Count("both, ten related", 521, partial(after_gmres_dr, related=True)),
        Count("block QMR, ten related", 1702, partial(_qmr, count=10, alike=True)),
    ],
    "Table I: m and the projection schedule": [
        *_by_m("every cycle", [2440, 1658, 1405, 1298, 1257]),
        *_by_m("every 5th", [2577, 1678, 1411, 1330, 1478], project_every=5),
        *_by_m("every 10th", [2596, 1636, 1673, 2107, 2521], project_every=10),
        *_by_m(
            "at 10, 20, ...", [1962, 1604, 1910, 2438, 2843], project_every=10, project_first=10
        ),
    ],
    "A tighter first solve (III.D)": [
        Count("to 1e-8", 1343, partial(after_gmres_dr, space_rtol=1e-8)),
        Count("to 1e-10", 1388, partial(after_gmres_dr, space_rtol=1e-10)),
    ],
    "Table II: other ways to deflate": [
        *_by_m("GMRES-E", [2565, 1658, 1405, 1296, 1251], method="gmres-e"),
        *_by_m("DEFLATION", [2528, 1613, 1387, 1284, 1241], method="gmres-deflation"),
    ],
    "Table III: ten right-hand sides": [
        Count("GMRES-DR + GMRES-Proj", 1411, partial(after_gmres_dr, project_every=5)),
        Count("block QMR", 1782, partial(_qmr, count=10)),
        Count("QMR, ten times", 5220, partial(_qmr, count=10, block_size=1)),
        Count("BiCGStab, ten times", 4113, partial(alone, method="bicgstab", count=10)),
    ],
    "Table IV: forty right-hand sides": [
        Count("GMRES-DR(25,10) + GMRES(15)-Proj(10)", 5151, partial(after_gmres_dr, count=40)),
        *(
            Count(
                f"Bl-G-DR({m},{p},10) + Bl-G({m - 10},{p})-Proj(10)", n, partial(blocks, m=m, p=p)
            )
            for m, p, n in [(170, 20, None), (170, 10, 4960), (170, 5, 4169), (60, 5, 5900)]
        ),
        Count("block QMR", 3298, partial(_qmr, count=40)),
        Count(
            "Bl-G-DR(1220,40,20)",
            2400,
            partial(alone, method="block-gmres-dr", count=40, m=1220, k=20, block_size=40),
        ),
    ],
    "Table V: deflated block QMR": [
        *_by_columns("plain", [534, 922, 1256, 1782, 2452, 3298], _qmr),
        *_by_columns("deflated", [180, 538, 838, 1384, 2116, 3074], deflated_qmr),
        Count("deflated, p = 3, k = 20", 412, partial(deflated_qmr, count=3, k=20)),
        Count("plain, p = 10, to 1e-4", 1570, partial(_qmr, count=10, rtol=1e-4)),
        Count("deflated, p = 10, to 1e-4", 1076, partial(deflated_qmr, count=10, rtol=1e-4)),
    ],
}
