"""The matrices of tests/cache/store-e9890fa.tar.xz, and the script that wrote it.

To archive a release's store, run this file with that release's packages on the path:

    python tests/released_store.py ARCHIVE.tar.xz

All entries are dyadic fractions, so that the fingerprints are the same on every machine.
"""

import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import ritz
from ritz.gallery.qcd import hopping

PRECONDITIONERS = ("jacobi", "ilu0", "ilut", "lu", "amg", "polynomial")


def _dyadic(count, step):
    return (np.arange(count) ** 2 * step % 61 - 30) / 64


def _grid(rows, columns, wind):
    def line(n):
        return sp.diags_array([-1 - wind, 2, -1 + wind], offsets=[-1, 0, 1], shape=(n, n))

    return sp.csr_array(sp.kronsum(line(rows), line(columns)))


def _bidiagonal(n, above):
    return sp.diags_array([np.arange(n) + 0.125, np.full(n - 1, above)], offsets=[0, 1]).tocsr()


LINKS = (_dyadic(576, 7) + 1j * _dyadic(576, 11)).reshape(4, 2, 2, 2, 2, 3, 3) / 2 + np.eye(3)
KAPPA = 0.125
SIGNS = np.resize([1, -1], 40)

MATRICES = {
    "grid": _grid(15, 14, 0.25),  # large enough for two levels of multigrid
    "real": _bidiagonal(60, 1.0),
    "like": _bidiagonal(60, 1.0078125),
    "complex": _bidiagonal(50, 1 + 0.5j),
    "direct": _grid(5, 6, 0.5) * (1 + 0.25j),
    "symmetry": sp.csr_array(_bidiagonal(40, 0.5) - sp.eye_array(40, k=-1) / 2),
    "wilson": sp.csr_array(sp.eye_array(192) - KAPPA * hopping(LINKS)),
}


def operator(name):
    """What a client uploads."""
    return ritz.WilsonDirac(LINKS, KAPPA) if name == "wilson" else MATRICES[name]


def solved_source(name):
    """The right-hand side whose solution is stored."""
    return _dyadic(MATRICES[name].shape[0], 5)


def fill(client):
    """Give the store a record of every kind."""
    handles = {
        name: client.matrix(operator(name), symmetry=SIGNS if name == "symmetry" else None)
        for name in MATRICES
    }

    def solve(name, **options):
        assert handles[name].solve(solved_source(name), **options).converged

    small = {"method": "gmres-dr", "m": 12, "k": 3}
    for preconditioner in PRECONDITIONERS:
        solve("grid", method="gmres", preconditioner=preconditioner)
    solve("grid", preconditioner="ilu0", **small)
    solve("grid", preconditioner="ilu0", adjoint=True, **small)
    for name in ("real", "complex"):
        solve(name, preconditioner="none")
        solve(name, preconditioner="none", adjoint=True, related=False)
        solve(name, shifts=[0, -0.5], **small)
        for side in ("right", "left"):
            handles[name].refine(4, side=side, tol=1e-8)
    solve("complex", preconditioner="jacobi", related=False)
    solve("direct")
    solve("direct", adjoint=True)
    for name in ("symmetry", "wilson"):
        solve(name, **small)
        handles[name].refine(3, tol=1e-8)
    solve("wilson", preconditioner="polynomial", method="gmres")
    solve("wilson", related=False)
    handles["real"].prepare(preconditioner="none")
    handles["real"].pin()
    handles["complex"].pin()
    handles["complex"].unpin()
    client.matrix(MATRICES["like"], like=handles["real"])


def add_adjoint_preconditioner(store, fingerprint):
    """Only the tuning of a large matrix makes one, so this calls the internals of e9890fa."""
    from ritz_solvers.adjoint import memory_of_adjoint

    from ritz_cache.cache import Cache
    from ritz_cache.embedded import embedded_redis
    from ritz_cache.names import Key
    from ritz_solvers.preconditioners import set_up

    with embedded_redis() as url, closing(Cache(store, url, budget=1 << 30)) as cache:
        entry = cache.open(Key("default", fingerprint))
        M = set_up("ilu0", entry.A.adjoint())
        memory_of_adjoint(entry.A, entry).keep_preconditioner("ilu0", M)


def _anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as data:
        with ritz.local(data, threads=1) as client:
            fill(client)
            fingerprint = client.matrix(MATRICES["complex"]).fingerprint
        add_adjoint_preconditioner(Path(data) / "store", fingerprint)
        with tarfile.open(sys.argv[1], "w:xz") as archive:
            archive.add(Path(data) / "store", "store", filter=_anonymous)
