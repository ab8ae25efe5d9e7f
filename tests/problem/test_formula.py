"""Formulas against Python's own arithmetic and the complex step, and on arbitrary text."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from app.problem import limits
from app.problem.formula import Scope, parse_formula
from app.problem.formula.evaluation import ELEMENTWISE, SMOOTH_FUNCTIONS
from app.support.errors import InputError

SCOPE = Scope(constants={"c": 2.0}, sizes={"a": None, "b": None, "v": 4})
POINT = {"a": 0.7310585, "b": -1.2840254, "v": [0.31, -0.83, 1.97, 0.57]}
BATCH = {name: np.array([value]) for name, value in POINT.items()}
SEEDED = settings(max_examples=250, deadline=None, derandomize=True, database=None)


def python_value(text, point):
    """Python's value of a formula made here, in complex numbers so as to carry a derivative."""

    def real(number):
        return complex(number).real

    functions = {
        **{name: getattr(np, name) for name in SMOOTH_FUNCTIONS},
        "abs": lambda a: a if real(a) >= 0 else -a,
        "min": lambda *a: min(a if len(a) > 1 else a[0], key=real),
        "max": lambda *a: max(a if len(a) > 1 else a[0], key=real),
        "where": lambda condition, a, b: a if condition else b,
    }
    numbers = {name: np.array(value, dtype=complex)[()] for name, value in point.items()}
    return complex(eval(text, {"pi": math.pi, "c": 2.0, **functions, **numbers}))


LEAVES = ["a", "b", "v[0]", "v[-1]", "c", "pi", "3", "0.25", "1e-1"]
FORMS = [
    *("{} + {}", "{} - {}", "{} * {}", "({}) / (2 + ({})**2)", "-{}", "({})", "({})**3"),
    *("sqrt(1 + ({})**2)", "log(1 + abs({}))", "exp(sin({}))", "cos({})", "tan(tanh({}))"),
    *("(2 + cos({}))**tanh({})", "min({}, {}, {})", "max({}, {})", "sum(v[1:] * ({}))"),
    *("max(v + {})", "min(v[::2] - v[1::2] * ({}))", "sum([{}, {}])"),
    *("where({} < 0.123 or b > a, {}, {})", "({} if not -1.1 < {} <= 0.9 and a > b else {})"),
]


@st.composite
def formulas(draw, depth=3):
    form = draw(st.sampled_from(LEAVES + FORMS if depth else LEAVES))
    return form.format(*(draw(formulas(depth - 1)) for _ in range(form.count("{}"))))


TOKENS = [
    *("a", "b", "v", "c", "x", "pi", "0", "1", "2.5", "1e308", "9" * 400, "1j", "True", "None"),
    *("min(", "max(", "sum(", "len(", "where(", "sqrt(", "log(", "abs(", "[0]", "[1:]", "[::0]"),
    *("**", "//", "<", "==", " and ", " or ", " not ", " if ", " else ", " in ", " is ", " for "),
    *(
        "lambda",
        "__import__",
        ":=",
        "...",
        "f'",
        "\0",
        "\ud800",
        "é",
        *"()[]{},.:+-*/%@^~#'\"\\\n ",
    ),
]


@SEEDED
@given(formulas())
def test_values_and_derivatives_are_pythons(text):
    formula, expected = parse_formula(text, SCOPE), python_value(text, POINT).real
    assume(abs(expected) < 1e6)
    assert formula.numeric(BATCH) == pytest.approx(expected, rel=1e-8, abs=1e-10)
    scalars = {**POINT, "a": np.array(POINT["a"])}
    assert formula.symbolic(scalars, ELEMENTWISE) == pytest.approx(expected, rel=1e-8, abs=1e-10)
    for name, derivative in formula.partials(BATCH).items():
        steps = 1e-30j * (np.eye(4) if name == "v" else np.ones(1))
        exact = [python_value(text, POINT | {name: POINT[name] + h}).imag / 1e-30 for h in steps]
        assert derivative.ravel() == pytest.approx(exact, rel=1e-7, abs=1e-9)


@settings(SEEDED, max_examples=60)
@given(formulas())
def test_each_sample_of_a_batch_stands_alone(text):
    formula, random = parse_formula(f"{text} + a", SCOPE), np.random.default_rng(0)
    batch = {name: random.normal(size=(4, *np.shape(value))) for name, value in POINT.items()}
    batch["a"][0] = np.nan
    last = {name: values[-1:] for name, values in batch.items()}
    assert np.isnan(formula.numeric(batch)[0]) and np.isnan(formula.partials(batch)["a"][0])
    assert formula.numeric(batch)[-1] == pytest.approx(formula.numeric(last)[0])
    for name, derivative in formula.partials(last).items():
        assert formula.partials(batch)[name][-1:] == pytest.approx(derivative)


def check_computes_or_is_refused(text):
    try:
        formula = parse_formula(text, SCOPE)
    except InputError as error:
        assert error.message
        return
    assert formula.numeric(BATCH).shape == ((1,) if formula.names else ())
    shapes = {name: part.shape for name, part in formula.partials(BATCH).items()}
    assert shapes == {name: BATCH[name].shape for name in formula.names}


