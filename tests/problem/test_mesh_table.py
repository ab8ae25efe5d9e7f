"""What a deck holds besides its cells is honoured, is idle, or is refused by name."""

import numpy as np
import pytest

from app.problem import load_problem
from app.problem.mesh_table import load_model_mesh
from app.support.errors import InputError
from tests.mesh.making import deck, write

PROBLEM = """
variables.factor = { distribution = "normal", mean = 1, std = 0.1 }
mesh.file = "a.inp"
model.physics = "plane-stress"
materials = [{ young = "1000 * factor", poisson = 0 }]
supports = [{ on = "LEFT", displacement = { x = 0, y = 0 } }]
loads = [{ where = "x == 2", traction = [10, 0] }]
responses.end = { quantity = "displacement-x", where = "x == 2", reduce = "mean" }
failure.g = "end"
"""
HEAT = {
    "model.physics": "heat",
    "materials": [{"conductivity": "factor"}],
    "supports": [{"on": "LEFT", "temperature": 0}],
    "loads": [{"source": 1}],
    "responses.end.quantity": "temperature",
}
GRID = [(x, y) for x in range(3) for y in range(2)]
SETS = "*NSET, NSET=LEFT\n1, 2\n*NSET, NSET=RIGHT\n5, 6\n*NODE\n98, 3, 0\n99, 3, 1\n"
STRIP = deck(GRID, [(1, 3, 4, 2), (3, 5, 6, 4)]) + SETS + "*SURFACE, NAME=END\n2, S2\n"
SPREAD = "*COUPLING, REF NODE=99, SURFACE=END\n*DISTRIBUTING\n"


def two_squares(gap, link):
    points = [*GRID, (1 + gap, 0), (1 + gap, 1)]
    faces = "*SURFACE, NAME=A\n1, S2\n*SURFACE, NAME=B\n2, S4\n"
    return deck(points, [(1, 3, 4, 2), (7, 5, 6, 8)]) + SETS + faces + link


@pytest.fixture
def problem(tmp_path):
    def made(text, overrides=()):
        write(tmp_path / "a.inp", text)
        return load_problem(write(tmp_path / "a.toml", PROBLEM), overrides)

    return made


@pytest.mark.parametrize(
    "cards",
    [
        "*ELEMENT, TYPE=MASS\n3, 5",
        "*ELEMENT, TYPE=DASHPOTA\n3, 5, 1",
        "*ELEMENT, TYPE=SPRINGA\n3, 1, 2",
        "*ELEMENT, TYPE=SPRINGA\n3, 98, 99",
        "*ELEMENT, TYPE=SPRINGA\n3, 5, 99\n*BOUNDARY\nLEFT, 1, 2",
        "*ELEMENT, TYPE=DCOUP2D, ELSET=GRIP\n3, 99\n*DISTRIBUTING COUPLING, ELSET=GRIP\nRIGHT, 1.",
        "*RIGID BODY, NSET=LEFT, REF NODE=99",
        SPREAD,
    ],
)
def test_what_cannot_act_is_left_out(problem, cards):
    assert len(load_model_mesh(problem(STRIP + cards).model_spec).cells) == 2


