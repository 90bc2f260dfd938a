"""The --plot flag."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ritz.cli.common import check_destination, flag
from ritz.plots import check_matplotlib


def plot_flag(what: str, default: str) -> Callable[[Any], Any]:
    return flag(
        "--plot",
        type=click.Path(dir_okay=False, path_type=Path),
        is_flag=False,
        flag_value=default,
        metavar="[FILE]",
        callback=_checked,
        help=f"Draw {what} into a .png, .svg or .pdf file, by default {default}.",
    )


def save(path: Path, draw: Callable[[Any], object]) -> None:
    """Draw into a file without opening a window, so that it works over ssh."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=130)


def _checked(_: click.Context, __: click.Parameter, path: Path | None) -> Path | None:
    if path:
        check_destination(path, (".png", ".svg", ".pdf"), "--plot")
        check_matplotlib()
    return path
