"""What a page is made of: sections of paragraphs, tables and pictures, and their HTML."""

import base64
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal

from app.report.style import WIDTH, drawing, render, scientific
from app.support.text import printable


@dataclass(frozen=True)
class Text:
    """Words across the page."""

    text: str
    kind: Literal["paragraph", "heading", "code"] = "paragraph"


@dataclass(frozen=True)
class Picture:
    """An SVG image as a data address, with the words that stand in for it."""

    source: str
    alt: str
    caption: str
    kind: str = "picture"


@dataclass(frozen=True)
class Cell:
    """A table's cell with more to it than its text.

    Attributes:
        style: Its CSS class.
        bar: The start and the length of a bar, in percent of the cell.
        link: The relative address that it leads to.
    """

    text: str
    style: str = ""
    bar: tuple[float, float] | None = None
    link: str | None = None


@dataclass(frozen=True)
class Table:
    """Half of the page's width, or all of it if `wide`."""

    headers: list[Cell]
    rows: list[list[Cell]]
    caption: str
    wide: bool
    kind: str = "table"


@dataclass(frozen=True)
class Column:
    """Blocks under one another, in half of the page's width."""

    blocks: list["Block"]
    kind: str = "column"


type Block = Text | Picture | Table | Column


@dataclass(frozen=True)
class Section:
    """One that has no blocks is left out."""

    title: str
    blocks: list[Block] = field(default_factory=list)


def picture(draw: Callable[..., None], *arguments: Any, alt: str, caption: str) -> Picture:
    """Call ``draw(figure, *arguments)`` and embed what it draws."""
    with drawing(WIDTH, WIDTH, layout=None) as figure:
        draw(figure, *arguments)
        svg = render(figure, "svg")
    # Our pixels are finer than the screen's, so the browser should blend them.
    svg = svg.replace(b"image-rendering:crisp-edges;image-rendering:pixelated", b"")
    return Picture(f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}", alt, caption)


def table(
    headers: Sequence[str],
    rows: Iterable[Sequence[object]],
    caption: str = "",
    *,
    wide: bool = False,
    most: int = 60,
) -> Table:
    """A table of its first `most` rows, with the columns that hold numbers set to the right."""
    rows = list(rows)
    if len(rows) > most:
        caption += f" {len(rows) - most:,} more rows are left out; result.json has all."
    cells = [[_cell(value) for value in row] for row in rows[:most]]
    numeric = [all(row[i].style == "number" for row in cells) for i in range(len(headers))]
    heads = [Cell(text, "number" * flag) for text, flag in zip(headers, numeric, strict=True)]
    return Table(heads, cells, caption.strip(), wide)


def bars(values: Sequence[float | None], label: Callable[[float], str]) -> list[Cell]:
    """Cells with bars to one scale; negative ones reach to the left."""
    known = [value for value in values if value is not None]
    low, high = min([0.0, *known]), max([0.0, *known])
    scale = 100 / (high - low or 1.0)
    return [
        Cell(number(None), "bar", (0, 0))
        if value is None
        else Cell(
            label(value),
            "bar negative" if value < 0 else "bar",
            (round(scale * (min(value, 0) - low), 1), round(scale * abs(value), 1)),
        )
        for value in values
    ]


def number(value: object, digits: int = 4) -> str:
    """A value as it is printed in a book; a dash for one that does not exist."""
    if value is None:
        return "\N{EN DASH}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, float) and (value == 0 or 1e-3 <= abs(value) < 1e7):
        return f"{float(f'{value:.{digits}g}') + 0.0:,.{max(digits, 7)}g}"
    if isinstance(value, float) and abs(value) < float("inf"):
        return scientific(value, digits)
    return str(value)


def percent(share: float) -> str:
    """A share, which is never rounded to look like none or all."""
    if 0 < share < 0.0005:
        return "< 0.1%"
    return "> 99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{share:.1%}"


def render_page(**context: Any) -> str:
    """Fill in the page's template. Every value is escaped, and control characters spelled out."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("app.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(context)


def _cell(value: object) -> Cell:
    if isinstance(value, Cell):
        return value
    return Cell(number(value), "number" if value is None or isinstance(value, Real) else "")
