import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.report.exports import write_csv
from app.report.files import replacing
from app.support.errors import RunError


def read(path):
    """Quoted cells as text, and the others as numbers."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=cmd|' /C calc'!A0", " +1", "@x", "-a", "\uff1d1", "é, 応力", "a\x1bb", "12"]
    numbers = [-1.5, np.float64(1 / 3), np.int64(-7), 1e-300, None, np.nan, np.inf, 12]
    headers, row = read(write_csv(tmp_path / "t.csv", names, [numbers]))
    assert headers == [f"'{name}" for name in names[:5]] + ["é, 応力", "a\\x1bb", "12"]
    assert row == [-1.5, 1 / 3, -7, 1e-300, "", "", np.inf, 12]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(name=st.text(), number=st.floats(allow_nan=False))
def test_any_name_is_one_harmless_cell(tmp_path_factory, name, number):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    _, (text, value) = read(write_csv(path, ["name", "value"], [[name, number]]))
    assert not text.lstrip().startswith(("=", "+", "-", "@"))
    assert value == number


def test_a_fault_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("old")
    with pytest.raises(RunError, match=r"t\.csv could not be written"), replacing(path) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
