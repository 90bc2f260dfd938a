"""Systems whose factors outgrow the memory: the section `beyond`."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from .tables import PEERS, megabytes, number, ratio, seconds, show
from .workers import Figures, Workers


class Trial(NamedTuple):
    """How a system is run."""

    peers: tuple[str, ...] = ("mumps", "pardiso")
    memory: int = 0
    """Ritz's `--memory`, if it is fixed."""
    share: float = 0.0
    """Or that, as a share of MUMPS's peak."""
    sources: int = 100
    tenth: str = ""
    """The same system with about a tenth of the unknowns."""
    low_rank: float = 0.0
    """The threshold for MUMPS's block low-rank form, if that is to be run too."""


TRIALS = {
    "resistivity@2": Trial(("hypre",), tenth="resistivity@0.75"),
    "elasticity@1.6": Trial(tenth="elasticity@0.7"),
    "gasket@2.2": Trial(),
    "seismic@1.5": Trial(memory=4 * 10**9),
    "oseen@1.6": Trial(share=0.5),
    "induction@1.6": Trial(share=0.5, low_rank=1e-10),
    "seismic@2": Trial((), memory=10 * 10**9, sources=8),
}

Peers = Callable[[Path, tuple[str, ...]], dict[str, Figures]]


def measure(workers: Workers, folder: Path, names: list[str], peers: Peers) -> None:
    """Run each system once with its peers and with Ritz, and print the tables."""
    results = {}
    for name in names:
        trial = TRIALS[name]
        workers.build(folder / name)
        runs = results[name] = peers(folder / name, trial.peers)
        if trial.low_rank and "mumps" in runs:
            runs["low rank"] = workers.direct(folder / name, "mumps", trial.low_rank)
        budget = trial.memory or int(trial.share * runs.get("mumps", {}).get("peak", 0))
        systems = {"ritz": name, "tenth": trial.tenth} if trial.tenth else {"ritz": name}
        for run, system in systems.items():
            workers.build(stem := folder / system)
            with TemporaryDirectory(prefix="ritz-bench-") as data:
                runs[run] = workers.ritz("sources", data, stem, budget or "", trial.sources)
        runs["ritz"]["budget"] = budget
    _print(results)


def _print(results: dict[str, dict[str, Figures]]) -> None:
    times, memory, growth, compressed = [], [], [], []
    for name, runs in results.items():
        ours, theirs = runs["ritz"], [runs.get(peer, {}) for peer in PEERS]
        best = min((run["hundred"] for run in theirs if "hundred" in run), default=None)
        cells = [seconds(run, "hundred") for run in (*theirs, ours)]
        cells += [number(ratio(best, ours.get("hundred"))), ours.get("plan", "")]
        times.append([name, *cells, number(ours.get("later_matvecs"))])
        peaks = [megabytes(run.get("peak")) for run in (*theirs, ours)]
        memory.append([name, *peaks, megabytes(ours["budget"])])
        if small := runs.get("tenth"):
            ratios = (ratio(ours.get(key), small.get(key)) for key in ("order", "each", "above"))
            growth.append([f"{name} over {TRIALS[name].tenth}", *map(number, ratios)])
        if run := runs.get("low rank"):
            cells = [number(run.get(key)) for key in ("kept", "later_matvecs")]
            cells += [seconds(run, "hundred"), megabytes(run.get("peak"))]
            compressed.append([name, f"{TRIALS[name].low_rank:g}", *cells])
    solvers = ["system", *PEERS.values(), "Ritz"]
    show("Seconds on one core.", [*solvers, "best peer / Ritz", "plan", "later matvecs"], times)
    show("Peak memory of the whole process, in MiB.", [*solvers, "`--memory`"], memory)
    show(
        "Ratios of two sizes.", ["systems", "unknowns", "time for a later column", "memory"], growth
    )
    columns = ["system", "threshold", "share of the entries kept", "steps", "seconds", "MiB"]
    show("MUMPS in block low-rank form, as a preconditioner.", columns, compressed)
