"""What a forked server is made to do, or to suffer. Each is called in it, before it starts."""

import asyncio
import itertools
import logging
import os
import signal
from pathlib import Path

from ritz_cache.entries import upkeep
from ritz_cache.entries import writer
from ritz_cache.storage.folder import Folder
from ritz_cache.cache import Cache
from ritz_cache.storage.index import Index
from ritz_proto.arrays import dtype_of
from ritz_server.rpc import calls
from ritz_server.resources.budget import Budget
from ritz_server.rpc import solve_stream
from ritz_server.rpc import uploads
from ritz_server.rpc.service import Service
from ritz_solvers.direct.schedule import Schedule
from ritz_solvers.krylov.stopping import StoppingRule

_MOMENTS = {
    "upload": [(calls.Call, "read"), (uploads, "_operator")],
    "build": [(StoppingRule, "after_cycle")],
    "write": [(Folder, name) for name in ("write", "write_atomically", "delete", "delete_tree")],
    "publish": [(Index, "add"), (Index, "publish")],
}


def hasty():
    """Writes, leases and stalls all take a fraction of their usual time."""
    writer.QUIET_SECONDS, writer._TICK_SECONDS, writer._RETRY_SECONDS = 0, 0.02, 0.2
    upkeep._TICK_SECONDS, calls.STALL_SECONDS = 0.1, 1
    Cache.__init__.__kwdefaults__["lease_seconds"] = 2


def with_budget(matrices, vectors):
    hasty()
    Budget.of_this_process = lambda total: Budget(total, matrices, vectors)


def slow_to_unwind():
    """A solve stream's handler outlives its call, and logs a traceback if the loop ends first."""
    run = solve_stream.SolveStream.run

    async def lingering(stream):
        try:
            await run(stream)
        finally:
            try:
                await asyncio.sleep(0.5)
            except asyncio.CancelledError:
                logging.exception("a handler was cut off")
                raise

    solve_stream.SolveStream.run = lingering


def endless_factorisation():
    """One that is not tiny never gets past its first round, and keeps its core busy."""
    run_round = Schedule.run_round

    def spin(schedule, worker):
        if len(schedule.updates) < 100:
            return run_round(schedule, worker)
        return sum(range(100_000))

    Schedule.run_round = spin


def signalled_at(moment, count, number=signal.SIGKILL, ledger=os.devnull):
    """Counting from the first upload, just before and just after each of the moment's calls.

    Each record that is published is noted in the `ledger`.
    """
    hasty()
    armed, events = [], itertools.count(1)

    def tick(*_):
        if armed and next(events) == count:
            os.kill(os.getpid(), number)

    def note(outcome, _, key, slot, record, __):
        if outcome is not None:
            with Path(ledger).open("a") as file:
                print(key.fingerprint, slot, record.version, file=file)

    _around(Index, "publish", after=note)
    _around(uploads, "receive_header", before=lambda: armed.append(True))
    for owner, name in _MOMENTS[moment]:
        _around(owner, name, before=tick, after=tick)


def _around(owner, name, before=lambda: None, after=lambda *_: None):
    function = getattr(owner, name)

    def wrapped(*arguments, **options):
        before()
        outcome = function(*arguments, **options)
        after(outcome, *arguments)
        return outcome

    setattr(owner, name, wrapped)


def no_sparse_batches(advertised):
    """Be a release without sparse batches. If they are `advertised`, it is an older replica."""
    capabilities = Service.GetCapabilities

    async def older(*arguments):
        reply = await capabilities(*arguments)
        reply.sparse_batches = advertised
        return reply

    Service.GetCapabilities = older
    solve_stream.dtype_in = lambda batch: dtype_of(batch.scalar)
