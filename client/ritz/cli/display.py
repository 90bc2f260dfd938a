"""Tables on standard output, and spinners and progress bars on standard error."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import rich.progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ritz.errors import printable
from ritz.results import Progress


@contextmanager
def waiting(what: str) -> Iterator[None]:
    """Show a spinner with this text while the block runs."""
    with Console(stderr=True).status(Text(printable(what))):
        yield


@contextmanager
def progress_bar(columns: int, rtol: float) -> Iterator[Callable[[Progress], None]]:
    """Yield a `progress` callback whose bar fills as the columns gain digits of accuracy."""
    console = Console(stderr=True)
    bar = rich.progress.Progress(
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TextColumn("{task.description}"),
        rich.progress.TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    task = bar.add_task("solving", total=columns)
    digits = -math.log10(rtol) if 0 < rtol < 1 else 16
    shares: dict[int, float] = {}

    def update(event: Progress) -> None:
        gained = -math.log10(event.residual) / digits if 0 < event.residual < 1 else 0
        share = 1 if event.done else min(gained, 1)
        text = f"column {event.column + 1}/{columns}: residual {event.residual:.1e}"
        text += f", {event.matvecs} matvecs"
        bar.update(
            task, advance=share - shares.get(event.column, 0), description=event.activity or text
        )
        shares[event.column] = share

    with bar:
        yield update


def print_table(headings: list[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a table. A heading that ends in ">" marks a right-aligned column."""
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading.rstrip(">"), justify="right" if heading[-1:] == ">" else "left")
    for row in rows:
        table.add_row(*map(str, row))
    Console(markup=False, highlight=False, width=200).print(table)  # never cut a cell short
