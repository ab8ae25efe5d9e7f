"""Views of a quarter ring between the radii 1 and 2, which in 3D is 1 thick."""

import numpy as np
import pytest

from app.report.part import make_part, outer_facets
from app.report.view import best_eye, look
from tests.report.shapes import mesh_of

SOLIDS = ["tetrahedron", "hexahedron"]


def positions(view):
    return np.column_stack([view.sample(column) for column in view.part.points.T])


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("order", "area"), [(1, 9 / 4), (2, 3 * np.pi / 4)])
def test_the_picture_has_the_area_of_straight_or_of_curved_cells(tmp_path, cell_type, order, area):
    view = look(make_part(mesh_of(tmp_path, cell_type, order)))
    assert len(view.faces) * view.step**2 == pytest.approx(area, rel=2e-3)
    rows, columns = np.nonzero(view.depth > -np.inf)
    centres = view.origin + view.step * np.column_stack([columns, rows])
    np.testing.assert_allclose(positions(view), centres, atol=1e-9)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", *SOLIDS])
def test_normals_point_outwards_and_the_outline_is_the_parts(tmp_path, cell_type):
    mesh = mesh_of(tmp_path, cell_type)
    _, centres, normals = outer_facets(mesh)
    beyond = centres + 0.02 * normals
    radii = np.hypot(*beyond.T[:2])
    assert np.all((radii < 1) | (radii > 2) | (beyond < 0).any(1) | (beyond[:, 2:] > 1).any(1))

    part = make_part(mesh)
    length = np.linalg.norm(np.diff(part.along(part.edges[part.outline], 20), axis=1), axis=2).sum()
    perimeter = 2 + 1.5 * np.pi
    assert length == pytest.approx(perimeter if mesh.dimension == 2 else 2 * perimeter + 4, 1e-3)


@pytest.mark.parametrize("cell_type", SOLIDS)
def test_a_solid_hides_what_lies_behind_it(tmp_path, cell_type):
    view = look(make_part(mesh_of(tmp_path, cell_type)), np.array([1.0, 1.0, 0.5]), 300)
    seen = positions(view)
    outer_wall, top = np.abs(np.hypot(*seen.T[:2]) - 2) < 2e-3, np.abs(seen[:, 2] - 1) < 1e-9
    assert np.all(outer_wall | top)
    front, back = [2**0.5, 2**0.5, 0.5], [0.5**0.5, 0.5**0.5, 0.5]
    assert view.sees(np.array([front, back])).tolist() == [True, False]


@pytest.mark.parametrize(
    "peak", [(0.71, 0.71, 0.5), (1.1, 1.1, 0), (1.42, 1.42, 0.5), (0, 1.5, 0.5)]
)
def test_the_chosen_view_shows_the_peak(tmp_path, peak):
    part = make_part(mesh_of(tmp_path, "hexahedron"))
    values = np.exp(-30 * np.sum((part.points - peak) ** 2, axis=1))
    view = look(part, best_eye(part, values, np.empty((0, 3))), 300)
    assert view.sample(values).max() > 0.97 * values.max()
