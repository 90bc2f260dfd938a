"""What each rank of a server does. The first gives the commands, and all carry them out."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from ritz_cache.names import SYMMETRY, Key, Record, subspace_in
from ritz_cache.storage.store import Store
from ritz_proto.arrays import Array
from ritz_server.execution import process
from ritz_server.execution.mpi import parts
from ritz_server.execution.mpi.columns import Caller, Gatherer, SolveCommand, scattered
from ritz_server.execution.mpi.entries import SpreadEntries
from ritz_server.execution.mpi.job import Job, OnFirst
from ritz_server.execution.warming import warm_up
from ritz_server.resources.budget import Budget
from ritz_server.resources.spreading import RANKS_SHARE
from ritz_server.settings import Settings
from ritz_solvers import Options
from ritz_solvers.service import (
    Cancellation,
    Dispatcher,
    MatrixCache,
    ProgressReporter,
    RefineOptions,
    SolveRequest,
    SubspaceKey,
    eigenpairs,
    footprint,
    oriented,
    prepare,
    rates,
    refine,
    tasks_for,
    verified_signs,
)

P = ParamSpec("P")
T = TypeVar("T")

# While a matrix is read and cut up, it takes so many times its stored size.
_LOADING_COPIES = 3


class RankWorker:
    """One rank, with its shares of matrices. The methods from `start` on are commands.

    Those take turns, so a spread matrix has all ranks and their memory while it is at work.
    """

    entries: SpreadEntries
    _store: Store

    def __init__(self, job: Job, settings: Settings) -> None:
        self._job, self.ranks, self._settings = job, job.ranks, settings
        self._dispatcher = Dispatcher(settings.threads or 1)
        self.should_stop: Callable[[], bool] = lambda: False
        """On the first rank, whether the command at hand has been cancelled."""

    def lead(
        self, command: Callable[Concatenate["RankWorker", P], T], *args: P.args, **named: P.kwargs
    ) -> T:
        """On the first rank, have all ranks carry out a command."""
        self._job.announce((command, args, named))
        return self._carry_out(command, args, named)

    def follow(self) -> None:
        """On the other ranks, carry out commands until the job is closed."""
        while message := self._job.announce(None):
            with suppress(Exception):  # the first rank has had it too, and tells the client
                self._carry_out(*message)

    def start(self, store_id: str, first_rates: rates.Rates, budget: OnFirst[Budget]) -> int:
        """Get ready to solve. Returns the bytes that each rank has for spread matrices."""
        with self.ranks.together():
            self._store = process.open_store(self._settings, store_id, "MPI rank")
            if (own := budget.value) is None:
                warm_up(1)
                own = process.settle(self._settings.memory or 0)
        rates.use(first_rates)
        self.ranks.check_arithmetic()
        self.entries = SpreadEntries(int(min(self.ranks.of_all(own.matrices)) * RANKS_SHARE))
        return self.entries.budget

    def load(self, key: Key, record: Record) -> None:
        """Read a matrix from the store, in place of any copy that the ranks hold."""
        entries, own_bytes = self.entries, record.attributes["bytes"] // self.ranks.count
        entries.drop(key)
        entries.make_room(_LOADING_COPIES * own_bytes, spared=0)
        entries.add(key, parts.read_matrix(self.ranks, self._store, key, record, entries.budget))

    def drop(self, key: Key) -> None:
        self.entries.drop(key)

    def read(self, key: Key, slot: str, record: Record) -> None:
        """Take a matrix's stored subspace or symmetry."""
        entry = self.entries.use(key)
        if slot == SYMMETRY:
            entry.A.signs = parts.read_signs(entry.matrix, self._store, key, record)
        else:
            self._read_subspace(entry, key, slot, record)

    def relate(self, key: Key, like: Key, subspaces: dict[str, Record]) -> None:
        """Let a matrix start from another's work in memory, or else from its stored subspaces."""
        entry = self.entries.use(key)
        other = self.entries.held.get(like)
        if other and other.matrix.is_like(entry.matrix):
            entry.inherit_from(other)
            return
        related = MatrixCache()
        for slot, record in subspaces.items():
            self._read_subspace(related, like, slot, record)
        entry.inherit_from(related)

    def write(self, key: Key, slot: str, version: str) -> None:
        """Write the vectors of a subspace into a record that has been drafted."""
        entry = self.entries.held[key]
        V = entry.subspace_in_slot(slot).V
        parts.write_vectors(entry.matrix, V, self._store, key, slot, version, "V")

    def solve(self, key: Key, command: SolveCommand, caller: OnFirst[Caller]) -> SolveRequest:
        """Solve some columns. Returns the ranks' request, which says what they have built."""
        entry, options = self.entries.use(key), command.options
        matrix = entry.matrix
        limit = options.matvec_limit(matrix.order)
        request = SolveRequest(replace(options, max_matvecs=limit), command.backlog)
        request.cancellation = self._cancellation(options.timeout)
        request.cache_hit_possible = command.cache_hit_possible
        request.had_past_solutions = command.had_past_solutions
        A, cache = oriented(entry.A, entry, adjoint=options.adjoint)
        vector_bytes = A.n * command.dtype.itemsize
        first_solve = 0 if cache.plans else footprint.FIRST_SOLVE * vector_bytes
        work = request.work_bytes(command.count, A.n, vector_bytes)
        self.entries.make_room(max(work, first_solve))

        given, listener = caller.value or (None, None)
        B = scattered(matrix, command, given and given.B, "the right-hand side")
        X0 = scattered(matrix, command, given and given.X0, "x0") if command.has_x0 else None
        gatherer = Gatherer(matrix, listener, self._job)
        tasks = tasks_for(request, A, cache, (B, X0), command.first, gatherer)
        self._dispatcher.solve(list(tasks))
        gatherer.raise_any_error()
        return request

    def improve(
        self, key: Key, options: Options | RefineOptions, progress: OnFirst[ProgressReporter]
    ) -> None:
        """Tune a matrix's plan, or with `RefineOptions` refine its deflation subspace."""
        entry = self.entries.use(key)
        cancellation = self._cancellation(options.timeout)
        self.entries.make_room(footprint.improving(options) * entry.A.n * entry.A.dtype.itemsize)
        with self._dispatcher.cores.hold():
            if isinstance(options, Options):
                A, cache = oriented(entry.A, entry, adjoint=options.adjoint)
                prepare(A, cache, options.preconditioner, cancellation)
            else:
                refine(entry.A, entry, options, cancellation, progress.value or ProgressReporter())

    def ritz_vector(self, key: Key, subspace: SubspaceKey, number: int) -> Array:
        """One Ritz vector of a subspace: whole on the first rank, and empty on the others."""
        entry = self.entries.use(key)
        pairs = eigenpairs(entry.A, entry, subspace)
        assert pairs
        return entry.matrix.collected(pairs.vector(number))

    def verify_symmetry(self, key: Key, signs: OnFirst[Array]) -> None:
        matrix = self.entries.use(key).matrix
        part = self.ranks.scatter(signs.value, matrix.starts(matrix.order), np.dtype(np.int8))
        verified_signs(matrix.A, matrix.inward_signs(part))

    def _carry_out(self, command: Callable[..., T], args: Any, named: Any) -> T:
        try:
            with self.ranks.led_by_first(self.should_stop):
                return command(self, *args, **named)
        except Exception as error:
            self._job.survive(error)
            raise

    def _cancellation(self, timeout: float | None) -> Cancellation:
        return Cancellation(timeout, when=lambda: self.ranks.is_stopped)

    def _read_subspace(self, into: MatrixCache, key: Key, slot: str, record: Record) -> None:
        """Read a subspace in the layout of the matrix at work."""
        *_, entry = self.entries.held.values()
        self.entries.make_room(record.attributes["bytes"] // self.ranks.count)
        subspace = parts.read_subspace(entry.matrix, self._store, key, slot, record)
        if subspace and (name := subspace_in(slot)):
            into.subspaces = into.subspaces | {name: subspace}
