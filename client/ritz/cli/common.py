"""Flags that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ritz.cli.display import waiting
from ritz.client import Client, connect, local
from ritz_proto.local import variable_for

# Someone at a terminal wants to hear of a wrong address soon.
_CONNECT_SECONDS = 20


def flag(*names: str, **attributes: Any) -> Callable[[Any], Any]:
    """An option that its RITZ_* variable can also set."""
    name = next(name for name in names if name.startswith("--"))
    variable = variable_for(name)
    return click.option(*names, envvar=variable, show_envvar=True, **attributes)


json_flag = flag("--json", "as_json", is_flag=True, help="Print JSON.")


def with_server(command: Callable[..., int | None]) -> Any:
    """Gives a command the flags that name a server, and a first argument that opens the client."""

    @flag("--server", metavar="ADDRESS", show_default="embedded", help="The server to use.")
    @flag("--token", help="Your token for it. The variable keeps it from other users' sight.")
    @flag("--tls", metavar="yes|no|FILE", help="Whether it has TLS, or the certificates to trust.")
    @flag(
        "--data",
        type=click.Path(file_okay=False, path_type=Path),
        show_default="the user's cache folder",
        help="Where the embedded server keeps its work.",
    )
    @functools.wraps(command)
    def wrapped(
        server: str | None, token: str | None, tls: str | None, data: Path | None, **arguments: Any
    ) -> int | None:
        def open_client() -> Client:
            with waiting(f"Waiting for {server}" if server else "Starting the embedded server"):
                return connect(server, token, _CONNECT_SECONDS, tls=tls) if server else local(data)

        return command(open_client, **arguments)

    return wrapped
