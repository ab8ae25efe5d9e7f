"""The matrix dF/du, refilled for each sample by small dense products."""

import dolfinx.fem.petsc
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from app.fem.builtin.weak_form import WeakForm
from app.fem.compiling import compile_expression
from app.fem.meshes.data import Indices
from app.fem.meshes.mapping import determinants
from app.fem.meshes.reference import quadrature_rule

#: Cells are treated in chunks whose strains take this many bytes, and so stay in the cache.
_CHUNK_BYTES = 200_000


class Stiffness:
    """A cell's matrix is the sum over its quadrature points of B' C B.

    B, the strains of the shape functions, is kept. C, the derivative of the stress by the strain,
    is evaluated for each sample. Both come from the residual's UFL, and the product is several
    times as fast as the compiled bilinear form.

    Args:
        form: The residual.
        fixed: The unknowns whose rows and columns are those of the identity.
        dissect: Whether to number the rows by nested dissection, for a factor with little fill.

    Attributes:
        matrix: dF/du times `scale`, which makes its entries of order one in any units.
        rows: For each unknown that this rank owns, its row among this rank's.
    """

    def __init__(self, form: WeakForm, fixed: Indices, *, dissect: bool):
        dofmap = form.space.dofmap
        index_map, size = dofmap.index_map, dofmap.bs
        nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        nodes = _dissection(dofmap.list) if dissect else index_map.local_to_global(nodes)
        rows = (nodes[:, None] * size + np.arange(size)).ravel().astype(PETSc.IntType)
        owned = index_map.size_local * size
        self.rows = rows[:owned].astype(np.int64) - index_map.local_range[0] * size
        self.scale = 1.0
        self._mesh = form.domain.mesh
        dofs = (dofmap.list[:, :, None] * size + np.arange(size)).reshape(len(dofmap.list), -1)
        self._tabulate(form, np.isin(dofs, fixed, invert=True))

        units = rows[fixed[fixed < owned]]
        count, width = dofs.shape
        self._entries = np.ones(count * width**2 + len(units))
        self._blocks = self._entries[: count * width**2].reshape(count, width, width)
        self.matrix = PETSc.Mat().create(form.domain.comm)
        self.matrix.setSizes(((owned, None), (owned, None)), bsize=size)
        self.matrix.setType("aij")
        _preallocate(self.matrix, rows[dofs], units)

        self._springs = [part.term.jacobian(form.unknown) for part in form.loads if part.stiffens]
        if self._springs:
            rows[fixed] = -1  # PETSc skips these.
            numbering = PETSc.LGMap().create(rows, comm=form.domain.comm)
            self.matrix.setLGMap(numbering, numbering)
            numbering.destroy()
        self.assemble()
        self._normalise(form.domain.comm, fixed[fixed < owned])

    def assemble(self) -> None:
        """Fill the matrix from the parameters' present values."""
        self._tangent.eval(self._mesh, self._cells, self._tangents)
        count, points, components, width = self._strains.shape
        step = len(self._stresses)
        for start in range(0, count, step):
            chunk = slice(start, start + step)
            strains = self._strains[chunk]
            stresses = np.matmul(self._tangents[chunk], strains, self._stresses[: len(strains)])
            flat = (len(strains), points * components, width)
            np.matmul(strains.reshape(flat).mT, stresses.reshape(flat), self._blocks[chunk])
        self.matrix.setValuesCOO(self._entries, PETSc.InsertMode.INSERT_VALUES)
        for spring in self._springs:
            dolfinx.fem.petsc.assemble_matrix(self.matrix, spring)
            self.matrix.assemble()
        self.matrix.scale(self.scale)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    def _tabulate(self, form: WeakForm, free: np.ndarray) -> None:
        """Keep B, with the root of the quadrature weight in it and no columns of fixed unknowns."""
        whole = form.domain.whole
        positions, weights = quadrature_rule(whole.cell_type, form.degree)
        self._cells = np.arange(len(form.domain.cells), dtype=np.int32)
        shapes = compile_expression(form.strain(ufl.TestFunction(form.space)), positions)
        self._strains = shapes.eval(self._mesh, self._cells)
        volumes = np.abs(determinants(whole, positions)[form.domain.cells]) * weights
        self._strains *= np.sqrt(volumes)[:, :, None, None]
        self._strains *= free[:, None, None, :]
        strain = ufl.variable(form.strain(form.unknown))
        tangent = ufl.diff(form.stress(strain, form.material.parameters), strain)
        self._tangent = compile_expression(ufl.algorithms.expand_derivatives(tangent), positions)
        shape = self._strains.shape
        self._tangents = np.zeros((*shape[:3], shape[2]))
        self._stresses = np.empty((1 + _CHUNK_BYTES // (8 * np.prod(shape[1:])), *shape[1:]))

    def _normalise(self, comm: MPI.Comm, fixed: Indices) -> None:
        diagonal = self.matrix.getDiagonal()
        largest = np.delete(diagonal.array_r, self.rows[fixed]).max(initial=0)
        diagonal.destroy()
        self.scale = 1 / (comm.allreduce(largest, MPI.MAX) or 1)
        self._entries[self._blocks.size :] = 1 / self.scale
        self.assemble()


def _preallocate(matrix: PETSc.Mat, cells: np.ndarray, diagonal: np.ndarray) -> None:
    """Tell `matrix` that its entries will come as one block a cell, and then these diagonals."""
    width = cells.shape[1]
    matrix.setPreallocationCOO(
        np.concatenate([np.repeat(cells, width), diagonal]),
        np.concatenate([np.tile(cells, width).ravel(), diagonal]),
    )


def _dissection(cells: np.ndarray) -> Indices:
    """Each node's number in a nested dissection of the graph of these cells' nodes."""
    graph = PETSc.Mat().create(MPI.COMM_SELF)
    graph.setSizes(int(cells.max()) + 1)
    graph.setType("aij")
    _preallocate(graph, cells.astype(PETSc.IntType), np.empty(0, PETSc.IntType))
    graph.setValuesCOO(np.ones(cells.size * cells.shape[1]))
    order, columns = graph.getOrdering("nd")
    numbers = np.argsort(order.indices)
    for made in (graph, order, columns):
        made.destroy()
    return numbers
