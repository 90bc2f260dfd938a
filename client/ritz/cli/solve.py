"""`ritz solve`."""

import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

from ritz.cli.common import flag, json_flag, with_server
from ritz.cli.display import progress_bar, waiting
from ritz.client import Client
from ritz.errors import ConvergenceWarning, InvalidInputError
from ritz.files import read_matrix, read_vectors
from ritz.results import Column, Result, explain_failure

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("matrix_file", metavar="MATRIX", type=_FILE)
@click.argument("rhs_file", metavar="[RHS]", type=_FILE, required=False)
@flag("-o", "--output", type=_FILE, help="Write the solution here, as .npy.")
@flag("--rtol", type=float, default=1e-8, show_default=True, help="Relative tolerance.")
@flag("--atol", type=float, help="Absolute tolerance.")
@flag("--method", help="auto (the default), or a method's name, such as gmres-dr.")
@flag("--preconditioner", help="auto (the default), none, jacobi, ilu0, ilut, lu, amg, polynomial.")
@flag("-m", "--m", type=int, help="Size of the Krylov space.")
@flag("-k", "--k", type=int, help="Number of eigenvectors.")
@flag("--block-size", type=int, help="Columns that a block method solves together.")
@flag("--max-matvecs", type=int, help="Most products for each column.")
@flag("--timeout", type=float, metavar="SECONDS", help="Stop with the best x so far.")
@json_flag
@with_server
def solve(
    open_client: Callable[[], Client],
    matrix_file: Path,
    rhs_file: Path | None,
    output: Path | None,
    as_json: bool,
    **options: Any,
) -> int:
    """Solve MATRIX x = RHS for each column of RHS, or for a vector of ones.

    Files are Matrix Market, .npz or .npy, gzipped or not.
    """
    _check_output(output, [matrix_file, rhs_file])
    with waiting(f"Reading {matrix_file.name}"):
        A = read_matrix(matrix_file)
        b = np.ones(A.shape[0]) if rhs_file is None else read_vectors(rhs_file)
    with open_client() as client:
        with waiting("Sending the matrix"):
            matrix = client.matrix(A)
        start = time.perf_counter()
        with (
            progress_bar(b.shape[1] if b.ndim == 2 else 1, options["rtol"]) as progress,
            warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        ):
            result = matrix.solve(b, progress=progress, **options)
        facts = {"fingerprint": matrix.fingerprint, "seconds": time.perf_counter() - start}
    if output:
        _write(output, result)
    if as_json:
        columns = [{"status": c.status.value} | _facts(c) for c in result.columns]
        click.echo(json.dumps(_facts(result) | facts | {"columns": columns}))
    else:
        click.echo(_report(result, facts, rhs_file, output))
    if not result.converged:
        click.echo(f"Warning: {explain_failure(result)}", err=True)
    return 0 if result.converged else 1


def _facts(outcome: Result | Column) -> dict[str, Any]:
    names = ("converged", "residual", "matvecs", "method", "cache_hit")
    return {name: getattr(outcome, name) for name in names}


def _report(result: Result, facts: dict[str, Any], rhs: Path | None, output: Path | None) -> str:
    done = sum(column.converged for column in result.columns)
    rows = {
        "matrix": f"{facts['fingerprint'][:12]}, order {len(result.x)}",
        "b": rhs or "all ones",
        "converged": f"{'yes' if result.converged else 'no'}, {done} of {len(result.columns)}",
        "residual": f"{result.residual:.2e}",
        "method": result.method + (", from stored work" if result.cache_hit else ""),
        "products": result.matvecs,
        "seconds": f"{facts['seconds']:.3g}",
        "x": output or "not written (use -o X.npy)",
    }
    return "\n".join(f"{name:<10} {value}" for name, value in rows.items())


def _check_output(output: Path | None, inputs: list[Path | None]) -> None:
    """Before the solve, whose answer would otherwise be lost."""
    if output and output.resolve() in [path.resolve() for path in inputs if path]:
        raise click.BadParameter(f"{output} is one of the input files", param_hint="--output")
    if output and output.suffix.lower() != ".npy":
        raise click.BadParameter(f"{output} must end in .npy", param_hint="--output")
    if output and not output.parent.is_dir():
        raise click.BadParameter(f"there is no folder {output.parent}", param_hint="--output")


def _write(output: Path, result: Result) -> None:
    try:
        with output.open("wb") as file:
            np.save(file, result.x)
    except OSError as error:
        raise InvalidInputError(f"cannot write {output}: {error}", "INVALID_FILE") from None
