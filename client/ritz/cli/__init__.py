"""The `ritz` command. Exit status: 0 converged, 1 not converged, 2 anything refused."""

import os
import sys

import click

from ritz.cli.demo import demo
from ritz.cli.solve import solve
from ritz.cli.stored import forget, matrices, show
from ritz.embedded import SERVER_COMMAND
from ritz.errors import RitzError


@click.command(add_help_option=False, context_settings={"ignore_unknown_options": True})
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
def serve(flags: tuple[str, ...]) -> None:
    """Run a server."""
    os.execv(SERVER_COMMAND[0], [*SERVER_COMMAND, *flags])


@click.group(
    commands=[serve, solve, demo, matrices, show, forget],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="ritz")
def ritz() -> None:
    """Solve sparse systems A x = b, faster the more a matrix is used."""


def main() -> None:
    try:
        sys.exit(ritz.main(prog_name="ritz", standalone_mode=False))
    except click.ClickException as error:
        error.show()
    except RitzError as error:
        click.echo(f"Error: {error}", err=True)
    except click.Abort:
        sys.exit(130)
    sys.exit(2)
