"""A mesh spread over the ranks of a communicator, and the way back to the whole mesh."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI  # isort: skip  It must be loaded before DOLFINx.

import basix.ufl
import dolfinx
import numpy as np

from app.fem.sites import Sites
from app.mesh import MeshData
from app.mesh.data import Indices
from app.mesh.spec import Array
from app.support.errors import InputError, RunError


class Domain:
    """This rank's share of a mesh.

    Every rank holds the `whole` mesh as plain arrays, and finds places there, so that all of them
    raise the same errors. Unknowns, matrices and fields exist only for its own cells.

    Attributes:
        mesh: The DOLFINx mesh. It has no ghost cells.
        cells: The index in the whole mesh of each of this rank's cells.
        local: The reverse of `cells`, with -1 for another rank's cell.
    """

    def __init__(self, whole: MeshData, comm: MPI.Comm):
        if len(whole.cells) < comm.size:
            raise InputError(
                f"the mesh has {len(whole.cells)} cell(s), too few to spread over {comm.size} "
                "ranks. Lower --ranks-per-solve."
            )
        self.whole = whole
        self.comm = comm
        shape = (whole.dimension,)
        geometry = basix.ufl.element("Lagrange", whole.cell_type, whole.degree, shape=shape)
        given = slice(None if comm.rank == 0 else 0)
        self.mesh = dolfinx.mesh.create_mesh(
            comm, np.array(whole.cells[given]), geometry, np.array(whole.points[given])
        )
        self.cells = np.array(self.mesh.topology.original_cell_index)
        self.local = np.full(len(whole.cells), -1, dtype=np.int32)
        self.local[self.cells] = np.arange(len(self.cells))

    def own(self, cells: Indices) -> Indices:
        """The local indices of those of the whole mesh's `cells` that this rank has."""
        local = self.local[cells]
        return local[local >= 0].astype(np.int64)

    def mine(self, sites: Sites) -> Sites:
        """Those of the `sites` that lie in this rank's cells."""
        return sites.take(np.flatnonzero(self.local[sites.cells] >= 0))

    def entities(self, dimension: int, cells: Indices, numbers: Indices) -> Indices:
        """DOLFINx's indices of the parts with these `numbers` in these local `cells`."""
        topology = self.mesh.topology
        topology.create_entities(dimension)
        topology.create_connectivity(topology.dim, dimension)
        topology.create_connectivity(dimension, topology.dim)
        links = topology.connectivity(topology.dim, dimension)
        return np.unique(links.array[links.offsets[cells] + numbers])

    def coordinates(self, space: dolfinx.fem.FunctionSpace) -> Array:
        """Where the nodes of `space` lie, shape (n, dimension)."""
        return space.tabulate_dof_coordinates()[:, : self.whole.dimension]


def total(comm: MPI.Comm, values: Array) -> Array:
    """The sum of `values` over the ranks."""
    if comm.size == 1:
        return values
    summed = np.array(values, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def greatest(comm: MPI.Comm, values: Array) -> Array:
    """The greatest of each of `values` over the ranks."""
    found = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    return found


def everywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on all ranks."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), MPI.LAND)


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks an error that only some of them meet. The body must not communicate."""
    found = None
    try:
        yield
    except (InputError, RunError) as error:
        if comm.size == 1:
            raise
        found = error
    for shared in comm.allgather(found):
        if shared is not None:
            raise shared
