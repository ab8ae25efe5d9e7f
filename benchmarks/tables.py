"""The rows that a benchmark prints, as Markdown tables for a file and for the manual."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Row:
    """One line of a table: its cells by column."""

    table: str
    cells: Mapping[str, str]


def markdown(rows: Sequence[Row]) -> str:
    """One table for each kind of row."""
    sections = []
    for table in dict.fromkeys(row.table for row in rows):
        lines = [row.cells for row in rows if row.table == table]
        cells = [list(lines[0]), ["---"] * len(lines[0]), *(line.values() for line in lines)]
        sections.append(f"### {table}\n\n" + "".join(f"| {' | '.join(c)} |\n" for c in cells))
    return "\n".join(sections)


def put_into(page: Path, rows: Sequence[Row]) -> None:
    """Replace those of a page's tables that the rows belong to. Each follows its own heading."""
    text = page.read_text()
    for table in dict.fromkeys(row.table for row in rows):
        old = re.search(rf"^### {re.escape(table)}\n(\n(\|.*\n)+)?", text, re.MULTILINE)
        if old is None:
            raise SystemExit(f"{page} has no heading '### {table}'. Add it.")
        text = text.replace(old[0], markdown([row for row in rows if row.table == table]))
    page.write_text(text)
