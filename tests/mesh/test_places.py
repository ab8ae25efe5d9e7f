"""Selecting entities by a group or by a condition."""

import unicodedata

import numpy as np
import pytest

from app.mesh import select, select_any, select_cells
from app.support.errors import InputError
from tests.mesh.making import GROUPS, SHAPES, SQUARE, export, facet_measure, load, on, where

GRID = SQUARE + "Transfinite Curve{1:4} = 5; Transfinite Surface{1};"


@pytest.fixture
def square(tmp_path):
    return lambda extra=GROUPS, **options: load(export(tmp_path / "a.msh", GRID + extra, **options))


def test_names_match_in_any_case_and_normal_form(square):
    mesh = square(GROUPS + 'Physical Curve("Côté droit") = {2, 3};')
    assert facet_measure(mesh, unicodedata.normalize("NFD", "CÔTÉ DROIT")) == pytest.approx(2)


def test_names_that_differ_only_in_case_stay_apart(square):
    mesh = square(GROUPS + 'Physical Curve("Left") = {2, 3};')
    assert (facet_measure(mesh, "left"), facet_measure(mesh, "Left")) == pytest.approx((1, 2))
    with pytest.raises(InputError, match="any of Left, left"):
        select(mesh, on("LEFT"), 1)


@pytest.mark.parametrize(
    ("name", "message"),
    [("lfet", "Did you mean 'left'"), (99, "no group 99"), ("steel", "holds surfaces, and curves")],
)
def test_a_wrong_group(square, name, message):
    with pytest.raises(InputError, match=f"place: .*{message}"):
        select(square(), on(name), 1)


def test_a_number_that_two_dimensions_share(square):
    mesh = square("Physical Curve(1) = {4}; Physical Surface(1) = {1};")
    assert (len(select(mesh, on(1), 1)), len(select_cells(mesh, on(1)))) == (4, 32)
    assert list(dict(select_any(mesh, on(1), support=True))) == [1]
    assert list(dict(select_any(mesh, on("surface 1")))) == [2]
    with pytest.raises(InputError, match='"curve 1" or "surface 1"'):
        select_any(mesh, on(1))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_conditions_in_any_unit(square, scale):
    mesh = square(ScalingFactor=scale)
    assert len(select(mesh, where(f"x == {scale}"), 1)) == 4
    assert len(select_cells(mesh, where(f"x <= {scale / 2}"))) == 16
    assert len(select(mesh, where(f"x <= {scale / 2}"), 1)) == 8
    with pytest.raises(InputError, match="no boundary facet lies wholly where"):
        select(mesh, where(f"x == {scale / 2}"), 1)


@pytest.mark.parametrize(
    ("condition", "counts"),
    [
        ("x == 0 and y == 0", {0: 1}),
        ("x == 0.5", {1: 4, 0: 5}),
        ("x == 0 or y == 0", {1: 8, 0: 9}),
        ("x == 0 or y == 1", {1: 8, 0: 9}),
    ],
)
def test_a_condition_spans_no_cell_or_edge_that_cuts_a_corner(square, condition, counts):
    assert {k: len(rows) for k, rows in select_any(square(), where(condition))} == counts


def test_a_curve_on_a_solid(tmp_path):
    mesh = load(export(tmp_path / "a.msh", SHAPES["tetrahedron"], ElementOrder=2))
    (dimension, edges), _ = select_any(mesh, where("x**2 + y**2 == 4 and z == 0.5"))
    assert (dimension, len(edges)) == (1, 4)
    assert np.hypot(*mesh.points[edges, :2].T) == pytest.approx(2)


def test_a_coordinate_that_the_mesh_lacks(square):
    with pytest.raises(InputError, match="only x, y, not z"):
        select_any(square(), where("z == 0"))
