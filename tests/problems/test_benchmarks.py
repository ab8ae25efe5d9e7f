"""Published finite-element benchmarks, each from a .geo and a problem file to its number."""

import numpy as np
import pytest

from app.problem import load_problem

ELLIPSES = """
Point(1) = {0, 0, z}; Point(2) = {2000, 0, z}; Point(3) = {3250, 0, z};
Point(4) = {0, 2750, z}; Point(5) = {0, 1000, z};
Line(1) = {2, 3}; Ellipse(2) = {3, 1, 3, 4}; Line(3) = {4, 5}; Ellipse(4) = {2, 1, 2, 5};
Curve Loop(1) = {1, 2, 3, -4}; Plane Surface(1) = {1};
Transfinite Curve{1, -3} = cells + 1 Using Progression growth;
Transfinite Curve{2} = cells + 1;
Transfinite Curve{4} = cells + 1 Using Progression growth;
Transfinite Surface{1}; Recombine Surface{1};
"""
STEEL = "materials = [{ young = 210e3, poisson = 0.3 }]\n"
OUTER = "(x / 3250)**2 + (y / 2750)**2 == 1"


def solve(folder, script, tables):
    """The one response, r, of a model with no random input in it."""
    (folder / "part.geo").write_text(script)
    (folder / "problem.toml").write_text(f'{tables}\nmesh.file = "part.geo"\nfailure.g = "r"')
    built = load_problem(folder / "problem.toml").build()
    response = built.outputs(np.zeros((1, 0)))[0, 0]
    print(f"{response:.5g} on {len(built.mesh.cells)} cells ({built.mesh.cell_type})")
    return response


def test_nafems_le1_elliptic_membrane(tmp_path):
    tables = f"""
        model.physics = "plane-stress"
        supports = [
            {{ where = "x == 0", displacement.x = 0 }}, {{ where = "y == 0", displacement.y = 0 }},
        ]
        loads = [{{ where = "{OUTER}", pressure = -10 }}]
        responses.r = {{ quantity = "stress-yy", at = [2000, 0] }}
    """
    stress = solve(tmp_path, "z = 0; cells = 24; growth = 1.12;" + ELLIPSES, STEEL + tables)
    assert stress == pytest.approx(92.7, rel=0.005)


def test_nafems_le10_thick_plate(tmp_path):
    script = f"""z = -300; cells = 8; growth = 1.3; {ELLIPSES}
        Extrude {{0, 0, 600}} {{ Surface{{1}}; Layers{{8}}; Recombine; }}"""
    tables = f"""
        model.physics = "solid"
        supports = [
            {{ where = "x == 0", displacement.x = 0 }},
            {{ where = "y == 0", displacement.y = 0 }},
            {{ where = "{OUTER}", displacement = {{ x = 0, y = 0 }} }},
            {{ where = "{OUTER} and z == 0", displacement.z = 0 }},
        ]
        loads = [{{ where = "z == 300", pressure = 1 }}]
        responses.r = {{ quantity = "stress-yy", at = [2000, 0, 300] }}
    """
    assert solve(tmp_path, script, STEEL + tables) == pytest.approx(-5.38, rel=0.015)


def test_nafems_t4_heat_with_convection(tmp_path):
    script = (
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 0.6, 1}; Mesh.MeshSizeMax = 0.025;'
    )
    tables = """
        model.physics = "heat"
        materials = [{ conductivity = 52 }]
        supports = [{ where = "y == 0", temperature = 100 }]
        loads = [{ where = "x == 0.6 or y == 1", convection = { coefficient = 750, ambient = 0 } }]
        responses.r = { quantity = "temperature", at = [0.6, 0.2] }
    """
    temperature = solve(tmp_path, script, tables)
    assert temperature == pytest.approx(18.3, abs=0.06)
    assert temperature == pytest.approx(18.251, abs=0.01)


@pytest.mark.parametrize(
    ("ratio", "peak"), [(0.1, 3.036), (0.2, 3.152), (0.3, 3.374), (0.4, 3.746), (0.5, 4.347)]
)
def test_howlands_strip_with_a_hole(tmp_path, ratio, peak):
    script = f"""r = {ratio};
        Point(1) = {{0, 0, 0}}; Point(2) = {{r, 0, 0, r / 8}}; Point(3) = {{5, 0, 0, 0.5}};
        Point(4) = {{5, 1, 0, 0.5}}; Point(5) = {{0, 1, 0, 0.1}}; Point(6) = {{0, r, 0, r / 60}};
        Line(1) = {{2, 3}}; Line(2) = {{3, 4}}; Line(3) = {{4, 5}}; Line(4) = {{5, 6}};
        Circle(5) = {{6, 1, 2}}; Curve Loop(1) = {{1:5}}; Plane Surface(1) = {{1}};"""
    tables = f"""
        model.physics = "plane-stress"
        supports = [
            {{ where = "x == 0", displacement.x = 0 }}, {{ where = "y == 0", displacement.y = 0 }},
        ]
        loads = [{{ where = "x == 5", traction = [1, 0] }}]
        responses.r = {{ quantity = "stress-xx", at = [0, {ratio}] }}
    """
    assert solve(tmp_path, script, STEEL + tables) == pytest.approx(peak, rel=0.005)
