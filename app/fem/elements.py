"""The finite elements and their quadrature. Every unknown is the value at a node."""

from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np

from app.mesh import MeshData
from app.mesh.reference import SIMPLICES, node_positions
from app.mesh.spec import MeshSpec


def nodal_element(mesh: MeshData, spec: MeshSpec, shape: tuple[int, ...] = ()) -> Any:
    """The element that the ``[mesh]`` table asks for. Its nodes come in Basix's Lagrange order."""
    if spec.element == "serendipity" and spec.order == 2 and mesh.cell_type not in SIMPLICES:
        scalar = _serendipity(mesh.cell_type)
    else:
        scalar = basix.ufl.element("Lagrange", mesh.cell_type, spec.order)
    return basix.ufl.blocked_element(scalar, shape=shape) if shape else scalar


def cell_degree(cell_type: str, order: int) -> int:
    """The degree of the cells' quadrature: the full Gauss rule, and four points a tetrahedron."""
    return 2 if cell_type == "tetrahedron" else 2 * order


@cache
def _serendipity(cell_type: str) -> Any:
    """The 8-node quadrilateral or 20-node hexahedron; Basix's own has moments on its edges."""
    cell = basix.CellType[cell_type]
    moments = basix.ufl.element("serendipity", cell_type, 2).basix_element
    nodes = node_positions(cell_type, 2)
    points = [[nodes[dofs] for dofs in entities] for entities in moments.entity_dofs]
    values = [[np.ones((len(x), 1, len(x), 1)) for x in entities] for entities in points]
    return basix.ufl.custom_element(
        cell,
        [],
        moments.wcoeffs,
        points,
        values,
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.H1,
        discontinuous=False,
        embedded_subdegree=1,
        embedded_superdegree=2,
    )
