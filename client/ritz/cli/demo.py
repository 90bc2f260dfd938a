"""`ritz demo`."""

import tempfile
import time

import click
import numpy as np

from ritz import gallery
from ritz.cli.display import print_table, progress_bar, waiting
from ritz.client import connect, local
from ritz.dirac import WilsonDirac

_LATTICE, _KAPPA, _RTOL = (4, 4, 4, 8), 0.16, 1e-8


@click.command()
def demo() -> int:
    """Solve a gallery problem cold, then warm from a second client. Nothing is kept."""
    A = gallery.wilson(_LATTICE, _KAPPA)  # assembled, only to check the answers with
    stencil = WilsonDirac(gallery.gauge_field(_LATTICE), _KAPPA)
    B = gallery.right_hand_sides(A, 3)
    click.echo(f"Lattice QCD: {A.shape[0]} complex unknowns, solved to {_RTOL:g}.")
    click.echo("Each solve has a new, random right-hand side.\n")

    runs = []
    with tempfile.TemporaryDirectory(prefix="ritz-demo-") as folder:
        with waiting("Starting a server (the very first start compiles its kernels)"):
            first = local(folder)
        with first, connect(first.address) as second:
            names = ["cold, first client", "warm, second client", "prepared, second client"]
            for name, client, b in zip(names, [first, second, second], B.T, strict=True):
                matrix = client.matrix(stencil)
                if name.startswith("prepared"):
                    with waiting("Doing now what the server would do when idle"):
                        matrix.prepare()
                with progress_bar(1, _RTOL) as progress:
                    start = time.perf_counter()
                    result = matrix.solve(b, rtol=_RTOL, progress=progress)
                    seconds = time.perf_counter() - start
                residual = np.linalg.norm(b - A @ result.x) / np.linalg.norm(b)
                runs.append((name, result, seconds, residual))

    print_table(
        ["solve", "method", "products>", "seconds>", "residual, checked here>"],
        ((name, r.method, r.matvecs, f"{s:.3f}", f"{e:.1e}") for name, r, s, e in runs),
    )
    (_, cold, cold_seconds, _), (_, warm, warm_seconds, _) = runs[0], runs[-1]
    click.echo(
        f"\nCold over prepared: {cold.matvecs / warm.matvecs:.1f} times the products, "
        f"{cold_seconds / warm_seconds:.1f} times the seconds."
    )
    return 0 if all(result.converged for _, result, _, _ in runs) else 1
