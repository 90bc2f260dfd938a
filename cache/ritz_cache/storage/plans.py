"""A plan as the attributes of a record. docs/storage.md lists the fields.

The tables here are the format: each maps a stored name to the attribute that holds it, so that
renaming an attribute changes nothing on disk. A stored field that is unknown is ignored, and
one that is missing takes its default.
"""

from typing import Any

from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.planner.cache.plans import Choice, MatrixPlan

_CONFIG = {
    "preconditioner": "preconditioner",
    "method": "method",
    "m": "m",
    "single": "single",
    "lanes": "lanes",
    "equilibrated": "equilibrated",
}
_CHOICE = {
    "name": "name",
    "outcome": "outcome",
    "detail": "detail",
    "predicted_seconds": "predicted_seconds",
    "measured_seconds": "measured_seconds",
    "predicted_column_seconds": "predicted_column_seconds",
    "measured_column_seconds": "measured_column_seconds",
    "predicted_bytes": "predicted_bytes",
}
_PLAN = {
    "first_seconds": "first_seconds",
    "seconds": "seconds",
    "matvecs": "matvecs",
    "invested": "invested",
    "last_growth": "last_growth",
    "settled": "settled",
    "owns_preconditioner": "owns_preconditioner",
}


def encode_plan(plan: MatrixPlan) -> dict[str, Any]:
    return _encode(plan, _PLAN) | {
        "recipe": _encode(plan.config, _CONFIG),
        "reasons": list(plan.reasons),
        "tried": list(plan.tried),
        "choices": [_encode(choice, _CHOICE) for choice in plan.choices],
    }


def decode_plan(stored: dict[str, Any]) -> MatrixPlan:
    return MatrixPlan(
        config=SolverConfig(**_decode(stored["recipe"], _CONFIG)),
        reasons=tuple(stored.get("reasons", ())),
        tried=tuple(stored.get("tried", ())),
        choices=tuple(Choice(**_decode(choice, _CHOICE)) for choice in stored.get("choices", ())),
        **_decode(stored, _PLAN),
    )


def _encode(source: object, names: dict[str, str]) -> dict[str, Any]:
    """Collect the named attributes, with NumPy scalars as Python ones, which JSON takes."""
    values = {name: getattr(source, attribute) for name, attribute in names.items()}
    return {name: v.item() if hasattr(v, "item") else v for name, v in values.items()}


def _decode(stored: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {attribute: stored[name] for name, attribute in names.items() if name in stored}
