from importlib import import_module

import meshio
import numpy as np
import pytest

from app.report.exports import write_vtu
from app.report.part import make_part
from tests.report.shapes import GEOMETRIES, mesh_of


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", GEOMETRIES)
def test_nodes_are_read_back_in_the_order_that_dolfinx_takes_for_vtks(tmp_path, cell_type, order):
    import_module("mpi4py.MPI")  # loads the MPI library that DOLFINx links to
    from dolfinx.cpp.io import perm_vtk
    from dolfinx.mesh import to_type

    mesh = mesh_of(tmp_path, cell_type, order)
    values = {"position": mesh.points, "x": mesh.points[:, 0]}
    write_vtu(tmp_path / "part.vtu", make_part(mesh), values)

    read = meshio.read(tmp_path / "part.vtu")
    (block,) = read.cells
    to_basix = perm_vtk(to_type(cell_type), mesh.cells.shape[1])
    assert block.dim == mesh.dimension
    np.testing.assert_array_equal(block.data[:, to_basix], mesh.cells)
    np.testing.assert_array_equal(read.points[:, : mesh.dimension], mesh.points)
    np.testing.assert_array_equal(read.point_data["position"], read.points)
    np.testing.assert_array_equal(read.point_data["x"], read.points[:, 0])


def test_any_name_survives(tmp_path):
    mesh = mesh_of(tmp_path, "interval")
    name = 'é "応力" <&>'
    write_vtu(tmp_path / "part.vtu", make_part(mesh), {name: mesh.points[:, 0]})
    assert list(meshio.read(tmp_path / "part.vtu").point_data) == [name]
