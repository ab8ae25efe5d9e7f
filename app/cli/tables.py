"""Tables for the terminal, in which every cell is plain text."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from rich import box
from rich.table import Table

from app.support.text import printable


def shown(value: object) -> str:
    """A value as a person would write it; a dash for one that does not exist."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return f"{value:.4g}"
    return printable(str(value))


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """A table with a rule under its headers. Columns of numbers are set to the right."""
    rows = list(rows)
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, header in enumerate(headers):
        words = any(isinstance(row[index], str) for row in rows)
        result.add_column(printable(header), justify="left" if words else "right", overflow="fold")
    for row in rows:
        result.add_row(*map(shown, row))
    return result


def facts(rows: Iterable[tuple[str, object]]) -> Table:
    """Two columns: what, and its value."""
    result = Table.grid(padding=(0, 2))
    result.add_column(style="bold", no_wrap=True)
    result.add_column(overflow="fold")
    for label, value in rows:
        result.add_row(printable(label), shown(value))
    return result
