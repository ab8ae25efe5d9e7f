"""Fields that are measured, correlated, turned or kept to a layer, against their exact laws."""

import math
import re

import numpy as np
import pytest
from scipy import integrate, sparse, stats

from app import Problem, estimate
from app.mesh import load_mesh
from app.problem.advice import input_findings
from app.problem.fields import expand_inputs
from app.support.errors import InputError
from tests.problem.files import SAMPLES

FIELD = {"distribution": "normal", "mean": 10, "std": 2, "kernel": "gaussian", "length": 0.8}
FIELD |= {"variance": 0.99999}
LOGNORMAL = FIELD | {"distribution": "lognormal", "std": 4}
#: On the block, which is 2 by 1.
POINTS = np.random.default_rng(0).random((12, 2)) * [2, 1]
CSV = "x,y,value,error\n0.5,0.25,12.5,\n1.5,0.75,9,0.5\n"


def problem(folder, fields, files=None, **tables):
    for name, contents in (files or {}).items():
        (folder / name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    heat = {
        "mesh": {"file": SAMPLES / "block.geo", "parameters": {"width": 2}},
        "model": {"physics": "heat"},
        "materials": [{"conductivity": 1}],
        "supports": [{"on": "left", "temperature": 0}],
        "responses": {"t": {"quantity": "temperature", "at": [1, 0.5]}},
        "failure": {"g": "1 - t"},
    }
    return Problem.from_dict(heat | {"fields": fields} | tables, folder)


def measured(folder, contents, field=FIELD):
    return problem(folder, {"a": field | {"measurements": "a.csv"}}, {"a.csv": contents})


def expand(problem):
    return expand_inputs(problem, load_mesh(problem.model_spec.mesh))


def law(inputs, points=POINTS):
    """The mean and the covariance of all the fields at the points, were they normal."""
    at, origin = inputs.at(dict.fromkeys(inputs.fields, points)), np.zeros(inputs.dimension)
    modes = np.hstack([*at.push_forward(origin, np.eye(inputs.dimension)).values()])
    return np.hstack([*at.values(origin[None]).values()])[0], modes.T @ modes


def kernel(points, length=0.8):
    return np.exp(-np.sum(((points[:, None] - points) / length) ** 2, axis=2))


def cokriging(mean=(10, 10), std=(2, 2), points=POINTS):
    """The exact law of the `pair` of fields, by conditioning a normal vector."""
    everywhere = np.vstack([points, [[0.5, 0.25], [1.5, 0.75], [1, 0.5]]])
    count, size = len(points), len(everywhere)
    prior = np.kron(np.outer(std, std) * [[1, -0.6], [-0.6, 1]], kernel(everywhere))
    means, seen = np.repeat(mean, size), [count, count + 1, size + count + 2]
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + np.diag([0, 0.25, 0]))
    asked = np.r_[:count, size : size + count]
    posterior = prior - gain @ prior[seen]
    return (means + gain @ ([12.5, 9, 7] - means[seen]))[asked], posterior[np.ix_(asked, asked)]


def pair(folder, **keys):
    return problem(
        folder,
        {name: FIELD | keys | {"measurements": f"{name}.csv"} for name in "ab"},
        {"a.csv": CSV, "b.csv": "x,y,value\n1,0.5,7"},
        correlations=[{"between": ["b", "a"], "value": -0.6}],
    )


@pytest.mark.parametrize("keys", [{}, {"domain": "box", "points": 16}], ids=["mesh", "box"])
def test_correlated_and_measured_fields_have_the_law_of_cokriging(tmp_path, keys):
    for found, exact in zip(law(expand(pair(tmp_path, **keys))), cokriging(), strict=True):
        assert found == pytest.approx(exact, abs=1e-3)


