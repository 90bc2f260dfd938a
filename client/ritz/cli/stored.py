"""`ritz matrices`, `show`, `forget`, `pin` and `unpin`."""

import dataclasses
import json
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
from rich.filesize import decimal

from ritz import plots
from ritz.cli import pictures
from ritz.cli.common import find_matrix, json_flag, with_server
from ritz.cli.display import print_table
from ritz.client import Client
from ritz.info import MatrixInfo
from ritz.printing import local_time


@click.command()
@json_flag
@with_server
def matrices(open_client: Callable[[], Client], as_json: bool) -> None:
    """List the stored matrices."""
    with open_client() as client:
        found = client.matrices()
    if as_json:
        click.echo(json.dumps(found, default=_to_json))
    elif found:
        headings = ["fingerprint", "n>", "nnz>", "type", "k>", "solves>", "size>", "last used", ""]
        print_table(headings, map(_row, found))
    else:
        click.echo("No matrices are stored.")


@click.command()
@click.argument("fingerprint")
@pictures.plot_flag("its harmonic Ritz values", "spectrum.png")
@json_flag
@with_server
def show(
    open_client: Callable[[], Client], fingerprint: str, plot: Path | None, as_json: bool
) -> None:
    """Show what is stored for a matrix. The fingerprint's first digits are enough."""
    with open_client() as client:
        info = find_matrix(client, fingerprint).info()
    if plot:
        pictures.save(plot, partial(plots.spectrum, info))
        click.echo(f"Drew {plot}", err=True)
    if as_json:
        click.echo(json.dumps(info, default=_to_json))
        return
    click.echo(info)
    for plan in info.plans:
        click.echo(f"\nreasons for the plan for {plan.asked}")
        click.echo("".join(f"  {reason}\n" for reason in plan.reasons), nl=False)
    for space in info.spaces:
        click.echo(f"\n{space.k} {space.side} vectors, preconditioner {space.preconditioner}")
        pairs = zip(space.ritz_values, space.residual_norms, strict=True)
        print_table(
            ["harmonic Ritz value>", "residual norm>"],
            (
                (f"{value if value.imag else value.real:.6g}", f"{norm:.1e}")
                for value, norm in pairs
            ),
        )


@click.command()
@click.argument("fingerprint")
@with_server
def forget(open_client: Callable[[], Client], fingerprint: str) -> None:
    """Delete a matrix and its stored work. The fingerprint's first digits are enough."""
    with open_client() as client:
        matrix = find_matrix(client, fingerprint)
        matrix.forget()
    click.echo(f"Forgot {matrix.fingerprint}")


@click.command()
@click.argument("fingerprint")
@with_server
def pin(open_client: Callable[[], Client], fingerprint: str) -> None:
    """Keep a matrix and its work from being evicted."""
    with open_client() as client:
        matrix = find_matrix(client, fingerprint)
        matrix.pin()
    click.echo(f"Pinned {matrix.fingerprint}")


@click.command()
@click.argument("fingerprint")
@with_server
def unpin(open_client: Callable[[], Client], fingerprint: str) -> None:
    """Let a matrix be evicted again."""
    with open_client() as client:
        matrix = find_matrix(client, fingerprint)
        matrix.unpin()
    click.echo(f"Unpinned {matrix.fingerprint}")


def _row(info: MatrixInfo) -> list[object]:
    k = max((space.k for space in info.spaces), default=0)
    size, used = decimal(info.nbytes), local_time(info.last_used)
    pinned = "pinned" if info.pinned else ""
    return [info.fingerprint[:12], info.n, info.nnz, info.dtype, k, info.solves, size, used, pinned]


def _to_json(value: Any) -> Any:
    """Convert a value that `json` cannot encode. A complex number becomes [real, imaginary]."""
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, complex):
        return [value.real, value.imag]
    return dataclasses.asdict(value)
