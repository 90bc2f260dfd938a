"""The matvecs that related matrices and shifts take, against cold solves. No preconditioner."""

import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import ritz
from benchmarks.common import new_columns, server, system, table
from ritz import gallery

BARE = {"preconditioner": "none"}
SHIFTS = -np.array([0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 1])


def main() -> None:
    with server(2) as client:
        if folder := os.environ.get("RITZ_DATA"):
            rows = [
                row for name in ("fracture", "qcd") for row in _series(client, Path(folder), name)
            ]
            print("\n" + table(["matrix", "cold", "after the one before", "ratio"], rows))
        cases = {"bidiagonal": system("bidiagonal"), "convection": system("convection")}
        cases["wilson, 6⁴"] = gallery.wilson((6, 6, 6, 6), kappa=0.155)
        headings = ["system", "the hardest alone", "eight shifts", "ratio"]
        rows = [[name, *_shifts(client, A)] for name, A in cases.items()]
        print("\n" + table([*headings, "their second column", "third"], rows))


def _cold(client: ritz.Client, A: sp.sparray, b: np.ndarray) -> int:
    matvecs = client.solve(A, b, **BARE).matvecs
    client.matrix(A).forget()
    return matvecs


def _series(client: ritz.Client, data: Path, name: str) -> list[list[object]]:
    systems = []
    for path in sorted(data.glob(f"sequences/{name}*[0-9].mtx.gz")):
        A, rhs = ritz.read_matrix(path), Path(str(path).replace(".mtx", "_b.mtx"))
        b = ritz.read_vectors(rhs) if rhs.exists() else new_columns(A, 1)
        systems.append((path.name.removesuffix(".mtx.gz"), A, b, _cold(client, A, b)))
    warm = [client.solve(A, b, **BARE).matvecs for _, A, b, _ in systems]
    pairs = zip(systems[1:], warm[1:], strict=True)
    return [[label, cold, after, f"{after / cold:.2f}"] for (label, _, _, cold), after in pairs]


def _shifts(client: ritz.Client, A: sp.sparray) -> list[object]:
    B, eye = new_columns(A, 3), sp.eye_array(A.shape[0])
    alone = max(_cold(client, A - shift * eye, B[:, 0]) for shift in SHIFTS)
    first, *later = (client.solve(A, b, shifts=SHIFTS, preconditioner="none").matvecs for b in B.T)
    return [alone, first, f"{first / alone:.2f}", *later]
