"""`ritz solve`."""

import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ritz.cli import pictures
from ritz.cli.common import check_destination, find_matrix, flag, json_flag, with_server
from ritz.cli.display import progress_bar, waiting
from ritz.cli.inputs import INPUT_FLAGS, input_flags, list_of, read_system
from ritz.client import Client
from ritz.columns import Column
from ritz.errors import ConvergenceWarning, printable
from ritz.files import writing
from ritz.printing import text_table
from ritz.results import Result, warning_for

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("matrix_file", metavar="MATRIX", type=_FILE)
@click.argument("rhs_file", metavar="[RHS]", type=_FILE, required=False)
@flag("-o", "--output", type=_FILE, help="Write the solution here: .npy, .mtx, .mat or .csv.")
@pictures.plot_flag("the convergence", "convergence.png")
@flag("--rtol", type=float, default=1e-8, show_default=True, help="Relative tolerance.")
@flag("--atol", type=float, help="Absolute tolerance.")
@flag("--shifts", type=list_of(complex), metavar="S,S,...", help="Solve with A - S I for each S.")
@flag("--adjoint", is_flag=True, help="Solve with the conjugate transpose.")
@flag("--like", metavar="FINGERPRINT", help="Start from the work stored for a similar matrix.")
@flag("--method", help="auto (the default), or a method's name, such as gmres-dr.")
@flag(
    "--preconditioner",
    help="auto (the default), none, jacobi, ilu0, ilut, lu, amg, schwarz, polynomial.",
)
@flag("-m", "--m", type=int, help="The restart length.")
@flag("-k", "--k", type=int, help="Dimension of the deflation subspace.")
@flag("--block-size", type=int, help="Columns that a block method solves together.")
@flag("--max-matvecs", type=int, help="Limit on the matvecs for each column.")
@flag("--timeout", type=float, metavar="SECONDS", help="Stop with the best x so far.")
@input_flags
@json_flag
@with_server
def solve(
    open_client: Callable[[], Client],
    matrix_file: Path,
    rhs_file: Path | None,
    output: Path | None,
    plot: Path | None,
    like: str | None,
    as_json: bool,
    **options: Any,
) -> int:
    """Solve MATRIX x = RHS for each column of RHS.

    With no RHS, it is the one in MATRIX's file, or else a vector of ones. Files are Matrix Market,
    Harwell-Boeing, MATLAB, Octave, PETSc, hypre, Abaqus or NumPy, compressed or not. RHS may also
    be CSV or text, and MATRIX triplets or a gauge field.
    """
    if output:  # before the solve, whose answer would otherwise be lost
        check_destination(output, writing.SUFFIXES, "--output")
        if output.resolve() in [path.resolve() for path in (matrix_file, rhs_file) if path]:
            raise click.BadParameter(f"{output} is one of the input files", param_hint="--output")
    how = {name: options.pop(name) for name in INPUT_FLAGS}
    with waiting(f"Reading {matrix_file.name}"):
        A, b, source = read_system(matrix_file, rhs_file, **how)
    as_table = output and output.suffix.lower() in (".mtx", ".csv") and options["shifts"]
    if as_table and b.ndim > 1:
        raise click.BadParameter(
            "shifts of several columns need .npy or .mat", param_hint="--output"
        )

    with open_client() as client:
        with waiting("Sending the matrix"):
            matrix = client.matrix(A, like=find_matrix(client, like) if like else None)
        start = time.perf_counter()
        with (
            progress_bar(b.shape[1] if b.ndim == 2 else 1, options["rtol"]) as progress,
            warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        ):
            result = matrix.solve(b, progress=progress, **options)
        seconds = time.perf_counter() - start
    if output:
        writing.write_solution(output, result.x.T if as_table else result.x)
    if plot:
        pictures.save(plot, result.plot)
    if as_json:
        columns = [{"status": c.status.value} | _json_fields(c) for c in result.columns]
        facts = {"fingerprint": matrix.fingerprint, "seconds": seconds, "columns": columns}
        click.echo(json.dumps(_json_fields(result) | facts))
    else:
        rows = {"matrix": f"{matrix.fingerprint[:12]}, order {len(b)}", "b": source}
        rows |= _report(result, seconds)
        rows["x"] = str(output or "not written (use -o X.npy)")
        if plot:
            rows["plot"] = str(plot)
        click.echo(text_table((name, printable(value)) for name, value in rows.items()))
    if message := warning_for(result, command_line=True):
        click.echo(f"Warning: {message}", err=True)
    return 0 if result.converged else 1


def _json_fields(outcome: Result | Column) -> dict[str, Any]:
    names = ("converged", "residual", "matvecs", "method", "cache_hit")
    return {name: getattr(outcome, name) for name in names}


def _report(result: Result, seconds: float) -> dict[str, str]:
    done = sum(column.converged for column in result.columns)
    return {
        "converged": f"{'yes' if result.converged else 'no'}, {done} of {len(result.columns)}",
        "residual": f"{result.residual:.2e}",
        "method": result.method + (", cache hit" if result.cache_hit else ""),
        "matvecs": str(result.matvecs),
        "seconds": f"{seconds:.3g}",
    }
