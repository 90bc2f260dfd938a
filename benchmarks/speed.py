"""Ritz with default options, through gRPC, against the fastest PETSc Krylov configuration."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from statistics import geometric_mean, median
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import ritz
from benchmarks import parts
from benchmarks.common import (
    SYSTEMS,
    checked_time,
    new_columns,
    server,
    store_of,
    system,
    table,
    timed,
)
from benchmarks.petsc import fastest_krylov, petsc
from ritz import gallery

ROUNDS = 3


@dataclass
class Measured:
    """Seconds. `gains` are PETSc's time a column over ours, from solves made in turn."""

    baseline: str = ""
    theirs: list[float] = field(default_factory=list)
    ours: dict[str, Any] = field(default_factory=dict)
    gains: dict[str, float] = field(default_factory=dict)
    plan: Any = None
    parts: dict[str, str] = field(default_factory=dict)


def main() -> None:
    results = {name: measure(name) for name in SYSTEMS}
    print("\nSeconds a column, on one core, and in brackets PETSc's time over ours.\n")
    rows = [
        ["PETSc", *(f"{median(r.theirs):.3g} ({r.baseline})" for r in results.values()), "", ""]
    ]
    for key, label, target in [
        ("batch", "prepared, 32 columns in a call", "10x, none under 5x"),
        ("lone", "prepared, one column at a time", "3x, none under 1.5x"),
        ("cold", "128 columns from an empty cache", "4x, none under 2x"),
        ("first", "the very first solve, with its upload", "none under 0.33x"),
        ("stencil", "the stencil operator, prepared, 12 columns", "30x"),
    ]:
        gains = [r.gains[key] for r in results.values() if key in r.gains]
        cells = [
            f"{r.ours[key]:.3g} ({r.gains[key]:.3g}x)" if key in r.gains else ""
            for r in results.values()
        ]
        rows.append([label, *cells, f"{geometric_mean(gains):.3g}x", target])
    print(table(["", *SYSTEMS, "geometric mean", "target"], rows))

    def row(label: str, text: Any) -> list[str]:
        return [label, *map(text, results.values())]

    rows = [
        row(
            "16 streaming clients, share of the 32-column rate (target: 70%)",
            lambda r: f"{r.ours['streams']:.0%}",
        ),
        row(
            "two cores against one, 32 and 128 columns (target: 1.6x)",
            lambda r: "{:.2f}x, {:.2f}x".format(*r.ours["cores"]),
        ),
        row("seconds that `prepare` took", lambda r: f"{r.ours['prepare']:.0f}"),
        row("right-hand sides to break even, one at a time, unprepared", lambda r: r.ours["even"]),
        row(
            "right-hand sides in batches that pay for `prepare`", lambda r: f"{r.ours['paid']:.0f}"
        ),
        row("the plan", lambda r: _described(r.plan)),
    ]
    print("\n" + table(["", *SYSTEMS], rows))
    rows = [
        [label, *(r.parts[label] for r in results.values())] for label in results["wilson"].parts
    ]
    print("\n" + table(["", *SYSTEMS], rows))


def measure(name: str) -> Measured:
    A, r = system(name), Measured()
    with petsc(A) as peer:
        r.baseline = fastest_krylov(peer)
        r.theirs = [peer(name=r.baseline)["seconds"] for _ in range(2)]

        def against(key: str, ours: Any, rounds: int = ROUNDS) -> None:
            pairs = [(peer(name=r.baseline)["seconds"], ours()) for _ in range(rounds)]
            r.theirs += [theirs for theirs, _ in pairs]
            r.ours[key] = median(seconds for _, seconds in pairs)
            # One sample of PETSc is too few to divide by.
            r.gains[key] = median((t if rounds > 1 else median(r.theirs)) / s for t, s in pairs)

        with server() as client:
            against("first", lambda: _from_nothing(client, A, 1), rounds=1)
            r.ours["even"] = _break_even(client.matrix(A), A, r.ours["first"], median(r.theirs))
            against("cold", lambda: _from_nothing(client, A, 128), rounds=1)
            client.matrix(A).forget()
            matrix = client.matrix(A)
            r.ours["prepare"], info = timed(matrix.prepare)
            r.plan = info.plans[0]
            time.sleep(3)  # until it has been written to disk
            against("batch", lambda: checked_time(matrix, A, 32))
            against("lone", lambda: checked_time(matrix, A, 1))
            r.ours["paid"] = r.ours["prepare"] / (median(r.theirs) - r.ours["batch"])
            r.ours["streams"] = checked_time(matrix, A, 32) / _streaming(client, matrix, A)
            r.ours["cores"] = _two_cores(client, matrix, A, r.ours["batch"])
            with threadpool_limits(1), np.errstate(all="ignore"):
                r.parts = parts.ingredients(A, store_of(client), matrix.fingerprint) | parts.peers(
                    name
                )
            if name == "wilson":
                stencil = client.matrix(ritz.WilsonDirac(gallery.gauge_field((8,) * 4), 0.157))
                stencil.prepare()
                against("stencil", lambda: checked_time(stencil, A, 12))
    print(f"{name}: {r}", file=sys.stderr, flush=True)
    return r


def _from_nothing(client: ritz.Client, A: Any, count: int) -> float:
    for info in client.matrices():
        client.matrix(info.fingerprint).forget()
    upload, matrix = timed(client.matrix, A)
    return upload / count + checked_time(matrix, A, count)


def _break_even(matrix: ritz.Matrix, A: Any, first: float, theirs: float) -> int | str:
    total = first
    for count in range(1, 20):
        if total <= count * theirs:
            return count
        total += checked_time(matrix, A, 1)
    return "over 19"


def _streaming(client: ritz.Client, matrix: ritz.Matrix, A: Any, each: int = 4) -> float:
    clients = [ritz.connect(client.address) for _ in range(16)]
    work = [(c.matrix(matrix.fingerprint), new_columns(A, each).T) for c in clients]
    with ThreadPoolExecutor(16) as pool:
        streams = pool.map(lambda w: all(result.converged for result in w[0].stream(w[1])), work)
        seconds, converged = timed(all, streams)
    for other in clients:
        other.close()
    assert converged
    return seconds / (16 * each)


def _two_cores(client: ritz.Client, matrix: ritz.Matrix, A: Any, column: float) -> list[float]:
    """The second server starts from a copy of the first one's store, to have the same plan."""
    with server(2, copy_of=client) as other:
        both = other.matrix(matrix.fingerprint)
        checked_time(both, A, 32)

        def gain(count: int) -> float:
            rounds = 2 * int(np.clip(8 / (count * column), 0, 5)) + 1  # short ones are noisy
            pairs = [[checked_time(m, A, count) for m in (matrix, both)] for _ in range(rounds)]
            return median(one / two for one, two in pairs)

        return [gain(32), gain(128)]


def _described(plan: ritz.PlanInfo) -> str:
    precision = "single" if plan.single_precision else "double"
    sizes = f"m = {plan.m}, k = {plan.k}, {plan.lanes} lanes"
    return f"{plan.method}, {plan.preconditioner}, {sizes}, {precision}"
