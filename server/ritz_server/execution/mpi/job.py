"""The ranks of a server: how the first one reaches the others, and how they end."""

import logging
import math
import os
import time
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np

from ritz_server.execution.mpi.library import start_mpi
from ritz_server.resources.machine import available_cores, machine_memory
from ritz_solvers.service import Ranks

log = logging.getLogger(__name__)

T = TypeVar("T")

# A rank that waits for a command sleeps for this share of its wait so far, up to so many seconds.
_SLEEP_SHARE, _LONGEST_SLEEP = 0.02, 0.02

# The time that the other ranks get to meet an error which one has met.
_AGREEMENT_SECONDS = 10.0


class OnFirst(Generic[T]):
    """An argument of a command that stays on the first rank. On the others, `value` is None."""

    def __init__(self, value: T | None = None) -> None:
        self.value = value

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return OnFirst, ()


class Job:
    """This process as one of a server's ranks. Use it from one thread at a time."""

    def __init__(self) -> None:
        self._MPI = start_mpi()
        world = self._MPI.COMM_WORLD
        self._commands, self._errors = world.Dup(), world.Dup()
        self.ranks = Ranks(world)
        machine = world.Split_type(self._MPI.COMM_TYPE_SHARED)
        own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        sharing = sum(not own.isdisjoint(cores) for cores in machine.allgather(own))
        self.threads: int = min(world.allgather(max(available_cores() // sharing, 1)))
        """The cores that each rank has to itself, or else 1."""
        self.memory: int = min(world.allgather(machine_memory() // 2 // machine.size))
        """Each rank's share of half of its machine's memory."""

    def announce(self, message: object) -> Any:
        """Give the first rank's message to all. The others sleep while they wait for it."""
        arrival = self._commands.Ibarrier()
        _wait_for(arrival, math.inf)
        return self._commands.bcast(message)

    def survive(self, error: Exception) -> None:
        """Return if all ranks have had an error at this point of their work, or end the job."""
        # The maxima of (p, -p) add up to 0 only if all ranks have done the same p reductions.
        position = np.array([1, -1]) * self.ranks.traffic.reductions
        agreement = self._errors.Iallreduce(self._MPI.IN_PLACE, position, self._MPI.MAX)
        if not _wait_for(agreement, _AGREEMENT_SECONDS) or position.sum():
            self.abort(error)

    def abort(self, error: BaseException) -> NoReturn:
        """End all ranks at once, as the others would wait for this one for ever."""
        log.critical("rank %d has failed alone, so the job ends", self.ranks.rank, exc_info=error)
        self._commands.Abort(1)
        os._exit(1)

    def close(self) -> None:
        """On the first rank, let the others exit."""
        self.announce(None)


def _wait_for(request: Any, seconds: float) -> bool:
    """Wait without MPI's spinning, and return whether the request has completed."""
    start = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - start) > seconds:
            return False
        time.sleep(min(_SLEEP_SHARE * waited, _LONGEST_SLEEP))
    return True