def test_the_derivatives_of_the_inputs_both_ways(tmp_path):
    inputs, random = expand(pair(tmp_path, distribution="weibull")), np.random.default_rng(1)
    at = inputs.at({"a": POINTS, "b": POINTS[:5]})
    point, *directions = random.standard_normal((4, inputs.dimension))
    moved = at.push_forward(point, np.array(directions))
    ahead, behind = (at.values(point + step * np.array(directions)) for step in (1e-6, -1e-6))
    weights = {name: random.random(part.shape) for name, part in moved.items()}
    for name in "ab":
        assert moved[name] == pytest.approx((ahead[name] - behind[name]) / 2e-6, abs=1e-6)
    gradients = at.pull_back(point, weights | {"b": sparse.csr_array(weights["b"])})
    expected = sum(np.sum(weights[name] * moved[name], axis=1) for name in "ab")
    assert np.sum(gradients * directions, axis=1) == pytest.approx(expected)


def test_more_terms_leave_the_first_ones_alone(tmp_path):
    few, many = (
        expand(pair(tmp_path).with_overrides({f"fields.{name}.terms": terms for name in "ab"}))
        for terms in (5, 20)
    )
    first = many.fields["b"].modes(POINTS)[:, np.r_[:5, 20:25]]
    assert few.fields["b"].modes(POINTS) == pytest.approx(first, abs=1e-12)


def test_the_fields_themselves_have_the_correlation(tmp_path):
    fields = {"a": LOGNORMAL, "free": FIELD, "b": LOGNORMAL | {"variance": 0.5}}
    inputs = expand(
        problem(tmp_path, fields, correlations=[{"between": ["a", "b"], "value": -0.7}])
    )
    covariance = law(inputs, POINTS[:1])[1]
    normal = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert normal[0] == pytest.approx([1, 0, math.log1p(-0.7 * 0.16) / math.log1p(0.16)], abs=1e-9)
    assert (
        len(inputs.coordinates("b"))
        == 2 * len(inputs.coordinates("a"))
        == 2 * inputs.fields["b"].terms
    )


def test_a_lognormal_field_meets_its_measurements_in_its_own_units(tmp_path):
    inputs = expand(measured(tmp_path, "x,y,value,error\n0,0,17,\n2,1,6,1.5", LOGNORMAL))
    points = np.random.default_rng(0).standard_normal((40_000, inputs.dimension))
    exact, noisy = inputs.at({"a": np.array([[0.0, 0], [2, 1]])}).values(points)["a"].T
    assert exact == pytest.approx(17, rel=1e-4)
    x = np.linspace(0.5, 20, 2000)
    density = stats.lognorm.pdf(x, math.log(1.16) ** 0.5, 0, 10 / 1.16**0.5) * stats.norm.pdf(
        x, 6, 1.5
    )
    mean, square = (
        integrate.trapezoid(density * np.log(x) ** k, x) / integrate.trapezoid(density, x)
        for k in (1, 2)
    )
    moments = [mean, math.sqrt(square - mean**2)]
    assert [np.log(noisy).mean(), np.log(noisy).std()] == pytest.approx(moments, abs=0.004)


def test_the_terms_hold_their_share_of_the_variance_that_is_left(tmp_path):
    rows = "".join(f"{x},{y},10\n" for x in (0.2, 0.7, 1.3, 1.8) for y in (0.2, 0.8))
    points = np.random.default_rng(0).random((200, 2)) * [2, 1]
    held, whole = (
        np.trace(law(expand(measured(tmp_path, f"x,y,value\n{rows}", FIELD | share)), points)[1])
        for share in ({"variance": 0.95}, {})
    )
    assert 0.94 < held / whole < 0.98


@pytest.mark.parametrize("keys", [{}, {"domain": "box", "points": 20}], ids=["mesh", "box"])
def test_an_angle_turns_the_axes_of_the_lengths(tmp_path, keys):
    inputs = expand(problem(tmp_path, {"a": FIELD | keys | {"length": [3, 0.5], "angle": 30}}))
    along = POINTS @ [[math.sqrt(0.75), -0.5], [0.5, math.sqrt(0.75)]]
    assert law(inputs)[1] == pytest.approx(4 * kernel(along, np.array([3, 0.5])), abs=2e-3)


