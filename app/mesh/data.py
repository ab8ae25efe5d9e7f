"""A mesh as plain arrays: as a file holds it, and as the rest of the program sees it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from app.mesh.spec import Array
from app.support.errors import InputError

type Indices = NDArray[np.int64]
#: What a group lists, in Abaqus's words. Groups of different kinds may bear one name.
type Kind = Literal["elset", "nset", "surface"]
type Effect = Literal["stiffness", "conduction", "mass"]

MAX_CELLS = 10_000_000
MAX_FILE_BYTES = 4 * 10**9

#: Each cell type's dimension and number of vertices. Prisms and pyramids are only read.
SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}
ENTITY_WORDS = ("point", "curve", "surface", "volume")


@dataclass(frozen=True)
class Group:
    """A named or numbered set of entities of one dimension.

    Attributes:
        entities: Their vertices, as rows of indices into the mesh's points, shape (e, v).
            There are none if the file's group does not touch the mesh.
        kind: A set of nodes stands for all that they span, as one group for each dimension.
    """

    name: str | None
    number: int | None
    dimension: int
    entities: Indices
    kind: Kind = "elset"

    @property
    def label(self) -> str:
        """How a message refers to it, and how a problem file can."""
        return self.name or f"{ENTITY_WORDS[self.dimension]} {self.number}"


@dataclass(frozen=True)
class Omission:
    """A card or an element type of the file that changes the structure, and that no model holds.

    Attributes:
        name: As the file has it, such as ``*EQUATION`` or ``SPRING1``.
        source: Where it first stands, for a message.
        effects: What it changes.
        points: The part's nodes on which it acts, shape (p, dimension); None if not known.
    """

    name: str
    source: str
    effects: tuple[Effect, ...] = ("stiffness", "conduction")
    points: Array | None = None


@dataclass(frozen=True)
class MeshData:
    """A valid mesh of one cell type, numbered by position and not as its file was.

    Attributes:
        points: Shape (n, dimension). Every one belongs to a cell.
        cells: Shape (c, k), in Basix's Lagrange node order (vertices first), positively oriented.
        cell_type: An interval, triangle, quadrilateral, tetrahedron or hexahedron.
        degree: Of the geometry: 1 or 2.
        follows_geometry: Whether refinement moves new nodes onto the true geometry.
        curved: The entities on each curved curve and surface of that geometry, by its tag.
        boundary_error: About how far refinement within curved cells has left nodes off the
            curves and surfaces on which the file's own lie.
        omissions: Those that the user has not chosen to ignore.
    """

    points: Array
    cells: Indices
    cell_type: str
    degree: int
    groups: tuple[Group, ...] = ()
    notes: tuple[str, ...] = ()
    follows_geometry: bool = False
    curved: tuple[Group, ...] = ()
    boundary_error: float = 0.0
    omissions: tuple[Omission, ...] = ()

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

    @property
    def all_groups(self) -> tuple[Group, ...]:
        """`groups` and then `curved`: all that must be carried over when the cells change."""
        return self.groups + self.curved

    def with_entities(self, entities: list[Indices]) -> "MeshData":
        """The same mesh with other entities in each of `all_groups`."""
        pairs = zip(self.all_groups, entities, strict=True)
        groups = tuple(replace(group, entities=rows) for group, rows in pairs)
        return replace(self, groups=groups[: len(self.groups)], curved=groups[len(self.groups) :])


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
    kind: Kind = "elset"
    from_nodes: bool = False


@dataclass(frozen=True)
class RawMesh:
    """What a reader gives, unchecked: `points` of shape (n, 3), and elements of any dimension.

    Attributes:
        curved: The elements on each curved entity of the geometry that was meshed and refined;
            None if the file holds a finished mesh.
    """

    points: Array
    blocks: list[Block]
    groups: list[RawGroup]
    notes: list[str] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)
    curved: list[RawGroup] | None = None


@dataclass(frozen=True)
class Sources:
    """The files that decide a mesh.

    Attributes:
        files: The mesh file, and those that it includes.
        further: Options and data for the mesher.
        complete: False if there may be inputs besides those.
    """

    files: list[Path]
    further: list[Path] = field(default_factory=list)
    complete: bool = True


def node_set(name: str | None, nodes: Indices, kind: Kind = "nset") -> RawGroup:
    """A group that lists nodes."""
    return RawGroup(name, None, [Block("point", nodes[:, None])], kind, from_nodes=True)


def chosen(blocks: list[Block], marked: NDArray[np.bool_]) -> list[Block]:
    """The elements that are `marked`, where all blocks' elements are counted in turn."""
    masks = np.split(marked, np.cumsum([len(block.nodes) for block in blocks])[:-1])
    return [
        Block(block.cell_type, block.nodes[mask])
        for block, mask in zip(blocks, masks, strict=True)
        if mask.any()
    ]


def joined(arrays: list[Indices]) -> Indices:
    """The entries of any number of arrays, as one list."""
    return np.concatenate([np.empty(0, dtype=np.int64), *(array.ravel() for array in arrays)])


def check_cell_count(count: float) -> None:
    """Refuse a mesh of more than `MAX_CELLS` cells."""
    if count > MAX_CELLS:
        raise InputError(
            f"the mesh would have about {count:.2g} cells, and the limit is {MAX_CELLS:,}. "
            "Use larger cells or fewer refinements."
        )


def omission_error(omissions: list[Omission], ignore: tuple[str, ...], effect: str) -> InputError:
    """The refusal of a file whose `omissions` matter, with the key by which to go on."""
    listed = ", ".join(f"{each.name} ({each.source})" for each in omissions)
    names = ", ".join(f'"{name}"' for name in (*ignore, *(each.name for each in omissions)))
    return InputError(
        f"it has {listed}, which icered cannot model. {effect} Merge the nodes that are to act "
        "as one, or say the same with the problem's supports and materials. To go on without, "
        f"write ignore = [{names}] under [mesh]."
    )


def format_point(point: Array) -> str:
    """A position, for a message."""
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"
