"""Abaqus input: parts, instances, sets and surfaces."""

import numpy as np
import pytest

from app.mesh import mesh_files, select, select_any, select_cells, write_msh
from app.support.errors import InputError
from tests.mesh.making import deck, facet_measure, load, measure, on, write

# Two unit squares side by side.
PART = """*Part, name="My strip"
*Node
1, 0., 0.
2, 1., 0.
3, 2.D0, 0.
4, , 1.
5, 1., 1.
6, 2., 1.
*Element, type=CPS4R,
 elset=Body
1, 1, 2, 5, 4
** A comment between two data lines
2, 2, 3,
 6, 5
*Nset, nset=Left
1, 4,
*Elset, elset=LEFT
1,
*Nset, nset=Bottom, generate
1, 3, 1
*Solid Section, elset=Body, material=Steel
,
*End Part
"""
ASSEMBLY = """*Assembly, name=Assembly
*Instance, name=A, part="My strip"
*End Instance
%s
*Node
1, 9., 9., 0.
*Nset, nset=Reference
1,
*Nset, nset=Corner, instance=A
6
*Nset, nset=Both
A.Left, Corner
*Elset, elset=_Top_S3, internal, instance=A, generate
1, 2
*Surface, type=ELEMENT, name=Top
_Top_S3, S3
*Surface, name=Skin
A.Body,
*End Assembly
"""
STRIP = PART + ASSEMBLY % ""


@pytest.mark.parametrize("spell", [str, str.upper, str.lower])
def test_sets_and_surfaces_become_groups(tmp_path, spell):
    mesh = load(write(tmp_path / "a.inp", spell(STRIP)))
    assert measure(mesh) == pytest.approx(2)
    lengths = [facet_measure(mesh, name) for name in ("Left", "Bottom", "Top", "Skin")]
    assert lengths == [1, 2, 2, 6]
    assert (mesh.points[select(mesh, on("Top"), 1), 1] == 1).all()
    assert mesh.points[dict(select_any(mesh, on("Corner")))[0]].tolist() == [[[2, 1]]]
    assert len(dict(select_any(mesh, on("Both")))[0]) == 3
    assert "*SOLID SECTION" in mesh.notes[0]


@pytest.mark.parametrize("refine", [0, 2])
def test_a_support_takes_the_nodes_of_a_name_that_elements_bear_too(tmp_path, refine):
    mesh = load(write(tmp_path / "a.inp", STRIP), refine=refine)
    found = dict(select_any(mesh, on("Left"), support=True))
    assert max(found) == 1
    assert len(found[1]) == 2**refine
    assert not mesh.points[found[1], 0].any()
    assert len(select_cells(mesh, on("Left"))) == 4**refine


def test_a_set_off_the_mesh_is_an_error_only_when_used(tmp_path):
    with pytest.raises(InputError, match=r"'Reference' .* no cell of the mesh uses"):
        select_any(load(write(tmp_path / "a.inp", STRIP)), on("Reference"))


def test_instances_are_moved_and_turned(tmp_path):
    second = """*Instance, name=B, part="My strip"
        5., 0., 0.
        5., 0., 0., 5., 0., 1., 90.
        *End Instance"""
    mesh = load(write(tmp_path / "a.inp", PART + ASSEMBLY % second))
    bottom = mesh.points[np.unique(select(mesh, on("B.Bottom"), 1))]
    assert bottom == pytest.approx(np.array([[5, 0], [5, 1], [5, 2]]))
    with pytest.raises(InputError, match=r"any of A\.Bottom, B\.Bottom"):
        select(mesh, on("Bottom"), 1)


@pytest.mark.parametrize("name", ["CPE4H", "CAX4", "DC2D4", "DCAX4", "CPS4T", "S4R", "M3D4"])
def test_element_families(tmp_path, name):
    assert measure(load(write(tmp_path / "a.inp", STRIP.replace("CPS4R", name)))) == pytest.approx(
        2
    )


CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


