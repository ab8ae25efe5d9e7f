"""Total forces, loads on parts of facets and cells, springs and slanted rollers."""

from functools import partial

import numpy as np
import pytest

from app.fem.model import Model
from app.support.errors import InputError
from tests.fem.models import block, box, describe, quarter_ring, rollers, solve

STEEL = [{"young": 200, "poisson": 0.25}]
SUM = {"sum": {"quantity": "reaction-y", "where": "y == 0"}}


def warnings(physics="plane-strain", **tables):
    tables = {"materials": STEEL, "supports": rollers(2), "responses": SUM} | tables
    return [text for _, text in Model(describe(physics, **tables), box("triangle", 4)).warnings]


@pytest.mark.parametrize(
    ("physics", "load", "total"),
    [
        ("plane-strain", {"where": "y == 1 and 0.33 <= x <= 0.63", "pressure": 100}, 30),
        ("plane-strain", {"where": "y > 0.99", "traction": [0, -1]}, 1),
        (
            "plane-strain",
            {"where": "y == 1 and x < 0.4", "pressure": "sqrt(0.16 - x**2)"},
            0.04 * np.pi,
        ),
        ("plane-strain", {"where": "x + y < 0.7", "body_force": [0, "-x"]}, 0.7**3 / 6),
        ("plane-strain", {"at": (0.73, 0.4), "force": [0, -3]}, 3),
        ("axisymmetric", {"where": "y == 1 and x < 0.4", "pressure": 1}, 0.16 * np.pi),
        ("axisymmetric", {"at": (0, 1), "force": [0, -3]}, 3),
        ("axisymmetric", {"where": "x == 0", "force": [0, -3]}, 3),
        ("solid", {"where": "y == 1 and x**2 + z**2 < 0.16", "pressure": 1}, 0.04 * np.pi),
        ("solid", {"where": "y == 1 and x == 1", "force": [0, -3, 0]}, 3),
    ],
)
def test_the_support_takes_the_whole_load(physics, load, total):
    mesh = box("tetrahedron" if physics == "solid" else "triangle")
    tables = {"materials": STEEL, "supports": rollers(mesh.dimension), "responses": SUM}
    error = 0.01 if "sqrt" in str(load) else 1e-4
    assert solve(mesh, physics, loads=[load], **tables)["sum"] == pytest.approx(total, rel=error)


@pytest.mark.parametrize(
    ("physics", "thickness", "area"),
    [("plane-strain", "0.1 + 0.2 * x", 0.2), ("axisymmetric", None, np.pi), ("solid", None, 1)],
)
def test_a_total_force_is_spread_evenly_over_the_area(physics, thickness, area):
    mesh = box("tetrahedron" if physics == "solid" else "triangle")
    found = solve(
        mesh,
        physics,
        thickness=thickness,
        materials=[{"young": 200, "poisson": 0}],
        supports=rollers(mesh.dimension),
        loads=[{"where": "y == 1", "force": [0, 50, 0][: mesh.dimension]}],
        responses={each: {"quantity": "stress-yy", "reduce": each} for each in ("min", "max")},
    )
    assert list(found.values()) == pytest.approx([50 / area] * 2)


def test_a_point_force_within_a_cell_bends_a_beam():
    found = solve(
        block("triangle", (20, 1), [40, 1]),
        "plane-strain",
        materials=[{"young": 12, "poisson": 0}],
        supports=[{"where": "x == 0", "x": 0, "y": 0}],
        loads=[{"at": (29.3, 0.4), "force": [0, 1]}],
        responses={"tip": {"quantity": "displacement-y", "at": (40, 0.5)}},
    )
    assert found["tip"] == pytest.approx(29.3**2 * (120 - 29.3) / 6, rel=2e-3)


def test_a_long_beam_on_a_bed_follows_winkler():
    """Half of it, under half of a force of 2: the dip is P beta / (2 k)."""
    found = solve(
        block("triangle", (40, 1), [120, 1]),
        "plane-strain",
        materials=[{"young": 12, "poisson": 0}],
        supports=[*rollers(1), {"where": "y == 0", "spring": {"y": 4 * 0.05**4}}],
        loads=[{"where": "x == 0", "force": [0, -1]}],
        responses=SUM | {"dip": {"quantity": "displacement-y", "at": (0, 0)}},
    )
    assert found == pytest.approx({"sum": 1, "dip": -0.05 / (4 * 0.05**4)}, rel=3e-3)


def test_a_bed_has_a_reaction_on_any_part_of_it():
    found = solve(
        box("triangle"),
        "axisymmetric",
        materials=STEEL,
        supports=[{"where": "y == 0", "spring": {"normal": 10}}],
        loads=[{"where": "y == 1", "pressure": 1}],
        responses=SUM | {"part": {"quantity": "reaction-y", "where": "y == 0 and x <= 0.5"}},
    )
    assert found == pytest.approx({"sum": np.pi, "part": np.pi / 4})


