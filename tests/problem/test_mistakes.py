"""Each mistake in a problem file gives its key and a remedy; nothing is ignored in silence."""

import re

import pytest

from app.problem import load_problem
from app.support.errors import suggest
from tests.problem.files import BAR, BLOCK, STANDARD, edited, refusal, write

MISSPELT = [
    ("[variables]", "[variabels]", "variabels", "variables"),
    ("[[correlations]]", "[[correlation]]", "correlation", "correlations"),
    ("length = 2", "lenght = 2", "fields.nu.lenght", "length"),
    ('"gamma"', '"gama"', "fields.E.distribution", "gamma"),
    ("poisson =", "nu =", "materials[0].nu", "poisson"),
    ('"von-mises"', '"stress-yx"', "responses.stress.quantity", "stress-xy"),
    ("young", "youngs_modulus", "materials[0].youngs_modulus", "young"),
    ("{ x = 0 }", "{ ux = 0 }", "supports[0].displacement.ux", "x"),
    ('young = "E"', 'young = "e"', "materials[0].young", "E"),
    ("- stress -", "- stres -", "failure.g", "stress"),
    ('["q", "p"]', '["Q", "p"]', "correlations[0].between", "q"),
    ("block.geo", "blok.geo", "mesh.file", "block.geo"),
    ('"icered"', '"icerd"', "method.name", "icered"),
    ("target_cv", "targetcv", "method.targetcv", "target_cv"),
    ("width = 2", "widht = 2", "mesh.parameters", "width"),
    ('on = "block"', 'on = "blocks"', "materials[0].on", "block"),
    ('on = ["côté"]', 'on = ["coté"]', "loads[0].on", "côté"),
    ('on = "left"', 'on = "lef"', "responses.force.on", "left"),
]
#: Each is near to a valid word that means something else.
ALIKE = [
    ("log10", "log exp"),
    ("atan", "tan tanh"),
    ("atanh", "tan tanh"),
    ("sinh", "sin"),
    ("gumbel-min", "gumbel gumbel-max"),
    ("force", "source traction"),
    ("median", "mean"),
    ("log_mean", "mean"),
    ("strain-xx", "stress-xx"),
    ("stress-zz", "stress-xx stress-xz"),
    ("plane-strain", "plane-stress"),
    ("loglogistic", "lognormal"),
    ("load2", "load1 load"),
    ("part.msh", "part.geo"),
]
WRONG = [
    ("std = 12", "sigma = 12", "variables.q.sigma", "its logarithm is `log_std`"),
    ("mean = 60", "mu = 60", "variables.q.mu", "its logarithm is `log_mean`"),
    ("std = 12", "variance = 144", "variables.q.variance", "root of the variance"),
    ("std = 12", "std = 20%", "variables.q.std", "is a `cv`"),
    ('"gaussian"', '"squared-exponential"', "fields.nu.kernel", "multiply `length` by 1.414"),
    ("length = 2", "theta = 2", "fields.nu.theta", "`length` is half of it"),
    ('"gamma"', '"rayleigh"', "fields.E.distribution", "scipy.NAME"),
    ("limit = 320.5", 'limit = "210,000"', "constants.limit", "write 210000.$"),
    ("limit = 320.5", 'limit = "1,250"', "constants.limit", "write 1250.*with a point: 1.250"),
    ("value = 0.25", "value = 25", "correlations[0].value", "write 0.25"),
    ("format = 1\n", "format = 2\n", "format", "only format"),
    ("limit = 320.5", "limit = nan", "constants.limit", "finite"),
    ("limit = 320.5", "limit = true", "constants.limit", "not true"),
    ("limit = 320.5", "limit = 320.5\nq = 1", "variables.q", "same name as constants.q"),
    ("limit = 320.5", "limit = 320.5\nx = 1", "constants.x", "coordinate"),
    ("limit = 320.5", "limit = 320.5\nlambda = 1", "constants.lambda", "reserve"),
    ("limit = 320.5", "limit = 320.5\nf-y = 1", "constants.f-y", "letters, digits"),
    ("mean = 60", 'mean = "60"', "variables.q.mean", "no quotes"),
    ("std = 12", "std = 0", "variables.q.std", "above 0"),
    (", std = 12", "", "variables.q.std", "missing"),
    ("std = 12", "std = 12, cv = 0.2", "variables.q", "both std and cv"),
    ("std = 0.1", "cv = 0.1", "variables.w.cv", "mean is 0"),
    ("lower = 5,", "mean = 9, lower = 5,", "variables.p.mean", "does not apply"),
    ("lower = 5,", "lower = 50,", "variables.p", "below upper"),
    ("size = 2", "size = 2000000", "variables.w.size", "to 1,000,000"),
    ("size = 2", "size = 1000000", "variables", "limit is 1,000,000"),
    ('["q", "p"]', '["q", "w"]', "correlations[0].between", "no `size`"),
    ('["q", "p"]', '["q", "E"]', "correlations[0].between", "cannot be correlated"),
    ('["q", "p"]', '["q", "q"]', "correlations[0].between", "twice"),
    ("value = 0.25", "value = 0.99", "correlations[0].value", "and 0.9772"),
    ("terms = 6", "terms = 20000", "fields.E.terms", "to 10,000"),
    ("terms = 6", "terms = 6\nvariance = 0.9", "fields.E", "both terms and variance"),
    ("variance = 0.99", "variance = 99", "fields.nu.variance", "such as 0.95"),
    ('domain = "box"\n', "", "fields.E.points", "only with"),
    ("smoothness = 2.5\n", "", "fields.E.smoothness", "missing"),
    ('"matern"', '"gaussian"', "fields.E.smoothness", "only to the matern"),
    ("[2, 1]", "[2, 1.5, 1.5]", "fields.E.length", "is 2D"),
    ("order = 2", "order = 3", "mesh.order", "from 1 to 2"),
    ("order = 2", "thickness = 2", "mesh.thickness", "belongs in model"),
    ('physics = "plane-stress"', "", "model", "either python or physics"),
    ('physics = "plane-stress"', 'python = "m.py:build"', "materials", "no effect"),
    ('"plane-stress"', '"axisymmetric"', "model.thickness", "only to plane"),
    ("[[materials]]", "[materials]", "materials", "double brackets"),
    ('poisson = "nu"', "", "materials[0].poisson", "missing"),
    ('poisson = "nu"', "conductivity = 1", "materials[0].conductivity", "does not belong"),
    ('young = "E"', 'young = "stress"', "materials[0].young", "is a response"),
    ("on = 10", "", "supports[0]", "needs a place"),
    ("on = 10", 'on = 10\nwhere = "x == 0"', "supports[0]", "both on and where"),
    ("{ x = 0 }", "{}", "supports[0].displacement", "fixes nothing"),
    ("{ x = 0 }", "{ x = 0, z = 0 }", "supports[0].displacement", "is 2D"),
    ('"y == 0"', '"y = 0"', "supports[1].where", "Write =="),
    ('"y == 0"', '"y"', "supports[1].where", "condition"),
    ('"y == 0"', '"y == q"', "supports[1].where", "is random"),
    ('["q", 0]', '["q"]', "loads[0].traction", "each axis"),
    ('["q", 0]', '"q"', "loads[0].traction", "a list"),
    ('pressure = "p"', 'pressure = "p"\ntraction = [0, 1]', "loads[1]", "its own"),
    ('pressure = "p"', "", "loads[1]", "has no value"),
    ('pressure = "p"', 'pressure = "p * z"', "loads[1].pressure", "is 2D"),
    (', reduce = "mean"', "", "responses.stretch", "needs a point"),
    ('sample = "gauss-point"', 'reduce = "max"', "responses.stress.reduce", "does not apply"),
    ('on = "left"', 'on = "left", reduce = "max"', "responses.force.reduce", "does not apply"),
    ("- stress -", "< stress -", "failure.g", "must be a margin"),
    ("- stress -", "- E -", "failure.g", "varies in space"),
    ("seed = 1", "seed = -1", "method.seed", "whole number"),
    ("seed = 1", "seed = 1\ntitle = 'T'", "method.title", ""),
    # The rest show only once the mesh is read.
    ('"y == 1"', '"y == 1.01"', "loads[1].where", r"reaches from \(0, 0\) to \(2, 1\)"),
    ("[0.7, 0.4]", "[2.5, 0.4]", "responses.stress.at", "0.5"),
    ("block.geo", "bar.geo", "mesh.parameters", "width"),
    ("refine = 0", "refine = 15", "mesh", "limit is 10,000,000"),
    ("length = 2", "length = 1e-9", "fields.nu", "Check the unit"),
]


