"""gmsh's .msh files: reading formats 2.2 and 4.1, as text or binary, and writing one.

gmsh's own reader is not used. It runs a file that is not a mesh as a script, can crash on a
damaged one, and in format 2.2 merges groups whose elements share an elementary tag.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.mesh.data import Block, Indices, MeshData, RawGroup, RawMesh, joined
from app.mesh.reference import LAYOUTS, block_from_file, part_type
from app.mesh.spec import Array, MeshSpec
from app.mesh.text import damage_reported, decode, label_indices, read_bytes
from app.mesh.topology import entity_nodes, find_groups, label_rows
from app.support.errors import InputError

# gmsh's element types: the cell, and its number of nodes.
_TYPES = {
    15: ("point", 1),
    1: ("interval", 2),
    8: ("interval", 3),
    2: ("triangle", 3),
    9: ("triangle", 6),
    3: ("quadrilateral", 4),
    16: ("quadrilateral", 8),
    10: ("quadrilateral", 9),
    4: ("tetrahedron", 4),
    11: ("tetrahedron", 10),
    7: ("pyramid", 5),
    19: ("pyramid", 13),
    14: ("pyramid", 14),
    6: ("prism", 6),
    18: ("prism", 15),
    13: ("prism", 18),
    5: ("hexahedron", 8),
    17: ("hexahedron", 20),
    12: ("hexahedron", 27),
}
GMSH_LAYOUTS = LAYOUTS | {
    "tetrahedron": "0 1 2 3 01 12 02 03 23 13",
    "pyramid": "0 1 2 3 4 01 03 04 12 14 23 24 34 0123",
    "prism": "0 1 2 3 4 5 01 02 03 12 14 25 34 35 45 0134 0235 1245",
    "hexahedron": "0 1 2 3 4 5 6 7 01 03 04 12 15 23 26 37 45 47 56 67 "
    "0123 0145 0347 1256 2367 4567 01234567",
}
#: A section of our own, which gmsh skips: the groups that are node sets or surfaces.
_KINDS = "GroupKinds"


@dataclass(frozen=True)
class _Elements:
    """Elements of gmsh's type `kind`, with node tags (e, k), on the geometric entity `entity`."""

    kind: int
    nodes: Indices
    physicals: list[int]
    entity: int = 0


@dataclass
class _Numbers:
    """A section's numbers, read in turn. `source` is binary, or all of a text's numbers."""

    source: bytes | Array
    byte_order: str = "<"
    size: str = "u8"
    at: int = 0

    def take(self, kind: str, count: int) -> NDArray:
        """The next `count` numbers, of the NumPy type `kind` if they are binary."""
        if count < 0:
            raise ValueError("a count is negative")
        if isinstance(self.source, bytes):
            values = np.frombuffer(self.source, self.byte_order + kind, count, self.at)
            self.at += values.nbytes
        else:
            values = self.source[self.at : self.at + count]
            self.at += count
        if len(values) < count:
            raise ValueError("it has fewer numbers than it announces")
        return values.astype(float) if kind == "f8" else _whole(values)

    def one(self, kind: str) -> int:
        """The next whole number."""
        return int(self.take(kind, 1)[0])

    def finish(self) -> None:
        """Check that nothing is left over."""
        rest = self.source[self.at :]
        if len(rest.strip() if isinstance(rest, bytes) else rest):
            raise ValueError("it has more numbers than it announces")


@dataclass(frozen=True)
class _File:
    sections: dict[str, bytes]
    byte_order: str | None  # None for text.
    size: str

    def numbers(self, body: bytes) -> _Numbers:
        if self.byte_order:
            return _Numbers(body, self.byte_order, self.size)
        return _Numbers(np.array(body.split(), dtype=float))

    def counted(self, name: str) -> tuple[int, _Numbers]:
        """A section of format 2.2, whose first line is a count even in a binary file."""
        count, _, body = self.sections[name].lstrip().partition(b"\n")
        return int(count), self.numbers(body)


def read_msh(spec: MeshSpec) -> RawMesh:
    """The contents of a .msh file."""
    return parse_msh(read_bytes(spec.file))


def parse_msh(data: bytes, curved: list[tuple[int, int]] | None = None) -> RawMesh:
    """The mesh in a file's `data`. `curved` lists entities of its geometry by dimension and tag."""
    with damage_reported("Save it again from gmsh."):
        version, file = _open(data)
        read = _read_format_2 if version.startswith(b"2") else _read_format_4
        tags, points, elements = read(file)
        names = _names(file.sections.get("PhysicalNames", b"0"))
        kinds: dict[tuple[int, int], Any] = _names(file.sections.get(_KINDS, b"0"))
    blocks = []
    members, on_entity = defaultdict(list), defaultdict(list)
    all_nodes = label_indices(tags, [each.nodes for each in elements], "node")
    for each, nodes in zip(elements, all_nodes, strict=True):
        cell_type = _TYPES[each.kind][0]
        blocks.append(block := block_from_file(cell_type, nodes, GMSH_LAYOUTS[cell_type]))
        on_entity[block.dimension, each.entity].append(block)
        for number in each.physicals:
            members[block.dimension, number].append(block)
    groups = [
        RawGroup(names.get(key), key[1], members[key], kinds.get(key, "elset"))
        for key in sorted(members)
    ]
    raw = RawMesh(points, _without_copies(blocks, elements), groups)
    if curved is None:
        return raw
    return replace(raw, curved=[RawGroup(None, tag, on_entity[k, tag]) for k, tag in curved])