def test_a_bed_between_two_nodes_carries_the_load():
    supports = [*rollers(1), {"where": "y == 0 and 0.1 < x < 0.4", "spring": {"y": 10}}]
    found = solve(
        box("triangle"),
        "plane-strain",
        materials=STEEL,
        supports=supports,
        loads=[{"where": "y == 1", "pressure": 1}],
        responses={"bed": {"quantity": "reaction-y", "where": supports[1]["where"]}},
    )
    assert found["bed"] == pytest.approx(1)


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_a_sector_of_a_tube_on_slanted_rollers(cell_type):
    """Its coordinates are rounded, as a file's would be."""
    sector = partial(quarter_ring, turn=np.pi / 6)
    mesh = box(
        cell_type, (8, 4, 1)[: 2 + (cell_type != "triangle")], warp=lambda p: sector(p).round(5)
    )
    slanted = "abs(y - x * tan(pi / 6)) < 1e-4"
    ends = [{"where": "z == 0 or z == 1", "z": 0}] * (mesh.dimension == 3)
    found = solve(
        mesh,
        "solid" if ends else "plane-strain",
        materials=STEEL,
        supports=[{"where": f"y == 0 or {slanted}", "normal": 0}, *ends],
        loads=[{"where": "x**2 + y**2 < 1.0001", "pressure": 3}],
        responses={
            "bore": {"quantity": "displacement-x", "at": (1, 0, 0)[: mesh.dimension]},
            "hoop": {"quantity": "reaction-y", "where": slanted},
        },
    )
    assert found == pytest.approx({"bore": 1.25 * 4.5 / 200, "hoop": 1.5 * np.sqrt(3)}, rel=2e-3)


def test_rollers_need_flat_faces_that_hold_the_part():
    mesh = box("triangle", 8, warp=quarter_ring)
    with pytest.raises(InputError, match="is curved"):
        solve(
            mesh,
            "plane-strain",
            materials=STEEL,
            supports=[{"where": "x**2 + y**2 == 4", "normal": 0}],
        )
    mesh = box("triangle", warp=lambda points: points @ [[0.8, 0.6], [-0.6, 0.8]])
    with pytest.raises(InputError, match=r"free to move along \(-?0.8, -?0.6\)\."):
        solve(
            mesh,
            "plane-strain",
            materials=STEEL,
            supports=[{"where": "4 * y == 3 * x", "normal": 0}],
        )


def test_a_stress_under_a_point_force_has_a_warning():
    def read(**place):
        loads = [{"at": (0.9, 1), "force": [0, -1]}]
        return warnings(loads=loads, responses={"s": {"quantity": "von-mises"} | place})

    assert "under the force of loads[0]" in read(reduce="max")[0]
    assert len(read(at=(0.9, 0.95))) == 1
    assert read(at=(0.2, 0.2)) == read(reduce="mean") == read(where="y < 0.4", reduce="max") == []


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"loads": [{"where": "x > 0.85", "traction": [1, 0]}]}, "also covers a strip"),
        ({"loads": [{"where": "y == 1", "pressure": "where(x < 0.3, 1, 0)"}]}, "too sharply"),
        ({"materials": [{"young": "where(y < 0.27, 1, 50)", "poisson": 0}]}, "too sharply"),
        ({"supports": [*rollers(2), {"where": "y == 1 and x < 0.4", "y": 0}]}, "between nodes"),
        (
            {"materials": [STEEL[0] | {"where": where} for where in ("x <= 0.5", "x > 0.35")]},
            "overlap",
        ),
    ],
)
def test_places_that_may_not_be_what_was_meant(tables, message):
    (warning,) = warnings(**tables)
    assert message in warning


def test_materials_that_overlap_only_by_a_tolerance_are_as_they_were():
    materials = [STEEL[0] | {"where": where} for where in ("x < 0.501", "x > 0.499")]
    assert warnings(materials=materials) == []


def test_formulas_that_the_cells_resolve_have_no_warning():
    loads = [{"where": "y == 1", "traction": ["sin(2 * pi * x)", "where(x < 0.5, 1, 0)"]}]
    assert warnings(loads=loads, materials=[{"young": "1 + 9 * y", "poisson": 0}]) == []


@pytest.mark.parametrize(
    ("tables", "note"),
    [
        ({"materials": [STEEL[0] | {"density": 1}]}, "density has no effect"),
        ({"responses": {"r": SUM["sum"] | {"where": "y == 0 and x < 0.5"}}}, "goes on beyond"),
        ({"loads": [{"where": "y == 1", "force": [0, 1]}]}, "a thickness of 1"),
        (
            {"thickness": 2, "responses": {"r": {"quantity": "stress-xx", "reduce": "integral"}}},
            "without model.thickness",
        ),
        (
            {
                "materials": [STEEL[0], STEEL[0] | {"where": "x < 0.5"}],
                "responses": {"r": {"quantity": "stress-yy", "at": (0.5, 0.3)}},
            },
            "mean of both sides",
        ),
    ],
)
def test_what_an_author_may_not_expect_has_a_note(tables, note):
    spec = describe("plane-strain", **{"materials": STEEL, "supports": rollers(2)} | tables)
    (found,) = Model(spec, box("triangle")).notes
    assert note in found