@pytest.mark.parametrize(
    ("name", "nodes", "faces"),
    [
        ("C3D8R", "12345678", ["1234", "5678", "1256", "2367", "3478", "1458"]),
        ("C3D6", "124568", ["124", "568", "1256", "2468", "1458"]),
        ("C3D5", "12345", ["1234", "125", "235", "345", "145"]),
        ("DC3D4", "1245", ["124", "125", "245", "145"]),
    ],
)
def test_the_faces_of_solids(tmp_path, name, nodes, faces):
    lines = ["*Node", *(f"{tag}, {x}, {y}, {z}" for tag, (x, y, z) in enumerate(CUBE, 1))]
    lines += [f"*Element, type={name}", ", ".join("7" + nodes)]
    lines += [f"*Surface, name=S{face}\n7, S{face}" for face in range(1, len(faces) + 1)]
    mesh = load(write(tmp_path / "a.inp", "\n".join(lines)))
    for number, face in enumerate(faces, 1):
        corners = np.vstack(mesh.points[select(mesh, on(f"S{number}"), 2)])
        assert set(map(tuple, corners)) == {CUBE[int(tag) - 1] for tag in face}


def test_included_files(tmp_path):
    part = write(tmp_path / "parts" / "strip.inp", PART)
    main = write(tmp_path / "a.inp", "*INCLUDE, INPUT=parts\\strip.inp\n" + ASSEMBLY % "")
    assert mesh_files(main) == [main, part]
    assert measure(load(main)) == pytest.approx(2)
    write(part, PART.replace("2.D0", "3.").replace("6, 2.", "6, 3."))
    assert measure(load(main)) == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STRIP.replace("CPS4R", "U1"), "line 9: the element type U1"),
        (STRIP.replace("*End Assembly", ""), "cut short"),
        (STRIP.replace(" 6, 5\n", " 6\n"), "needs a label and 4 nodes"),
        (STRIP.replace("5, 1., 1.", "5, 1,0, 1,0"), "decimal points"),
        (STRIP.replace("6, 2., 1.", "5, 2., 1."), "defines node 5 twice"),
        (STRIP.replace("1, 3, 1", "3, 1, 1"), "count upwards"),
        (STRIP.replace("A.Left", "A.Right"), "no nset 'Right'"),
        (STRIP.replace("S3\n*S", "S5\n*S"), "face S5"),
        (STRIP.replace("*Node\n1, 0", "*Node, system=X\n1, 0"), "R, C or S"),
        (STRIP + "*Ngen\n1, 6", "NGEN.*not supported"),
        (PART + ASSEMBLY % '*Instance, name=B, part="My strip"\n2.\n*End Instance', "touch"),
        (STRIP.replace("generate", "genrate"), "option 'genrate' is unknown"),
        (STRIP.replace("elset=Body\n", "offset=9\n"), "option 'offset' is unknown"),
        (STRIP.replace("A.Left, Corner", "Both"), "defined by itself"),
        ("*Include, input=absent.inp", "no file 'absent.inp'"),
        ("*Include, input=a.inp", "includes itself"),
    ],
)
def test_faults(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(write(tmp_path / "a.inp", text))


# Two unit squares side by side, with the nodes 1 and 2 on the left and 5 and 6 on the right.
GRID = [(x, y) for x in range(3) for y in range(2)]
CELLS = [(1, 3, 4, 2), (3, 5, 6, 4)]
FLAT = deck(GRID, CELLS)


def read(tmp_path, text, **options):
    return load(write(tmp_path / "a.inp", text), **options)


def middle(mesh, name, **options):
    """Of what a name stands for in its highest dimension."""
    return mesh.points[select_any(mesh, on(name), **options)[0][1]].mean(axis=(0, 1)).tolist()


@pytest.mark.parametrize(
    "text",
    [
        FLAT + "*NSET, NSET=END, GEN\n5, 6",
        FLAT + "*NSE, NS=END,\nGENERATE\n5, 99999999999,",
        FLAT + "* n set , n set = END\n5, 6, 77",
        FLAT + "*NODE, NSET=END\n99, 7, 7\n5, 2, 0\n*NSET, NSET=END\n6",
        "*NSET, NSET=END\nLATER\n*NSET, NSET=LATER\n5, 6\n" + FLAT,
        FLAT + "*NSET, NSET=A\n5, 6\n*NSET, NSET=END\nA\n*NSET, NSET=A\n1",
        "*SURF, NAME=END\nLAST, S2\n" + FLAT + "*ELSET, ELSET=LAST, GENERATE\n2, 8, 3",
        FLAT + "*SURFACE, NAME=END, TYPE=N\n5\n6, 1.",
        FLAT + "*ELEMENT, TYPE=B31, ELSET=END\n3, 5, 6, 1",
        deck(GRID, CELLS, "S4") + "*SURFACE, NAME=END\n2, S4",
        deck(GRID, CELLS, "S4R") + "*SURFACE, NAME=END\n2, E2",
        deck(GRID, [(*cell, 1, 1) for cell in CELLS]) + "*NSET, NSET=END\n5, 6",
        deck([(x, 0, y) for x, y in GRID], CELLS) + "*NSET, NSET=END\n5, 6",
        deck([(0, x, y) for x, y in GRID], CELLS) + "*NSET, NSET=END\n5, 6",
    ],
)
def test_ways_to_name_one_edge(tmp_path, text):
    mesh = read(tmp_path, text)
    assert (measure(mesh), facet_measure(mesh, "END")) == pytest.approx((2, 1))
    assert middle(mesh, "END") == [2, 0.5]


@pytest.mark.parametrize(
    ("cards", "point"),
    [
        ("*NODE\n4", (0, 0, 0)),
        ("*NODE\n4, , 2.", (0, 2, 0)),
        ("*NODE\n4, 1., 2., 3., 0., 0.6, 0.8", (1, 2, 3)),
        ("*NODE, SYS=C\n4, 2, 90, 3", (0, 2, 3)),
        ("*NODE, SYSTEM=S\n4, 2, 90, 30", (0, 3**0.5, 1)),
        ("*SYSTEM\n1, 2, 3\n*NODE\n4, 1", (2, 2, 3)),
        ("*SYSTEM\n1, 0, 0, 1, 5, 9\n*NODE\n4, 2, 1, 3", (0, 2, 3)),
        ("*SYSTEM\n0, 0, 0, 0, 1, 0\n0, 1, 1\n*NODE, SYSTEM=C\n4, 2, 90, 3", (3, 0, 2)),
        ("*SYSTEM\n1, 2, 3\n*SYSTEM\n*NODE\n4, 1", (1, 0, 0)),
    ],
)
def test_a_nodes_coordinates(tmp_path, cards, point):
    base = deck([(0, 0, -1), (1, 0, -1), (0, 1, -1)], [(1, 2, 3, 4)], "C3D4")
    mesh = read(tmp_path, base + cards)
    assert mesh.points[mesh.points[:, 2].argmax()] == pytest.approx(point)


@pytest.mark.parametrize("options", [{}, {"order": 1}, {"refine": 1}])
def test_a_node_set_on_both_faces_of_a_thin_wall(tmp_path, options):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (1, 0.5), (0.5, 1), (0, 0.5)]
    text = deck(points, [range(1, 9)], "CPS8") + "*NSET, NSET=FACES\n1, 2, 3, 4, 5, 7"
    mesh = read(tmp_path, text + "\n*ELSET, ELSET=FACES\n1", **options)
    assert list(dict(select_any(mesh, on("FACES"), support=True))) == [1]
    assert facet_measure(mesh, "FACES") == pytest.approx(2)


