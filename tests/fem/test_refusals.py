"""Models that have no solution, or no single one, are refused with the cause."""

from dataclasses import replace

import numpy as np
import pytest

from app.fem.model import Model
from app.support.errors import InputError
from tests.fem.models import box, describe, rollers

STEEL = [{"young": 200, "poisson": 0.3}]
CLAMP = {"where": "x == 0", "x": 0, "y": 0}


def refusal(mesh, physics, **tables):
    with pytest.raises(InputError) as caught:
        Model(describe(physics, **{"materials": STEEL} | tables), mesh)
    return str(caught.value)


def two_squares(shift):
    """They share the nodes that coincide."""
    one = box("triangle")
    points, numbers = np.unique(np.vstack([one.points, one.points + shift]), False, True, axis=0)
    return replace(
        one, points=points, cells=numbers[np.vstack([one.cells, one.cells + len(one.points)])]
    )


@pytest.mark.parametrize(
    ("physics", "supports", "cause"),
    [
        ("plane-strain", [], "free to move along x and y, and to rotate"),
        ("plane-strain", rollers(1), "free to move along y."),
        ("plane-strain", [{"where": "x == 0 and y == 0", "x": 0, "y": 0}], "free to rotate"),
        ("plane-strain", [{"where": "x == 0", "y": 0}, {"where": "y == 0", "x": 0}], "to rotate"),
        ("axisymmetric", [{"where": "x == 1", "x": 0}], "free to move along y"),
        ("solid", rollers(2), "free to move along z."),
        (
            "solid",
            [{"where": "x == 0 and y == 0", "x": 0, "y": 0, "z": 0}],
            "rotate about an axis along (0, 0, 1)",
        ),
    ],
)
def test_a_structure_that_is_free_to_move(physics, supports, cause):
    mesh = box("tetrahedron" if physics == "solid" else "triangle")
    assert cause in refusal(mesh, physics, supports=supports)


def test_a_piece_that_is_loose_or_hinged():
    assert "shares no node" in refusal(two_squares([2, 0]), "plane-strain", supports=[CLAMP])
    assert "fold" in refusal(two_squares([1, 1]), "plane-strain", supports=[CLAMP])


@pytest.mark.parametrize("loads", [[{"source": 1}], [{"where": "x == 1", "convection": [0, 20]}]])
def test_heat_flow_with_no_temperature_fixed(loads):
    message = refusal(box("triangle"), "heat", materials=[{"conductivity": 1}], loads=loads)
    assert "no fixed temperature" in message


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"materials": [{"young": "x - 0.5", "poisson": 0.3}]}, "young: must be positive"),
        ({"materials": [{"young": 1, "poisson": 0.51}]}, "must be above -1 and at most 0.5"),
        ({"materials": [{"where": "x <= 0.5"} | STEEL[0]]}, "have no material"),
        ({"materials": STEEL * 2}, "materials[1]: has no place"),
        (
            {"materials": [{"where": f"{axis} <= 0.5"} | STEEL[0] for axis in "xy"]},
            "already have the material materials[0]",
        ),
        ({"thickness": 0}, "model.thickness: must be positive"),
        ({"loads": [{"where": "x == 1", "pressure": "log(-y)"}]}, "must be a finite number"),
        ({"responses": {"r": {"quantity": "reaction-x", "where": "y == 1"}}}, "no support fixes"),
    ],
)
def test_values_and_places_that_make_no_sense(tables, message):
    assert message in refusal(box("triangle"), "plane-strain", **{"supports": [CLAMP]} | tables)


def test_a_section_that_reaches_beyond_its_axis():
    beyond = box("triangle", warp=lambda points: points - 0.5)
    assert "x is the radius" in refusal(beyond, "axisymmetric")


@pytest.mark.parametrize(("shift", "count"), [([0, 1], 1), ([0, 0], 0), ([1, 1], 0)])
def test_a_tube_drawn_along_x_gets_a_note(shift, count):
    spec = describe(
        "axisymmetric",
        materials=[{"young": 1, "poisson": 0}],
        supports=[{"where": f"y == {shift[1]}", "y": 0}],
    )
    model = Model(spec, box("triangle", 1, warp=lambda points: points * [5, 1] + shift))
    assert sum("swap x and y" in note for note in model.notes) == count
