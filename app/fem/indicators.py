"""Which cells cause the error of a response.

The dual-weighted residual bounds that error by a sum over the cells, of the solution's error times
the adjoint's, both in the energy norm (Becker and Rannacher). Each factor is estimated as
Zienkiewicz and Zhu do, by how far a cell's gradient is from the mean of its neighbours'. That needs
no form and no further solve, so it serves any physics.
"""

from collections.abc import Sequence

import numpy as np

from app.mesh import MeshData
from app.mesh.reference import node_positions, shape_functions
from app.mesh.spec import Array

#: The share that goes by the solution's error alone. The adjoint knows only the present peak, and
#: a coarse mesh may hide a higher one at another notch.
_UNAIMED_SHARE = 0.1
#: Gradients are read this far inside the vertices, where even a collapsed cell has them.
_INSET = 1e-6


def cell_errors(mesh: MeshData, pairs: Sequence[tuple[Array, Array]]) -> Array:
    """Each cell's share of the error, shape (c,).

    Args:
        mesh: The mesh that was solved.
        pairs: For each field of the unknown, the solution and the adjoint at the mesh's points,
            each of shape (points, components).
    """
    total = np.zeros(len(mesh.cells))
    for solution, adjoint in pairs:
        own, dual = _energy_errors(mesh, solution), _energy_errors(mesh, adjoint)
        total += (1 - _UNAIMED_SHARE) * _shares(own * dual) + _UNAIMED_SHARE * _shares(own**2)
    return _shares(total)


def _energy_errors(mesh: MeshData, values: Array) -> Array:
    """The norm over each cell of the gradient less its mean at the vertices, shape (c,)."""
    corners = node_positions(mesh.cell_type, 1)
    corners = corners + _INSET * (corners.mean(axis=0) - corners)
    slopes = shape_functions(mesh.cell_type, mesh.degree, corners)[1].transpose(0, 2, 1)
    jacobians = slopes @ mesh.points[mesh.cells][:, None]
    nodal = values.reshape(len(mesh.points), -1)[mesh.cells]
    gradients = np.linalg.solve(jacobians, slopes @ nodal[:, None])
    sums = np.zeros((len(mesh.points), *gradients.shape[2:]))
    np.add.at(sums, mesh.vertices, gradients)
    counts = np.bincount(mesh.vertices.ravel())[mesh.vertices]
    gaps = gradients - sums[mesh.vertices] / counts[..., None, None]
    return np.sqrt(np.einsum("cvxk,cvxk,cv->c", gaps, gaps, np.abs(np.linalg.det(jacobians))))


def _shares(errors: Array) -> Array:
    """`errors` over their sum; equal shares where there is no error."""
    return np.full(len(errors), 1 / len(errors)) if errors.sum() == 0 else errors / errors.sum()
