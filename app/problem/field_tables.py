"""From the tables of fields, and their files of measurements, to what they describe."""

import csv
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from app.inputs import Marginal
from app.inputs.field import FieldSpec
from app.inputs.kernels import Kernel
from app.inputs.kriging import Measurements
from app.inputs.spectrum import Truncation
from app.mesh.spec import Place
from app.problem import limits
from app.problem.distributions import read_marginal
from app.problem.formula import COORDINATES, Formula
from app.problem.model_schema import read_place
from app.problem.names import Document
from app.problem.reading import find_file, read_text
from app.problem.value_types import Table, as_tuple
from app.support.errors import InputError, blame
from app.support.text import folded

# A value more standard deviations out than this is one that its distribution cannot take.
_FARTHEST = 8.0
_DELIMITERS = ";\t,| "
# Were such a column passed over, uncertain values would count as exact.
_LIKE_ERROR = re.compile(r"^(err|sd$|std)|error|deviation|sigma|noise|uncertain")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"


@dataclass
class FieldTables:
    """What the ``[fields.NAME]`` tables hold. Each mapping is by name, but for `formulas`.

    Attributes:
        layers: Of those fields that are kept to one.
        files: Of their measurements.
        formulas: The layers' conditions, by key.
        notes: On what those files hold that is not used.
    """

    specs: dict[str, FieldSpec] = field(default_factory=dict)
    layers: dict[str, Place] = field(default_factory=dict)
    files: dict[str, Path] = field(default_factory=dict)
    formulas: dict[str, Formula] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_fields(document: Document, folder: Path) -> FieldTables:
    """Each field, not yet expanded, with its measurements looked for from `folder`."""
    found = FieldTables()
    for name, table in document.get("fields", {}).items():
        key = f"fields.{name}"
        _check_keys(table, key)
        marginal, measurements = read_marginal(table, key), None
        if "on" in table or "where" in table:
            found.layers[name] = read_place(table, key, document, found.formulas)
        if "measurements" in table:
            path = found.files[name] = find_file(
                table["measurements"], folder, f"{key}.measurements"
            )
            with blame(file=path):
                measurements = _read_measurements(path, name, found.notes)
                _check_values(measurements, name, marginal)
        found.specs[name] = FieldSpec(
            marginal=marginal,
            kernel=Kernel(table["kernel"], table.get("smoothness")),
            length=as_tuple(table["length"]),
            truncation=Truncation(**{k: table[k] for k in ("terms", "variance") if k in table}),
            domain=table.get("domain", "mesh"),
            points=as_tuple(table["points"]) if "points" in table else None,
            angle=table.get("angle", 0.0),
            measurements=measurements,
        )
    return found


def _check_keys(table: Table, key: str) -> None:
    if "terms" in table and "variance" in table:
        raise InputError("has both terms and variance. Keep one of them.", key)
    if "points" in table and table.get("domain") != "box":
        raise InputError(
            'applies only with domain = "box". Add that, or remove it.', f"{key}.points"
        )
    if table["kernel"] == "matern" and "smoothness" not in table:
        raise InputError(
            "is missing. The matern kernel needs one, such as 1.5.", f"{key}.smoothness"
        )
    if table["kernel"] != "matern" and "smoothness" in table:
        raise InputError("applies only to the matern kernel. Remove it.", f"{key}.smoothness")
    if table.get("angle") and len(as_tuple(table["length"])) < 2:
        raise InputError(
            "turns the axes of `length`, which has only one. Give a length for each axis, such as "
            "[20, 2], or remove it.",
            f"{key}.angle",
        )


def _read_measurements(path: Path, name: str, notes: list[str]) -> Measurements:
    """A table as a spreadsheet saves it. Its points have as many axes as it has columns for."""
    lines = read_text(path, "a file of measurements")[0].split("\n")
    first, delimiter, header = _find_header(lines, name)
    axes = COORDINATES[: 1 + max(k for k, axis in enumerate(COORDINATES) if axis in header)]
    wanted = (*axes, "value", "error")
    for column in wanted:
        if header.count(column) > 1 or (column not in header and column != "error"):
            raise InputError(f"line {first + 1} must have the column {column} once.")
    if others := [column for column in header if column and column not in wanted]:
        if "error" not in header and (alike := [*filter(_LIKE_ERROR.search, others)]):
            raise InputError(
                f"has a column {min(alike)}. If it is each value's standard deviation, call it "
                "error; if the values are exact, remove it."
            )
        notes.append(f"In {path.name}, these columns are not read: {', '.join(others)}.")
    rows, skipped = {}, []
    for line, cells in _rows(lines[first + 1 :], delimiter, first + 1):
        if any(cells[len(header) :]):
            raise InputError(
                f"line {line} has more cells than the header. If its numbers have decimal commas, "
                "separate the columns with semicolons."
            )
        row = dict.fromkeys(wanted, "") | dict(zip(header, cells, strict=False))
        if row["value"] and any(re.match(r"\W?\d", row[column]) for column in wanted):
            rows[line] = [row[column] for column in wanted[:-1]] + [row["error"] or "0"]
        elif any(cells):  # Units, a remark, or a point with no value.
            skipped.append(str(line))
    if skipped:
        notes.append(f"In {path.name}, these lines hold no measurement: {', '.join(skipped[:10])}.")
    if not 0 < len(rows) <= limits.MEASUREMENTS:
        raise InputError(
            f"has {len(rows):,} measurements, and must have from 1 to {limits.MEASUREMENTS:,}. "
            "Of a dense sounding, give averages over a fraction of the correlation length."
        )
    if "z" in axes and not any(cells[2] for cells in rows.values()):  # As for a plane model.
        rows = {line: cells[:2] + cells[3:] for line, cells in rows.items()}
    table = _numbers(rows, delimiter)
    return Measurements(table[:, :-2], table[:, -2], table[:, -1], tuple(rows))


