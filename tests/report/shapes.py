"""Small meshes of every cell type, made by gmsh."""

from app.mesh import load_mesh
from app.mesh.spec import MeshSpec

LINE = "Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Line(1) = {1, 2}; Transfinite Curve{1} = 5;\n"
#: A quarter of the ring between the radii 1 and 2, in 3 by 3 cells.
RING = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1, 2, 3, 4}; Plane Surface(1) = {1};
Transfinite Curve{1:4} = 4; Transfinite Surface{1};
"""
GEOMETRIES = {
    "interval": LINE + "Physical Curve(1) = {1};",
    "triangle": RING + "Physical Surface(1) = {1};",
    "quadrilateral": RING + "Recombine Surface{1}; Physical Surface(1) = {1};",
    "tetrahedron": RING + "Extrude {0, 0, 1} {Surface{1}; Layers{2};} Physical Volume(1) = {1};",
    "hexahedron": RING
    + "Recombine Surface{1}; Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;}"
    + "Physical Volume(1) = {1};",
}


def mesh_of(folder, cell_type, order=2):
    path = folder / f"{cell_type}.geo"
    path.write_text(GEOMETRIES[cell_type] + "\n")
    mesh = load_mesh(MeshSpec(file=path, order=order))
    assert (mesh.cell_type, mesh.degree) == (cell_type, order)
    return mesh
