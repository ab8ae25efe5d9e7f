"""A mesh and its marks, ready to draw and to export, as arrays that need no FEniCS to read."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from app.mesh import MeshData, reference
from app.mesh.data import SHAPES, Indices, format_point
from app.mesh.spec import Array
from app.mesh.topology import boundary, label_rows

type MarkKind = Literal["support", "load", "response", "measurement"]

#: meshio's names of the first- and second-order cell.
_VTK = {
    "interval": ("line", "line3"),
    "triangle": ("triangle", "triangle6"),
    "quadrilateral": ("quad", "quad9"),
    "tetrahedron": ("tetra", "tetra10"),
    "hexahedron": ("hexahedron", "hexahedron27"),
}
#: About how many flat pieces the faces are cut into, if they are curved or their values bend.
_PIECES = 12_000
#: Faces that meet at more than 40 degrees have a sharp edge between them.
_SHARP = np.cos(np.radians(40))


@dataclass(frozen=True)
class Part:
    """A mesh, and the faces that are seen of it: its cells, or in 3D its boundary.

    Attributes:
        points: Shape (n, dimension).
        cell_type: meshio's name for it.
        cells: Shape (c, k), in VTK's node order.
        faces: Their nodes, shape (f, j), the vertices first.
        lattice: The shape functions at m points spread over a face, shape (m, j).
        triangles: Those points joined up, shape (t, 3). None in 1D.
        edges: The faces' edges: both ends, then the middle node if there is one. Shape (e, 2 or 3).
        outline: Which edges bound the part or are sharp, shape (e,).
    """

    points: Array
    cell_type: str
    cells: Indices
    faces: Indices
    lattice: Array
    triangles: Indices
    edges: Indices
    outline: NDArray[np.bool_]

    @property
    def dimension(self) -> int:
        """Of the space that it lies in."""
        return self.points.shape[1]

    def on_faces(self, values: Array) -> Array:
        """Nodal values (n,) or (n, c) at each face's lattice, shape (f * m,) or (f * m, c)."""
        spread = np.einsum("mj,fj...->fm...", self.lattice, values[self.faces], optimize=True)
        return spread.reshape(-1, *values.shape[1:])

    def along(self, edges: Indices, count: int) -> Array:
        """`count` points along each of these edges, shape (e, count, dimension)."""
        t = np.linspace(0, 1, count)[:, None]
        start, end = (self.points[edges[:, side], None] for side in (0, 1))
        chord = (1 - t) * start + t * end
        if edges.shape[1] == 2:
            return chord
        return chord + 4 * t * (1 - t) * (self.points[edges[:, 2], None] - (start + end) / 2)


@dataclass(frozen=True)
class Mark:
    """One support, load or response, or the points at which a field was measured.

    Attributes:
        tag: Its label in the picture, such as ``L1``.
        what: What it is, in the user's words.
        where: Its place, in the user's words.
        anchors: Points spread over the place, shape (k, dimension).
        arrows: A load's direction there, the longest of length 1; zero if it has none.
        normals: The outward normal there; zero away from the boundary.
        at_point: Whether it is a response that is read at one point.
        facets: The nodes of the boundary facets that it covers, shape (f, j).
        glyph: What is drawn beside each anchor of a support that is not simply fixed.
    """

    kind: MarkKind
    tag: str
    what: str
    where: str
    anchors: Array
    arrows: Array
    normals: Array
    at_point: bool
    facets: Indices
    glyph: Literal["", "spring", "roller"] = ""


def position(point: Array) -> str:
    """A point in words."""
    return f"x = {point[0]:.6g}" if len(point) == 1 else format_point(point)


