"""`make paper`: runs every experiment, and rewrites docs/paper.md and its figures."""

import os
from pathlib import Path

import numpy as np

import ritz
from benchmarks.common import server, table
from benchmarks.paper import curves, plots
from benchmarks.paper.counts import ALLOWANCE, SEEDS, TABLES, Count, fresh
from benchmarks.paper.curves import Curves

DOCS = Path(__file__).parents[2] / "docs"
KAPPA = 0.155  # this field's leftmost eigenvalues are then at the imaginary axis, as in the paper

INTRODUCTION = """# The paper's experiments

`make paper` writes this page, in about ten minutes. It repeats the experiments of Morgan
and Wilcox (2004) through the service. Unless stated, the matrix is `ritz.gallery.bidiagonal()`, the
tolerance is 1e-6, and our figure is the median over five seeds of the number of products. Ours
include the check of each residual, and QMR's include products with the adjoint. The paper's come
from one draw of random right-hand sides. A ratio above 1.12 is marked."""

NOTES = {
    "Table IV: forty right-hand sides": (
        "Our block GMRES leaves converged and nearly dependent directions out of each step, which "
        "saves products and leaves more of m for the others."
    ),
    "Table V: deflated block QMR": (
        "As in the paper, building the two spaces is not counted. The paper does not say how its "
        "twenty right vectors were found; ours are refined like the left ones."
    ),
}


def count_tables(client: ritz.Client) -> list[str]:
    parts = []
    for title, counts in TABLES.items():
        rows, misses = [], []
        for count in counts:
            ours = count.ours(client)
            ratio = ours / count.paper if count.paper else None
            shown = "" if ratio is None else f"{ratio:.2f}" + " **over**" * (ratio > ALLOWANCE)
            rows.append([count.label, count.paper or "no convergence", _products(ours), shown])
            misses += [_spread(client, count)] if ratio and ratio > ALLOWANCE else []
            print(title, rows[-1], flush=True)
        parts += [f"## {title}", table(["method", "paper", "ours", "ratio"], rows), *misses]
        parts += [NOTES[title]] if title in NOTES else []
    return parts


def _spread(client: ritz.Client, count: Count) -> str:
    """A miss may be no more than the luck of the draw, which more seeds show."""
    low, middle, high = np.percentile(
        [count.run(fresh(client), s) for s in range(40)], [0, 50, 100]
    )
    return (
        f'The row "{count.label}" depends on the draw. Over forty seeds it runs from {low:.0f} to '
        f"{high:.0f}, and its median is {middle:.0f}, or {middle / count.paper:.2f} of the paper's."
    )


def medians(runs: list[Curves], rtol: float = 1e-6) -> dict[str, float]:
    def products(history: np.ndarray) -> float:
        return len(history) - 1 if history[-1] <= rtol else np.inf

    return {label: float(np.median([products(run[label]) for run in runs])) for label in runs[0]}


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
        "In this and the next two sections, the plot shows the first seed.",
        "![Convergence in Example 1](figures/example-1.png)",
        "## Examples 3 to 5: deflated BiCGStab",
        "The paper finds that five right vectors alone do harm and ten help, that a restart mends "
        "the former, that left-right beats both, and that accurate left vectors are better still.",
        table(
            ["method", "k = 5", "k = 10"],
            [[n, _products(five[n]), _products(ten[n]) if n in ten else ""] for n in five],
        ),
        "![Convergence of deflated BiCGStab](figures/examples-3-to-5.png)",
        "## Example 6: the gamma-5 shortcut",
        "Five quenched 4⁴ fields at beta 6.0, kappa 0.165, even-odd (n = 1536), point sources. The "
        "paper has about a third of BiCGStab's products with k = 16.",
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
        "sources, tolerance 1e-8. The paper has under a tenth of GMRES(20)'s products. GMRES(20) "
        f"{ending} after {len(plain) - 1} products, at a residual of {plain[-1]:.1e}.",
        _against_first(
            {"GMRES(20)": len(plain) - 1} | dict([*medians([accuracy], 1e-8).items()][1:])
        ),
        "![Convergence in Example 2](figures/example-2.png)",
        "![Harmonic Ritz values in Example 2](figures/example-2-spectrum.png)",
    ]


def _against_first(products: dict[str, float]) -> str:
    plain = next(iter(products.values()))
    rows = [[label, _products(n), f"{n / plain:.3f}"] for label, n in products.items()]
    return table(["method", "products", "share of the first row"], rows)


def _products(count: float) -> str:
    return f"{count:.0f}" if count < np.inf else "no convergence"


if __name__ == "__main__":
    with server(len(os.sched_getaffinity(0))) as client:
        parts = [INTRODUCTION, *count_tables(client), *plotted_examples(client), *large_qcd(client)]
    (DOCS / "paper.md").write_text("\n\n".join(parts) + "\n")