@pytest.mark.parametrize(("old", "new", "key", "nearest"), MISSPELT, ids=[m[2] for m in MISSPELT])
def test_a_misspelling_gives_the_nearest_valid_word(tmp_path, old, new, key, nearest):
    error = refusal(edited(tmp_path, old, new), build=True)
    assert error.key.startswith(key) and f"Did you mean '{nearest}'?" in error.message


@pytest.mark.parametrize(("written", "valid"), ALIKE)
def test_a_word_that_means_something_else_is_not_suggested(written, valid):
    assert suggest(written, valid.split()).startswith("Valid: ")


@pytest.mark.parametrize(("old", "new", "key", "message"), WRONG, ids=[w[2] for w in WRONG])
def test_a_mistake_gives_its_key_and_its_remedy(tmp_path, old, new, key, message):
    error = refusal(edited(tmp_path, old, new), build=True)
    assert error.key.startswith(key) and re.search(message, error.message) and error.file


@pytest.mark.parametrize("sample", [BLOCK, BAR], ids=["block", "bar"])
def test_no_table_takes_an_unknown_key(tmp_path, sample):
    text = sample.read_text(encoding="utf-8")
    for opening in re.finditer(r"^\[.*\]\n|\{ ", text, re.MULTILINE):
        if opening[0] == "[constants]\n" or text[: opening.start()].endswith(("ers = ", "sc = ")):
            continue  # These hold the user's own words, which are checked against their use.
        added = "stray = 1, " if opening[0] == "{ " else "stray = 1\n"
        path = write(tmp_path, text[: opening.end()] + added + text[opening.end() :])
        assert refusal(path).key.endswith("stray")


def test_a_model_without_a_mesh_and_a_mesh_of_the_wrong_dimension(tmp_path):
    assert "needs a mesh" in refusal(edited(tmp_path, '[mesh]\nfile = "bar.geo"', "", BAR)).message
    error = refusal(BLOCK, "mesh={file = 'bar.geo'}", build=True)
    assert error.key == "model.physics" and "this one is 1D" in error.message


def test_what_is_declared_but_unused_gets_a_note(tmp_path):
    text = f"constants.c = 1\nvariables.a = {STANDARD}\nvariables.b = {STANDARD}\nfailure.g = 'a'"
    assert load_problem(write(tmp_path, text)).build().notes == [
        "No formula uses these constants: c.",
        "No formula uses these variables: b.",
    ]


def test_the_command_line_shows_a_mistake_once_and_without_a_traceback(tmp_path, icered):
    done = icered("run", edited(tmp_path, 'on = "block"', 'on = "blok"'), ranks=2)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert " ".join(done.stderr.split()).count("Did you mean 'block'?") == 1
