"""Lattice QCD, which no factorisation or classical multigrid suits, against PETSc's Krylov methods.

Ritz runs with default options, through gRPC.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from typing import Any

import ritz
from benchmarks.common import checked_time, new_columns, server, system, table, timed
from benchmarks.petsc import fastest_krylov, petsc
from ritz import gallery

ROUNDS = 3


def main() -> None:
    A, rows = system("wilson"), []
    with petsc(A) as peer, server() as client:
        baseline = fastest_krylov(peer)
        theirs = [peer(name=baseline)["seconds"] for _ in range(2)]

        def against(label: str, ours: Callable[[], float], rounds: int = ROUNDS) -> None:
            """The two take turns. One sample of PETSc is too few to divide by."""
            pairs = [(peer(name=baseline)["seconds"], ours()) for _ in range(rounds)]
            theirs.extend(t for t, _ in pairs)
            gain = median((t if rounds > 1 else median(theirs)) / s for t, s in pairs)
            rows.append([label, f"{median(s for _, s in pairs):.3g}", f"{gain:.3g}"])

        against("the very first solve, with its upload", lambda: _from_nothing(client, A, 1), 1)
        against("128 columns from an empty cache", lambda: _from_nothing(client, A, 128), 1)
        (plan,) = (matrix := client.matrix(A)).prepare().plans
        time.sleep(3)  # until it has been written to disk
        against("prepared, one column at a time", lambda: checked_time(matrix, A, 1))
        against("prepared, 32 columns in a call", lambda: checked_time(matrix, A, 32))
        streams = checked_time(matrix, A, 32) / _streaming(client, matrix, A)
        cores = _two_cores(client, matrix, A)
        stencil = client.matrix(ritz.WilsonDirac(gallery.gauge_field((8,) * 4), 0.157))
        stencil.prepare()
        against("the stencil operator, prepared, 12 columns", lambda: checked_time(stencil, A, 12))
    print(f"\n`wilson` on one core. PETSc ({baseline}) takes {median(theirs):.3g} s a column.\n")
    print(table(["", "seconds a column", "times as fast as PETSc"], rows))
    print(f"\nThe plan is {plan.method} with {plan.preconditioner}, m = {plan.m} and k = {plan.k}.")
    print(f"16 streaming clients get {streams:.0%} of the 32-column rate.")
    print(f"Two cores are {cores:.2f} times as fast as one, for 32 columns.")


def _from_nothing(client: ritz.Client, A: Any, count: int) -> float:
    for info in client.matrices():
        client.matrix(info.fingerprint).forget()
    upload, matrix = timed(client.matrix, A)
    return upload / count + checked_time(matrix, A, count)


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


def _two_cores(client: ritz.Client, matrix: ritz.Matrix, A: Any) -> float:
    """The second server starts from a copy of the first one's store, to have the same plan."""
    with server(2, copy_of=client) as other:
        both = other.matrix(matrix.fingerprint)
        checked_time(both, A, 32)
        pairs = [[checked_time(m, A, 32) for m in (matrix, both)] for _ in range(ROUNDS)]
        return median(one / two for one, two in pairs)
