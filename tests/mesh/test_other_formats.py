"""STEP and BREP geometry, and the meshes of Nastran, Salome, VTK and DOLFINx."""

import gmsh
import meshio
import numpy as np
import pytest

from app.mesh import bounds, load_mesh, mesh_files, select, select_any, select_cells, split_cells
from app.mesh.spec import MeshSpec
from app.support.errors import InputError
from tests.mesh.making import SHAPES, export, facet_measure, load, measure, on, write
from tests.mesh.test_cells import PRISMS
from tests.mesh.test_formats import ORDERS

BY_GMSH = {
    "a.unv": {"SaveGroupsOfNodes": 1},
    "a.med": {},
    "free.bdf": {"SaveElementTagType": 2, "BdfFieldFormat": 0},
    "small.bdf": {"SaveElementTagType": 2},
    "large.nas": {"SaveElementTagType": 2, "BdfFieldFormat": 2},
}
SQUARE = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]], [("triangle", [[0, 1, 2], [0, 2, 3]])]


@pytest.mark.parametrize("order", ["first", "serendipity"])
@pytest.mark.parametrize("script", [*SHAPES.values(), PRISMS], ids=[*SHAPES, "prism"])
def test_all_formats_give_gmshs_mesh(tmp_path, script, order):
    own = load(export(tmp_path / "a.msh", script, MshFileVersion=2.2, **ORDERS[order]))
    paths = [export(tmp_path / name, script, **BY_GMSH[name], **ORDERS[order]) for name in BY_GMSH]
    if script != PRISMS:
        for name in ("a.vtu", "a.xdmf"):
            meshio.write(tmp_path / name, meshio.gmsh.read(tmp_path / "a.msh"))
            paths.append(tmp_path / name)
    for path in paths:
        mesh, named = load(path), path.suffix in (".unv", ".med")
        assert (mesh.cells.shape, measure(mesh)) == (own.cells.shape, pytest.approx(measure(own)))
        assert facet_measure(mesh, "base" if named else 1) == pytest.approx(1)
        assert len(select_cells(mesh, on("part" if named else 2))) == len(mesh.cells)


def test_groups_of_nodes_in_salomes_formats(tmp_path):
    tags = {"point_tags": np.array([1, 0, 0, 1])}, {"cell_tags": [np.array([-1, -2])]}
    square = meshio.Mesh(*SQUARE, *tags)
    square.point_tags, square.cell_tags = {1: ["left"]}, {-1: ["low", "all"], -2: ["all"]}
    meshio.write(tmp_path / "a.med", square)
    universal = """    -1\n  2411
        1 1 1 11\n 0.0D+00 0 0\n 2 1 1 11\n 1.0D+00 0 0\n 3 1 1 11\n 1 1 0\n 4 1 1 11\n 0 1 0
    -1\n    -1\n  2412\n 1 41 2 1 7 3\n 1 2 3\n 2 41 2 1 7 3\n 1 3 4\n    -1\n    -1\n  2467
        1 0 0 0 0 0 0 2\nleft\n 7 1 0 0 7 4 0 0\n 2 0 0 0 0 0 0 1\nlow\n 8 1 0 0
        3 0 0 0 0 0 0 2\nall\n 8 1 0 0 8 2 0 0\n    -1\n"""
    for path in (tmp_path / "a.med", write(tmp_path / "a.unv", universal)):
        mesh = load(path)
        assert mesh.points[select(mesh, on("left"), 1)].tolist() == [[[0, 0], [0, 1]]]
        assert [len(select_cells(mesh, on(name))) for name in ("low", "all")] == [1, 2]


def test_sets_that_meshio_stores_as_tags(tmp_path):
    sets = {"point_sets": {"left": [0, 3]}, "cell_sets": {"low": [[0]], "high": [[1]]}}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(*SQUARE, **sets))
    mesh = load(tmp_path / "a.vtu")
    assert mesh.points[select(mesh, on("left"), 1)].tolist() == [[[0, 0], [0, 1]]]
    assert [1, 0] in mesh.points[select(mesh, on("low"), 2)][0].tolist()


@pytest.mark.parametrize("cell_type", ["triangle", "hexahedron"])
def test_a_mesh_with_tags_from_dolfinx(tmp_path, cell_type):
    from mpi4py import MPI  # isort: skip
    import dolfinx

    from app.fem.domain import Domain

    own = load(export(tmp_path / "a.msh", SHAPES[cell_type], ElementOrder=2))
    domain, k = Domain(own, MPI.COMM_SELF).mesh, own.dimension - 1
    facets = dolfinx.mesh.locate_entities_boundary(domain, k, lambda x: x[1] < 1e-9)
    domain.topology.create_connectivity(k, k + 1)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(dolfinx.mesh.meshtags(domain, k, facets, 7), domain.geometry)
    mesh = load(tmp_path / "a.xdmf")
    assert mesh_files(tmp_path / "a.xdmf") == [tmp_path / "a.xdmf", tmp_path / "a.h5"]
    assert np.array_equal(mesh.cells, own.cells)
    assert (measure(mesh), facet_measure(mesh, 7)) == pytest.approx((measure(own), 1))