def test_a_layer_takes_fewer_terms_for_the_same_law(tmp_path):
    fields = {"a": FIELD | {"where": "y < 0.3"}, "b": FIELD}
    materials = [{"conductivity": "where(y < 0.3, a, b)"}]
    inputs, points = expand(problem(tmp_path, fields, materials=materials)), POINTS * [1, 0.3]
    assert inputs.fields["a"].terms < inputs.fields["b"].terms
    assert law(inputs, points)[1] == pytest.approx(np.kron(4 * np.eye(2), kernel(points)), abs=2e-3)


@pytest.mark.parametrize(
    ("keys", "tables", "key", "message"),
    [
        ({"where": "y < 0.3"}, {"materials": [{"conductivity": "a"}]}, "materials", "the layer"),
        ({"where": "y < 0.3", "measurements": "a.csv"}, {}, "line 3", "outside the layer"),
        (
            {"where": "y < 0.3"},
            {"responses": {"t": {"formula": "a", "at": [1, 0.9]}}},
            "responses.t",
            r"at \(1, 0.9\), outside the layer",
        ),
        ({"where": "y > 7"}, {}, "fields.a.where", "reaches from"),
        ({"on": "left"}, {}, "fields.a.on", "surfaces are needed"),
        ({"angle": 30}, {}, "fields.a.angle", "a length for each axis"),
        ({"measurements": "b.csv"}, {}, "fields.a.measurements", "was not found"),
        (
            {"length": [0.8, 2]},
            {"correlations": [{"between": ["a", "b"], "value": 0.5}]},
            "correlations[0]",
            "differ in `length`",
        ),
    ],
)
def test_a_mistake_in_a_fields_table(tmp_path, keys, tables, key, message):
    with pytest.raises(InputError, match=message) as raised:
        expand(problem(tmp_path, {"a": FIELD | keys, "b": FIELD}, {"a.csv": CSV}, **tables))
    assert raised.value.key.startswith(key)


@pytest.mark.parametrize(
    "contents",
    [
        CSV.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        CSV.replace(",", "\t").encode("utf-16"),
        "Sondage n° 1, x et y;;\n\n X ; Y ;Value;ERROR\n;;;\n0,5;0,25;12,5\n\n1,5;,75;9;0,5\n;;;",
        'sep=,\nx [m],y [m],a (kPa),error\nm,m,kPa,\n"0,5","0,25","1,25E+01",0\n1.5,0.75,9,0.5',
        "# x y value error\n  0.500  0.250  12.500 0\n# second\n  1.500  0.750  9.000  0.500\n",
        "hole,value,error,y,x\nB1,12.5,,0.25,0.5\nB1,,,0.3,0.5\nB2,9,0.5,0.75,1.5\nSource: lab",
        "x,y,z,value,error\n0.5,0.25,,12.5,\n1.5,0.75,,9,0.5",
    ],
    ids=[
        "semicolons",
        "tabs",
        "title and gaps",
        "units, quotes",
        "spaces",
        "other columns",
        "no z",
    ],
)
def test_measurements_read_the_same_however_they_were_saved(tmp_path, contents):
    assert measured(tmp_path, contents).fingerprint() == measured(tmp_path, CSV).fingerprint()


@pytest.mark.parametrize(
    "row", ["0,5;1;1.250", "0.5;1;1,250", "1;1;1 250", "1;1;1.250,0", "1;1;1,250.0"]
)
def test_thousands_are_told_from_decimals_by_the_other_cells(tmp_path, row):
    read = measured(tmp_path, f"x;y;value\n{row}", FIELD | {"std": 1000})
    assert read.fields["a"].measurements.values == [1250]


