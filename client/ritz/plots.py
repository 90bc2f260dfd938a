"""Plots of convergence and of harmonic Ritz values. Matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ritz.columns import Column
from ritz.errors import NotFoundError, RitzError
from ritz.info import MatrixInfo, SpaceInfo
from ritz.printing import format_matvecs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LEGEND_ENTRIES = 10


def check_matplotlib() -> None:
    """Raise a RitzError that says what to install if Matplotlib is missing."""
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise RitzError("plots need Matplotlib: pip install matplotlib", "NO_MATPLOTLIB") from None


def convergence(
    columns: Sequence[Column],
    labels: Sequence[str],
    method: str,
    ax: Axes | None,
    *,
    shared_matvecs: bool,
) -> Axes:
    """Plot residual histories. With `shared_matvecs`, each column counts only its share."""
    ax, few = _axes(ax), len(columns) <= _MAX_LEGEND_ENTRIES
    positive = np.concatenate([c.history[c.history > 0] for c in columns])
    floor = min(1e-16, positive.min(initial=1))  # where an exact zero is drawn
    for label, column in zip(labels, columns, strict=True):
        history, failed = np.maximum(column.history, floor), not column.converged
        colour = None if few else "C3" if failed else "C0"
        label = f"{label} ({column.status.value})" if failed else label
        (line,) = ax.semilogy(
            history, color=colour, alpha=1 if few else 0.4, label=label, linewidth=1.3
        )
        ax.plot(
            len(history) - 1,
            history[-1],
            "x" if failed else "o",
            color=line.get_color(),
            markersize=5,
        )
    done = sum(column.converged for column in columns)
    total = format_matvecs(sum(column.matvecs for column in columns))
    title = f"{method}: {done} of {len(columns)} converged, {total}"
    xlabel = "matvecs (each column's share)" if shared_matvecs else "matvecs"
    ax.set(xlabel=xlabel, ylabel="relative residual")
    ax.set_title(title, fontsize="medium")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if few and len(columns) > 1:
        ax.legend(fontsize="small")
    return ax


def spectrum(info: MatrixInfo, ax: Axes | None) -> Axes:
    """Plot the harmonic Ritz values of every stored deflation subspace."""
    if not info.spaces:
        raise NotFoundError(
            "no deflation subspace is stored for this matrix, as its solves have needed none: "
            "`matrix.refine()` builds one, and so does `ritz solve --method gmres-dr`",
            "SPACE_NOT_FOUND",
        )
    ax = _axes(ax)
    for number, space in enumerate(info.spaces):
        values, style = space.ritz_values, f"C{number}{'osD^v'[number % 5]}"
        good = space.residual_norms <= 0.01 * abs(values)
        ax.plot(
            values.real[good], values.imag[good], style, markersize=5, label=_legend_label(space)
        )
        ax.plot(values.real[~good], values.imag[~good], style, markersize=5, fillstyle="none")
    ax.plot(0, 0, "k+", markersize=12, label="origin")
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.set_title("Harmonic Ritz values (hollow: residual over 1% of the value)", fontsize="medium")
    ax.legend(fontsize="small")
    return ax


def _legend_label(space: SpaceInfo) -> str:
    of = "A" if space.preconditioner == "none" else f"A with {space.preconditioner}"
    return f"{of}, {space.side} vectors (k = {space.k})"


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        check_matplotlib()
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.grid(alpha=0.3)
    return ax
