"""`make paper`: runs every experiment, and rewrites docs/paper.md and its figures."""

import os
from pathlib import Path

import numpy as np

import ritz
from benchmarks import charts
from benchmarks.common import server, table
from benchmarks.paper import curves, plots
from benchmarks.paper.counts import SEEDS, TABLES, Count, fresh
from benchmarks.paper.curves import Curves

DOCS = Path(__file__).parents[2] / "docs"
KAPPA = 0.155  # this field's leftmost eigenvalues are then at the imaginary axis, as in the paper

INTRODUCTION = """# The paper's experiments

This page repeats the experiments of Morgan and Wilcox (2004) through the service, and sets Ritz's
matvec counts beside the paper's. `make paper` writes it, in about ten minutes.

Unless stated otherwise, the matrix is `ritz.gallery.bidiagonal()` and the tolerance is 1e-6. Ritz's
count is the median over five draws of random right-hand sides, and the paper's is from one draw.
Ritz's includes the check of each residual and, for QMR, the matvecs with the adjoint.

![Ritz's matvec counts against the paper's](figures/chart-paper.png)"""

NOTES = {
    "Table I: m and the projection schedule": (
        "Each row is the total for ten right-hand sides: GMRES-DR(25,10) on the first, and "
        "GMRES(m)-Proj(10) on the others. Its label says before which cycles the projection is "
        "made."
    ),
    "Table IV: forty right-hand sides": (
        "Ritz's block GMRES drops converged and nearly dependent directions from each step. That "
        "saves matvecs, and leaves more of m for the other directions."
    ),
    "Table V: deflated block QMR": (
        "As in the paper, building the right and left subspaces is not counted. The paper does "
        "not say how it found twenty right vectors. Here they are refined as the left ones are."
    ),
}


def count_tables(client: ritz.Client) -> list[str]:
    parts, ratios = [], {}
    for title, counts in TABLES.items():
        rows = []
        for count in counts:
            ours = count.ours(client)
            if count.paper:
                ratios[count] = ours / count.paper
            ratio = f"{ratios[count]:.2f}" if count.paper else ""
            rows.append([count.label, count.paper or "no convergence", _matvecs(ours), ratio])
            print(title, rows[-1], flush=True)
        parts += [f"## {title}", table(["method", "paper", "Ritz", "ratio"], rows)]
        parts += [NOTES[title]] if title in NOTES else []
    return [*parts, "## Variation between draws", _variation(client, max(ratios, key=ratios.get))]


def _variation(client: ritz.Client, count: Count) -> str:
    """Describe how a count varies over forty draws of the right-hand sides."""
    low, middle, high = np.percentile(
        [count.run(fresh(client), s) for s in range(40)], [0, 50, 100]
    )
    return (
        f'The row with the largest ratio is "{count.label}". Over forty draws its count runs from '
        f"{low:.0f} to {high:.0f}, with a median of {middle:.0f}, which is "
        f"{middle / count.paper:.2f} times the paper's."
    )


def medians(runs: list[Curves], rtol: float = 1e-6) -> dict[str, float]:
    def matvecs(history: np.ndarray) -> float:
        return len(history) - 1 if history[-1] <= rtol else np.inf

    return {label: float(np.median([matvecs(run[label]) for run in runs])) for label in runs[0]}


def plotted_examples(client: ritz.Client) -> list[str]:
    first = [curves.example_1(client, seed) for seed in SEEDS]
    plots.convergence(DOCS / "figures/example-1.png", {"The second right-hand side": first[0]})
    by_k = {k: [curves.examples_3_to_5(client, seed, k) for seed in SEEDS] for k in (5, 10)}
    panels = {f"k = {k}": runs[0] for k, runs in by_k.items()}
    plots.convergence(DOCS / "figures/examples-3-to-5.png", panels)
    five, ten = (medians(runs) for runs in by_k.values())
    small = [curves.example_6(client, seed) for seed in SEEDS]
    plots.convergence(DOCS / "figures/example-6.png", {"A small QCD matrix": small[0]})
    sixth = medians(small)
    return [
        "## Example 1: convergence",
        "In this and the next two sections, the plot shows the first draw.",
        "![Convergence in Example 1](figures/example-1.png)",
        "## Examples 3 to 5: deflated BiCGStab",
        "The paper finds that projecting over five right eigenvectors slows BiCGStab down, that "
        "ten help, and that a restart repairs the former case. It finds the left-right projection"
        " better than both, and better still with accurate left eigenvectors. The table gives "
        "Ritz's matvecs.",
        table(
            ["method", "k = 5", "k = 10"],
            [[n, _matvecs(five[n]), _matvecs(ten[n]) if n in ten else ""] for n in five],
        ),
        "![Convergence of deflated BiCGStab](figures/examples-3-to-5.png)",
        "## Example 6: the gamma-5 shortcut",
        "Five quenched 4⁴ fields at beta 6.0, kappa 0.165, even-odd (n = 1536), point sources. The "
        "paper has about a third of BiCGStab's matvecs with k = 16.",
        _against_first(sixth),
        "![Convergence in Example 6](figures/example-6.png)",
    ]


def large_qcd(client: ritz.Client) -> list[str]:
    accuracy, schedule, spectra = curves.example_2(client, KAPPA)
    cut = {label: history[:1500] for label, history in accuracy.items()}
    panels = {"Accuracy of the first solve": cut, "Frequency of projection": schedule}
    plots.convergence(DOCS / "figures/example-2.png", panels)
    plots.spectrum(DOCS / "figures/example-2-spectrum.png", spectra)
    plain = accuracy["GMRES(20)"]
    ending = "converged" if plain[-1] <= 1e-8 else "had still not converged when it ended"
    return [
        "## Example 2: lattice QCD at full size",
        f"One quenched 12³ x 24 field at beta 6.0, kappa {KAPPA}, even-odd (n = 248,832), point "
        "sources, tolerance 1e-8. The paper has under a tenth of GMRES(20)'s matvecs. GMRES(20) "
        f"{ending} after {len(plain) - 1} matvecs, at a residual of {plain[-1]:.1e}.",
        _against_first(medians([accuracy], 1e-8) | {"GMRES(20)": len(plain) - 1}),
        "![Convergence in Example 2](figures/example-2.png)",
        "![Harmonic Ritz values in Example 2](figures/example-2-spectrum.png)",
    ]


def _against_first(matvecs: dict[str, float]) -> str:
    plain = next(iter(matvecs.values()))
    rows = [[label, _matvecs(n), f"{n / plain:.3f}"] for label, n in matvecs.items()]
    return table(["method", "matvecs", "share of the first row"], rows)


def _matvecs(count: float) -> str:
    return f"{count:.0f}" if count < np.inf else "no convergence"


if __name__ == "__main__":
    with server(len(os.sched_getaffinity(0))) as client:
        parts = [INTRODUCTION, *count_tables(client), *plotted_examples(client), *large_qcd(client)]
    (DOCS / "paper.md").write_text("\n\n".join(parts) + "\n")
    charts.draw_paper()
