"""Multigrid on a 16^3 x 32 lattice near the critical mass, against even-odd BiCGStab.

If RITZ_BENCH_BASELINE names another checkout, its `auto` is timed on the Wilson operator too. That
runs this file as a script, which needs nothing but the client.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import ritz
from benchmarks.applications import catalogue
from benchmarks.applications.workers import python_path
from benchmarks.common import SYSTEMS_FOLDER, on_cores, server, server_process, table, timed

_LARGE, _SMALL = (16, 16, 16, 32), (8, 8, 8, 24)  # a little over ten times the unknowns
_SOURCES = 48

# Kappa near its critical value at beta = 6.0, a heavy mass's, and the clover coefficient.
_OPERATORS = {"Wilson": (0.156, 0.145, 0.0), "clover": (0.1345, 0.127, 1.769)}

_MASSES = np.array([0.156, 0.155, 0.153, 0.150])


def main() -> None:
    with on_cores(1):
        wilson, clover = (_figures(*operator) for operator in _OPERATORS.values())
        if checkout := os.environ.get("RITZ_BENCH_BASELINE"):
            wilson["the baseline's `auto`: seconds"] = _by_baseline(Path(checkout))
        rows = [[name, figure, clover.get(name, "")] for name, figure in wilson.items()]
        print(f"\n{_SOURCES} point sources on one core.\n\n{table(['', *_OPERATORS], rows)}")
        print(f"\nSeconds for {len(_MASSES)} masses as shifts on 8³ x 24, eight sources a call.\n")
        rows = [_masses("auto"), _masses("none")]
        print(table(["`preconditioner`", "first call", "second call"], rows))


def _figures(kappa: float, heavy: float, clover: float) -> dict[str, str]:
    B = sources(dirac := _dirac(_LARGE, kappa, clover), 0)
    with server() as client:
        seconds, matvecs, later, peak, plan = _by_auto(client, dirac, _SOURCES)
        plain, result = timed(client.solve, dirac, B[:, 0], method="bicgstab")
        easy = client.solve(_dirac(_LARGE, heavy, clover), B[:, :4], preconditioner="amg")
    with server() as client:
        small = _by_auto(client, _dirac(_SMALL, kappa, clover), _SOURCES)
    failure = "" if result.converged else f", unconverged at {result.residual:.0e}"
    return {
        "`auto`: seconds, with the set-up": f"{seconds:.0f}",
        "its preconditioner": plan,
        "seconds for a source in the last call": f"{later:.2f}",
        "matvecs for such a source": f"{matvecs:.0f}",
        "matvecs at a heavy mass": f"{easy.matvecs // 4}",
        "peak memory above the idle server's, MiB": f"{peak / 2**20:.0f}",
        "a later source's time, over that on 8³ x 24": f"{later / small[2]:.1f}",
        "memory, over that on 8³ x 24": f"{peak / small[3]:.1f}",
        "BiCGStab: seconds, extrapolated": f"{_SOURCES * plain:.0f}",
        "its matvecs for a source": f"{result.matvecs}{failure}",
    }


def _by_baseline(checkout: Path) -> str:
    variables = os.environ | {"PYTHONPATH": python_path(checkout)}
    return subprocess.check_output(
        [sys.executable, "-m", __name__], env=variables, text=True
    ).strip()


def _masses(preconditioner: str) -> list[str]:
    """The seconds of two calls with shifts. "none" keeps them in one Krylov space."""
    dirac, row = _dirac(_SMALL, _MASSES[0], 0.0), [preconditioner]
    options = {"shifts": list(1 - _MASSES[0] / _MASSES), "preconditioner": preconditioner}
    with server() as client:
        for site in range(2):
            seconds, result = timed(client.solve, dirac, sources(dirac, site)[:, :8], **options)
            row.append(f"{seconds:.1f}" if result.converged else "unconverged")
    return row


def _by_auto(
    client: ritz.Client, dirac: ritz.WilsonDirac, count: int
) -> tuple[float, float, float, int, str]:
    """All the seconds; the last call's matvecs and seconds for a source; peak bytes; the plan."""
    process = server_process().pid
    idle, (total, matrix) = catalogue.reset_peak(process), timed(client.matrix, dirac)
    for site in range(count // 12):
        seconds, result = timed(matrix.solve, sources(dirac, site))
        assert result.converged
        total, matvecs = total + seconds, result.matvecs
        del result
        print(dirac, f"{seconds:.1f} s, {matvecs} matvecs", file=sys.stderr, flush=True)
    peak = catalogue.memory("VmHWM", process) - idle
    return total, matvecs / 12, seconds / 12, peak, matrix.info().plans[0].preconditioner


def sources(dirac: ritz.WilsonDirac, number: int) -> np.ndarray:
    """The 12 spin-colour sources of one site, as for a propagator."""
    n = dirac.shape[0]
    return np.eye(12, n, 12 * np.random.default_rng(number).integers(n // 12), complex).T


def _dirac(shape: tuple[int, ...], kappa: float, clover: float) -> ritz.WilsonDirac:
    if not clover:  # the first release, as a baseline, takes no such argument
        return ritz.WilsonDirac(gauge_field(shape), kappa)
    return ritz.WilsonDirac(gauge_field(shape), kappa, clover)


def gauge_field(shape: tuple[int, ...]) -> np.ndarray:
    """The gallery's field, which is generated once and then kept."""
    if not (path := SYSTEMS_FOLDER / f"gauge-{'x'.join(map(str, shape))}.npy").exists():
        SYSTEMS_FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path, ritz.gallery.gauge_field(shape))
    return np.load(path)


if __name__ == "__main__":
    with on_cores(1), server() as alone:
        print(f"{_by_auto(alone, _dirac(_LARGE, _OPERATORS['Wilson'][0], 0.0), _SOURCES)[0]:.0f}")
