"""The command line of `ritz token`."""

import json
from pathlib import Path

import click

from ritz_server.access import tokens
from ritz_server.flags import flag

_file = flag(
    "--tokens",
    "path",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The token file, as given to `ritz serve`.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
def token() -> None:
    """Create, list and revoke tokens. Running servers see each change at once."""


@token.command()
@click.argument("user")
@flag("--tenant", default="default", show_default=True, help="The team whose work USER shares.")
@_file
def create(user: str, tenant: str, path: Path) -> None:
    """Print a new token for USER. Only its hash is kept."""
    secret, grant = tokens.create(path, user, tenant)
    click.echo(f"Token {grant.id}, for {user} in {tenant}. It is shown only this once:", err=True)
    click.echo(secret)


@token.command("list")
@flag("--json", "as_json", is_flag=True, help="Print JSON.")
@_file
def list_all(path: Path, as_json: bool) -> None:
    """List the tokens, by their ids."""
    names = ("id", "created", "tenant", "user")
    rows = [{name: getattr(grant, name) for name in names} for grant in tokens.read(path)]
    if as_json:
        click.echo(json.dumps(rows))
        return
    width = max(len(row["tenant"]) for row in [*rows, {"tenant": "tenant"}])
    for row in [dict(zip(names, names, strict=True)), *rows]:
        click.echo(f"{row['id']:<8}  {row['created']:<20}  {row['tenant']:<{width}}  {row['user']}")


@token.command()
@click.argument("token_id", metavar="ID")
@_file
def revoke(token_id: str, path: Path) -> None:
    """Revoke a token. Its open streams end at their next columns."""
    grant = tokens.revoke(path, token_id)
    click.echo(f"Revoked {grant.id}, of {grant.user} in {grant.tenant}")


if __name__ == "__main__":
    try:
        token(prog_name="ritz token")
    except tokens.TokenError as error:
        click.echo(f"Error: {error}", err=True)
        raise SystemExit(2) from None
