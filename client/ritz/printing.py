"""Results and stored matrices as text, and as HTML for a notebook."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from rich.filesize import decimal

if TYPE_CHECKING:
    from ritz.info import Choice, MatrixInfo, PlanInfo
    from ritz.results import Result

_MOST_ROWS = 12


def summary(result: Result) -> str:
    count, done = len(result.columns), sum(column.converged for column in result.columns)
    head = "converged" if result.converged else "not converged"
    head = head if count == 1 else f"{done} of {count} converged"
    how = result.method + ", from stored work" * result.cache_hit
    return f"{head}: residual {result.residual:.2e} after {products(result.matvecs)} ({how})"


def products(count: int) -> str:
    return "1 product" if count == 1 else f"{count} products"


def result_html(result: Result, advice: str) -> str:
    """If there are many columns, those that failed come first."""
    pairs = list(zip(result.labels, result.columns, strict=True))
    if len(pairs) > _MOST_ROWS:
        pairs.sort(key=lambda pair: pair[1].converged)
    rows = [
        (label, c.status.value, f"{c.residual:.2e}", c.matvecs, c.method)
        for label, c in pairs[:_MOST_ROWS]
    ]
    table = _table([("", "status", "residual", "products", "method")], rows)
    more = f"and {len(pairs) - _MOST_ROWS} more" if len(pairs) > _MOST_ROWS else ""
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in (more, advice) if note)
    return f"<p><b>{html.escape(summary(result))}</b></p>{table if len(pairs) > 1 else ''}{notes}"


def facts(info: MatrixInfo) -> list[tuple[str, str]]:
    rows = [
        ("fingerprint", info.fingerprint),
        ("matrix", f"{info.kind}, {info.n} x {info.n}, {info.nnz} entries, {info.dtype}"),
        ("size", decimal(info.nbytes) + ", pinned" * info.pinned),
        ("created", local_time(info.created)),
        ("last used", local_time(info.last_used)),
        ("solves", f"{info.solves}, of which {info.past_solutions} are kept"),
    ]
    rows += [
        ("space", f"{s.k} {s.side} vectors, preconditioner {s.preconditioner}") for s in info.spaces
    ]
    for plan in info.plans:
        rows += [("plan", _plan(plan)), *(("choice", _choice(choice)) for choice in plan.choices)]
    return rows


def as_text(rows: Iterable[tuple[str, object]]) -> str:
    return "\n".join(f"{name:<12} {value}" for name, value in rows)


def as_html(rows: Iterable[tuple[str, object]]) -> str:
    return _table([], rows)


def local_time(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


def _plan(plan: PlanInfo) -> str:
    precision = "single" if plan.single_precision else "double"
    state = plan.activity or ("prepared" if plan.prepared else "may still improve")
    sizes = f"m = {plan.m}, k = {plan.k}, " * (plan.method != "direct")
    sizes += f"{precision} precision, {plan.lanes} lanes"
    return f"for {plan.asked}: {plan.method} with {plan.preconditioner}, {sizes} ({state})"


def _choice(choice: Choice) -> str:
    costs = [
        ("set-up", choice.predicted_seconds, choice.measured_seconds),
        ("a column", choice.predicted_column_seconds, choice.measured_column_seconds),
    ]
    parts = [f"{choice.name} {choice.outcome}" + f" ({choice.detail})" * bool(choice.detail)]
    parts += [
        f"{what} {predicted:.2g} s predicted" + f", {measured:.2g} s measured" * bool(measured)
        for what, predicted, measured in costs
        if predicted
    ]
    return "; ".join(
        parts + [f"peak {decimal(choice.predicted_bytes)}"] * bool(choice.predicted_bytes)
    )


def _table(head: Iterable[Sequence[object]], body: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        inner = (f'<{tag} style="text-align:left">{html.escape(str(c))}</{tag}>' for c in cells)
        return f"<tr>{''.join(inner)}</tr>"

    return (
        f"<table>{''.join([*(row('th', r) for r in head), *(row('td', r) for r in body)])}</table>"
    )
