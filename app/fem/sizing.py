"""Choosing a linear solver by the model's size, and refusing a model that memory cannot hold."""

import math
import os

from app.mesh import MeshData
from app.support.memory import available_bytes, require_memory

#: Up to these unknowns, by dimension, PETSc's own block Cholesky has the fastest triangular solves.
_SMALL_FACTOR = {1: math.inf, 2: 400_000, 3: 5_000}
#: Up to these, a factor that fits in memory repays its cost within some ten solves by multigrid.
#: Beyond that in 3D, each rank's factor would take more than a gigabyte.
_FACTOR = {1: math.inf, 2: 5_000_000, 3: 120_000}
#: The nodes of a large second-order mesh, for each cell; a first-order one has 2 ** d times fewer.
_NODES = {"interval": 2, "triangle": 2, "quadrilateral": 4, "tetrahedron": 1.6, "hexahedron": 8}


def is_small(unknowns: int, dimension: int, ranks: int) -> bool:
    """Whether PETSc's own factor is the one to use."""
    return ranks == 1 and unknowns <= _SMALL_FACTOR[dimension]


def prefers_multigrid(unknowns: int, dimension: int) -> bool:
    """Whether a factor is too dear."""
    return unknowns > _FACTOR[dimension]


def require_room(
    mesh: MeshData, order: int, cell_unknowns: int, components: int, ranks: int
) -> None:
    """Raise an `InputError` if the matrix and multigrid's hierarchy will not fit."""
    nodes = len(mesh.cells) * _NODES[mesh.cell_type] / (2**mesh.dimension if order == 1 else 1)
    unknowns = math.ceil(components * nodes)
    size = 56.0 * len(mesh.cells) * cell_unknowns**2 + 500 * len(mesh.cells)
    _require(size, unknowns, ranks)


def require_factor_room(unknowns: int, dimension: int, ranks: int) -> None:
    """Raise an `InputError` if an LU factor will not fit."""
    _require(2 * _factor_bytes(unknowns, dimension), unknowns, ranks)


def factor_fits(unknowns: int, dimension: int, ranks: int) -> bool:
    """Whether there is room for a factor with pivoting."""
    return 2 * _factor_bytes(unknowns, dimension) * _ranks_on_node() / ranks < available_bytes()


def _require(size: float, unknowns: int, ranks: int) -> None:
    sharing = _ranks_on_node()
    require_memory(
        size * sharing / ranks,
        what=f"a model of about {unknowns:,} unknowns"
        + (f", on this machine's {sharing} ranks," if sharing > 1 else ""),
        remedy="Use a coarser mesh or first-order elements, or spread each solve over more ranks "
        "with --ranks-per-solve.",
        key="mesh",
    )


def _factor_bytes(unknowns: int, dimension: int) -> float:
    """Of a Cholesky factor after nested dissection, with its work space."""
    fill = {1: 4, 2: 6 * math.log2(unknowns + 1), 3: 16 * unknowns ** (1 / 3)}[dimension]
    return 12.0 * fill * unknowns


def _ranks_on_node() -> int:
    """As MPICH and Open MPI tell it."""
    told = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or ""
    return int(told) if told.isdecimal() else 1