def make_part(mesh: MeshData) -> Part:
    """Find the faces and edges of a mesh, and put its cells into VTK's order."""
    face_type = reference.part_type(mesh.cell_type, min(mesh.dimension, 2))
    faces = mesh.cells if mesh.dimension < 3 else outer_facets(mesh)[0]
    flat = mesh.degree == 1 and face_type in reference.SIMPLICES
    divisions = 1 if flat else int(np.clip(np.sqrt(_PIECES / len(faces)), 1, 12))
    positions, triangles = _lattice(face_type, divisions)
    sides = faces[:, _part_nodes(face_type, mesh.degree, 1)]
    rows = sides.reshape(-1, mesh.degree + 1)
    labels, first = label_rows(rows[:, :2])
    outline = np.bincount(labels) != 2
    if mesh.dimension == 3:
        normals = np.repeat(_normals(mesh, faces, face_type), sides.shape[1], axis=0)
        agreement = np.abs(np.sum(normals * normals[first[labels]], axis=1))
        outline[labels[agreement < _SHARP]] = True
    names, layout = _VTK[mesh.cell_type], reference.LAYOUTS[mesh.cell_type]
    nodes = np.arange(mesh.cells.shape[1])[None]
    from_vtk = reference.block_from_file(mesh.cell_type, nodes, layout).nodes[0]
    return Part(
        points=np.array(mesh.points),
        cell_type=names[mesh.degree - 1],
        cells=mesh.cells[:, np.argsort(from_vtk)],
        faces=np.array(faces),
        lattice=reference.shape_functions(face_type, mesh.degree, positions)[0],
        triangles=triangles,
        edges=rows[first],
        outline=outline,
    )


def outer_facets(mesh: MeshData) -> tuple[Indices, Array, Array]:
    """The boundary facets' nodes (f, j), their centres (f, dimension) and outward unit normals."""
    _, owners, local = boundary(mesh)
    cells = mesh.cells[owners]
    table = _part_nodes(mesh.cell_type, mesh.degree, mesh.dimension - 1)
    facets = np.take_along_axis(cells, table[local], axis=1)
    if mesh.dimension == 1:
        centres, normals = mesh.points[facets[:, 0]], np.ones((len(facets), 1))
    else:
        facet_type = reference.part_type(mesh.cell_type, mesh.dimension - 1)
        centres = _at_centre(facet_type, mesh.degree)[0] @ mesh.points[facets]
        normals = _normals(mesh, facets, facet_type)
    inside = _at_centre(mesh.cell_type, mesh.degree)[0] @ mesh.points[cells]
    return facets, centres, normals * np.sign(np.sum(normals * (centres - inside), 1))[:, None]


def _at_centre(cell_type: str, degree: int) -> tuple[Array, Array]:
    """The shape functions (k,) and their gradients (k, dimension) at the cell's centre."""
    centre = reference.node_positions(cell_type, 1).mean(axis=0, keepdims=True)
    values, gradients = reference.shape_functions(cell_type, degree, centre)
    return values[0], gradients[0]


def _normals(mesh: MeshData, facets: Indices, facet_type: str) -> Array:
    """A unit normal of either sign at each facet's centre, shape (f, dimension)."""
    tangents = _at_centre(facet_type, mesh.degree)[1].T @ mesh.points[facets]
    if mesh.dimension == 2:
        normals = tangents[:, 0, ::-1] * [1, -1]
    else:
        normals = np.cross(tangents[:, 0], tangents[:, 1])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _part_nodes(cell_type: str, degree: int, dimension: int) -> Indices:
    """The local nodes of each of a cell's parts of that dimension, in the part's own order."""
    vertices = reference.parts(cell_type, dimension)
    if degree == 1:
        return vertices
    index = {frozenset(part): node for node, part in enumerate(reference.node_parts(cell_type))}
    own = reference.node_parts(reference.part_type(cell_type, dimension))
    return np.array([[index[frozenset(row[list(part)])] for part in own] for row in vertices])


def _lattice(face_type: str, divisions: int) -> tuple[Array, Indices]:
    """Evenly spaced reference points of a face, and the triangles between them."""
    steps = range(divisions + 1)
    if SHAPES[face_type][0] == 1:
        return np.array(steps)[:, None] / divisions, np.empty((0, 3), dtype=np.int64)
    reach = divisions if face_type == "triangle" else 2 * divisions
    grid = [(i, j) for i in steps for j in steps if i + j <= reach]
    index = {position: number for number, position in enumerate(grid)}
    halves = [[(i + up, j + up), (i + 1, j), (i, j + 1)] for i, j in grid for up in (0, 1)]
    triangles = [[index[corner] for corner in half] for half in halves if set(half) <= set(index)]
    return np.array(grid) / divisions, np.array(triangles)
