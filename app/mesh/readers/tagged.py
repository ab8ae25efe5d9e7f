"""Formats whose groups are tags on cells and nodes: .vtu and .med through meshio, and .xdmf.

meshio's reader of XDMF takes one grid only, and DOLFINx writes each set of tags as a further one.
"""

import contextlib
import io
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from app.mesh.data import Block, Indices, RawGroup, RawMesh, Sources, chosen, node_set
from app.mesh.reference import LAYOUTS, NODE_COUNTS, block_from_file
from app.mesh.spec import Array, MeshSpec
from app.mesh.text import damage_reported, read_bytes
from app.support.errors import InputError

# What meshio's and XDMF's names of each cell type hold.
_TYPES = {
    "point": "vertex",
    "interval": "line|edge|curve",
    "triangle": "^tri|_tri",
    "quadrilateral": "^quad|_quad",
    "tetrahedron": "tet",
    "pyramid": "pyramid",
    "prism": "wedge",
    "hexahedron": "hex",
}
# The name and the number of nodes for each code of XDMF's mixed topology.
_XDMF_CODES = {
    **{1: ("vertex", 0), 2: ("line", 0), 34: ("edge", 3), 4: ("tri", 3), 36: ("tri", 6)},
    **{5: ("quad", 4), 37: ("quad", 8), 35: ("quad", 9), 6: ("tet", 4), 38: ("tet", 10)},
    **{7: ("pyramid", 5), 39: ("pyramid", 13), 8: ("wedge", 6), 40: ("wedge", 15)},
    **{41: ("wedge", 18), 9: ("hex", 8), 48: ("hex", 20), 50: ("hex", 27)},
}
#: Of several arrays of tags, the first of these gives the groups their numbers.
_NUMBERING = ("gmsh:physical", "CellEntityIds", "MaterialIDs", "medit:ref", "nastran:ref")
#: An array with more values than this holds labels or results, and no tags.
_MOST_TAGS = 200


def read_vtu(spec: MeshSpec) -> RawMesh:
    """A VTK unstructured grid."""
    counts = re.findall(rb"<Piece[^>]*NumberOfCells\s*=\s*.\s*(\d+)", read_bytes(spec.file))
    with _meshio() as meshio:
        mesh = meshio.vtu.read(str(spec.file))
        blocks = [_block(each.type, each.data, len(mesh.points)) for each in mesh.cells]
        if sum(len(block.nodes) for block in blocks) != sum(map(int, counts)):
            raise InputError("it has cells of a type that is not supported, or several pieces.")
        by_cell = {name: np.concatenate(each) for name, each in mesh.cell_data.items()}
        groups = _tag_groups(blocks, by_cell, mesh.point_data)
        return RawMesh(_in_space(mesh.points), blocks, groups)


def read_med(spec: MeshSpec) -> RawMesh:
    """Salome's and Code_Aster's format, in which each tag is a family that lists its groups."""
    read_bytes(spec.file)
    with _meshio() as meshio:
        mesh = meshio.med.read(str(spec.file))
        # MED orders the centre nodes of a hexahedron in its own way. Its edges give its shape.
        blocks = [_block(each.type, each.data[:, :20], len(mesh.points)) for each in mesh.cells]
        groups = []
        if "cell_tags" in mesh.cell_data:
            tags = np.concatenate(mesh.cell_data["cell_tags"])
            for name, families in _families(mesh.cell_tags).items():
                groups.append(RawGroup(name, None, chosen(blocks, np.isin(tags, families))))
        for name, families in _families(mesh.point_tags).items():
            marked = np.isin(mesh.point_data.get("point_tags", []), families)
            groups.append(node_set(name, np.flatnonzero(marked)))
        return RawMesh(_in_space(mesh.points), blocks, groups)


def _families(names: Mapping[int, list[str]]) -> dict[str, list[int]]:
    families = defaultdict(list)
    for family, own in names.items():
        for name in own:
            families[name].append(family)
    return families


@contextlib.contextmanager
def _meshio() -> Iterator[Any]:
    """meshio, kept quiet, and told of the second-order cells that its tables lack."""
    import meshio

    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    meshio.med._med.med_to_meshio_type.update(QU9="quad9", H27="hexahedron27", P18="wedge18")
    with contextlib.redirect_stderr(io.StringIO()), damage_reported("Export it again.", Exception):
        yield meshio


def read_xdmf(spec: MeshSpec) -> RawMesh:
    """The grids of an XDMF file. One that shares the nodes of another only tags its entities."""
    points, blocks, groups = np.empty((0, 3)), [], []
    offsets: dict[bytes, int] = {}
    with damage_reported("Export it again.", SyntaxError, OSError, TypeError, AttributeError):
        for grid in _grids(ElementTree.fromstring(read_bytes(spec.file))):
            geometry = grid.find("Geometry")
            own = _in_space(_geometry(geometry, spec.file)) if geometry is not None else points
            if new := own is not points and own.tobytes() not in offsets:
                offsets[own.tobytes()] = len(points)
                points = np.concatenate([points, own])
            offset = offsets.get(own.tobytes(), 0)
            cells = [
                _block(name, nodes + offset, offset + len(own))
                for name, nodes in _topology(grid.findall("Topology")[0], spec.file)
            ]
            arrays: dict[str, dict[str, Array]] = defaultdict(dict)
            for each in grid.iterfind("Attribute"):
                arrays[each.get("Center", "Node")][each.get("Name", "")] = _data(each[0], spec.file)
            groups += _tag_groups(cells, arrays["Cell"], {} if offset else arrays["Node"])
            blocks += cells if new or not arrays["Cell"] else []
    return RawMesh(points, blocks, groups)


