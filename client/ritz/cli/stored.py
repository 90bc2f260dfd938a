"""`ritz matrices`, `show`, `forget`, `pin` and `unpin`."""

import dataclasses
import json
from collections.abc import Callable
from datetime import datetime
from typing import Any

import click
import numpy as np
from rich.filesize import decimal

from ritz.cli.common import json_flag, with_server
from ritz.cli.display import print_table
from ritz.client import Client
from ritz.errors import InvalidInputError, NotFoundError
from ritz.info import MatrixInfo
from ritz.matrix import Matrix


@click.command()
@json_flag
@with_server
def matrices(open_client: Callable[[], Client], as_json: bool) -> None:
    """List the stored matrices."""
    with open_client() as client:
        found = client.matrices()
    if as_json:
        click.echo(json.dumps(found, default=_plain))
    elif found:
        headings = ["fingerprint", "n>", "nnz>", "type", "k>", "solves>", "size>", "last used", ""]
        print_table(headings, map(_row, found))
    else:
        click.echo("No matrices are stored.")


@click.command()
@click.argument("fingerprint")
@json_flag
@with_server
def show(open_client: Callable[[], Client], fingerprint: str, as_json: bool) -> None:
    """Show what is stored for a matrix. The fingerprint's first digits are enough."""
    with open_client() as client:
        info = _find(client, fingerprint).info()
    if as_json:
        click.echo(json.dumps(info, default=_plain))
        return
    rows = {
        "fingerprint": info.fingerprint,
        "matrix": f"{info.kind}, {info.n} x {info.n}, {info.nnz} entries, {info.dtype}",
        "size": decimal(info.nbytes) + (", pinned" if info.pinned else ""),
        "created": _when(info.created),
        "last used": _when(info.last_used),
        "solves": f"{info.solves}, of which {info.past_solutions} are kept",
    }
    for name, value in rows.items():
        click.echo(f"{name:<12} {value}")
    for plan in info.plans:
        precision = "single" if plan.single_precision else "double"
        state = plan.activity or ("prepared" if plan.prepared else "may still improve")
        click.echo(f"\nplan for {plan.asked} ({state}): {plan.method} with {plan.preconditioner},")
        click.echo(f"m = {plan.m}, k = {plan.k}, {precision} precision, {plan.lanes} lanes")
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
        matrix = _find(client, fingerprint)
        matrix.forget()
    click.echo(f"Forgot {matrix.fingerprint}")


@click.command()
@click.argument("fingerprint")
@with_server
def pin(open_client: Callable[[], Client], fingerprint: str) -> None:
    """Keep a matrix and its work from being evicted."""
    with open_client() as client:
        matrix = _find(client, fingerprint)
        matrix.pin()
    click.echo(f"Pinned {matrix.fingerprint}")


@click.command()
@click.argument("fingerprint")
@with_server
def unpin(open_client: Callable[[], Client], fingerprint: str) -> None:
    """Let a matrix be evicted again."""
    with open_client() as client:
        matrix = _find(client, fingerprint)
        matrix.unpin()
    click.echo(f"Unpinned {matrix.fingerprint}")


def _find(client: Client, prefix: str) -> Matrix:
    if len(prefix) < 4:
        raise InvalidInputError("give at least 4 digits of the fingerprint", "INVALID_FINGERPRINT")
    found = [m.fingerprint for m in client.matrices() if m.fingerprint.startswith(prefix.lower())]
    if not found:
        complaint = f"no stored matrix has the fingerprint {prefix!r}: see `ritz matrices`"
        raise NotFoundError(complaint, "MATRIX_NOT_FOUND")
    if len(found) > 1:
        complaint = f"{len(found)} fingerprints begin with {prefix}: give more digits"
        raise InvalidInputError(complaint, "INVALID_FINGERPRINT")
    return client.matrix(found[0])


def _row(info: MatrixInfo) -> list[object]:
    k = max((space.k for space in info.spaces), default=0)
    size, used = decimal(info.nbytes), _when(info.last_used)
    pinned = "pinned" if info.pinned else ""
    return [info.fingerprint[:12], info.n, info.nnz, info.dtype, k, info.solves, size, used, pinned]


def _when(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


def _plain(value: Any) -> Any:
    """For JSON, in which a complex number is [real, imaginary]."""
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, complex):
        return [value.real, value.imag]
    return dataclasses.asdict(value)
