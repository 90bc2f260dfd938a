"""The start of `ritz serve --mpi`, where the first rank serves and the others follow it."""

from contextlib import closing
from dataclasses import replace

from ritz_server.execution.mpi.job import Job
from ritz_server.execution.mpi.worker import RankWorker
from ritz_server.execution.warming import load_kernels
from ritz_server.lifecycle.serve import serve
from ritz_server.lifecycle.signals import ignore_stop_signals
from ritz_server.settings import Settings


def serve_on_ranks(settings: Settings) -> None:
    """Run this process's part of the server until the first rank stops."""
    job = Job()
    if job.ranks.count == 1:
        return serve(settings)
    memory, threads = settings.memory or job.memory, settings.threads or job.threads
    settings = replace(settings, memory=memory, threads=threads)
    worker = RankWorker(job, settings)
    if job.ranks.rank == 0:
        with closing(job):
            return serve(settings, worker)
    ignore_stop_signals()  # the first rank needs the others while it drains
    try:
        load_kernels()
        return worker.follow()
    except BaseException as error:
        job.abort(error)
