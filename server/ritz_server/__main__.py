"""The command line of `ritz serve`."""

import logging
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from ritz_proto.local import DEFAULT_ADDRESS, default_data_dir, variable_for
from ritz_server.settings import Settings, StartError, available_cores, machine_memory

F = TypeVar("F", bound=Callable[..., None])


def _size(text: str | int) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMGT]?)(?:I?B)?", str(text).upper())
    if not match:
        raise ValueError(f"{text!r} is not a size such as 512M or 8G")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))


def _flag(name: str, **attributes: Any) -> Callable[[F], F]:
    return click.option(
        name, envvar=variable_for(name.partition("/")[0]), show_envvar=True, **attributes
    )


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@_flag(
    "--listen",
    default=DEFAULT_ADDRESS,
    show_default=True,
    metavar="ADDRESS",
    help="HOST:PORT or unix:PATH. Port 0 picks a free one.",
)
@_flag(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    default=default_data_dir,
    show_default="the user's cache folder",
    help="Where matrices and their spaces are kept.",
)
@_flag(
    "--threads",
    type=click.IntRange(1, 4096),
    default=available_cores,
    show_default="all",
    metavar="N",
    help="Cores to solve on.",
)
@_flag(
    "--memory",
    type=_size,
    default=lambda: machine_memory() // 4,
    show_default="a quarter of the machine's",
    metavar="SIZE",
    help="Memory for matrices, their stored work and `auto`, such as 8G.",
)
@_flag("--redis", metavar="URL", show_default="embedded", help="The Redis that holds the index.")
@_flag("--idle-work/--no-idle-work", default=True, help="Make matrices faster on idle cores.")
@_flag("--insecure", is_flag=True, help="Allow an address beyond loopback, open to anyone.")
@click.option("--exit-with-stdin", is_flag=True, hidden=True)
def main(**flags: Any) -> None:
    """Run a Ritz server until Ctrl-C or SIGTERM."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads, so that no idle pool is started
    try:
        settings = Settings(**flags)
        from ritz_server.serve import serve  # slow to import, and not needed for --help

        serve(settings)
    except StartError as error:
        click.echo(f"Error: {error}", err=True)
        raise SystemExit(2) from None


if __name__ == "__main__":
    main(prog_name="ritz serve")