def write_msh(mesh: MeshData, path: Path) -> None:
    """Save a mesh with its groups as text of format 2.2, so that it is read back the same."""
    groups = [group for group in mesh.groups if len(group.entities)]
    spare = itertools.count(1 + max((group.number or 0 for group in groups), default=0))
    tags = [next(spare) if group.number is None else group.number for group in groups]
    names = [
        f'{g.dimension} {tag} "{g.name}"' for g, tag in zip(groups, tags, strict=True) if g.name
    ]
    kinds = [f"{g.dimension} {tag} {g.kind}" for g, tag in zip(groups, tags, strict=True)]
    found = find_groups(mesh, groups)
    grouped = joined(
        [at for g, at in zip(groups, found, strict=True) if g.dimension == mesh.dimension]
    )
    runs = [(mesh.dimension, 0, np.setdiff1d(np.arange(len(mesh.cells)), grouped))]
    runs += [(g.dimension, tag, at) for g, tag, at in zip(groups, tags, found, strict=True)]
    elements = [line for run in runs for line in _element_lines(mesh, *run)]
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dimension)]).tolist()
    sections = {
        "PhysicalNames": names,
        "Nodes": [f"{tag} {x!r} {y!r} {z!r}" for tag, (x, y, z) in enumerate(points, 1)],
        "Elements": [f"{tag} {line}" for tag, line in enumerate(elements, 1)],
        _KINDS: kinds,
    }
    with path.open("w", encoding="utf-8") as file:
        file.write("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
        for name, lines in sections.items():
            file.write("\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"]))


def _element_lines(mesh: MeshData, dimension: int, tag: int, index: Indices) -> list[str]:
    """The entities at `index` among the cells' parts, as elements of the physical group `tag`."""
    cell_type, nodes = part_type(mesh.cell_type, dimension), entity_nodes(mesh, dimension, index)
    kind = next(kind for kind, shape in _TYPES.items() if shape == (cell_type, nodes.shape[1]))
    columns = block_from_file(cell_type, np.arange(nodes.shape[1])[None], GMSH_LAYOUTS[cell_type])
    rows = (nodes[:, np.argsort(columns.nodes[0])] + 1).tolist()
    return [f"{kind} 2 {tag} {tag + 1} {' '.join(map(str, row))}" for row in rows]


def _without_copies(blocks: list[Block], elements: list[_Elements]) -> list[Block]:
    """Format 2.2 lists an element again for each further group that it is in: drop those."""
    kept = []
    for kind in {each.kind for each in elements}:
        own = [at for at, each in enumerate(elements) if each.kind == kind]
        nodes = np.concatenate([blocks[at].nodes for at in own])
        source = np.repeat(own, [len(blocks[at].nodes) for at in own])
        labels, first = label_rows(nodes)
        kept.append(Block(_TYPES[kind][0], nodes[source == source[first[labels]]]))
    return kept


def _whole(values: NDArray) -> Indices:
    if (
        values.dtype.kind == "f"
        and not ((np.abs(values) < 2**53) & (values == values.round())).all()
    ):
        raise ValueError("a count or a tag is not a whole number")
    return values.astype(np.int64)


def _open(data: bytes) -> tuple[bytes, _File]:
    if not re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:10_000]):
        data = decode(data).encode()
    sections = dict(_sections(data))
    if "MeshFormat" not in sections:
        raise InputError("it is not a gmsh mesh: it has no $MeshFormat. Save it from gmsh as .msh.")
    header, _, one = sections["MeshFormat"].lstrip().partition(b"\n")
    version, binary, size = header.split()
    if version not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1") or size not in (b"4", b"8"):
        raise InputError(f"its format is '{decode(header)[:20]}'. Save it as version 4.1 or 2.2.")
    if "PartitionedEntities" in sections:
        raise InputError("it is partitioned. Save it whole: it is shared among ranks when read.")
    for name in ("Nodes", "Elements"):
        if not {name, f"Parametric{name}"} & sections.keys():
            raise InputError(f"it has no ${name}. Mesh the geometry, and save it again.")
    byte_order = None if binary == b"0" else ">" if one.startswith(b"\0") else "<"
    return version, _File(sections, byte_order, f"u{int(size)}")


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    opening = re.compile(rb"\$(\w+)[ \t\r]*(?:\n|\Z)")
    at = 0
    seen: set[str] = set()
    while match := opening.search(data, at):
        name, end = match[1].decode(), data.find(b"$End" + match[1], match.end())
        if end < 0:
            raise InputError(f"it is cut short: ${name} has no end. Copy or save it again.")
        if name in seen & {"Nodes", "Elements"}:
            raise InputError(f"it has ${name} twice. Open it in gmsh, and save it as one mesh.")
        seen.add(name)
        yield name, data[match.end() : end]
        at = end + len(b"$End") + len(name)


