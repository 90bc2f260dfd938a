"""The command line of `ritz serve`."""

import gc
import os
from pathlib import Path
from typing import Any

import click

from ritz_proto.local import DEFAULT_ADDRESS, default_data_dir, size
from ritz_server.flags import flag
from ritz_server.monitoring import logs
from ritz_server.resources import heap, machine
from ritz_server.settings import Settings, StartError

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@flag(
    "--listen",
    default=DEFAULT_ADDRESS,
    metavar="ADDRESS",
    help="HOST:PORT or unix:PATH. Port 0 picks a free one.",
)
@flag(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    default=default_data_dir,
    show_default="the user's cache folder",
    help="The server's folder, which holds the store unless --store is given.",
)
@flag(
    "--threads",
    type=click.IntRange(1, 4096),
    show_default="all",
    metavar="N",
    help="Cores to solve on. With --ray or --mpi, for each worker or rank.",
)
@flag(
    "--memory",
    type=size,
    show_default="half of the machine's",
    metavar="SIZE",
    help="Memory for the process, such as 8G. With --ray or --mpi, for each worker or rank.",
)
@flag(
    "--storage",
    type=size,
    callback=lambda _, __, nbytes: nbytes or Settings.storage,
    show_default="half of the disk's room, up to 1T",
    metavar="SIZE",
    help="Storage for each tenant.",
)
@flag(
    "--max-streams",
    type=click.IntRange(1, 2**31),
    default=Settings.max_streams,
    metavar="N",
    help="Calls that one user may have open.",
)
@flag("--idle-work/--no-idle-work", default=True, help="Tune the matrices in use on idle cores.")
@flag("--redis", metavar="URL", show_default="embedded", help="The Redis that holds the index.")
@flag("--store", metavar="URL", help="A folder or s3://BUCKET/PREFIX that servers share.")
@flag("--ray", metavar="ADDRESS", help="Solve on this Ray cluster: HOST:PORT, or auto.")
@flag("--mpi", is_flag=True, help="Be one rank of a server that mpiexec or srun starts.")
@flag(
    "--spread-above",
    type=size,
    show_default="what does not fit one rank",
    metavar="SIZE",
    help="With --mpi, also spread a matrix over the ranks if it is larger than this.",
)
@flag("--tokens", type=_FILE, help="Admit only the tokens in this file: see `ritz token`.")
@flag("--tls-cert", type=_FILE, help="The server's certificate chain, as PEM.")
@flag("--tls-key", type=_FILE, help="Its private key, as PEM.")
@flag("--insecure", is_flag=True, help="Allow an address beyond loopback without tokens and TLS.")
@flag("--http", metavar="HOST:PORT", help="Serve /ready, /live and /metrics here.")
@flag("--insecure-http", is_flag=True, help="Allow --http beyond loopback, open to anyone.")
@flag(
    "--drain",
    type=click.FloatRange(0, 1e6),
    default=Settings.drain,
    metavar="SECONDS",
    help="Time that running calls get after SIGTERM.",
)
@flag(
    "--log-format",
    type=click.Choice(["text", "json"]),
    show_default="text on a terminal, else json",
    help="The format of the log on standard error.",
)
@flag(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"]),
    default="info",
    help="The lowest level that is logged.",
)
@click.option("--exit-with-stdin", is_flag=True, hidden=True)
def main(log_format: str | None, **flags: Any) -> None:
    """Run a Ritz server until Ctrl-C or SIGTERM."""
    logs.set_up(log_format, flags["log_level"], urls=[flags["redis"], flags["store"]])
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")  # or each failed handshake writes a line
    heap.share_between_threads()
    machine.allow_many_open_files()
    # Before NumPy loads, so that no idle pool is started. The second is for Apple's Accelerate.
    os.environ.update(OPENBLAS_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")
    try:
        settings = Settings(**flags)
        gc.disable()  # imports make no garbage, so collecting would only slow the start
        from ritz_server.lifecycle import ranks, serve  # slow to import, and not needed for --help

        gc.freeze()
        gc.enable()
        if settings.mpi:
            ranks.serve_on_ranks(settings)
        else:
            serve.serve(settings)
    except StartError as error:
        click.echo(f"Error: {logs.redacted(str(error))}", err=True)
        raise SystemExit(2) from None


if __name__ == "__main__":
    main(prog_name="ritz serve")
