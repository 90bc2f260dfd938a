"""Descriptions of a stored matrix, its deflation subspaces and its plans."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np
from rich.filesize import decimal

from ritz import printing
from ritz_proto.arrays import Array, dtype_of
from ritz_proto.v1 import ritz_pb2 as pb


@dataclass(frozen=True, kw_only=True, eq=False)
class SpaceInfo:
    """A description of a stored deflation subspace: a set of approximate eigenvectors.

    `Matrix.refine` returns one, and `MatrixInfo.spaces` lists all of a matrix's.

    Attributes
    ----------
    side : {"right", "left", "shifted"}
        Whether it holds right or left eigenvectors, or the right ones that solves with shifts use.
    preconditioner : str
        The preconditioner M. The vectors are those of ``A M^-1``.
    k : int
        Number of vectors.
    matvecs : int
        Number of matrix-vector products that went into building it.
    ritz_values : complex ndarray of shape (k,)
        The harmonic Ritz values theta, smallest in modulus first. Empty in `Client.matrices`.
    residual_norms : ndarray of shape (k,)
        ``||A y - theta y||`` for each unit harmonic Ritz vector y. Empty in `Client.matrices`.

    Examples
    --------
    >>> space = ritz.local().matrix(ritz.gallery.bidiagonal()).refine(k=3, tol=1e-8)
    >>> space.ritz_values.real.round(4)
    array([0.1, 1. , 2. ])
    """

    side: str
    preconditioner: str
    k: int
    matvecs: int
    ritz_values: Array = field(repr=False)
    residual_norms: Array = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """A candidate that ``method="auto"`` has considered, with its predicted and measured cost.

    A cost that was not predicted, or not measured, is 0.

    Attributes
    ----------
    name : str
        A preconditioner, ``"analysis"`` for the ordering and symbolic factorisation, or a change
        that tuning has tried.
    outcome : {"taken", "dropped", "passed over"}
        Whether it was adopted, rejected after a trial, or rejected on its prediction alone.
    detail : str
        More about it, such as the kind of factors.
    predicted_seconds, measured_seconds : float
        Time to set it up.
    predicted_column_seconds, measured_column_seconds : float
        Time to solve for a single right-hand side with it.
    predicted_bytes : int
        For ``"lu"``, the peak memory above an idle server's. It covers the matrix, the set-up,
        and full batches on one core.

    Examples
    --------
    >>> (plan,) = ritz.local().matrix(ritz.gallery.bidiagonal()).prepare().plans
    >>> [choice.outcome for choice in plan.choices if choice.name == "lu"]
    ['taken']
    """

    name: str
    outcome: str
    detail: str
    predicted_seconds: float
    measured_seconds: float = field(compare=False)
    predicted_column_seconds: float
    measured_column_seconds: float = field(compare=False)
    predicted_bytes: int


@dataclass(frozen=True, kw_only=True)
class PlanInfo:
    """The solver configuration that ``method="auto"`` has selected for a matrix, and why.

    Attributes
    ----------
    asked : str
        The value of the `preconditioner` option that this plan serves, usually ``"auto"``.
    preconditioner : str
        The preconditioner in use.
    method : str
        The method for later solves. ``"direct"`` is iterative refinement with a factorisation.
    m : int
        The restart length.
    k : int
        The dimension of the deflation subspace.
    single_precision : bool
        Whether the inner iteration runs in single precision, under refinement in double.
    lanes : int
        The largest number of right-hand sides in a batch.
    reasons : tuple of str
        The decisions so far, in order, as sentences.
    prepared : bool
        Whether tuning has finished.
    activity : str
        What tuning is trying now, or else empty.
    choices : tuple of Choice
        The candidates that were considered, with their costs.

    Examples
    --------
    >>> (plan,) = ritz.local().matrix(ritz.gallery.bidiagonal()).prepare().plans
    >>> plan.method, plan.preconditioner, plan.prepared
    ('direct', 'lu', True)
    """

    asked: str
    preconditioner: str
    method: str
    m: int
    k: int
    single_precision: bool
    lanes: int
    reasons: tuple[str, ...]
    prepared: bool
    activity: str
    choices: tuple[Choice, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class MatrixInfo:
    """A description of a stored matrix and of the work that is cached for it.

    It prints as text, and as a table in a notebook.

    Attributes
    ----------
    fingerprint : str
        The SHA-256 of the matrix, by which any client finds it.
    kind : {"csr", "wilson"}
        Whether it is a sparse matrix or a `WilsonDirac` operator.
    n : int
        The order.
    nnz : int
        Number of nonzero entries.
    dtype : {"float64", "complex128"}
        The type of its entries.
    nbytes : int
        Size of the matrix and of all its cached work.
    created, last_used : datetime
        When it was uploaded and last solved with, in UTC.
    solves : int
        Number of right-hand sides solved so far.
    past_solutions : int
        Number of solutions that are stored for the `related` option.
    spaces : tuple of SpaceInfo
        Its deflation subspaces.
    plans : tuple of PlanInfo
        One plan for each `preconditioner` option that ``method="auto"`` has been used with. Empty
        in `Client.matrices`.
    pinned : bool
        Whether it is exempt from eviction.

    Examples
    --------
    >>> info = ritz.local().matrix(ritz.gallery.bidiagonal()).info()
    >>> info.kind, info.n, info.nnz, info.dtype
    ('csr', 2000, 3999, 'float64')
    """

    fingerprint: str
    kind: str
    n: int
    nnz: int
    dtype: str
    nbytes: int
    created: datetime
    last_used: datetime
    solves: int
    past_solutions: int
    spaces: tuple[SpaceInfo, ...]
    plans: tuple[PlanInfo, ...]
    pinned: bool = False

    def __str__(self) -> str:
        return printing.text_table(self._rows())

    def _repr_html_(self) -> str:
        return printing.html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            ("fingerprint", self.fingerprint),
            ("matrix", f"{self.kind}, {self.n} x {self.n}, {self.nnz} entries, {self.dtype}"),
            ("size", decimal(self.nbytes) + (", pinned" if self.pinned else "")),
            ("created", printing.local_time(self.created)),
            ("last used", printing.local_time(self.last_used)),
            ("solves", f"{self.solves}, with {self.past_solutions} past solutions stored"),
        ]
        for space in self.spaces:
            vectors = f"{space.k} {space.side} vectors"
            rows.append(("subspace", f"{vectors}, preconditioner {space.preconditioner}"))
        for plan in self.plans:
            rows.append(("plan", _describe_plan(plan)))
            rows += [("choice", _describe_choice(choice)) for choice in plan.choices]
        return rows


def _describe_plan(plan: PlanInfo) -> str:
    precision = "single" if plan.single_precision else "double"
    state = plan.activity or ("prepared" if plan.prepared else "may still improve")
    sizes = "" if plan.method == "direct" else f"m = {plan.m}, k = {plan.k}, "
    sizes += f"{precision} precision, batches of {plan.lanes}"
    return f"for {plan.asked}: {plan.method} with {plan.preconditioner}, {sizes} ({state})"


def _describe_choice(choice: Choice) -> str:
    costs = [
        ("set-up", choice.predicted_seconds, choice.measured_seconds),
        ("a column", choice.predicted_column_seconds, choice.measured_column_seconds),
    ]
    detail = f" ({choice.detail})" if choice.detail else ""
    parts = [f"{choice.name} {choice.outcome}{detail}"]
    for what, predicted, measured in costs:
        if predicted:
            measurement = f", {measured:.2g} s measured" if measured else ""
            parts.append(f"{what} {predicted:.2g} s predicted{measurement}")
    if choice.predicted_bytes:
        parts.append(f"peak {decimal(choice.predicted_bytes)}")
    return "; ".join(parts)


def matrix_info(message: pb.MatrixInfo) -> MatrixInfo:
    return MatrixInfo(
        fingerprint=message.fingerprint,
        kind=message.kind,
        n=message.order,
        nnz=message.entries,
        dtype=dtype_of(message.scalar).name,
        nbytes=message.bytes,
        created=datetime.fromtimestamp(message.created, UTC),
        last_used=datetime.fromtimestamp(message.last_used or message.created, UTC),
        solves=message.solves,
        past_solutions=message.past_solutions,
        spaces=tuple(map(space_info, message.spaces)),
        plans=tuple(map(_plan_info, message.plans)),
        pinned=message.pinned,
    )


def _plan_info(message: pb.PlanInfo) -> PlanInfo:
    values: dict[str, Any] = {name: getattr(message, name) for name in PlanInfo.__annotations__}
    values["reasons"] = tuple(message.reasons)
    values["choices"] = tuple(
        Choice(**{name: getattr(choice, name) for name in Choice.__annotations__})
        for choice in message.choices
    )
    return PlanInfo(**values)


def space_info(message: pb.SpaceInfo) -> SpaceInfo:
    return SpaceInfo(
        side=message.side,
        preconditioner=message.preconditioner,
        k=message.k,
        matvecs=message.matvecs,
        ritz_values=np.array([complex(v.real, v.imag) for v in message.ritz_values], complex),
        residual_norms=np.array([v.residual for v in message.ritz_values]),
    )
