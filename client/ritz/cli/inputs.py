"""Read the matrix and the right-hand sides for `ritz solve`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

from ritz.cli.common import flag
from ritz.dirac import WilsonDirac
from ritz.files import read_problem, read_vectors
from ritz_proto.arrays import Array


def list_of(kind: type) -> Callable[[str], tuple[Any, ...]]:
    """Make a parser for lists of numbers, such as 8x8x8x16 or -1,2+3i."""

    def numbers(text: str) -> tuple[Any, ...]:
        try:
            return tuple(map(kind, re.split("[,x]", re.sub(r"i\b", "j", text))))
        except ValueError:
            raise ValueError(f"{text!r} is not a list of numbers with commas between") from None

    return numbers


def input_flags(command: Any) -> Any:
    for option in [
        flag(
            "--lattice", type=list_of(int), metavar="X,Y,Z,T", help="If a gauge file does not say."
        ),
        flag("--kappa", type=float, help="The hopping parameter, for a gauge file."),
        flag("--rhs-variable", metavar="NAME", help="The right-hand side's name in its file."),
        flag("--variable", metavar="NAME", help="The matrix's name in a .mat or .npz file."),
    ]:
        command = option(command)
    return command


def read_system(
    matrix_file: Path,
    rhs_file: Path | None,
    *,
    variable: str | None,
    rhs_variable: str | None,
    kappa: float | None,
    lattice: tuple[int, ...] | None,
) -> tuple[Any, Array, str]:
    """Return A, b, and a description of where b came from."""
    rhs_file = rhs_file or (matrix_file if rhs_variable else None)
    problem = read_problem(matrix_file, variable, lattice, rhs=not rhs_file)
    if problem.links is None:
        if kappa is not None:
            raise click.UsageError(f"--kappa is for a gauge field, which {matrix_file} is not")
        A = problem.A
    elif kappa is None:
        raise click.UsageError(f"{matrix_file} is a gauge field, so --kappa is needed")
    else:
        A = WilsonDirac(problem.links, kappa)
    if rhs_file:
        return A, read_vectors(rhs_file, rhs_variable), str(rhs_file)
    if problem.b is not None:
        return A, problem.b, f"from {matrix_file}"
    if problem.links is not None:
        return A, np.eye(A.shape[0], 12), "the 12 point sources at the origin"
    return A, np.ones(A.shape[0]), "all ones"
