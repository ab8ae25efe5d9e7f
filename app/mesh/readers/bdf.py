"""The mesh of a Nastran bulk data file. Each property's elements are a group with its number.

gmsh's and meshio's readers are not used: they take a node in a local coordinate system for a
global one, and skip rigid elements and springs without a word.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from app.mesh.data import Effect, Omission, RawGroup, RawMesh, Sources
from app.mesh.readers.frames import cartesian, frame
from app.mesh.reference import LAYOUTS, NODE_COUNTS, block_from_file
from app.mesh.spec import Array, MeshSpec
from app.mesh.text import damage_reported, decode, label_indices, read_bytes
from app.support.errors import InputError

#: A card's name and fields, in which one that is left out is empty.
type _Card = list[str]

# Each element's cell type, and the most nodes that it lists.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM"), ("interval", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR"), ("triangle", 3)),
    **dict.fromkeys(("CQUAD4", "CQUADR"), ("quadrilateral", 4)),
    "CTRIA6": ("triangle", 6),
    "CQUAD8": ("quadrilateral", 8),
    "CQUAD9": ("quadrilateral", 9),
    "CQUAD": ("quadrilateral", 9),
    "CTETRA": ("tetrahedron", 10),
    "CPYRAM": ("pyramid", 13),
    "CPENTA": ("prism", 15),
    "CHEXA": ("hexahedron", 20),
}
_LAYOUTS = LAYOUTS | {
    "prism": "0 1 2 3 4 5 01 12 20 03 14 25 34 45 53",
    "hexahedron": "0 1 2 3 4 5 6 7 01 12 23 30 04 15 26 37 45 56 67 74",
}
#: What the other cards change, by the first pattern that fits.
_EFFECTS: dict[str, tuple[Effect, ...]] = {
    r"CORD.*|CDAMP.*|CVISC|CHBDY.*|CONV.*|CAERO.*|CLOAD|RBE3": (),
    r"CONM.|CMASS.|NSM.*": ("mass",),
    r"RB.*|RROD|RJOINT|RSPLINE|RSSCON|RTRPLT.*|CBUSH.*": ("stiffness",),
    r"C.*|MPC|GENEL|DMIG|BC.*|BGSET": ("stiffness", "conduction"),
    r".*": (),
}
_PROPERTY = re.compile(r"P(?:ROD|BARL?|BEAML?|SHELL|COMPG?)")
_INCLUDE = re.compile(r"(?im)^[ \t]*INCLUDE\s*(?:'([^']*)'|\"([^\"]*)\"|(\S+)).*")
_NAME = re.compile(r'(?m)^\$HMNAME PROP +(\d+) *"([^"]*)"|^\$ANSA_NAME_COMMENT;(\d+);P\w+;([^;]*);')


def read_bdf(spec: MeshSpec) -> RawMesh:
    """The grid points and elements of a bulk data file."""
    text = _text(spec.file, (), [])
    names = {int(own or other): name or theirs for own, name, other, theirs in _NAME.findall(text)}
    cards = defaultdict(list)
    with damage_reported("Export it again as Nastran bulk data."):
        for card in _cards(text):
            cards[card[0]].append(card + [""] * 24)
        if not cards["GRID"]:
            raise InputError("it has no GRID. Export the mesh as Nastran bulk data.")
        labels = np.array([int(card[1]) for card in cards["GRID"]])
        points = _grid_points(cards)
        rows = _element_rows(cards)
        stiff = {
            int(card[1]) for name in cards if _PROPERTY.fullmatch(name) for card in cards[name]
        }
        nodes = label_indices(labels, [np.array(each) for each in rows.values()], "node")
    blocks = {
        key: block_from_file(_ELEMENTS[key[0]][0], own, _LAYOUTS[_ELEMENTS[key[0]][0]])
        for key, own in zip(rows, nodes, strict=True)
    }
    top = max((block.dimension for block in blocks.values()), default=0)
    omitted = {name: _effects(name) for name in cards if name not in _ELEMENTS and cards[name]}
    members = defaultdict(list)
    for (name, number, _), block in blocks.items():
        if number in stiff and (block.dimension < top or name in ("CBAR", "CBEAM")):
            omitted[name] = ("stiffness", "conduction")
        else:
            members[number].append(block)
    unused = [name for name in omitted if name != "GRID" and not name.startswith("CORD")]
    return RawMesh(
        points,
        [block for own in members.values() for block in own],
        [RawGroup(names.get(number), number, members[number]) for number in sorted(members)],
        [f"Only the mesh is read from the file. Not used: {', '.join(unused[:12])}."]
        * bool(unused),
        [Omission(name, f"in {spec.file.name}", each) for name, each in omitted.items() if each],
    )


def bdf_sources(path: Path) -> Sources:
    """The file, then those that it includes."""
    files: list[Path] = []
    _text(path, (), files)
    return Sources(list(dict.fromkeys(files)))


def _effects(name: str) -> tuple[Effect, ...]:
    return next(_EFFECTS[pattern] for pattern in _EFFECTS if re.fullmatch(pattern, name))


def _text(path: Path, callers: tuple[Path, ...], files: list[Path]) -> str:
    """The file with those that it includes in their place, each of which is added to `files`."""
    if path.resolve() in callers:
        raise InputError("it includes itself, which would never end.", file=path)
    files.append(path)

    def included(match: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", match[match.lastindex or 0]).replace("\\", "/")
        folder = files[0].parent if (files[0].parent / name).is_file() else path.parent
        return _text(folder / name, (*callers, path.resolve()), files)

    return _INCLUDE.sub(included, decode(read_bytes(path)))


def _cards(text: str) -> Iterator[_Card]:
    """The cards of the bulk data, in small, large or free fields."""
    start = re.search(r"(?im)^\s*BEGIN\s+BULK.*", text)
    card: _Card = []
    for line in text[start.end() if start else 0 :].upper().split("\n"):
        line = line.partition("$")[0].rstrip().expandtabs(8)
        if not line:
            continue
        first = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count = 4 if "*" in first else 8
        if "," in line:
            words = line.split(",")[1:]
            words = (words + [""] * count)[: count if len(words) <= count + 1 else len(words)]
        else:
            words = [line[at : at + 64 // count] for at in range(8, 72, 64 // count)]
        if first[:1].isalpha():
            if card:
                yield card
            if first.startswith("ENDDATA"):
                return
            card = [first.rstrip("* ")]
        elif first.startswith("=") or not card:
            raise ValueError(f"the line '{line[:40]}' is no card")
        card += [word.strip() for word in words]
    if start:
        raise InputError("it has no ENDDATA, so it is cut short. Copy or export it again.")
    if card:
        yield card


def _reals(words: list[str]) -> list[float]:
    """Nastran may leave out the E of an exponent, as in 1.5-3."""
    return [
        float(re.sub(r"(?<=[\d.])(?=[+-])", "E", word.replace("D", "E")) or 0) for word in words
    ]


def _grid_points(cards: dict[str, list[_Card]]) -> Array:
    default = cards["GRDSET"][0][2] if cards["GRDSET"] else ""
    systems = np.array([int(card[2] or default or 0) for card in cards["GRID"]])
    points = np.array([_reals(card[3:6]) for card in cards["GRID"]])
    if not np.isfinite(points).all():
        raise ValueError("its coordinates are not numbers")
    defined = {int(card[1]): card for kind in "RCS" for card in cards[f"CORD2{kind}"]}
    for system in np.unique(systems).tolist():
        points[systems == system] = _in_basic(points[systems == system], system, defined)
    return points


def _in_basic(points: Array, system: int, defined: dict[int, _Card]) -> Array:
    """Points of a local system in the basic one."""
    if system == 0:
        return points
    if system not in defined:
        raise InputError(
            f"it uses the coordinate system {system}, which no CORD2R, CORD2C or CORD2S defines. "
            "Export the grid points in the basic system."
        )
    card, others = defined[system], {key: defined[key] for key in defined if key != system}
    origin, on_z, towards_x = _in_basic(
        np.reshape(_reals(card[3:12]), (3, 3)), int(card[2] or 0), others
    )
    radius, second, third = points.T
    if card[0] == "CORD2C":
        points = cartesian(radius, second, third, 0)
    elif card[0] == "CORD2S":
        points = cartesian(radius, third, 0, 90 - second)
    return origin + points @ frame(on_z - origin, towards_x - origin)[[1, 2, 0]]


def _element_rows(cards: dict[str, list[_Card]]) -> dict[tuple[str, int, int], list[list[int]]]:
    """The elements' nodes, by card, property and number of nodes."""
    rows = defaultdict(list)
    for name, (cell_type, most) in _ELEMENTS.items():
        for card in cards[name]:
            nodes = [int(word or 0) for word in card[3 : 3 + most]]
            count = np.count_nonzero(nodes)
            if count not in NODE_COUNTS[cell_type] or any(nodes[count:]):
                raise ValueError(f"{name} {card[1]} lacks some of its nodes")
            if cell_type in ("pyramid", "prism", "hexahedron") and card[3 + most]:
                raise ValueError(f"{name} {card[1]} has more than {most} nodes")
            rows[name, int(card[2] or card[1]), int(count)].append(nodes[:count])
    return rows
