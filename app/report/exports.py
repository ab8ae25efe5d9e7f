"""Files for other programs: the failed samples, tables as CSV, and the part for ParaView."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import log_ndtr

from app.reliability.evidence import Draws, Indices, Lines
from app.reliability.limit_state import Array
from app.report.files import replacing
from app.report.part import Part
from app.studies.failures import log_probability
from app.support.text import printable

SAMPLES_FORMAT = 1
SAMPLE_FILES = ("samples.csv", "samples.npz")
_MOST_ROWS = 10_000
_MOST_COORDINATES = 2_000_000
_MOST_COLUMNS = 100
_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Samples:
    """One row for each failed draw, and for each line at the point where it starts to fail.

    Attributes:
        points: In standard normal space, shape (k, d).
        weights: Each row's part of pf, shape (k,).
        values: g, shape (k,). It is 0 where a line crosses into failure.
        parts: Which of the estimate's independent parts each row is from, shape (k,).
        directions: Each part's direction if it is made of lines, and else zero: (parts, d).
        variables: Columns in the user's units, each of shape (k,).
        total: How many rows there would be with no limit on the files' size.
    """

    points: Array
    weights: Array
    values: Array
    parts: Indices
    directions: Array
    variables: dict[str, Array]
    total: int


def collect_samples(
    parts: Sequence[Draws | Lines],
    dimension: int,
    to_variables: Callable[[Array], Mapping[str, Array]] | None,
) -> Samples | None:
    """Thin the rows evenly if there are too many; each part's weights keep their sum."""
    parts = [part for part in parts if len(_failed(part)) and log_probability(part) > -np.inf]
    if not parts:
        return None
    room = max(min(_MOST_ROWS, _MOST_COORDINATES // dimension) // len(parts), 1)
    points, weights, values = zip(*(_rows(part, room) for part in parts), strict=True)
    stacked = np.concatenate(points)
    return Samples(
        points=stacked,
        weights=np.concatenate(weights),
        values=np.concatenate(values),
        parts=np.repeat(np.arange(len(parts)), [len(block) for block in points]),
        directions=np.array(
            [part.direction if isinstance(part, Lines) else np.zeros(dimension) for part in parts]
        ),
        variables=_columns(to_variables(stacked) if to_variables else {"u": stacked}),
        total=sum(
            len(_failed(part)) if isinstance(part, Lines) else int(np.sum(part.values <= 0))
            for part in parts
        ),
    )


def write_samples(folder: Path, samples: Samples | None) -> None:
    """Write both files, or remove those of an earlier run if there are no samples."""
    table, arrays = (folder / name for name in SAMPLE_FILES)
    if samples is None:
        table.unlink(missing_ok=True)
        arrays.unlink(missing_ok=True)
        return
    kinds = np.where(samples.directions.any(axis=1), "line", "draw")[samples.parts]
    own = {"kind": kinds, "part": samples.parts, "weight": samples.weights, "g": samples.values}
    names = [f"{name} (variable)" if name in own else name for name in samples.variables]
    columns = [column.tolist() for column in (*own.values(), *samples.variables.values())]
    write_csv(table, [*own, *names], zip(*columns, strict=True))
    with replacing(arrays) as draft:
        np.savez(
            draft,
            format=SAMPLES_FORMAT,
            points=samples.points,
            weights=samples.weights,
            g=samples.values,
            parts=samples.parts,
            directions=samples.directions,
        )


def read_sample_points(folder: Path) -> Array | None:
    """The standard normal points (k, d) that `write_samples` has stored, if it has."""
    if not (path := folder / SAMPLE_FILES[1]).exists():
        return None
    with np.load(path) as stored:
        return np.asarray(stored["points"]) if stored["format"] == SAMPLES_FORMAT else None


def _failed(part: Draws | Lines) -> Indices:
    """The rows of the part's stored points that add to pf."""
    if isinstance(part, Lines):
        return np.flatnonzero(part.roots < np.inf)
    return np.arange(len(part.kept))


def _rows(part: Draws | Lines, room: int) -> tuple[Array, Array, Array]:
    """The points, weights and values of at most `room` rows."""
    rows = _failed(part)
    rows = rows[np.linspace(0, len(rows) - 1, min(room, len(rows))).round().astype(int)]
    if isinstance(part, Lines):
        roots = part.roots[rows]
        crosses = np.isfinite(roots)
        points = part.base_points[rows] + np.where(crosses, roots, 0.0)[:, None] * part.direction
        logs, values = part.log_weights[rows] + log_ndtr(-roots), np.where(crosses, 0.0, np.nan)
    else:
        kept = part.kept[rows]
        points, logs, values = part.points[rows], part.log_weights[kept], part.values[kept]
    return points, np.exp(logs - np.logaddexp.reduce(logs) + log_probability(part)), values


def _columns(variables: Mapping[str, Array]) -> dict[str, Array]:
    """Every scalar, and the first entries of vectors while there is room."""
    room = _MOST_COLUMNS
    columns = {}
    for name, values in variables.items():
        if values.ndim == 1:
            columns[name] = values
        else:
            columns |= {f"{name}[{i}]": column for i, column in enumerate(values.T[:room])}
            room = max(room - values.shape[1], 0)
    return columns


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> Path:
    """Write a table. Numbers keep all their digits; None and NaN are empty cells.

    Text is quoted, and gets a leading apostrophe where a spreadsheet would run it as a formula.
    A file that is not ASCII starts with a byte-order mark, without which Excel misreads UTF-8.
    """
    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_STRINGS, lineterminator="\n")
    writer.writerow(map(_cell, headers))
    writer.writerows(map(_cell, row) for row in rows)
    text = buffer.getvalue()
    with replacing(path) as draft:
        draft.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
    return path


def _cell(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return None if math.isnan(value) else value
    if value is None or isinstance(value, int):
        return value
    text = printable(str(value))
    # NFKC, since some spreadsheets take the full-width signs as formulas too.
    runs = unicodedata.normalize("NFKC", text).lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if runs else text


def write_vtu(
    path: Path, part: Part, values: Mapping[str, Array], *, by_cell: bool = False
) -> None:
    """Write `values` at the nodes or `by_cell`. Vectors get three components, to warp by."""
    import meshio

    data = {
        _attribute(name): _in_space(array) if array.shape[1:] == (part.dimension,) else array
        for name, array in values.items()
    }
    mesh = meshio.Mesh(_in_space(part.points), [(part.cell_type, part.cells)])
    if by_cell:
        mesh.cell_data = {name: [array] for name, array in data.items()}
    else:
        mesh.point_data = data
    with replacing(path) as draft:
        meshio.vtu.write(draft, mesh)


def _in_space(vectors: Array) -> Array:
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def _attribute(name: str) -> str:
    """meshio writes a name into the XML as it is, in the locale's encoding."""
    return re.sub(r"""[^ -~]|["&'<>]""", lambda match: f"&#{ord(match[0])};", printable(name))
