"""The figures of the page."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.paper.curves import Curves


def convergence(path: Path, panels: dict[str, Curves]) -> None:
    figure = Figure(figsize=(5.5 * len(panels) + 1, 4.2), layout="constrained")
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for label, history in curves.items():
            axes.semilogy(history, label=label, linewidth=1.2)
        axes.set(title=title, xlabel="matvecs", ylabel="relative residual")
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small", loc="upper right")
    figure.savefig(path, dpi=90)


def spectrum(path: Path, spectra: Curves) -> None:
    figure = Figure(figsize=(6.5, 4.6), layout="constrained")
    axes = figure.subplots()
    for (label, values), marker in zip(spectra.items(), "+xo", strict=True):
        axes.plot(values.real, values.imag, marker, fillstyle="none", label=label)
    axes.plot(0, 0, "k*", label="origin")
    axes.set(
        title="The 30 harmonic Ritz values of GMRES-DR(50,30)", xlabel="real", ylabel="imaginary"
    )
    axes.grid(alpha=0.3)
    figure.legend(fontsize="small", loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=90)
