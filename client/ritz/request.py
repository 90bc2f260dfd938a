"""Convert one call's right-hand sides into messages, and its answers into a Result. No I/O."""

from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ritz.columns import Column, Status
from ritz.errors import InvalidInputError
from ritz.notices import note
from ritz.options import Options, set_options
from ritz.results import Progress, Result
from ritz.unanswered import unanswered_column
from ritz.vectors import Vectors
from ritz_proto.arrays import Array, Assembler, dtype_of, scalar_of
from ritz_proto.csr import Csr
from ritz_proto.framing import serialised
from ritz_proto.sparse import payload_of
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.wilson import Wilson


class Request:
    """A solve request. It tracks the answered columns, so that a retry resends only the others."""

    def __init__(
        self, fingerprint: str, n: int, b: ArrayLike, options: Options, *, copy: bool = False
    ) -> None:
        self.fingerprint, self._n = fingerprint, n
        self._options = set_options(pb.Options(), options)
        self._on_progress = options.get("progress")
        self.timeout = self._options.timeout
        x0 = options.get("x0")
        if x0 is not None and options.get("shifts") is not None:
            raise InvalidInputError("x0 cannot be given with shifts", "INVALID_OPTION")
        self._blocks = [Vectors("b", b, n, None, copy=copy)]
        self._shape, self._count = self._blocks[0].shape, self._blocks[0].count
        if x0 is not None:
            self._blocks.append(Vectors("x0", x0, n, self._shape, copy=copy))
        self._shifts = tuple(complex(s.real, s.imag) for s in self._options.shifts)
        self._systems = len(self._shifts) or 1  # for each column
        self._scalar = scalar_of(np.result_type(*(block.dtype for block in self._blocks)))
        self._columns: dict[int, list[Column]] = {}  # with an outcome for each shift
        self._incomplete: dict[int, dict[int, Column]] = {}
        self._X: Array | None = None
        self._sent: list[int] = []
        self._arriving: deque[tuple[int, int, Column, Assembler]] = deque()

    @property
    def unanswered(self) -> int:
        return self._count - len(self._columns)

    @property
    def has_sparse_columns(self) -> bool:
        """Whether the sparse encoding is worth using."""
        return any(block.has_sparse_columns for block in self._blocks)

    def messages(
        self, *, sparse: bool, matrix: Csr | None = None, timeout: float | None = None
    ) -> Iterator[bytes]:
        """Serialise a batch of the unanswered columns, with the `matrix` if it is given.

        `timeout` is what is left of the limit.
        """
        if timeout is not None:
            self._options.timeout = timeout
        self._sent = self._unanswered_numbers()
        self._arriving.clear()
        self._incomplete.clear()
        batch = pb.Batch(
            fingerprint="" if matrix else self.fingerprint,
            matrix=matrix.header if matrix else None,
            rows=self._n,
            columns=len(self._sent),
            scalar=pb.SCALAR_UNSPECIFIED if sparse else self._scalar,
            sparse_scalar=self._scalar if sparse else pb.SCALAR_UNSPECIFIED,
            has_x0=len(self._blocks) == 2,
            options=self._options,
        )
        payload = chain(matrix.payload if matrix else (), self._payload(self._sent, sparse))
        return serialised(pb.SolveRequest(header=batch), payload)

    def receive(self, response: pb.SolveResponse, rest: memoryview) -> None:
        """Process a response: a progress event, or answers whose payload is `rest`."""
        if response.HasField("progress"):
            event = response.progress
            note(event.activity)
            number = self._sent[event.column]
            self._report_progress(
                number, event.matvecs, event.residual, done=False, activity=event.activity
            )
            return
        self._arriving += map(self._begin_answer, response.header)
        while rest and self._arriving:
            number, shift, column, assembler = self._arriving[0]
            rest = assembler.feed(rest)
            if not assembler.missing:
                self._arriving.popleft()
                self._record(number, shift, column)

    def time_out(self, dtype: np.dtype[Any], matrix: Csr | Wilson | None) -> None:
        """Answer the remaining columns with their initial guesses. `dtype` is the matrix's."""
        if self._X is None:
            shifts = np.array(self._shifts)
            kind = np.result_type(dtype, dtype_of(self._scalar), 1j if shifts.imag.any() else 1.0)
            self._X = np.empty((self._systems, self._count, self._n), kind)
        numbers = self._unanswered_numbers()
        columns = (each.columns(numbers, self._X.dtype, sparse=False) for each in self._blocks)
        self._incomplete.clear()
        for number, *vectors in zip(numbers, *columns, strict=True):
            x, column = unanswered_column(matrix, self._options.adjoint, *vectors)
            self._X[:, number] = x
            for shift in range(len(self._X)):
                self._record(number, shift, column)

    def result(self) -> Result:
        assert self._X is not None
        by_shift = zip(*(each for _, each in sorted(self._columns.items())), strict=True)
        columns = tuple(column for row in by_shift for column in row)
        x = self._X.transpose(0, 2, 1).reshape(-1, *self._shape)
        return Result(x=x if self._shifts else x[0], columns=columns, shifts=self._shifts or None)

    def _unanswered_numbers(self) -> list[int]:
        return [i for i in range(self._count) if i not in self._columns]

    def _record(self, number: int, shift: int, column: Column) -> None:
        """Record the outcome for one shift. The column is answered once all shifts are in."""
        by_shift = self._incomplete.setdefault(number, {})
        by_shift[shift] = column
        if len(by_shift) == self._systems:
            del self._incomplete[number]
            outcomes = self._columns[number] = [by_shift[s] for s in sorted(by_shift)]
            matvecs = sum(outcome.matvecs for outcome in outcomes)
            residual = max(outcome.residual for outcome in outcomes)
            self._report_progress(number, matvecs, residual, done=True)

    def _payload(self, numbers: list[int], sparse: bool) -> Iterator[Array]:
        dtype = dtype_of(self._scalar)
        columns = (block.columns(numbers, dtype, sparse=sparse) for block in self._blocks)
        for vector in chain.from_iterable(zip(*columns, strict=True)):
            yield from payload_of(vector, self._n) if sparse else [cast(Array, vector)]

    def _begin_answer(self, answer: pb.Answer) -> tuple[int, int, Column, Assembler]:
        """Decode an answer's header, and set up the assembly of its payload in place."""
        if self._X is None:
            self._X = np.empty((self._systems, self._count, self._n), dtype_of(answer.scalar))
        tested = answer.HasField("equilibrated_residual")
        column = Column(
            status=Status[pb.Status.Name(answer.status).removeprefix("STATUS_")],
            residual=answer.residual,
            matvecs=answer.matvecs,
            method="+".join(answer.methods),
            cache_hit=answer.cache_hit,
            history=np.empty(answer.matvecs + 1, "<f8"),
            equilibrated_residual=answer.equilibrated_residual if tested else None,
            rows_converged=not answer.rows_unconverged,
        )
        number = self._sent[answer.column]
        assembler = Assembler([self._X[answer.shift, number], column.history])
        return number, answer.shift, column, assembler

    def _report_progress(
        self, column: int, matvecs: int, residual: float, *, done: bool, activity: str = ""
    ) -> None:
        if self._on_progress:
            self._on_progress(
                Progress(
                    column=column, matvecs=matvecs, residual=residual, done=done, activity=activity
                )
            )
