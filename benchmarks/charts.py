"""Draw the manual's charts from its own Markdown tables: `python -m benchmarks.charts`.

An image `figures/chart-NAME.png` in docs/performance.md is drawn from the last table above it, as
`CHARTS[NAME]` describes. So after a new measurement, replace the table and run this again.
"""

import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).parents[1] / "docs"

Table = dict[str, dict[str, str]]  # the cells by the row's label, and then by the column's heading


@dataclass(frozen=True)
class Panel:
    """Horizontal bars: a group for each row of a table, with a bar for each of the `columns`."""

    unit: str
    columns: tuple[str, ...]
    per_row: bool = False
    """Give each row axes of its own, for rows of very different sizes."""


SOLVERS = ("MUMPS", "PARDISO", "hypre", "Ritz")
CHARTS = {
    "demo": [
        Panel("matvecs for each source", ("matvecs each",)),
        Panel("seconds for each source", ("seconds each",)),
    ],
    "hundred": [Panel("seconds for 100 right-hand sides", SOLVERS, per_row=True)],
    "first": [Panel("seconds for the first solve", SOLVERS, per_row=True)],
    "memory": [Panel("peak memory in MiB", SOLVERS, per_row=True)],
    "restart": [Panel("seconds", ("analysis and factorisation", "after a restart"))],
    "cores": [Panel("seconds for the factorisation", ("one core", "two cores"))],
    "changing": [Panel("matvecs", ("cold", "after the one before"))],
    "shifts": [
        Panel("matvecs", ("the hardest alone", "eight shifts", "their second column", "third"))
    ],
    "iteration": [Panel("milliseconds for an iteration", ("PETSc", "Ritz"), per_row=True)],
    "bandwidth": [
        Panel(
            "% of one core's memory bandwidth",
            ("sparse product", "ILU(0) solves", "inner products", "vector update"),
        )
    ],
    "latency": [Panel("milliseconds", ("ms",))],
    "nodes": [Panel("columns per second", ("one node", "two nodes"))],
    "soak": [
        Panel("latency in seconds, by minutes of the run", ("p50, s", "p99")),
        Panel("memory in MiB", ("mean MiB", "peak MiB")),
    ],
}

# The last column of a panel, which is Ritz's where solvers are compared, gets the accent.
_ACCENT, _OTHERS = "#d9541e", ("#3b6ea5", "#8fb4d9", "#9a9a9a")
_TABLE = r"(?:^\|.*\n)+"


def parse_table(text: str) -> Table:
    """Parse a Markdown table, without its rows of means."""
    head, _, *rows = ([c.strip() for c in line.split("|")[1:-1]] for line in text.splitlines())
    return {
        row[0].replace("`", ""): dict(zip(head, row, strict=True))
        for row in rows
        if not row[0].startswith("geometric mean")
    }


def value_of(cell: str) -> float:
    """Return the number that a cell starts with, or NaN if it has none."""
    number = re.match(r"[\d.]+(e[+-]?\d+)?", cell)
    return float(number[0]) if number else math.nan


def _label(cell: str) -> str:
    """Keep a cell's words, such as "given up", but not a second number in brackets."""
    return re.sub(r" \([\d.]+\)", "", cell)


def _colours(panel: Panel) -> list[str]:
    return [*_OTHERS[: len(panel.columns) - 1], _ACCENT]


def _grouped_bars(ax: Axes, table: Table, panel: Panel) -> None:
    height = 0.8 / len(panel.columns)
    for i, (column, colour) in enumerate(zip(panel.columns, _colours(panel), strict=True)):
        cells = [row[column] for row in table.values()]
        places = [y - 0.4 + (i + 0.5) * height for y in range(len(table))]
        colours = [_OTHERS[0] if label.startswith("SciPy") else colour for label in table]
        bars = ax.barh(places, [*map(value_of, cells)], height, color=colours, label=column)
        ax.bar_label(bars, map(_label, cells), padding=3, fontsize=8)
    ax.set_yticks(range(len(table)), list(table))
    ax.set(xlabel=panel.unit, ylim=(len(table) - 0.5, -0.5))
    ax.margins(x=0.15)
    ax.spines[["top", "right"]].set_visible(False)
    if len(panel.columns) > 1:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, fontsize=8, frameon=False)


