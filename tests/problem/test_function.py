"""Problems that are made in Python, from a function or from tables."""

import json
import math
import tomllib

import numpy as np
import pytest
from scipy import special, stats

from app import Problem, estimate, load_problem
from app.support.errors import InputError
from tests.problem.files import BLOCK, SAMPLES

VARIABLES = {"r": stats.norm(10, 1), "s": {"distribution": "normal", "mean": 4, "cv": 0.25}}


def points(count, dimension=2):
    return np.random.default_rng(count).standard_normal((count, dimension))


def test_a_function_gives_pf_with_named_importance_and_sensitivities():
    problem = Problem.from_function(lambda r, s: r - s, VARIABLES, correlations={("r", "s"): -0.3})
    result, std = estimate(problem, seed=1), math.sqrt(2.6)
    assert result.failure_probability == pytest.approx(special.ndtr(-6 / std), rel=0.1)
    assert set(result.importance) == {"r", "s"}
    rows = {(row["name"], row["parameter"]): row["derivative"] for row in result.sensitivities}
    assert rows["r", "mean"] == pytest.approx(-stats.norm.pdf(6 / std) / std, rel=0.15)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("function", "gradient"),
    [
        (lambda r, s: r - 2 * s, lambda r, s: (1, -2)),
        (lambda s, r: r - 2 * s, lambda s, r: [-2 + 0 * s, 1]),
        (lambda a, b: a - 2 * b, lambda a, b: np.array([1, -2])),
        (lambda **x: x["r"] - 2 * x["s"], lambda r, s: {"s": -2, "r": r / r}),
        (lambda r, s, k=2: r - k * s, lambda r, s: np.array([r / r, -2 * s / s]).T),
    ],
)
def test_the_ways_to_write_a_function_and_its_gradient(function, gradient, vectorized, count):
    problem = Problem.from_function(function, VARIABLES, gradient=gradient, vectorized=vectorized)
    u = points(count)
    assert problem.limit_state.value(u) == pytest.approx(2 + u @ [1, -2])
    assert problem.limit_state.gradient(u) == pytest.approx(np.tile([1, -2], (count, 1)))


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("gather", [list, np.array, lambda margins: np.stack(margins, axis=-1)])
def test_several_margins(gather, vectorized, count):
    limit_state = Problem.from_function(
        lambda r, s: gather([r - 7, 7 - s]),
        VARIABLES,
        gradient=lambda r, s: [(1, 0 * r), (0, -1)],
        vectorized=vectorized,
    ).limit_state
    u = points(count)
    margins = 3 + u * [1, -1]
    assert limit_state.value(u) == pytest.approx(margins)
    assert limit_state.gradient(u) == pytest.approx(np.diag([1, -1])[margins.argmin(axis=1)])


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_vector_variable(vectorized):
    variables = {"r": stats.lognorm(0.1), "w": {**VARIABLES["s"], "size": 3}}
    limit_state = Problem.from_function(
        lambda r, w: r - np.sum(w**2, axis=-1),
        variables,
        gradient=lambda r, w: (1, -2 * w),
        vectorized=vectorized,
    ).limit_state
    u = points(3, 4)
    exact = np.column_stack([0.1 * np.exp(0.1 * u[:, 0]), -2 * (4 + u[:, 1:])])
    assert limit_state.gradient(u) == pytest.approx(exact)


def test_nan_is_a_failed_solve_and_an_exception_says_where():
    def margins(r, s):
        if r > 11:
            raise KeyError("mine")
        return math.nan if r < 9 else (r, (s - 4) ** 0.5)

    value = Problem.from_function(margins, VARIABLES).limit_state.value
    failed = np.isnan(value(np.array([[-2.0, 1], [0, 1], [0, -1]])))
    assert failed.tolist() == [[True, True], [False, False], [False, True]]
    with pytest.raises(KeyError, match=r"'r': 12\.0"):
        value(np.array([[2.0, 0]]))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: x[0] - x[1], {}, r"takes \(x\), but the variables are r, s"),
        (lambda s, load: s - load, {}, "of the same name"),
        ("r - s", {}, "must be a function"),
        (lambda r, s: r < s, {}, "must give numbers"),
        (lambda r, s: None, {}, "gave None"),
        (lambda r, s: np.min([r, s]), {"vectorized": True}, "np.minimum"),
        (lambda r, s: [r] * (1 + (r > 10)), {}, "as many each time"),
        (lambda r, s: r, {"gradient": lambda r, s: 1}, "2 are needed"),
        (lambda r, s: r, {"correlations": {("r", "t"): 0.3}}, "'t' is not a variable"),
        (lambda r, s: r, {"correlations": np.eye(2)}, "must map pairs"),
    ],
)
def test_a_mistake_gives_its_remedy(function, options, message):
    with pytest.raises(InputError, match=message):
        for job in (
            Problem.from_function(function, VARIABLES, **options).limit_state.jobs().values()
        ):
            job(points(9))


def test_the_fingerprint_follows_the_distributions():
    def fingerprint(r):
        return json.dumps(Problem.from_function(lambda r: r, {"r": r}).fingerprint())

    for make in (stats.norm, lambda mu: stats.Normal(mu=mu, sigma=1)):
        assert fingerprint(make(3)) == fingerprint(make(3.0)) != fingerprint(make(4))


def test_an_override_replaces_one_of_scipys_objects():
    problem = Problem.from_function(lambda r: r, {"r": stats.Normal(mu=3, sigma=1)})
    changed = problem.with_overrides({"variables.r": VARIABLES["s"]})
    assert changed.limit_state.value(np.zeros((1, 1))) == [4]


def test_tables_are_the_same_problem_as_their_file():
    tables = tomllib.loads(
        BLOCK.read_text(encoding="utf-8").replace("résistance =", '"résistance" =')
    )
    tables["fields"]["E"]["length"] = np.array([2, 1])
    tables["mesh"]["file"] = SAMPLES / "block.geo"
    problem = Problem.from_dict(tables).with_overrides({"constants.limit": 300})
    assert problem.fingerprint() == load_problem(BLOCK, ["constants.limit=300"]).fingerprint()


def test_a_problem_without_a_mesh_needs_no_solver(python):
    script = """
import sys, app
variables = {"r": {"distribution": "normal", "mean": 0, "std": 1}}
problem = app.Problem.from_function(lambda r: 3 - r, variables)
app.estimate(problem, method="form")
assert not {"dolfinx", "gmsh", "petsc4py", "ufl"} & set(sys.modules)
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