@pytest.mark.parametrize(
    ("cards", "name"),
    [
        ("*ELEMENT, TYPE=SPRING1\n3, 5", "SPRING1"),
        ("*ELEMENT, TYPE=SPRINGA\n3, 1, 5", "SPRINGA"),
        ("*ELEMENT, TYPE=SPRINGA\n3, 5, 99\n*BOUNDARY\n99, 1, 2", "SPRINGA"),
        ("*ELEMENT, TYPE=T2D2, ELSET=BAR\n3, 1, 6\n*SOLID SECTION, ELSET=BAR", "T2D2"),
        ("*ELEMENT, TYPE=COH2D4\n3, 5, 6, 99, 98", "COH2D4"),
        ("*EQUA\n2\n5, 1, 1., 3, 1, -1.", "*EQUATION"),
        ("*EQUATION, INPUT=other.inp", "*EQUATION"),
        ("*MPC\nPIN, 5, 3", "*MPC"),
        ("*Rigid Body, ref node=99, elset=PART", "*RIGID BODY"),
        ("*KINEMATIC COUPLING, REF NODE=99\nRIGHT, 1, 2", "*KINEMATIC COUPLING"),
        (SPREAD.replace("DISTRIBUTING", "KINEMATIC"), "*COUPLING"),
        (SPREAD + "*ELEMENT, TYPE=SPRING1\n3, 99", "*COUPLING"),
        ("*STEP\n*MODEL CHANGE, REMOVE\nPART", "*MODEL CHANGE"),
        ("*CONTACT", "*CONTACT"),
    ],
)
def test_what_changes_the_structure_is_refused_until_it_is_ignored(problem, cards, name):
    with pytest.raises(InputError, match=r"a\.inp: mesh\.file") as refusal:
        load_model_mesh(problem(STRIP + cards).model_spec)
    assert f'ignore = ["{name}"]' in str(refusal.value)
    mesh = load_model_mesh(problem(STRIP + cards, {"mesh.ignore": [name.lower()]}).model_spec)
    assert f"without the file's {name}" in mesh.notes[-1]


@pytest.mark.parametrize("displacement", [{"x": 0}, {"x": "0.1 * y", "y": 0}])
def test_a_spring_acts_unless_its_nodes_are_held_still(problem, displacement):
    supports = {"supports": [{"on": "LEFT", "displacement": displacement}]}
    with pytest.raises(InputError, match="SPRINGA"):
        problem(STRIP + "*ELEMENT, TYPE=SPRINGA\n3, 1, 2", supports).build()


def test_a_mass_counts_only_for_a_frequency(problem):
    modal = {"materials[0].density": 1, "responses.end": {"quantity": "frequency"}}
    with pytest.raises(InputError, match="MASS"):
        load_model_mesh(problem(STRIP + "*ELEMENT, TYPE=MASS\n3, 5", modal).model_spec)


def test_a_spring_carries_no_heat_but_an_equation_may(problem):
    assert load_model_mesh(problem(STRIP + "*ELEMENT, TYPE=SPRING1\n3, 5", HEAT).model_spec)
    with pytest.raises(InputError, match="EQUATION"):
        load_model_mesh(problem(STRIP + "*EQUATION\n2\n5, 11, 1., 3, 11, -1.", HEAT).model_spec)


@pytest.mark.parametrize("gap", [0, 1e-3])
def test_a_tie_of_matching_faces_makes_one_bar(problem, gap):
    tied = problem(two_squares(gap, "*TIE, NAME=GLUE\nB, A"))
    assert tied.limit_state.value(np.zeros((1, 1))) == pytest.approx(10 * 2 / 1000)


@pytest.mark.parametrize(
    ("gap", "link", "name"),
    [
        (0.3, "*TIE, NAME=GLUE\nB, A", "TIE"),
        (0, "*TIE, NAME=SECTOR, CYCLIC SYMMETRY\nB, A", "TIE"),
        (0, "*CONTACT PAIR, INTERACTION=DRY\nB, A", "CONTACT PAIR"),
    ],
)
def test_parts_whose_link_is_ignored_stay_apart(problem, gap, link, name):
    with pytest.raises(InputError, match=name):
        load_model_mesh(problem(two_squares(gap, link)).model_spec)
    mesh = load_model_mesh(problem(two_squares(gap, link), {"mesh.ignore": name}).model_spec)
    assert "2 separate pieces" in " ".join(mesh.notes)


def test_the_fingerprint_sees_a_scripts_options_and_not_the_check(tmp_path):
    write(tmp_path / "a.geo", "")
    path = write(tmp_path / "a.toml", PROBLEM.replace(".inp", ".geo"))
    plain = load_problem(path).fingerprint()
    assert load_problem(path, {"mesh.check": False}).fingerprint() == plain
    write(tmp_path / "a.geo.opt", "Mesh.MeshSizeMax = 1;")
    assert load_problem(path).fingerprint().keys() - plain.keys() == {"mesh.mesher_files"}