def test_a_thin_wall_with_no_mid_side_nodes_gets_a_note(tmp_path):
    assert "one cell thick" in read(tmp_path, FLAT + "*NSET, NSET=FACES\n3, 4, 5, 6").notes[0]


@pytest.mark.parametrize("stored", [False, True])
def test_one_name_for_nodes_elements_and_a_surface(tmp_path, stored):
    mesh = read(tmp_path, FLAT + "*NSET, NSET=A\n1, 2\n*ELSET, ELSET=A\n1\n*SURFACE, NAME=A\n2, S2")
    if stored:
        write_msh(mesh, tmp_path / "a.msh")
        mesh = load(tmp_path / "a.msh")
    assert middle(mesh, "A", support=True) == middle(mesh, "nset A") == [0, 0.5]
    assert (mesh.points[select(mesh, on("A"), 1), 0] == 2).all()
    assert select_cells(mesh, on("A")).tolist() == [0]
    assert (middle(mesh, "surface A"), middle(mesh, "elset A")) == ([2, 0.5], [0.5, 0.5])
    with pytest.raises(InputError, match='"nset A" or "surface A"'):
        select_any(mesh, on("A"))


def test_a_nested_file_is_found_from_the_main_ones_folder_or_its_own(tmp_path):
    nodes, elements = FLAT.split("*ELEMENT")
    write(tmp_path / "in" / "nodes.inp", nodes.removeprefix("*NODE"))
    write(tmp_path / "in" / "cells.inp", f"*ELEMENT{elements}")
    write(tmp_path / "in" / "all.inp", "*NODE, INP=in/nodes.inp\n*INCL, INPUT=cells.inp")
    assert measure(read(tmp_path, "*INCLUDE, INP=in/all.inp")) == pytest.approx(2)
    assert len(mesh_files(tmp_path / "a.inp")) == 4
