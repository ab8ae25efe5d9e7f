"""CSV files in which names stay text and numbers stay numbers."""

import csv
import io
import math
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from app.report.files import replacing
from app.support.text import printable

_FORMULA_STARTS = ("=", "+", "-", "@")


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
