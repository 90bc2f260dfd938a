"""The `ritz` command. It exits with 0 if converged, 1 if not, and 2 after any error."""

import os
import sys

import click

from ritz.cli.demo import demo
from ritz.cli.solve import solve
from ritz.cli.stored import forget, matrices, pin, show, unpin
from ritz.errors import RitzError, printable


def _server_command(name: str, module: str, summary: str) -> click.Command:
    """Make a command that execs a server module, which the client may not import."""

    def run(flags: tuple[str, ...]) -> None:
        os.execv(sys.executable, [sys.executable, "-P", "-m", module, *flags])

    return click.Command(
        name,
        callback=run,
        params=[click.Argument(["flags"], nargs=-1, type=click.UNPROCESSED)],
        help=summary,
        add_help_option=False,
        context_settings={"ignore_unknown_options": True},
    )


serve = _server_command("serve", "ritz_server", "Run a server.")
token = _server_command("token", "ritz_server.access", "Create, list and revoke a server's tokens.")


@click.group(
    commands=[serve, token, solve, demo, matrices, show, forget, pin, unpin],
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
    except (RitzError, OSError) as error:
        click.echo(f"Error: {printable(str(error))}", err=True)
    except MemoryError:
        click.echo("Error: the problem does not fit in this machine's memory", err=True)
    except click.Abort:
        sys.exit(130)
    sys.exit(2)