def _find_header(lines: list[str], name: str) -> tuple[int, str, list[str]]:
    """The first line that names the columns x and value: its index, delimiter and names.

    Units in brackets are dropped, and the field's own name stands for ``value``.
    """
    for index, line in enumerate(lines[:200]):
        bare = re.sub(r" ?(\[.*?\]|\(.*?\))", "", line).lstrip("# ")
        for delimiter in _DELIMITERS:
            for _, cells in _rows([bare], delimiter, 0):
                header = [folded(cell) for cell in cells]
                if "value" not in header and folded(name) not in (*COORDINATES, "error"):
                    header = ["value" if cell == folded(name) else cell for cell in header]
                if "x" in header and "value" in header:
                    return index, delimiter, header
    raise InputError(
        "has no header. It needs a line such as x,y,value above the numbers, with a column for "
        "each axis of the mesh, and `error` too if the values are not exact."
    )


def _rows(lines: list[str], delimiter: str, offset: int) -> Iterator[tuple[int, list[str]]]:
    """Each row that is no comment, with the number of its last line."""
    texts = (line.strip() if delimiter == " " else line for line in lines)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cells) and not re.match(r"#( |$)", cells[0]):
                yield offset + reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"line {offset + reader.line_num} cannot be read: {error}.") from None


def _numbers(rows: Mapping[int, list[str]], delimiter: str) -> np.ndarray:
    """The cells' values. Whether 1,250 is over a thousand is told from the other cells."""
    plain = {
        line: [re.sub(r"(?<=\d)[\s'\u2019](?=\d{3})", "", c).replace("\u2212", "-") for c in cells]
        for line, cells in rows.items()
    }
    marks = {_decimal_mark(cell) for cells in plain.values() for cell in cells} - {None}
    table = []
    for line, cells in plain.items():
        for cell in cells:
            mark = _decimal_mark(cell) or (next(iter(marks)) if len(marks) == 1 else None)
            usual = "," if delimiter == ";" else "."
            if mark is None and re.search("[.,]", cell) and usual not in cell:
                raise InputError(
                    f"line {line}: {cell} could have decimals, or its thousands set apart. Write "
                    f"it as {re.sub('[.,]', '', cell)}, or with a fourth decimal."
                )
            table.append(_number(cell, mark or usual, line))
    return np.reshape(table, (len(rows), -1))


def _decimal_mark(cell: str) -> str | None:
    """The one that this cell proves, if any."""
    found = re.findall("[.,]", cell)
    if not found or not re.fullmatch(_GROUPED.format(re.escape(found[-1])), cell):
        return found[-1] if found else None
    return None if len(found) == 1 else ",."[found[0] == ","]


def _number(cell: str, mark: str, line: int) -> float:
    other = ",."[mark == ","]
    whole, point, decimals = cell.partition(mark)
    if re.fullmatch(_GROUPED.format(re.escape(other)), whole):
        whole = whole.replace(other, "")
    try:
        value = float(f"{whole}{point and '.'}{decimals}")
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"line {line}: '{cell[:40]}' is not a number. Give plain numbers in the problem's "
            "units, and leave a missing value empty."
        )
    return value


def _check_values(data: Measurements, name: str, marginal: Marginal) -> None:
    exact: dict[tuple[float, ...], tuple[int, float]] = {}
    rows = zip(data.lines, data.points, data.values, data.errors, strict=True)
    for (line, point, value, error), z in zip(rows, marginal.to_normal(data.values), strict=True):
        if error < 0:
            raise InputError(f"line {line}: the error is a standard deviation, not {error:g}.")
        if not abs(z) < _FARTHEST:
            raise InputError(
                f"line {line}: the distribution of field {name} ({marginal.describe()}) cannot "
                f"take the value {value:g}. Check the value, its unit and the distribution."
            )
        first, known = (line, value) if error else exact.setdefault(tuple(point), (line, value))
        if known != value:
            raise InputError(
                f"lines {first} and {line} give two different exact values at one point, {known:g} "
                f"and {value:g}. Keep one, or give both an `error`."
            )
