"""Meshes for the tests, written by gmsh or by hand, and ways to measure them."""

import gmsh
import numpy as np

from app.mesh import load_mesh, quadrature, select
from app.mesh.spec import MeshSpec, Place
from app.problem.formula import parse_formula

SQUARE = """
size = 0.25;
Point(1) = {0, 0, 0, size}; Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size}; Point(4) = {0, 1, 0, size};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""
GROUPS = """
Physical Curve("left") = {4}; Physical Curve("boundary") = {1:4};
Physical Surface("steel") = {1}; Physical Surface("all") = {1};
"""
# A quarter of the ring 1 < r < 2, and the same extruded by 1.
RING = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 3; Transfinite Curve{2, 4} = 5; Transfinite Surface{1};
"""
RING_AREA = 3 * np.pi / 4
_FLAT = 'Physical Curve("base") = {1}; Physical Surface("part") = {1};'
_SOLID = 'Physical Surface("base") = {new[2]}; Physical Volume("part") = {new[1]};'
#: A script for each cell type, with the groups `part` and `base`, a facet of measure 1.
SHAPES = {
    "triangle": RING + _FLAT,
    "quadrilateral": RING + "Recombine Surface{1};" + _FLAT,
    "tetrahedron": RING + "new[] = Extrude {0, 0, 1} {Surface{1}; Layers{2};};" + _SOLID,
    "hexahedron": RING
    + "Recombine Surface{1}; new[] = Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;};"
    + _SOLID,
}


def write(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def export(path, script, **options):
    """Mesh `script` and save it to `path`, with gmsh's ``Mesh.`` options."""
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(write(path.with_suffix(".source.geo"), script + "\n")))
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def by_hand(path, points, elements):
    """A file of format 2.2 from {tag: (x, y, z)} and rows of (gmsh type, group, *nodes)."""
    nodes = [f"{tag} {' '.join(map(str, point))}" for tag, point in points.items()]
    rows = [
        f"{tag} {kind} 2 {group} 1 {' '.join(map(str, own))}"
        for tag, (kind, group, *own) in enumerate(elements, 1)
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    lines += ["$Elements", len(rows), *rows, "$EndElements", ""]
    return write(path, "\n".join(map(str, lines)))


def deck(points, elements, kind="CPS4"):
    """The cards of an input file for rows of coordinates and of nodes, each labelled from 1."""
    nodes, cells = (
        "".join(f"{label}, {', '.join(map(str, row))}\n" for label, row in enumerate(rows, 1))
        for rows in (points, elements)
    )
    return f"*NODE\n{nodes}*ELEMENT, TYPE={kind}, ELSET=PART\n{cells}"


def load(path, **options):
    return load_mesh(MeshSpec(file=path, **options))


def on(*names):
    return Place(key="place", on=names)


def where(text):
    return Place(key="place", where=parse_formula(text))


def measure(mesh):
    return quadrature(mesh, 4)[1].sum()


def facet_measure(mesh, name):
    """Of a group of straight edges, triangles or parallelograms."""
    corners = mesh.points[select(mesh, on(name), mesh.dimension - 1)]
    sides = corners[:, 1:3] - corners[:, :1]
    total = np.sqrt(np.linalg.det(sides @ sides.transpose(0, 2, 1))).sum()
    return total / 2 if corners.shape[1] == 3 else total