@SEEDED
@given(
    st.binary(max_size=20).map(lambda data: data.decode("latin-1"))
    | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join)
)
def test_any_text_computes_or_is_refused(text):
    check_computes_or_is_refused(text)


@pytest.mark.slow
def test_fuzzing_with_damaged_formulas():
    random = np.random.default_rng(0)
    whole = [
        *("min( a , b * 2 , v [0] )", "sum( v [1:] ** c ) / len( v )", "a // b + a % 2"),
        *("where( a < b and not b == 1 , sqrt( a ) , log( b ) )", "[ a , 1 , b ] [ c ]"),
        *(
            "max( v < 1 ) - ( a if 0 < b < 1 else 2 )",
            "sum( where( v < 0 , [ 1 , 2 , 0 , 1 ] , a ) )",
        ),
    ]
    for _ in range(100_000):
        words = whole[random.integers(len(whole))].split()
        for _ in range(random.integers(1, 4)):
            start, token = random.integers(len(words) + 1), TOKENS[random.integers(len(TOKENS))]
            words[start : start + random.integers(2)] = [token] * random.integers(2)
        check_computes_or_is_refused(" ".join(words))


@pytest.mark.parametrize(
    ("text", "value", "slope"),
    [
        ("where(a > 0, sqrt(a), -a)", 1, -1),  # The unused branch is NaN.
        ("sqrt((a + 1)**2)", 0, 0),
        ("a**2 + a**c", 2, -4),
        ("min(a + 1, -1 - a)", 0, 1),  # At a kink, one side's slope and not their mean.
        ("(a < 0) * 3", 3, 0),
        ("a % 3 + a // 2", 1, 1),
        ("-2**2 * a", 4, -4),
        ("SQRT(4) * Pi * a  # Note\n + len(v)", 4 - 2 * math.pi, 2 * math.pi),
        ("ln(-a) + log10(-1000 * a) + log2(4)", 5, -1 - 1 / math.log(10)),
        ("atan(a) + arctan2(a, 1)", -math.pi / 2, 1),
        ("degrees(asin(a / 2) + acos(a / 2)) * radians(a)", -math.pi / 2, math.pi / 2),
        ("cosh(a) + sinh(a)", 1 / math.e, 1 / math.e),
        ("hypot(3 * a, 4) * sign(a) + pow(a, 2) + mean([a, 3])", -3, 1.8 - 2 + 0.5),
        ("max(0, sqrt(a))", math.nan, math.nan),  # NaN never passes for safe.
        ("where(log(a) > 0, 1, 2)", math.nan, math.nan),
    ],
)
def test_awkward_points(text, value, slope):
    formula, at = parse_formula(text, SCOPE), {"a": np.array([-1.0])}
    found = [formula.numeric(at)[0], formula.partials(at)["a"][0]]
    assert found == pytest.approx([value, slope], nan_ok=True)


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os').getcwd()", "a.real", "open('f')", "(lambda: 1)()", "[e for e in v]"),
        *("(b := 1)", "f'{a}'", "'a' * 2", "min(a, key=b)", "min(*v)", "a; b", "a @ b", "1j"),
    ],
)
def test_a_formula_can_only_compute(text):
    with pytest.raises(InputError):
        parse_formula(text, SCOPE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a^2", r"as \*\*"),
        ("2a", r"product with \*"),
        ("3,5 - a", "with a point: 3.5"),
        ("min(3,5 - a, b)", "with a point: 3.5"),
        ("sqrt(2,5)", "with a point: 2.5"),
        ("sqr(a)", r"square as a\*\*2"),
        ("210,000", "write 210000"),
        ("1,200,000 * a", "write 1200000"),
        ("A + 1", "Did you mean 'a'"),
        ("a or b", r"min\(a, b\)"),
        ("v", "vector of 4"),
        ("v[4]", "only 0 to 3"),
        ("sum(v[1:9])", "past the end"),
        ("sum(v[1:] + v)", "3 and 4 entries"),
        ("v[a]", "whole number"),
        ("a / (c - 2)", "not a finite number"),
        ("9**9**9**9 * a", "not a finite number"),
        ("", "empty"),
        pytest.param("a" + " " * limits.FORMULA_LENGTH, "limit is 20,000", id="long"),
        pytest.param("sin(" * 101 + "a" + ")" * 101, "100 levels deep", id="deep"),
        pytest.param("(" * 5000 + "a" + ")" * 5000, "100 levels deep", id="brackets"),
        pytest.param("-" * 19_000 + "a", "100 levels deep", id="signs"),
        pytest.param("(0 < " * 40 + "a" + " < 1)" * 40, "50,000 operations", id="doubling"),
    ],
)
def test_slips_get_their_remedy(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text, SCOPE)


def test_long_and_deep_formulas_within_the_limits():
    long = parse_formula(" + ".join(["2 * a"] * 2000), SCOPE)
    assert long.partials(BATCH)["a"] == pytest.approx([4000])
    deep = parse_formula("abs(" * 99 + "b" + ")" * 99, SCOPE)
    assert deep.partials(BATCH)["b"] == pytest.approx([-1])
