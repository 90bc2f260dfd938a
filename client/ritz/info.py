"""What a server knows about a matrix."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ritz import printing
from ritz_proto.arrays import Array, dtype_of
from ritz_proto.v1 import ritz_pb2 as pb


@dataclass(frozen=True, kw_only=True, eq=False)
class SpaceInfo:
    """A stored space of approximate eigenvectors."""

    side: str
    """Of the eigenvectors: "right", "left", or "shifted" for those that shifts use."""
    preconditioner: str
    k: int
    matvecs: int
    """The products that went into it."""
    ritz_values: Array = field(repr=False)
    """Harmonic Ritz values theta, smallest first. Empty in a listing of all matrices."""
    residual_norms: Array = field(repr=False)
    """||A y - theta y|| for each unit Ritz vector y."""


@dataclass(frozen=True, kw_only=True)
class Choice:
    """Something that `auto` has weighed. A cost that was not predicted or measured is 0."""

    name: str
    """A preconditioner, "analysis", or a change that tuning has tried."""
    outcome: str
    """It was "taken", "dropped" after a trial, or "passed over" on its prediction alone."""
    detail: str
    predicted_seconds: float
    measured_seconds: float = field(compare=False)
    """To set it up."""
    predicted_column_seconds: float
    measured_column_seconds: float = field(compare=False)
    """To solve for one column alone."""
    predicted_bytes: int
    """The peak of its set-up and of full batches on one core, with the matrix."""


@dataclass(frozen=True, kw_only=True)
class PlanInfo:
    """What `auto` does with a matrix, and why."""

    asked: str
    """The `preconditioner` option that this is the plan for."""
    preconditioner: str
    method: str
    m: int
    k: int
    single_precision: bool
    lanes: int
    reasons: tuple[str, ...]
    prepared: bool
    """Whether nothing is left to try."""
    activity: str
    """What is being tried now, if anything."""
    choices: tuple[Choice, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class MatrixInfo:
    fingerprint: str
    kind: str
    n: int
    nnz: int
    dtype: str
    nbytes: int
    """Of the matrix and all the work kept for it."""
    created: datetime
    last_used: datetime
    solves: int
    past_solutions: int
    spaces: tuple[SpaceInfo, ...]
    plans: tuple[PlanInfo, ...]
    """Empty in a listing of all matrices."""
    pinned: bool = False

    def __str__(self) -> str:
        return printing.as_text(printing.facts(self))

    def _repr_html_(self) -> str:
        return printing.as_html(printing.facts(self))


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
