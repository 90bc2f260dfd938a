"""`ritz.scipy` against SciPy, from tiny systems to those that go to a server."""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import psutil
import scipy.sparse as sp
import scipy.sparse.linalg as theirs
from threadpoolctl import threadpool_limits

import ritz.scipy as ours
from benchmarks.common import on_cores, table, timed
from ritz import gallery

# The seconds after which a comparison is not repeated again.
_SECONDS = 0.6

_rng = np.random.default_rng(0)


def laplacian(m: int, dimensions: int) -> Any:
    A = line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m))
    for _ in range(dimensions - 1):
        A = sp.kronsum(A, line)
    return sp.csc_array(A)


def penalised(m: int) -> Any:
    return sp.csc_array(laplacian(m, 2) + sp.diags_array(1e30 * (np.arange(m * m) < m)))


def scaled(m: int) -> Any:
    R, C = map(sp.diags_array, 10 ** _rng.uniform(-10, 10, (2, m * m)))
    return sp.csc_array(R @ laplacian(m, 2) @ C)


def shuffled(m: int) -> Any:
    order = _rng.permutation(m * m)
    return laplacian(m, 2)[order][:, order].sorted_indices()


SMALL: dict[str, Callable[[], Any]] = {
    "line, 10": lambda: laplacian(10, 1),
    "line, 1000": lambda: laplacian(1000, 1),
    "line, 100000": lambda: laplacian(100_000, 1),
    "square, 22²": lambda: laplacian(22, 2),
    "square, 100²": lambda: laplacian(100, 2),
    "square, 300²": lambda: laplacian(300, 2),
    "shuffled square, 60²": lambda: shuffled(60),
    "penalised square, 30²": lambda: penalised(30),
    "penalised square, 150²": lambda: penalised(150),
    "scaled square, 120²": lambda: scaled(120),
    "convection, 8³": lambda: gallery.convection_diffusion(8).tocsc(),
    "complex cube, 16³": lambda: laplacian(16, 3) * (1 + 1j),
}

ITERATIVE: list[tuple[str, str, Callable[[], Any]]] = [
    ("cg", "line, 1000", lambda: laplacian(1000, 1)),
    ("cg", "square, 22²", lambda: laplacian(22, 2)),
    ("cg", "square, 200²", lambda: laplacian(200, 2)),
    ("cg", "cube, 40³", lambda: laplacian(40, 3)),
    ("cg", "cube plus 10 I, 40³", lambda: laplacian(40, 3) + 10 * sp.eye_array(40**3)),
    ("gmres", "square, 100²", lambda: laplacian(100, 2)),
    ("gmres", "convection, 24³", lambda: gallery.convection_diffusion(24)),
    ("bicgstab", "convection, 24³", lambda: gallery.convection_diffusion(24)),
]


def medians(prepare: Callable[[], Callable[[Any], object]]) -> tuple[float, float]:
    """SciPy's and Ritz's seconds, in turns. `prepare` gives a call of either module."""
    times: dict[Any, list[float]] = {theirs: [], ours: []}
    end = time.perf_counter() + _SECONDS
    while len(times[ours]) < 3 or time.perf_counter() < end:
        call = prepare()
        for module in _rng.permutation(np.array([theirs, ours])):
            times[module].append(timed(call, module)[0])
    return statistics.median(times[theirs]), statistics.median(times[ours])


def with_new_matrix(name: str, A: Any, **options: Any) -> Callable[[Any], object]:
    """A call with a matrix that has not been seen."""
    A = A * _rng.uniform(1, 2)
    b = _rng.standard_normal(A.shape[0])
    return lambda module: getattr(module, name)(A, b, **options)


def with_new_b(solves: dict[Any, Any], A: Any) -> Callable[[Any], object]:
    b = _rng.standard_normal(A.shape[0])
    return lambda module: solves[module](b)


def with_operator(name: str, A: Any) -> Callable[[Any], object]:
    b = _rng.standard_normal(A.shape[0])
    return lambda module: getattr(module, name)(A, b, rtol=1e-8)


def cells(scipy: float, ritz: float) -> list[str]:
    return [f"{1e3 * scipy:.3f}", f"{1e3 * ritz:.3f}", f"{ritz / scipy:.2f}"]


def small_direct() -> str:
    rows = []
    for name, make in SMALL.items():
        A = make()
        solves = {module: module.factorized(A) for module in (theirs, ours)}
        for call, prepare in (
            ("spsolve", partial(with_new_matrix, "spsolve", A)),
            ("factorized solve", partial(with_new_b, solves, A)),
        ):
            scipy, ritz = medians(prepare)
            rows.append([name, call, *cells(scipy, ritz)])
    children = psutil.Process().children()  # other benchmarks may have left helper processes
    assert not any("ritz_server" in each.cmdline() for each in children), "a server was started"
    return table(["system", "call", "SciPy, ms", "Ritz, ms", "ratio"], rows)


def iterative() -> str:
    rows = [
        [system, name, *cells(*medians(partial(with_new_matrix, name, make(), rtol=1e-8)))]
        for name, system, make in ITERATIVE
    ]
    A = laplacian(100, 2)
    jacobi = partial(with_new_matrix, "cg", A, rtol=1e-8, M=sp.diags_array(1 / A.diagonal()))
    jacobi()(ours)  # loads the kernels
    rows.append(["square, 100², with Jacobi's M", "cg", *cells(*medians(jacobi))])
    operator = theirs.aslinearoperator(A)
    for name in "cg", "gmres":
        with_operator(name, operator)(ours)  # finds the subspace
        times = medians(partial(with_operator, name, operator))
        rows.append(["square, 100², a LinearOperator seen before", name, *cells(*times)])
    return table(["system", "call", "SciPy, ms", "Ritz, ms", "ratio"], rows)


def large_direct() -> str:
    """One call each. The first that goes to a server includes its start."""
    rows = []
    for name, A in ("cube, 34³", laplacian(34, 3)), ("square, 500²", laplacian(500, 2)):
        made = {module: timed(module.factorized, A) for module in (theirs, ours)}
        rows.append([name, "factorized", *cells(made[theirs][0], made[ours][0])])
        solves = {module: solve for module, (_, solve) in made.items()}
        rows.append([name, "factorized solve", *cells(*medians(partial(with_new_b, solves, A)))])
    call = with_new_matrix("spsolve", laplacian(26, 3))
    rows.append(["cube, 26³", "spsolve", *cells(timed(call, theirs)[0], timed(call, ours)[0])])
    return table(["system", "call", "SciPy, ms", "Ritz, ms", "ratio"], rows)


def main() -> None:
    with (
        tempfile.TemporaryDirectory(prefix="ritz-bench-") as folder,
        mock.patch.dict("os.environ", RITZ_DATA_DIR=folder, RITZ_SERVER=""),
        threadpool_limits(1),
        on_cores(1),
    ):
        for part in small_direct, iterative, large_direct:
            print(part(), end="\n\n", flush=True)
        ours.server.client().close()
