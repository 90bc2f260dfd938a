"""One call's right-hand sides and their answers, as messages. Nothing here does I/O."""

import time
from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ritz.canonical import numbers
from ritz.errors import InvalidInputError
from ritz.options import Options, filled
from ritz.results import Column, Progress, Result, Status
from ritz_proto.arrays import Array, Assembler, dtype_of, messages, scalar_of
from ritz_proto.v1 import ritz_pb2 as pb

# Columns gathered at once: in a row-major block, this many share a cache line.
_GATHER = 8


class Request:
    """Remembers which columns are answered, so that a broken stream costs only the others."""

    def __init__(
        self, fingerprint: str, n: int, b: ArrayLike, options: Options, *, copy: bool = False
    ) -> None:
        self.fingerprint, self._n = fingerprint, n
        self._options = filled(pb.Options(), options)
        self._on_progress = options.get("progress")
        self._started = time.monotonic()
        self._timeout = self._options.timeout
        given = {"b": b} if (x0 := options.get("x0")) is None else {"b": b, "x0": x0}
        if x0 is not None and options.get("shifts") is not None:
            raise InvalidInputError("x0 cannot be given with shifts", "INVALID_OPTION")
        arrays = [numbers(values, name, "INVALID_VECTOR") for name, values in given.items()]
        arrays = [np.array(array) for array in arrays] if copy else arrays
        self._shape = arrays[0].shape
        self._shifts = tuple(complex(s.real, s.imag) for s in self._options.shifts)
        self._blocks = [self._block(name, a) for name, a in zip(given, arrays, strict=True)]
        self._scalar = scalar_of(np.result_type(*arrays))
        self._columns: dict[int, list[Column]] = {}  # with an outcome for each shift
        self._partly: dict[int, dict[int, Column]] = {}
        self._X: Array | None = None
        self._sent: list[int] = []
        self._arriving: deque[tuple[int, int, Column, Assembler]] = deque()

    @property
    def unanswered(self) -> int:
        return int(self._blocks[0].shape[1]) - len(self._columns)

    def messages(self) -> Iterator[pb.SolveRequest]:
        """A batch of the columns that are not answered yet."""
        if self._sent and self._timeout > 0:
            self._options.timeout = max(1e-6, self._timeout - (time.monotonic() - self._started))
        self._sent = [i for i in range(self._blocks[0].shape[1]) if i not in self._columns]
        self._arriving.clear()
        self._partly.clear()
        batch = pb.Batch(
            fingerprint=self.fingerprint,
            rows=self._n,
            columns=len(self._sent),
            scalar=self._scalar,
            has_x0=len(self._blocks) == 2,
            options=self._options,
        )
        return messages(pb.SolveRequest, batch, self._payload(self._sent))

    def take(self, response: pb.SolveResponse) -> None:
        if response.HasField("progress"):
            event = response.progress
            self._tell(self._sent[event.column], event.matvecs, event.residual, done=False)
            return
        self._arriving += map(self._expected, response.header)
        rest = memoryview(response.data)
        while rest and self._arriving:
            number, shift, column, assembler = self._arriving[0]
            rest = assembler.feed(rest)
            if not assembler.missing:
                self._arriving.popleft()
                self._arrived(number, shift, column)

    def result(self) -> Result:
        assert self._X is not None
        by_shift = zip(*(each for _, each in sorted(self._columns.items())), strict=True)
        columns = tuple(column for row in by_shift for column in row)
        x = self._X.transpose(0, 2, 1).reshape(-1, *self._shape)
        return Result(x=x if self._shifts else x[0], columns=columns, shifts=self._shifts or None)

    def _arrived(self, number: int, shift: int, column: Column) -> None:
        (found := self._partly.setdefault(number, {}))[shift] = column
        if len(found) == (len(self._shifts) or 1):
            each = self._columns[number] = [c for _, c in sorted(self._partly.pop(number).items())]
            self._tell(
                number, sum(c.matvecs for c in each), max(c.residual for c in each), done=True
            )

    def _block(self, name: str, array: Array) -> Array:
        if array.ndim not in (1, 2) or not array.size:
            complaint = f"{name} must have shape (n,) or (n, p), not {array.shape}"
        elif array.shape != self._shape:
            complaint = f"{name} has shape {array.shape}, but b has shape {self._shape}"
        elif len(array) != self._n:
            complaint = f"{name} has length {len(array)}, but the matrix has {self._n} rows"
        elif not np.isfinite(array).all():
            row, column = np.argwhere(~np.isfinite(array.reshape(self._n, -1)))[0]
            complaint = f"{name} holds NaN or infinity at row {row}, column {column}"
        else:
            return array.reshape(self._n, -1)
        raise InvalidInputError(complaint, "INVALID_VECTOR")

    def _payload(self, numbers: list[int]) -> Iterator[Array]:
        for start in range(0, len(numbers), _GATHER):
            group = numbers[start : start + _GATHER]
            adjacent = group[-1] - group[0] + 1 == len(group)
            which = slice(group[0], group[-1] + 1) if adjacent else group
            if adjacent and len(self._blocks) == 1:  # columns that lie end to end are not copied
                yield np.ascontiguousarray(self._blocks[0][:, which].T, dtype_of(self._scalar))
                continue
            vectors = np.empty((len(group), len(self._blocks), self._n), dtype_of(self._scalar))
            for i, block in enumerate(self._blocks):
                vectors[:, i] = block[:, which].T
            yield vectors

    def _expected(self, answer: pb.Answer) -> tuple[int, int, Column, Assembler]:
        if self._X is None:
            self._X = np.empty(
                (len(self._shifts) or 1, *self._blocks[0].shape[::-1]), dtype_of(answer.scalar)
            )
        column = Column(
            status=Status[pb.Status.Name(answer.status).removeprefix("STATUS_")],
            residual=answer.residual,
            matvecs=answer.matvecs,
            method="+".join(answer.methods),
            cache_hit=answer.cache_hit,
            history=np.empty(answer.matvecs + 1, "<f8"),
        )
        number = self._sent[answer.column]
        return (
            number,
            answer.shift,
            column,
            Assembler([self._X[answer.shift, number], column.history]),
        )

    def _tell(self, column: int, matvecs: int, residual: float, *, done: bool) -> None:
        if self._on_progress:
            self._on_progress(
                Progress(column=column, matvecs=matvecs, residual=residual, done=done)
            )
