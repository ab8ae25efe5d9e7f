"""A mesh as plain arrays: as a file holds it, and as the rest of the program sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from app.mesh.spec import Array
from app.support.errors import InputError

type Indices = NDArray[np.int64]

MAX_CELLS = 10_000_000
MAX_FILE_BYTES = 4 * 10**9

#: Each cell type's dimension and number of vertices.
SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
}
ENTITY_WORDS = ("point", "curve", "surface", "volume")


@dataclass(frozen=True)
class Group:
    """A named or numbered set of entities of one dimension.

    Attributes:
        entities: Their vertices, as rows of indices into the mesh's points, shape (e, v).
            There are none if the file's group does not touch the mesh.
        from_nodes: Whether these are the entities that a set of nodes spans.
    """

    name: str | None
    number: int | None
    dimension: int
    entities: Indices
    from_nodes: bool = False

    @property
    def label(self) -> str:
        """How a message refers to it, and how a problem file can."""
        return self.name or f"{ENTITY_WORDS[self.dimension]} {self.number}"


@dataclass(frozen=True)
class MeshData:
    """A valid mesh of one cell type, numbered by position and not as its file was.

    Attributes:
        points: Shape (n, dimension). Every one belongs to a cell.
        cells: Shape (c, k), in Basix's Lagrange node order (vertices first), positively oriented.
        cell_type: One of `SHAPES`, other than ``point``.
        degree: Of the geometry: 1 or 2.
        follows_geometry: Whether ``refine`` moves new nodes onto the true geometry.
    """

    points: Array
    cells: Indices
    cell_type: str
    degree: int
    groups: tuple[Group, ...] = ()
    notes: tuple[str, ...] = ()
    follows_geometry: bool = False

    @property
    def dimension(self) -> int:
        """Of the cells, and of the space that they lie in."""
        return SHAPES[self.cell_type][0]

    @property
    def vertices(self) -> Indices:
        """Each cell's vertices, shape (c, v)."""
        return self.cells[:, : SHAPES[self.cell_type][1]]

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.points, axis=0).max())


@dataclass(frozen=True)
class Block:
    """Elements of one type as read: `nodes` in Basix's order, with -1 for a missing centre node."""

    cell_type: str
    nodes: Indices

    @property
    def dimension(self) -> int:
        """Of the elements."""
        return SHAPES[self.cell_type][0]

    @property
    def vertices(self) -> Indices:
        """Each element's vertices, shape (e, v)."""
        return self.nodes[:, : SHAPES[self.cell_type][1]]


@dataclass(frozen=True)
class RawGroup:
    """A group as read. If `from_nodes`, it lists nodes and stands for all that they span."""

    name: str | None
    number: int | None
    blocks: list[Block]
    from_nodes: bool = False


@dataclass(frozen=True)
class RawMesh:
    """A file's contents, unchecked: `points` of shape (n, 3), and elements of any dimension."""

    points: Array
    blocks: list[Block]
    groups: list[RawGroup]
    notes: list[str]


def check_cell_count(count: float) -> None:
    """Refuse a mesh of more than `MAX_CELLS` cells."""
    if count > MAX_CELLS:
        raise InputError(
            f"the mesh would have about {count:.2g} cells, and the limit is {MAX_CELLS:,}. "
            "Use larger cells or fewer refinements."
        )


def format_point(point: Array) -> str:
    """A position, for a message."""
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"
