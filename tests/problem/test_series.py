"""A formula's terms as a series system."""

import numpy as np
import pytest

from app.problem.formula import Formula, Scope, parse_formula
from app.problem.formula.series import EACH, series_terms

SCOPE = Scope(sizes={"a": None, "b": None, "v": 4, "w": 3, "peak": None, "low": None})
NODES = np.array([[1.0, 3.0, -2.0, 2.5, 0.0]])
MEDIANS = {"a": 2.0, "b": 1.0, "v": [5.0, 6.0, 7.0, 8.0], "w": [1.0, 2.0, 1.5]}


def values_near_the_medians(count, spread):
    random = np.random.default_rng(0)
    values = {
        name: np.atleast_2d(median) + spread * random.normal(size=(count, np.size(median)))
        for name, median in (MEDIANS | {EACH + "peak": NODES, EACH + "low": NODES}).items()
    }
    values["peak"] = values[EACH + "peak"].max(axis=1, keepdims=True)
    values["low"] = values[EACH + "low"].min(axis=1, keepdims=True)
    return values


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("a - b", 1),
        ("min(a, b, 3 - a)", 3),
        ("max(a, b)", 1),
        ("min(v - a)", 4),
        ("min(v) - a", 4),
        ("min(v) - max(w)", 4),
        ("min(min(v) - a, 5 - max(w))", 7),
        ("5 - abs(a - 2 * b)", 2),
        ("9 - max(abs(v - 6.5))", 8),
        ("min([a, b, min(v)])", 6),
        ("min(a, b) - max(a / 3, b / 3)", 4),
        ("4 - peak", 5),
        ("4 + peak", 1),
        ("4 + low", 5),
        ("1 - a * peak / 10", 5),
        ("10 * a / peak - 1", 5),
        ("log(10 / peak)", 5),
        ("20 - peak**2", 5),
        ("4 - max(peak, -low)", 10),
        ("where(a > 0, min(v), b)", 1),
    ],
)
def test_the_lowest_term_is_the_formula(text, count):
    formula = parse_formula(text, SCOPE)
    terms = series_terms(formula.program, values_near_the_medians(1, 0), {"peak": 1, "low": -1})
    values = values_near_the_medians(50, 0.25)
    margins = np.hstack([Formula(text, term.program).entries(values) for term in terms])
    assert margins.shape == (50, count)
    assert margins.min(axis=1) == pytest.approx(formula.numeric(values))
