"""Scripts: their parameters, their included files, and gmsh kept at arm's length."""

import signal
import uuid

import gmsh
import numpy as np
import pytest

from app.mesh import mesh_files, mesher_files
from app.support.errors import InputError
from tests.mesh.making import (
    RING_AREA,
    SHAPES,
    SQUARE,
    export,
    facet_measure,
    load,
    measure,
    write,
)

BOX = """
DefineConstant[ width = {1, Name "a; b, c = 1"}, unused = 2 ];
height = 1;  // width = 7;
If (!Exists(factor)) factor = 1; EndIf
height = height * factor;
Point(1) = {0, 0, 0}; Point(2) = {width, 0, 0};
Point(3) = {width, height, 0}; Point(4) = {0, height, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""


def fresh(path, script):
    """A script that no cache has seen."""
    return write(path, f"{script}\n// {uuid.uuid4()}")


def test_every_way_to_declare_a_parameter(tmp_path):
    path = fresh(tmp_path / "a.geo", BOX)
    assert measure(load(path, parameters={"width": 2, "height": 3, "factor": 5})) == pytest.approx(
        30
    )


@pytest.mark.parametrize(
    ("extra", "name", "message"),
    [("", "widht", "Did you mean 'width'"), ("height = 4;", "height", "2 times")],
)
def test_a_parameter_that_cannot_be_set(tmp_path, extra, name, message):
    with pytest.raises(InputError, match=rf"a.geo: mesh.parameters.{name}: .*{message}"):
        load(write(tmp_path / "a.geo", BOX + extra), parameters={name: 1})


def test_included_files_count_for_the_cache_and_take_parameters(tmp_path):
    sizes = write(tmp_path / "côté" / "sizes.geo", "width = 2;")
    main = tmp_path / "main" / "a.geo"
    text = '// Include "absent.geo";\nInclude "../côté/sizes.geo";' + BOX
    write(main, "").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert [file.resolve() for file in mesh_files(main)] == [main, sizes]
    assert measure(load(main)) == pytest.approx(2)
    write(sizes, "width = 3;")
    assert measure(load(main)) == pytest.approx(3)
    assert measure(load(main, parameters={"width": 4})) == pytest.approx(4)


def test_a_file_whose_name_is_computed_is_found_and_never_stale(tmp_path):
    main = write(tmp_path / "a.geo", 'Include StrCat("siz", "es.geo");' + BOX)
    for width in (2, 3):
        write(tmp_path / "sizes.geo", f"width = {width};\n")
        assert measure(load(main)) == pytest.approx(width)


def test_a_parameter_is_never_lost_in_a_file_whose_name_is_computed(tmp_path):
    write(tmp_path / "sizes.geo", "width = 3;\n")
    main = write(tmp_path / "a.geo", 'Include StrCat("siz", "es.geo");' + BOX)
    with pytest.raises(InputError, match="gives the parameter width a value of its own"):
        load(main, parameters={"width": 2})


def test_a_script_that_meshes_saves_and_exits(tmp_path, capfd):
    script = SHAPES["quadrilateral"] + 'Printf("hi"); Mesh 2; RefineMesh; Save "out.msh"; Exit;'
    mesh = load(fresh(tmp_path / "a.geo", script))
    assert (len(mesh.cells), mesh.degree) == (32, 2)
    assert measure(mesh) == pytest.approx(RING_AREA, 1e-5)
    assert not (tmp_path / "out.msh").exists()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("cell_type", ["triangle", "hexahedron"])
def test_refinement_follows_the_geometry(tmp_path, cell_type):
    mesh = load(fresh(tmp_path / "a.geo", SHAPES[cell_type]), order=1, refine=2)
    assert mesh.follows_geometry
    assert measure(mesh) == pytest.approx(24 * np.sin(np.pi / 32))
    assert facet_measure(mesh, "base") == pytest.approx(1)


def test_a_script_that_only_merges_a_mesh_has_no_geometry(tmp_path):
    part = export(tmp_path / "part.msh", SHAPES["triangle"])
    path = fresh(tmp_path / "a.geo", 'Merge "part.msh";')
    mesh = load(path, refine=1)
    assert mesh_files(path) == [path, part]
    assert (len(mesh.cells), mesh.follows_geometry) == (64, False)


def test_cells_outside_all_groups_are_left_out_as_gmsh_does(tmp_path):
    core = "Line(5) = {1, 2}; Line(6) = {5, 1}; Curve Loop(2) = {5, -4, 6}; Plane Surface(2) = {2};"
    mesh = load(fresh(tmp_path / "a.geo", SHAPES["triangle"] + core))
    assert measure(mesh) == pytest.approx(RING_AREA, 1e-4)
    assert "left out" in mesh.notes[0]


@pytest.mark.parametrize(
    ("script", "options", "message"),
    [
        ("a = 1;\n\nPoint(1) = {0, 0 0};", {}, r"a\.geo', line 3.*syntax error"),
        ("a =\u00a01;\nb = 2 \u2212 a;", {}, "line 2: gmsh cannot read"),
        ("a = 1;", {}, "no curve, surface or volume"),
        ('Include "absent.geo";' + SQUARE, {}, "absent.geo"),
        ('Include "a.geo";', {}, "includes itself"),
        (SQUARE, {"parameters": {"size": 1e-9}}, "limit is 10,000,000"),
        (SQUARE + "Transfinite Curve{1:4} = 9000; Transfinite Surface{1};", {}, "limit is"),
        (SQUARE, {"refine": 11}, "limit is 10,000,000"),
    ],
)
def test_faulty_scripts(tmp_path, script, options, message):
    with pytest.raises(InputError, match=message):
        load(fresh(tmp_path / "a.geo", script), **options)


def test_the_users_own_gmsh_is_left_alone(tmp_path, monkeypatch):
    for name in (".gmshrc", ".gmsh-options"):
        write(tmp_path / name, "Mesh.RecombineAll = 1;\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    handler = signal.getsignal(signal.SIGINT)
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        mesh = load(fresh(tmp_path / "a.geo", SQUARE + 'Physical Curve("left") = {4};'))
        assert gmsh.model.getCurrent() == "mine"
    finally:
        gmsh.finalize()
    assert (mesh.cell_type, measure(mesh)) == ("triangle", pytest.approx(1))
    assert signal.getsignal(signal.SIGINT) is handler


def test_ranks_on_an_empty_cache_run_the_script_once(tmp_path, python):
    fresh(tmp_path / "a.geo", SQUARE + 'Printf("ran") >> StrCat(CurrentDirectory, "runs");')
    code = """if True:
        import sys, pathlib
        from app.mesh import load_mesh
        from app.mesh.spec import MeshSpec
        mesh = load_mesh(MeshSpec(file=pathlib.Path("a.geo")))
        assert mesh.extent == 1 and not {"gmsh", "dolfinx"} & set(sys.modules)"""
    done = python("-c", code, ranks=3)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "runs").read_text() == "ran\n"


@pytest.mark.parametrize("deletion", ["Delete All;", "width = 4; Delete width;"])
def test_parameters_hold_through_deletions(tmp_path, deletion):
    mesh = load(fresh(tmp_path / "a.geo", deletion + BOX), parameters={"width": 2})
    assert measure(mesh) == pytest.approx(2)


def test_nothing_is_read_after_an_exit_that_is_reached(tmp_path):
    more = "Translate {5, 0, 0} {Duplicata {Surface{1};}}"
    write(tmp_path / "end.geo", f"If (width > 5) Exit; EndIf\nMesh 2;\nExit;\n{more} If it's sharp")
    write(tmp_path / "a.geo.opt", "Mesh.ScalingFactor = 3;\n")
    mesh = load(fresh(tmp_path / "a.geo", f'{BOX}Include "end.geo"; // Last\n{more}'))
    assert measure(mesh) == pytest.approx(1)


@pytest.mark.parametrize(("width", "area"), [(1, 2), (3, 3)])
def test_an_exit_under_a_condition(tmp_path, width, area):
    rest = "If (width > 2)\nExit;\nEndIf\nTranslate {5, 0, 0} {Duplicata {Surface{1};}}"
    mesh = load(fresh(tmp_path / "a.geo", BOX + rest), parameters={"width": width})
    assert measure(mesh) == pytest.approx(area)


def test_a_surface_made_after_meshing_gets_cells_too(tmp_path):
    script = BOX + "Mesh 2; Translate {5, 0, 0} {Duplicata {Surface{1};}}"
    assert measure(load(fresh(tmp_path / "a.geo", script))) == pytest.approx(2)


def test_a_file_that_the_script_saves_and_merges_is_never_an_old_one(tmp_path):
    export(tmp_path / "first.msh", SQUARE)
    script = BOX + 'Mesh 2;\nSave "first.msh";\nDelete Model;\nMerge "first.msh";\n'
    assert measure(
        load(fresh(tmp_path / "a.geo", script), parameters={"width": 3})
    ) == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.geo.opt", "Mesh.MeshSizeMax = H;\n"), ("size.dat", "-1 -1 -1\n3 3 3\n2 2 2\n" + "H " * 8)],
)
def test_options_and_sizes_in_other_files_are_never_stale(tmp_path, name, text):
    script = "Point(1) = {0, 0, 0, 1}; Point(2) = {1, 0, 0, 1}; Line(1) = {1, 2};"
    if name == "size.dat":
        script += """Field[1] = Structured; Field[1].FileName = "size.dat";
            Field[1].TextFormat = 1; Background Field = 1;"""
    path = fresh(tmp_path / "a.geo", script)
    counts = []
    for size in ("0.25", "0.125"):
        write(tmp_path / name, text.replace("H", size))
        counts.append(len(load(path).cells))
    assert counts[1] == 2 * counts[0]
    assert (mesh_files(path), mesher_files(path)) == ([path], [tmp_path / name])


def test_a_size_for_a_script(tmp_path):
    mesh = load(fresh(tmp_path / "a.geo", SQUARE + 'Physical Curve("left") = {4};'), size=0.1)
    assert len(mesh.groups[0].entities) == 10
    with pytest.raises(InputError, match=r"mesh\.size cannot act"):
        load(fresh(tmp_path / "a.geo", SQUARE + "Mesh 2;"), size=0.1)
