"""Meshes that would give a wrong answer are refused, and damaged files never crash."""

import numpy as np
import pytest

from app.support.errors import InputError
from tests.mesh.making import GROUPS, SHAPES, SQUARE, by_hand, export, load, measure
from tests.mesh.test_formats import FORMATS

CORNERS = {1: (0, 0, 0), 2: (1, 0, 0), 3: (1, 1, 0), 4: (0, 1, 0)}
FAN = [(2, 1, 1, 2, 5), (2, 1, 2, 3, 5), (2, 1, 3, 4, 5), (2, 1, 4, 1, 5)]
# A second square, to the right of the first, with its left side at x = `start`.
NEIGHBOUR = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
Mesh.MeshSizeMax = 0.25; Rectangle(2) = {%s};"""


@pytest.mark.parametrize(
    ("points", "elements", "message"),
    [
        (CORNERS | {5: (1.5, 0.5, 0)}, FAN, "inverted"),
        (CORNERS | {5: (0.5, 0, 0)}, FAN, r"1 cell\(s\) are degenerate.* at \(0.5, 0\)"),
        (CORNERS, [(3, 1, 1, 2, 2, 1)], "degenerate"),
        (CORNERS, [(3, 1, 1, 2, 4, 3)], "inside out"),
        (CORNERS, [(2, 1, 1, 2, 3), (2, 1, 1, 2, 4)], "on top of a neighbour"),
        (CORNERS | {5: (0.5, "nan", 0)}, FAN, "not numbers"),
        (CORNERS, FAN, "uses node 5"),
        (CORNERS | {5: (0.5, 0.5, 0.2)}, FAN, "coordinate plane"),
        (
            CORNERS | {5: (0.5, 0.5, 0), 6: (0.2, 0.2, 0)},
            [*FAN[:3], (2, 1, 4, 1, 6), (2, 1, 4, 6, 5)],
            "without sharing nodes",
        ),
        (CORNERS, [(15, 1, 1)], "no cells"),
        (
            CORNERS | {5: (0, 0, 1), 6: (0.1, 0.1, 0.5)},
            [(4, 1, 1, 2, 4, 5), (4, 1, 2, 4, 5, 6)],
            "inverted",
        ),
    ],
)
def test_invalid_cells(tmp_path, points, elements, message):
    with pytest.raises(InputError, match=message):
        load(by_hand(tmp_path / "a.msh", points, elements))


@pytest.mark.parametrize(
    ("script", "options", "message"),
    [
        (SQUARE, {"ElementOrder": 3}, "first or second order"),
        (SQUARE + 'Physical Curve("edge") = {1:4};', {}, "Physical Surface"),
        (SQUARE + GROUPS + 'Line(9) = {4, 1}; Physical Curve("ghost") = {9};', {}, "'ghost'"),
        (NEIGHBOUR % "1, 0, 0, 1, 1", {}, r"overlap at \(1, 0.1\d*\) without sharing nodes"),
        (NEIGHBOUR % "1, 0.3, 0, 1, 0.37", {}, "without sharing nodes"),
        (NEIGHBOUR % "0.31, 0.33, 0, 0.2, 0.2", {}, "without sharing nodes"),
    ],
)
def test_invalid_models(tmp_path, script, options, message):
    with pytest.raises(InputError, match=message):
        load(export(tmp_path / "a.msh", script, **options))


def test_a_repeated_cell_counts_once(tmp_path):
    mesh = load(by_hand(tmp_path / "a.msh", CORNERS | {5: (0.5, 0.5, 0)}, [*FAN, (2, 1, 5, 2, 1)]))
    assert measure(mesh) == pytest.approx(1)
    assert "twice" in mesh.notes[0]


def test_cracks_and_separate_pieces_get_a_note(tmp_path):
    points = CORNERS | {5: (0.5, 0.5, 0), 6: (0, 0, 0)}
    cracked = load(by_hand(tmp_path / "a.msh", points, [*FAN[:3], (2, 1, 4, 6, 5)]))
    assert len(cracked.points) == 6
    assert "crack" in cracked.notes[0]
    apart = load(export(tmp_path / "b.msh", NEIGHBOUR % "1.01, 0, 0, 1, 1"))
    assert "2 separate pieces" in apart.notes[0]


@pytest.mark.parametrize("name", [name for name in FORMATS if name.endswith(".msh")])
def test_a_file_cut_anywhere_is_refused(tmp_path, name):
    path = export(tmp_path / name, SHAPES["triangle"], **FORMATS[name])
    data = path.read_bytes()
    for length in np.linspace(0, len(data) - 2, 40).astype(int):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=name):
            load(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_gives_an_input_error_or_a_valid_mesh(tmp_path, name):
    path = export(tmp_path / name, SHAPES["quadrilateral"], **FORMATS[name])
    data, random, refused = path.read_bytes(), np.random.default_rng(2), 0
    for _ in range(120):
        at = random.integers(len(data))
        patch = [b"", b"9999999999", b"-", b"\n", b",", b"*", random.bytes(1), random.bytes(4)]
        path.write_bytes(data[:at] + patch[random.integers(8)] + data[at + random.integers(5) :])
        try:
            assert measure(load(path)) > 0
        except InputError:
            refused += 1
    assert refused > 30
