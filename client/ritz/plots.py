"""Pictures of a solve and of a stored space. Matplotlib is loaded only when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ritz.errors import NotFoundError, RitzError
from ritz.printing import products

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ritz.info import MatrixInfo, SpaceInfo
    from ritz.results import Result

_MOST_LABELS = 10


def check_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise RitzError("plots need Matplotlib: pip install matplotlib", "NO_MATPLOTLIB") from None


def convergence(result: Result, ax: Axes | None) -> Axes:
    ax, few = _axes(ax), len(result.columns) <= _MOST_LABELS
    positive = np.concatenate([c.history[c.history > 0] for c in result.columns])
    floor = min(1e-16, positive.min(initial=1))  # where an exact zero is drawn
    for label, column in zip(result.labels, result.columns, strict=True):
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
    done = sum(column.converged for column in result.columns)
    title = (
        f"{result.method}: {done} of {len(result.columns)} converged, {products(result.matvecs)}"
    )
    shared = result.shifts is not None or "block" in result.method
    ax.set(xlabel="its share of the products" if shared else "products", ylabel="relative residual")
    ax.set_title(title, fontsize="medium")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if few and len(result.columns) > 1:
        ax.legend(fontsize="small")
    return ax


def spectrum(info: MatrixInfo, ax: Axes | None) -> Axes:
    if not info.spaces:
        raise NotFoundError(
            "no eigenvectors are stored for this matrix, as its solves have needed none: "
            "`matrix.refine()` finds some, and so does `ritz solve --method gmres-dr`",
            "SPACE_NOT_FOUND",
        )
    ax = _axes(ax)
    for number, space in enumerate(info.spaces):
        values, style = space.ritz_values, f"C{number}{'osD^v'[number % 5]}"
        good = space.residual_norms <= 0.01 * abs(values)
        ax.plot(values.real[good], values.imag[good], style, markersize=5, label=_name(space))
        ax.plot(values.real[~good], values.imag[~good], style, markersize=5, fillstyle="none")
    ax.plot(0, 0, "k+", markersize=12, label="origin")
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.set_title("Harmonic Ritz values (hollow: residual over 1% of the value)", fontsize="medium")
    ax.legend(fontsize="small")
    return ax


def _name(space: SpaceInfo) -> str:
    of = "A" if space.preconditioner == "none" else f"A with {space.preconditioner}"
    return f"{of}, {space.side} vectors (k = {space.k})"


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        check_matplotlib()
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.grid(alpha=0.3)
    return ax