BULK = """SOL 101\nCEND\nBEGIN BULK
$HMNAME PROP                   7"steel"
CORD2C  5               1.      0.      0.      1.      0.      1.      +A
+A      2.      0.      0.
GRID\t1\t\t0.\t0.\t0.
GRID,2,,10.-1,0.,0.
GRID*   3               5               1.D0            90.             *B
*B      0.
INCLUDE 'more.bdf'
CQUAD4  1       7       1       2       3       4
PSHELL  7       1       .1
%sENDDATA\n"""


def test_bulk_data_in_all_its_spellings(tmp_path):
    more = write(tmp_path / "more.bdf", "grid           4              0.      1.")
    mesh = load(write(tmp_path / "a.bdf", BULK % "RBE2,9,1,123,2\nCONM2,8,3\n"))
    assert mesh.points == pytest.approx(np.array([[0, 0], [0, 1], [1, 0], [1, 1]]))
    assert len(select_cells(mesh, on("steel"))) == len(select_cells(mesh, on(7))) == 1
    assert {each.name: each.effects for each in mesh.omissions} == {
        "RBE2": ("stiffness",),
        "CONM2": ("mass",),
    }
    assert mesh_files(tmp_path / "a.bdf")[1:] == [more]


@pytest.mark.parametrize("name", ["a.unv", "a.med", "a.bdf", "a.vtu", "a.xdmf", "a.step"])
def test_a_file_of_nonsense_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=name):
        load(write(tmp_path / name, "<nonsense>\n"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["a.unv", "small.bdf", "a.vtu", "a.xdmf"])
def test_a_damaged_file_gives_an_input_error_or_a_valid_mesh(tmp_path, name):
    path = tmp_path / name
    if name in BY_GMSH:
        export(path, SHAPES["triangle"], **BY_GMSH[name])
    else:
        as_text = {"binary": False} if name == "a.vtu" else {"data_format": "XML"}
        meshio.write(path, meshio.Mesh(*SQUARE, cell_data={"tag": [[1, 2]]}), **as_text)
    data, random, refused = path.read_bytes(), np.random.default_rng(2), 0
    for _ in range(80):
        at = random.integers(len(data))
        patch = [b"", b"9" * 25, b"-", b"\n", b",", random.bytes(1)][random.integers(6)]
        path.write_bytes(data[:at] + patch + data[at + random.integers(5) :])
        try:
            assert measure(load(path)) > 0
        except InputError:
            refused += 1
    assert refused > 20


def cad_file(path):
    """Two unit cubes that touch, the second with a hole of radius 0.25, and a stray face."""
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        occ.addBox(0, 0, 0, 1, 1, 1)
        occ.cut(
            [(3, occ.addBox(1, 0, 0, 1, 1, 1))], [(3, occ.addCylinder(1.5, 0.5, 0, 0, 0, 1, 0.25))]
        )
        occ.addDisk(0.5, 0.5, 0.5, 0.1, 0.1)
        occ.synchronize()
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def test_solids_are_joined_and_their_faces_numbered(tmp_path):
    spec = MeshSpec(file=cad_file(tmp_path / "a.brep"), size=0.5)
    mesh = load_mesh(spec)
    assert measure(mesh) == pytest.approx(2 - np.pi / 16, 1e-4)
    assert not any("pieces" in note for note in mesh.notes)
    [left] = [group.number for group in mesh.groups if bounds(mesh, group)[1][0] == 0]
    assert mesh.points[dict(select_any(mesh, on(left), support=True))[2], 0].max() == 0
    with pytest.raises(InputError, match=rf"surface {left}: from \(0, 0, 0\) to \(0, 1, 1\)"):
        select_any(mesh, on("left"))
    [hole] = [g.number for g in mesh.groups if bounds(mesh, g)[0][0] == pytest.approx(1.25, 0.01)]
    fine = load_mesh(split_cells(spec, mesh, np.arange(0, len(mesh.cells), 50)))
    radii = np.linalg.norm(fine.points[select(fine, on(hole), 2), :2] - [1.5, 0.5], axis=2)
    assert radii == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("unit", "scale", "words"), [(".MILLI.", 1e-3, "milli"), ("$", 1, "n metres")]
)
def test_a_step_file_keeps_its_own_unit(tmp_path, unit, scale, words):
    path = cad_file(tmp_path / "a.step")
    path.write_text(path.read_text().replace(".MILLI.,", f"{unit},"))
    mesh = load(path, scale=scale, size=0.5 * scale, order=1)
    assert mesh.extent == pytest.approx(2 * scale)
    assert len(mesh.cells) < 3000
    assert words in " ".join(mesh.notes)


def test_a_finished_mesh_takes_a_scale_but_no_size(tmp_path):
    path = export(tmp_path / "a.msh", SHAPES["triangle"])
    assert load(path, scale=1e-3).extent == pytest.approx(2e-3)
    with pytest.raises(InputError, match=r"mesh\.size: this file has its cells"):
        load(path, size=1)
