"""The matrix dF/du, refilled for each sample by one dense product."""

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from app.fem.builtin.weak_form import WeakForm
from app.fem.compiling import compile_expression
from app.mesh.data import Indices
from app.mesh.reference import quadrature_rule
from app.mesh.spec import Array

#: Cells are treated in chunks whose tangents take this many bytes, and so stay in the cache.
_CHUNK_BYTES = 200_000


class Stiffness:
    """The material's term by tensor contraction, and the loads' terms by their compiled forms.

    On the reference cell, the residual's integrand is a bilinear function of the derivatives of
    the unknown and of the test function. Its coefficients at the quadrature points, the tangents,
    are evaluated from the physics' UFL for a unit modulus and depth, and kept. A sample scales
    them, and one product with the table of the shape functions' derivatives, which all cells
    share, gives the cells' matrices.

    Args:
        form: The residual.
        fixed: The unknowns whose rows and columns are those of the identity.
        dissect: Whether to number the rows by nested dissection, for a factor with little fill.

    Attributes:
        matrix: dF/du times `scale`, which makes its entries of order one in any units.
        rows: For each unknown that this rank owns, its row among this rank's.
    """

    def __init__(self, form: WeakForm, fixed: Indices, *, dissect: bool):
        dofmap, comm = form.space.dofmap, form.domain.comm
        index_map, size = dofmap.index_map, dofmap.bs
        nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        nodes = _dissection(dofmap.list) if dissect else index_map.local_to_global(nodes)
        rows = (nodes[:, None] * size + np.arange(size)).ravel().astype(PETSc.IntType)
        owned = index_map.size_local * size
        self.rows = rows[:owned].astype(np.int64) - index_map.local_range[0] * size
        self.scale = 1.0
        # In the order of their rows, so that PETSc finds neighbouring entries in the cache.
        self._cells = np.argsort(nodes[dofmap.list].min(axis=1), kind="stable").astype(np.int32)
        self._mesh = form.domain.mesh
        self._prepare(form)

        units = rows[fixed[fixed < owned]]
        rows[fixed] = -1  # PETSc skips these.
        width = self._table.shape[1]
        self._entries = np.ones(len(self._cells) * size**2 * width + len(units))
        self._blocks = self._entries[: len(self._entries) - len(units)].reshape(-1, width)
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes(((owned, None), (owned, None)), bsize=size)
        _preallocate(self.matrix, rows.reshape(-1, size)[dofmap.list[self._cells]], units)
        self._springs = [part.term.jacobian(form.unknown) for part in form.loads if part.stiffens]
        if self._springs:
            numbering = PETSc.LGMap().create(rows, comm=comm)
            self.matrix.setLGMap(numbering, numbering)
            numbering.destroy()
        self.assemble(new_tangents=True)
        self._normalise(comm, fixed[fixed < owned])

    def assemble(self, *, new_tangents: bool) -> None:
        """Fill the matrix. It needs `new_tangents` if a property other than the modulus changed."""
        if new_tangents:
            self._evaluate_tangents()
        factors = (self.scale * self._parameters[:, 0] * self._parameters[:, -1])[self._points]
        _, pairs, *_ = self._tangents.shape
        step = len(self._scaled)
        for start in range(0, len(self._cells), step):
            tangents = self._tangents[start : start + step]
            scaled = self._scaled[: len(tangents)]
            np.einsum("cpdq,cq->cpdq", tangents, factors[start : start + step], out=scaled)
            blocks = self._blocks[start * pairs : (start + step) * pairs]
            np.matmul(scaled.reshape(len(blocks), -1), self._table, blocks)
        self.matrix.setValuesCOO(self._entries, PETSc.InsertMode.INSERT_VALUES)
        if self._springs:
            self.matrix.scale(1 / self.scale)
            for spring in self._springs:
                dolfinx.fem.petsc.assemble_matrix(self.matrix, spring)
            self.matrix.assemble()
            self.matrix.scale(self.scale)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    def _prepare(self, form: WeakForm) -> None:
        positions, weights = quadrature_rule(form.domain.whole.cell_type, form.degree)
        first = 0 if form.physics.revolves else 1  # Only the hoop strain needs the value itself.
        shapes = form.space.element.basix_element.tabulate(1, positions)[first:, :, :, 0]
        table = np.einsum("aqk,bql,q->abqkl", shapes, shapes, weights)
        self._table = table.reshape(-1, shapes.shape[2] ** 2)
        self._tangent = _compile_tangent(form, first, positions)
        self._parameters = form.material.parameters.values
        self._points = form.material.parameters.space.dofmap.list[self._cells].astype(np.int64)
        shape = (form.space.dofmap.bs**2, len(shapes) ** 2, len(weights))
        self._tangents = np.empty((len(self._cells), *shape))
        self._scaled = np.empty((1 + _CHUNK_BYTES // (8 * np.prod(shape)), *shape))

    def _evaluate_tangents(self) -> None:
        step = 10 * len(self._scaled)
        for start in range(0, len(self._cells), step):
            values = self._tangent.eval(self._mesh, self._cells[start : start + step])
            self._tangents[start : start + step] = values.transpose(0, 2, 3, 1)

    def _normalise(self, comm: MPI.Comm, fixed: Indices) -> None:
        diagonal = self.matrix.getDiagonal()
        largest = np.delete(diagonal.array_r, self.rows[fixed]).max(initial=0)
        diagonal.destroy()
        self.scale = 1 / (comm.allreduce(largest, MPI.MAX) or 1)
        self.assemble(new_tangents=False)


def _compile_tangent(form: WeakForm, first: int, positions: Array) -> fem.Expression:
    """The integrand for each pair of components, and each pair of reference derivatives.

    Derivative 0 is the value; only those from `first` on are taken.
    """
    mesh, physics = form.domain.mesh, form.physics
    size, slots = len(physics.components), 1 + form.domain.whole.dimension
    _, *others, _ = form.material.parameters.function

    def strain(component: int, slot: int) -> ufl.core.expr.Expr:
        unit = np.zeros((size, slots), dtype=int)
        unit[component, slot] = 1
        gradient = ufl.as_matrix(unit[:, 1:].tolist()) * ufl.JacobianInverse(mesh)
        return physics.strain(
            ufl.as_vector(unit[:, 0].tolist()), gradient, ufl.SpatialCoordinate(mesh)
        )

    derivatives = range(first, slots)
    strains = {(i, a): strain(i, a) for i in range(size) for a in derivatives}
    stresses = {key: physics.stress(value, 1, *others) for key, value in strains.items()}
    tangent = [
        [ufl.dot(strains[i, a], stresses[j, b]) for a in derivatives for b in derivatives]
        for i, j in np.ndindex(size, size)
    ]
    return compile_expression(
        abs(ufl.JacobianDeterminant(mesh)) * ufl.as_matrix(tangent), positions
    )


def _preallocate(matrix: PETSc.Mat, rows: np.ndarray, diagonal: np.ndarray) -> None:
    """Give `matrix` the places of its entries, from the `rows` (cells, nodes, components).

    They come by cell, pair of components and pair of nodes; and then these `diagonal` ones.
    """
    rows = rows.transpose(0, 2, 1)
    places = np.broadcast_arrays(rows[:, :, None, :, None], rows[:, None, :, None, :])
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(np.append(indices, diagonal) for indices in places))


def _dissection(cells: np.ndarray) -> Indices:
    """Each node's number in a nested dissection of the graph of these cells' nodes."""
    graph = PETSc.Mat().create(MPI.COMM_SELF)
    graph.setSizes(int(cells.max()) + 1)
    _preallocate(graph, cells.astype(PETSc.IntType)[:, :, None], np.empty(0, PETSc.IntType))
    graph.setValuesCOO(np.ones(cells.size * cells.shape[1]))
    order, columns = graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    numbers = np.argsort(order.indices)
    for made in (graph, order, columns):
        made.destroy()
    return numbers