def _names(body: bytes) -> dict[tuple[int, int], str]:
    count, *lines = [line.strip() for line in decode(body).split("\n") if line.strip()]
    if int(count) != len(lines):
        raise ValueError("it has other group names than it announces")
    entries = [line.split(maxsplit=2) for line in lines]
    return {(int(dimension), abs(int(tag))): name.strip('"') for dimension, tag, name in entries}


def _node_count(kind: int) -> int:
    if kind not in _TYPES:
        raise InputError(
            f"it has elements of gmsh's type {kind}. Only lines, triangles, quadrilaterals, "
            "tetrahedra, pyramids, prisms and hexahedra of first or second order are supported."
        )
    return _TYPES[kind][1]


def _read_format_4(file: _File) -> tuple[Indices, Array, list[_Elements]]:
    physicals = _entity_groups(file)
    numbers = file.numbers(file.sections["Nodes"])
    tags, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(numbers.take(file.size, 4)[0]):
        dimension, _, parametric = numbers.take("i4", 3).tolist()
        count, width = numbers.one(file.size), 3 + (dimension if parametric else 0)
        tags.append(numbers.take(file.size, count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    numbers.finish()
    numbers = file.numbers(file.sections["Elements"])
    elements = []
    for _ in range(numbers.take(file.size, 4)[0]):
        dimension, entity, kind = numbers.take("i4", 3).tolist()
        count, width = numbers.one(file.size), 1 + _node_count(kind)
        nodes = numbers.take(file.size, count * width).reshape(count, width)[:, 1:]
        if count:
            elements.append(_Elements(kind, nodes, physicals.get((dimension, entity), []), entity))
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points), elements


def _entity_groups(file: _File) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each geometric entity, by its dimension and tag."""
    if "Entities" not in file.sections:
        return {}
    numbers = file.numbers(file.sections["Entities"])
    physicals = {}
    for dimension, count in enumerate(numbers.take(file.size, 4)):
        for _ in range(count):
            tag = numbers.one("i4")
            numbers.take("f8", 6 if dimension else 3)
            physicals[dimension, tag] = np.abs(numbers.take("i4", numbers.one(file.size))).tolist()
            if dimension:
                numbers.take("i4", numbers.one(file.size))
    numbers.finish()
    return physicals


def _read_format_2(file: _File) -> tuple[Indices, Array, list[_Elements]]:
    parametric = "Nodes" not in file.sections
    count, numbers = file.counted("ParametricNodes" if parametric else "Nodes")
    if parametric:
        table = np.array([_parametric_node(numbers) for _ in range(count)]).reshape(count, 4)
        tags, points = table[:, 0], table[:, 1:]
    elif isinstance(numbers.source, bytes):
        record = np.dtype(f"{numbers.byte_order}i4, {numbers.byte_order}3f8")
        records = np.frombuffer(numbers.source, record, count)
        tags, points = records["f0"], records["f1"]
        numbers.at = records.nbytes
    else:
        table = numbers.take("f8", 4 * count).reshape(count, 4)
        tags, points = table[:, 0], table[:, 1:]
    numbers.finish()
    rows = defaultdict(list)
    for kind, physical, nodes in _elements_2(file):
        rows[kind, abs(physical)].append(nodes)
    elements = [
        _Elements(kind, np.array(nodes), [physical] if physical else [])
        for (kind, physical), nodes in rows.items()
    ]
    return _whole(tags), points.astype(float), elements


def _parametric_node(numbers: _Numbers) -> list[float]:
    """A tag and coordinates. A node on a curve or a surface has its place on that after them."""
    node = [numbers.one("i4"), *numbers.take("f8", 3)]
    dimension, _ = numbers.take("i4", 2).tolist()
    numbers.take("f8", dimension % 3)
    return node


def _elements_2(file: _File) -> Iterator[tuple[int, int, list[int]]]:
    """Each element's type, physical group and nodes. A binary file has one header for a run."""
    count, numbers = file.counted("Elements")
    values = numbers.take("i4", len(numbers.source) // (4 if file.byte_order else 1)).tolist()
    at = run = 0
    for _ in range(count):
        if not file.byte_order:
            (kind, tags), at = values[at + 1 : at + 3], at + 2
        elif run <= 0:
            (kind, run, tags), at = values[at : at + 3], at + 3
        start = at + 1 + max(tags, 0)
        physical = values[at + 1] if tags else 0
        at, run = start + _node_count(kind), run - 1
        yield kind, physical, values[start:at]
    if at != len(values):
        raise ValueError("it has other elements than it announces")