def _small_multiples(table: Table, panel: Panel) -> Figure:
    """Draw each row on axes of its own, from zero."""
    across = min(4, len(table))
    down = math.ceil(len(table) / across)
    size = (9, 0.35 + down * (0.45 + 0.22 * len(panel.columns)))
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(f"{panel.unit[0].upper()}{panel.unit[1:]} (less is better)", fontsize=11)
    for i, (label, row) in enumerate(table.items()):
        ax = figure.add_subplot(down, across, i + 1)
        cells = [row[column] for column in panel.columns]
        values = [0 if math.isnan(v) else v for v in map(value_of, cells)]
        # An extrapolated time may be far the largest, so its bar runs off the axes.
        longest = max(v for v, c in zip(values, cells, strict=True) if "extrapolated" not in c)
        ax.barh(panel.columns, values, 0.75, color=_colours(panel))
        for y, (cell, value) in enumerate(zip(cells, values, strict=True)):
            inside = value > 0.45 * longest and len(_label(cell)) > 8
            ax.text(0 if inside else value, y, f" {_label(cell)}", va="center", fontsize=8)
        ax.set(xlim=(0, 1.3 * longest), xticks=[], ylim=(len(cells) - 0.5, -0.5))
        ax.set_title(label, fontsize=10, loc="left")
        ax.tick_params(length=0, labelsize=8, labelleft=i % across == 0)
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    return figure


def chart(table: Table, panels: list[Panel]) -> Figure:
    """Draw the panels of one chart, side by side."""
    if panels[0].per_row:
        return _small_multiples(table, panels[0])
    rows = len(table) * (0.14 + 0.16 * len(panels[0].columns))
    figure = Figure(figsize=(9 if panels[1:] else 7, 0.9 + rows), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, panel in zip(axes, panels, strict=True):
        _grouped_bars(ax, table, panel)
    return figure


def charted_tables(page: str) -> dict[str, Table]:
    """Return the table of each chart that a page shows, by the chart's name."""
    found = {}
    for image in re.finditer(r"\(figures/chart-([\w-]+)\.png\)", page):
        found[image[1]] = parse_table(re.findall(_TABLE, page[: image.start()], re.MULTILINE)[-1])
    return found


def _save(figure: Figure, name: str) -> None:
    figure.savefig(png := io.BytesIO(), dpi=100)
    small = Image.open(png).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
    small.save(DOCS / "figures" / f"chart-{name}.png", optimize=True)


def draw_performance() -> None:
    """Draw every chart of docs/performance.md."""
    for name, table in charted_tables((DOCS / "performance.md").read_text()).items():
        _save(chart(table, CHARTS[name]), name)


def draw_paper() -> None:
    """Plot Ritz's count against the paper's, for every row of docs/paper.md that has both."""
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    ax = figure.subplots()
    sections = re.findall(rf"^## (.*)\n\n({_TABLE})", (DOCS / "paper.md").read_text(), re.MULTILINE)
    for title, text in sections:
        rows = [row for row in parse_table(text).values() if "paper" in row]
        if rows:
            x, y = ([value_of(row[column]) for row in rows] for column in ("paper", "Ritz"))
            ax.loglog(x, y, "o", markersize=5, alpha=0.8, label=title.partition(" (")[0])
    ax.axline((100, 100), (1000, 1000), color="grey", linewidth=0.8, label="equal counts")
    ax.set(xlabel="matvecs in the paper", ylabel="matvecs with Ritz")
    ax.grid(alpha=0.3, which="both")
    figure.legend(loc="outside right center", fontsize=8, frameon=False)
    _save(figure, "paper")


if __name__ == "__main__":
    draw_performance()
    draw_paper()