def xdmf_sources(path: Path) -> Sources:
    """The file, then those that hold its arrays."""
    with damage_reported("Export it again.", SyntaxError):
        items = ElementTree.fromstring(read_bytes(path)).iter("DataItem")
    files = [_stored(item, path)[0] for item in items if item.get("Format") in ("HDF", "Binary")]
    return Sources(list(dict.fromkeys([path, *files])))


def _grids(parent: ElementTree.Element) -> Iterator[ElementTree.Element]:
    """Those that have cells. Of a series in time, the first."""
    children = parent.findall("Domain") + parent.findall("Grid")
    for child in children[: 1 if parent.get("CollectionType") == "Temporal" else None]:
        yield from [child] if child.find("Topology") is not None else _grids(child)


def _stored(item: ElementTree.Element, path: Path) -> tuple[Path, str]:
    """The file that holds an item's array, and its name in there."""
    text = (item.text or "").strip()
    file, _, name = text.rpartition(":") if item.get("Format") == "HDF" else (text, "", "")
    return path.parent / file, name


def _data(item: ElementTree.Element, path: Path) -> Array:
    shape = [int(word) for word in item.get("Dimensions", "-1").split()]
    if item.get("Format", "XML") == "XML":
        return np.array((item.text or "").split(), dtype=float).reshape(shape)
    file, name = _stored(item, path)
    if item.get("Format") == "HDF":
        import h5py

        with h5py.File(file, "r") as stored:
            return np.array(stored[name], dtype=float).reshape(shape)
    kind = (item.get("DataType") or item.get("NumberType", "Float"))[0].lower()
    order = ">" if item.get("Endian") == "Big" else "<"
    dtype, start = f"{order}{kind}{item.get('Precision', 4)}", int(item.get("Seek", 0))
    return np.fromfile(file, dtype, np.prod(shape), offset=start).astype(float).reshape(shape)


def _geometry(geometry: ElementTree.Element, path: Path) -> Array:
    axes = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
    if axes not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise InputError(f"its geometry is of the type {axes}. Save it as an unstructured grid.")
    columns = np.column_stack([_data(item, path).ravel() for item in geometry])
    return columns.reshape(-1, len(axes.replace("_", "")))


def _topology(topology: ElementTree.Element, path: Path) -> list[tuple[str, Array]]:
    """Each run of cells of one type: its name, and their nodes."""
    name = (topology.get("TopologyType") or topology.get("Type", "")).lower()
    values = _data(topology[0], path) - int(topology.get("BaseOffset", 0))
    if name != "mixed":
        count = topology.get("NumberOfElements") or topology.get("Dimensions") or len(values)
        return [(name, values.reshape(int(str(count).split()[0]), -1))]
    numbers, cells, at = values.ravel().tolist(), [], 0
    while at < len(numbers):
        name, count = _XDMF_CODES[int(numbers[at])]
        start = at + (1 if count else 2)
        at = start + (count or max(int(numbers[at + 1]), 1))
        cells.append((name, numbers[start:at]))
    runs = itertools.groupby(cells, key=lambda cell: (cell[0], len(cell[1])))
    return [(name, np.array([nodes for _, nodes in run])) for (name, _), run in runs]


def _in_space(points: Array) -> Array:
    return np.pad(np.asarray(points, dtype=float), [(0, 0), (0, 3 - points.shape[1])])


def _block(name: str, nodes: Array, node_count: int) -> Block:
    """Cells in VTK's node order, of the type that `name` describes."""
    for cell_type, pattern in _TYPES.items():
        if re.search(pattern, name.lower()) and nodes.shape[1] in NODE_COUNTS[cell_type]:
            if not ((nodes >= 0) & (nodes < node_count)).all():
                raise ValueError("a cell has a node that does not exist")
            return block_from_file(cell_type, nodes.astype(np.int64), LAYOUTS[cell_type])
    raise InputError(
        f"it has cells of the type {name}. Only lines, triangles, quadrilaterals, tetrahedra, "
        "pyramids, wedges and hexahedra of first or second order are supported."
    )


def _tag_groups(
    blocks: list[Block], by_cell: Mapping[str, Array], by_node: Mapping[str, Array]
) -> list[RawGroup]:
    """A group for each value of each array of tags."""
    arrays = _tags(by_cell)
    numbering = next((name for name in _NUMBERING if name in arrays), None)
    numbering = numbering or (next(iter(arrays)) if len(arrays) == 1 else None)
    return [
        RawGroup(name, value if array == numbering else None, chosen(blocks, tags == value))
        for array, tags in arrays.items()
        for value, name in _tag_names(array, tags)
    ] + [
        node_set(name, np.flatnonzero(tags == value))
        for array, tags in _tags(by_node).items()
        for value, name in _tag_names(array, tags)
    ]


def _tags(arrays: Mapping[str, Array]) -> dict[str, Indices]:
    """The arrays that hold a few whole numbers, one for each entity."""
    flat = {name: values.ravel() for name, values in arrays.items() if values.size == len(values)}
    return {
        name: values.astype(np.int64)
        for name, values in flat.items()
        if ((np.abs(values) < 2**53) & (values == np.round(values))).all()
        and 0 < len(np.unique(values)) <= _MOST_TAGS
    }


def _tag_names(array: str, tags: Indices) -> list[tuple[int, str]]:
    """The name of each value: ``array value``, or the array's own for the ones among zeros.

    meshio stores sets as one array, with their names joined by hyphens and -1 for none.
    """
    values, sets = np.unique(tags).tolist(), array.split("-")
    if values == [-1, *range(len(sets))] or (len(sets) > 1 and values == list(range(len(sets)))):
        return list(enumerate(sets))
    return [
        (value, array if values == [0, 1] and value else f"{array} {value}") for value in values
    ]
