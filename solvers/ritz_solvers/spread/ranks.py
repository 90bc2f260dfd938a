"""The ranks of a communicator: their sums, their messages, and how they keep in step."""

import atexit
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_info

from ritz_solvers.base import clock
from ritz_solvers.base.arrays import Array, double_type
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.errors import InputError, OptionError
from ritz_solvers.kernels import registers

T = TypeVar("T")

Messages = list[tuple[int, Array]]
"""Arrays, each with the rank that it goes to or comes from."""

# The seconds of work between two looks at how the other ranks are doing.
_ROUND_SECONDS = 0.1


@dataclass
class Traffic:
    """What a rank has sent while solving."""

    reductions: int = 0
    messages: int = 0
    nbytes: int = 0
    """The bytes in the messages."""


class Ranks:
    """A communicator as the solvers use it. Every method is collective, unless it says not."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self._MPI, self._comm = MPI, _private_copy(comm)
        self._objects = pkl5.Intracomm(self._comm)
        self.rank: int = comm.rank
        self.count: int = comm.size
        is_grid = comm.topology == MPI.CART
        self.grid: tuple[int, ...] = tuple(MPI.Cartcomm(comm).dims) if is_grid else ()
        """The ranks along each axis, if the communicator is Cartesian."""
        self.traffic = Traffic()
        self._now = 0.0
        self._is_out_of_step = False
        self._should_stop: Callable[[], bool] = lambda: False
        self.is_stopped = False
        """Whether the first rank had been asked to stop, at the latest sum."""

    @contextmanager
    def led_by_first(self, should_stop: Callable[[], bool] = lambda: False) -> Iterator[None]:
        """A block of work whose deadlines, and whose `is_stopped`, are those of the first rank."""
        self._should_stop = should_stop
        self.sum(0.0)
        with clock.deciding_by(lambda: self._now):
            yield

    def sum(self, values: ArrayLike) -> Array:
        """The sums over the ranks, in double precision."""
        array = np.asarray(values)
        message = self._with_control(array)
        self._checked.Allreduce(self._MPI.IN_PLACE, message)
        self.traffic.reductions += 1
        return self._read_control(message).view(double_type(array.dtype)).reshape(array.shape)

    def largest(self, values: ArrayLike) -> Array:
        """The maxima over the ranks."""
        message = np.array(values, float)
        self._checked.Allreduce(self._MPI.IN_PLACE, message.reshape(-1), self._MPI.MAX)
        self.traffic.reductions += 1
        return message

    def starts(self, length: int) -> Array:
        """Where each rank's part begins if parts of these lengths are joined, and the end."""
        return np.cumsum([0, *self.of_all(length)])

    def of_all(self, thing: T) -> list[T]:
        """Each rank's thing."""
        self._check()
        things: list[T] = self._objects.allgather(thing)
        return things

    def gather(self, thing: T) -> list[T]:
        """Each rank's thing on the first rank, and nothing on the others."""
        self._check()
        return self._objects.gather(thing) or []

    def swap(self, things: Sequence[T]) -> list[T]:
        """Send one thing to each rank, and return the one that each has sent here."""
        self._check()
        received: list[T] = self._objects.alltoall(things)
        return received

    def join(self, part: Array, starts: Array, whole: Array) -> None:
        """Fill `whole` with every rank's rows."""
        counts = np.diff(starts) * (whole.size // len(whole))
        self._checked.Allgatherv(part, (whole, counts))
        self.traffic.reductions += 1

    def scatter(self, whole: Array | None, starts: Array, dtype: np.dtype[Any]) -> Array:
        """This rank's part of a vector that the first rank has."""
        part = np.empty(starts[self.rank + 1] - starts[self.rank], dtype)
        sent = None if whole is None else (np.ascontiguousarray(whole, dtype), np.diff(starts))
        self._checked.Scatterv(sent, part)
        return part

    def collect(self, part: Array, starts: Array) -> Array:
        """The whole of a vector on the first rank, and an empty one on the others."""
        whole = np.empty(0 if self.rank else starts[-1], part.dtype)
        received = None if self.rank else (whole, np.diff(starts))
        self._checked.Gatherv(np.ascontiguousarray(part), received)
        return whole

    def post(self, sends: Messages, receives: Messages) -> list[Any]:
        """Start messages to and from some ranks, and return them for `wait`."""
        comm, BYTE = self._checked, self._MPI.BYTE
        self.traffic.messages += len(sends)
        self.traffic.nbytes += sum(array.nbytes for _, array in sends)
        posted = [comm.Irecv((array, BYTE), rank) for rank, array in receives]
        return posted + [comm.Isend((array, BYTE), rank) for rank, array in sends]

    def are_done(self, posted: list[Any]) -> bool:
        return bool(self._MPI.Request.Testall(posted))

    def wait(self, posted: list[Any]) -> None:
        self._MPI.Request.Waitall(posted)

    def exchange(self, sends: Messages, receives: Messages) -> None:
        self.wait(self.post(sends, receives))

    def on_this_machine(self) -> int:
        """The number of ranks that share this one's memory."""
        local = self._checked.Split_type(self._MPI.COMM_TYPE_SHARED)
        count: int = local.size
        local.Free()
        return count

    def check_alike(self, value: object, problem: str) -> None:
        """Raise an `OptionError` unless all ranks have this value."""
        first, *others = self.of_all(value)
        for rank, other in enumerate(others, 1):
            if other != first:
                raise OptionError(f"{problem}: rank 0 has {first}, and rank {rank} has {other}")

    def check_arithmetic(self) -> None:
        """Raise an `OptionError` unless all have the same vector registers, NumPy and BLAS."""
        keys = "internal_api", "version", "architecture", "num_threads"
        libraries = (each for each in threadpool_info() if each["user_api"] == "blas")
        blas = sorted(" ".join(str(each.get(key)) for key in keys) for each in libraries)
        lanes = f"{len(registers.widest(np.dtype(float)))} lanes"
        problem = "all ranks repeat the small dense problems, and must round alike to stay in step"
        self.check_alike([lanes, np.__version__, *blas], problem)

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block with nothing collective in it. An error on any rank is raised on all."""
        error = None
        try:
            yield
        except Exception as caught:
            error = caught
        self._raise_first(error)

    def in_step(self, work: Stepwise[T]) -> Stepwise[T]:
        """Run work with nothing collective in it, such that all ranks pause and fail alike.

        A rank never waits for the others while it has work left: it only looks whether they have
        all reported on the last round.
        """
        results: list[T] = []
        error, done = None, 0.0
        with closing(work):
            while True:
                report = self._with_control(np.array([not results, error is not None, done]))
                posted = self._checked.Iallreduce(self._MPI.IN_PLACE, report)
                pause = clock.Deadline(_ROUND_SECONDS)
                while not (results or error or (pause.has_passed and posted.Test())):
                    try:
                        done = next(work)
                    except StopIteration as end:
                        results, done = [end.value], 1.0
                    except Exception as caught:
                        error = caught
                posted.Wait()
                working, failed, total = self._read_control(report).tolist()
                if failed:
                    self._raise_first(error)
                if not working:
                    return results[0]
                yield total / self.count

    def note_failure(self, error: BaseException) -> None:
        """Send nothing more after an error that the other ranks may not have had. Not collective.

        They would wait for this rank for ever, so its exit then ends the whole job.
        """
        if not (isinstance(error, InputError) or self._is_out_of_step):
            self._is_out_of_step = True
            atexit.register(self._comm.Abort, 1)

    @property
    def _checked(self) -> Any:
        self._check()
        return self._comm

    def _check(self) -> None:
        if self._is_out_of_step:
            raise RuntimeError("an earlier error has put this rank out of step with the others")

    def _with_control(self, values: Array) -> Array:
        """The values as reals, and then the first rank's clock and its wish to stop."""
        reals = values.astype(double_type(values.dtype), order="C").reshape(-1).view(float)
        return np.concatenate((reals, (0, 0) if self.rank else (clock.now(), self._should_stop())))

    def _read_control(self, sums: Array) -> Array:
        self._now, self.is_stopped = float(sums[-2]), bool(sums[-1])
        return sums[:-2]

    def _raise_first(self, error: Exception | None) -> None:
        """Raise on every rank the error of the lowest rank that has one, if any does."""
        for rank, first in enumerate(self.of_all(error)):
            if first:
                first.args = (f"{first} (on rank {rank})",)
                raise first from error


@cache
def _copy_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free())


def _private_copy(comm: Any) -> Any:
    """A duplicate, so that no message meets the caller's own. There is one for all solvers."""
    if comm.Get_attr(_copy_key()) is None:
        comm.Set_attr(_copy_key(), comm.Dup())
    return comm.Get_attr(_copy_key())