def test_measurements_are_among_the_files_and_in_the_fingerprint(tmp_path):
    first = measured(tmp_path, CSV)
    assert tmp_path / "a.csv" in first.files()
    assert first.fingerprint() != measured(tmp_path, CSV.replace("12.5", "12.6")).fingerprint()


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("x,y,value\n1,0.5,9\n2.5,0.5,9", "line 3: the point .* outside the mesh"),
        ("x,y,z,value\n1,0.5,3,9", "the mesh is 2D"),
        ("x,value\n1,9", "has no column y"),
        ("x,y,value\n1,0.5,-2", "line 2: .*lognormal.* cannot take the value -2"),
        ("x,y,value\n1,0.5,9000", "cannot take the value 9000"),
        ("x,y,value\n1,0.5,9\n1,0.5,9\n1,0.5,8", "lines 2 and 4 give two different exact values"),
        ("x,y,value,error\n1,0.5,9,-1", "a standard deviation"),
        ("x,y,value,sd\n1,0.5,9,1", "call it error"),
        ("x,y,value,Std. Dev.\n1,0.5,9,1", "call it error"),
        ("x,y,value,measurement error\n1,0.5,9,1", "call it error"),
        ("x,y,value\n1,0.5,n/a", "'n/a' is not a number"),
        ("x,y,value\n#REF!,0.5,9", "'#REF!' is not a number"),
        ("x,y,value\n1,,9", "line 2: '' is not a number"),
        ("x,y,value\n1,0,5,9,5", "decimal commas"),
        ("x;y;value\n1;1;1.250", "could have decimals, or its thousands"),
        ("x,y,value,value\n1,0.5,9,8", "the column value once"),
        ("1,0.5,9", "has no header"),
        ("x,y,value\n", "has 0 measurements"),
        (b"PK\3\4\0\0xl/workbook.xml", "a spreadsheet as CSV"),
    ],
)
def test_a_mistake_in_the_measurements(tmp_path, contents, message):
    with pytest.raises(InputError) as raised:
        expand(measured(tmp_path, contents, LOGNORMAL))
    assert re.search(message, str(raised.value)) and raised.value.file == tmp_path / "a.csv"


def test_measurements_that_contradict_the_kernel_get_a_warning(tmp_path):
    for error, count in [(0, 1), (1, 0)]:
        read = measured(tmp_path, f"x,y,value,error\n1,0.5,9,{error}\n1,0.52,11,{error}")
        doubts = input_findings(read, expand(read), load_mesh(read.model_spec.mesh))[0]
        assert ["Line 3 of a.csv" in doubt.message for doubt in doubts] == [True] * count


def test_a_large_error_of_a_skewed_field_gets_a_note(tmp_path):
    for error, count in [(1.5, 1), (0.3, 0)]:
        read = measured(tmp_path, f"x,y,value,error\n1,0.5,6,{error}", LOGNORMAL)
        notes = input_findings(read, expand(read), load_mesh(read.model_spec.mesh))[1]
        assert sum("only roughly" in note for note in notes) == count


@pytest.mark.parametrize(
    ("formula", "tables", "mean", "std"),
    [
        ("a", {}, 10 + 2 * math.exp(-0.25), math.sqrt(1 - math.exp(-0.5))),
        ("a + b", {"correlations": [{"between": ["a", "b"], "value": -0.5}]}, 20, 1),
    ],
    ids=["measured", "correlated"],
)
def test_from_the_tables_to_pf_and_its_sensitivities(tmp_path, formula, tables, mean, std):
    field = FIELD | {"std": 1, "length": 1, "variance": 0.9999}
    fields = {"a": field, "b": field} if tables else {"a": field | {"measurements": "a.csv"}}
    read = problem(
        tmp_path,
        fields,
        {"a.csv": "x,y,value\n1,0.5,12"},
        responses={"here": {"formula": formula, "at": [1.5, 0.5]}},
        failure={"g": f"here - {mean - 3.6 * std}"},
        **tables,
    )
    result = estimate(read, seed=1)
    assert result.failure_probability == pytest.approx(stats.norm.cdf(-3.6), rel=0.15)
    row = next(
        row for row in result.sensitivities if (row["name"], row["parameter"]) == ("a", "mean")
    )
    exact = -stats.norm.pdf(3.6) / std * (1 if tables else 1 - math.exp(-0.25))
    assert row["derivative"] == pytest.approx(exact, abs=3 * row["standard_error"])
