"""Faults and shortcuts to inject into a forked server. Each is called there, before it starts."""

import asyncio
import itertools
import logging
import os
import signal
import time
from pathlib import Path

from ritz_cache.cache import Cache
from ritz_cache.entries import entry, upkeep, writer
from ritz_cache.storage.folder import Folder
from ritz_cache.storage.index import Index
from ritz_proto.arrays import dtype_of
from ritz_server.resources.budget import Budget
from ritz_server.rpc import calls, solve_stream, uploads
from ritz_server.rpc.service import Service
from ritz_solvers.base.threads import core_released
from ritz_solvers.direct.schedule import Schedule
from ritz_solvers.krylov.stopping import StoppingRule
from ritz_solvers.planner.tuning import _Tuner
from ritz_solvers.runtime.task import SolveTask
from ritz_solvers.runtime.worker import BatchWorker

_MOMENTS = {
    "upload": [(calls.Call, "read"), (uploads, "_operator")],
    "build": [(StoppingRule, "after_cycle")],
    "write": [(Folder, name) for name in ("write", "write_atomically", "delete", "delete_tree")],
    "publish": [(Index, "add"), (Index, "publish")],
}


class Barrier:
    """A point in a forked server's work at which it waits, while the test holds it closed.

    Pass one of the `at_` methods as the server's fault. Work that waits gives up its core.
    """

    def __init__(self, folder):
        self._closed, self._reached = folder / "barrier-closed", folder / "barrier-reached"

    def close(self):
        self._closed.touch()

    def open(self):
        self._closed.unlink(missing_ok=True)

    def is_reached(self):
        return self._reached.exists()

    def at_end_of_cycle(self):
        _around(StoppingRule, "after_cycle", before=lambda *_: self._wait())

    def at_fourth_column(self):
        """Stop a named method's columns, apart from the first three of a batch."""
        _around(SolveTask, "run", before=lambda task: task._first >= 3 and self._wait())

    def at_fallback(self):
        """Stop a column that has left its batch, before its own solve."""
        _around(BatchWorker, "step", before=lambda _, hard: hard and self._wait())

    def at_subspace_growth(self):
        """Stop tuning as it starts to enlarge the subspace, unless it is cancelled."""
        _around(_Tuner, "_grow", before=lambda tuner, _: self._wait(tuner._cancellation.reason))

    def _wait(self, is_cancelled=lambda: False):
        with core_released():
            while self._closed.exists() and not is_cancelled():
                self._reached.touch()
                time.sleep(0.01)


def hasty():
    """Shorten the delays of the writer, the upkeep, leases and stalls."""
    writer.QUIET_SECONDS, writer._TICK_SECONDS, writer._RETRY_SECONDS = 0, 0.02, 0.2
    upkeep._TICK_SECONDS, calls.STALL_SECONDS = 0.1, 1
    Cache.__init__.__kwdefaults__["lease_seconds"] = 2


def with_budget(matrices, vectors):
    """Be `hasty`, and have these budgets of bytes for matrices and for vectors."""
    hasty()
    Budget.of_this_process = lambda total, _to_come: Budget(total, matrices, vectors)


def slow_to_unwind():
    """Make a solve's handler outlive its call, and log a traceback if the event loop ends first."""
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
    """Make any factorisation but a tiny one repeat its first round for ever, using its core."""
    run_round = Schedule.run_round

    def spin(schedule, worker):
        if len(schedule.updates) < 100:
            return run_round(schedule, worker)
        return sum(range(100_000))

    Schedule.run_round = spin


def signalled_at(moment, count, number=signal.SIGKILL, ledger=os.devnull):
    """Send the server a signal at the `count`th entry to or exit from one of a moment's functions.

    Counting starts at the first matrix. Each record that is published is noted in the `ledger`.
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
    for name in "receive_header", "receive_matrix":
        _around(uploads, name, before=lambda *_: armed.append(True))
    for owner, name in _MOMENTS[moment]:
        _around(owner, name, before=tick, after=tick)


def _around(owner, name, before=lambda *_: None, after=lambda *_: None):
    function = getattr(owner, name)

    def wrapped(*arguments, **options):
        before(*arguments)
        outcome = function(*arguments, **options)
        after(outcome, *arguments)
        return outcome

    setattr(owner, name, wrapped)


def no_sparse_batches(advertised):
    """Refuse sparse batches, as an older release does. `advertised` mimics a mix of replicas."""
    capabilities = Service.GetCapabilities

    async def older(*arguments):
        reply = await capabilities(*arguments)
        reply.sparse_batches = advertised
        return reply

    Service.GetCapabilities = older
    solve_stream.dtype_in = lambda batch: dtype_of(batch.scalar)


def no_inline_matrices(advertised):
    """Ignore a batch's own matrix, as an older release does. `advertised` mimics a mix."""
    capabilities, read_batch = Service.GetCapabilities, solve_stream.SolveStream._read_batch

    async def older(*arguments):
        reply = await capabilities(*arguments)
        if not advertised:
            reply.max_inline_matrix_bytes = 0
        return reply

    def without_matrix(stream, batch, tasks):
        batch.ClearField("matrix")
        return read_batch(stream, batch, tasks)

    Service.GetCapabilities, solve_stream.SolveStream._read_batch = older, without_matrix


def saving_only_when_urgent():
    """Never let the writer find a matrix idle, nor find that its solves have taken long."""
    writer.QUIET_SECONDS = writer.LONGEST_DELAY = entry._KEEP_AFTER_SECONDS = 1e9
