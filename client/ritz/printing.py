"""Formatting of counts, times and tables, as text and as HTML for a notebook."""

import html
from collections.abc import Iterable, Sequence
from datetime import datetime


def format_matvecs(count: int) -> str:
    return "1 matvec" if count == 1 else f"{count} matvecs"


def local_time(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


def text_table(rows: Iterable[tuple[str, object]]) -> str:
    """Format pairs of a name and a value, one pair a line."""
    return "\n".join(f"{name:<12} {value}" for name, value in rows)


def html_table(rows: Iterable[Sequence[object]], headings: Sequence[str] = ()) -> str:
    """Format rows as an HTML table, with every cell escaped."""

    def row(tag: str, cells: Sequence[object]) -> str:
        inner = (f'<{tag} style="text-align:left">{html.escape(str(c))}</{tag}>' for c in cells)
        return f"<tr>{''.join(inner)}</tr>"

    head = row("th", headings) if headings else ""
    return f"<table>{head}{''.join(row('td', cells) for cells in rows)}</table>"
