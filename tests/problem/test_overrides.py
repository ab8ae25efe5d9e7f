"""``--set``, and what counts as the same problem."""

import numpy as np
import pytest

from app.problem import load_problem
from tests.problem.files import BLOCK, edited, refusal


@pytest.mark.parametrize(
    ("override", "old", "new"),
    [
        ("constants.limit=3e2", "320.5", "300"),
        ("Fields.E.Terms = 4", "terms = 6", "terms = 4"),
        ("fields.E.variance=0.9", "terms = 6", "variance = 0.9"),
        ("fields.E.domain=mesh", 'domain = "box"\npoints = [12, 8]', 'domain = "mesh"'),
        ("fields.E.length.1=3", "[2, 1]", "[2, 3]"),
        ("variables.résistance.std=0.2", "cv = 0.1", "std = 0.2"),
        ("loads[0].traction[1]=p / 2", '["q", 0]', '["q", "p / 2"]'),
        ('loads.0.traction=[0, "q"]', '["q", 0]', '[0, "q"]'),
        ("supports.0.where=x == 0", "on = 10", 'where = "x == 0"'),
        ("mesh.parameters.width=3", "width = 2", "width = 3"),
        ("failure.g=1 - stress", "limit * résistance - stress - 1e4 * stretch", "1 - stress"),
    ],
)
def test_an_override_is_the_same_as_an_edit(tmp_path, override, old, new):
    fingerprint = load_problem(BLOCK, [override]).fingerprint()
    assert fingerprint == load_problem(edited(tmp_path, old, new)).fingerprint()
    assert fingerprint != load_problem(BLOCK).fingerprint()


def test_overrides_from_python_can_be_repeated_as_text():
    first = load_problem(BLOCK, {"fields.E.length": np.array([3.0, 4.0]), "title": 'a "b"'})
    second = first.with_overrides({"mesh.refine": np.int64(1)})
    assert (first.title, first.fields["E"].length) == ('a "b"', (3, 4))
    assert (first.model_spec.mesh.refine, second.model_spec.mesh.refine) == (0, 1)
    assert load_problem(BLOCK, second.overrides).document == second.document


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("fields.E.term=4", "Did you mean 'terms'"),
        ("fields.e.terms=4", "Did you mean 'E'"),
        ("constants.limt=4", "Did you mean 'limit'"),
        ("constants.limit=4,5", "with a point: 4.5"),
        ("constants.limit", "needs a value"),
        ("constants.limit.x=1", "has no parts"),
        ("loads.3.pressure=1", "from 0 to 2"),
        ("loads.0.traction=[q, 0]", "need quotes"),
        ("=1", "is not a key"),
        ("variables.q.std=-1", "above 0"),
        ("variables.p.lower=50", "variables.p: lower (50) must be below upper"),
        ("failure.g=1 - stres", "Did you mean 'stress'"),
    ],
)
def test_a_wrong_override(override, message):
    error = refusal(BLOCK, override)
    assert message in error.message and error.key.startswith("--set") and error.file is None


def test_a_fault_of_the_file_is_not_blamed_on_an_override(tmp_path):
    error = refusal(edited(tmp_path, "lower = 5,", "lower = 50,"), "variables.p.upper=20")
    assert (error.key, error.file.name) == ("variables.p", "problem.toml")


def test_the_fingerprint_follows_the_meshs_contents_and_not_the_remarks(tmp_path):
    path = edited(tmp_path, "Bloc étiré", "Another title")
    assert load_problem(path, ["method.seed=2"]).fingerprint() == load_problem(BLOCK).fingerprint()
    with (tmp_path / "block.geo").open("a") as mesh:
        mesh.write("Mesh.MeshSizeMax = 0.1;\n")
    assert load_problem(path).fingerprint() != load_problem(BLOCK).fingerprint()
