"""STEP and BREP geometry, as a script for gmsh. Its faces and solids become numbered groups."""

import re
from pathlib import Path

from app.mesh.readers.gmsh_process import Staged
from app.mesh.spec import MeshSpec
from app.mesh.text import read_bytes

#: Cells around a full circle, so that a second-order cell follows a hole to about 1e-4.
_CELLS_A_CIRCLE = 12
#: No fillet gets cells that are smaller than the others by more than this factor.
_GRADING = 10
#: Without a size, cells are this share of the diagonal of the part's box, as gmsh's own are.
_DEFAULT_SIZE = 0.1

# A STEP file's units of length: as it names them, as OpenCASCADE does, and as we do.
_UNITS = {
    b"INCH": ("INCH", "inches"),
    b"FOOT": ("FT", "feet"),
    b"$": ("M", "metres"),
    b".CENTI.": ("CM", "centimetres"),
    b".MILLI.": ("MM", "millimetres"),
    b".MICRO.": ("UM", "micrometres"),
    b".KILO.": ("KM", "kilometres"),
}

_SCRIPT = """SetFactory("OpenCASCADE");
Geometry.OCCTargetUnit = "{unit}";
Merge "{file}";
solids() = Volume{{:}};
If (#solids() > 1) BooleanFragments{{ Volume{{:}}; Delete; }}{{}} EndIf
faces() = Surface{{:}};
If (#solids() == 0 && #faces() > 1) BooleanFragments{{ Surface{{:}}; Delete; }}{{}} EndIf
solids() = Volume{{:}}; faces() = Surface{{:}}; edges() = Curve{{:}};
If (#solids())
  faces() = Unique(Abs(Boundary{{ Volume{{:}}; }})); edges() = {{}};
ElseIf (#faces())
  edges() = Unique(Abs(Boundary{{ Surface{{:}}; }}));
EndIf
For k In {{0:#solids() - 1:1}}
  Physical Volume(solids(k)) = {{solids(k)}};
EndFor
For k In {{0:#faces() - 1:1}}
  Physical Surface(faces(k)) = {{faces(k)}};
EndFor
For k In {{0:#edges() - 1:1}}
  Physical Curve(edges(k)) = {{edges(k)}};
EndFor
BoundingBox;
Mesh.MeshSizeMax = {size};
Mesh.MeshSizeMin = Mesh.MeshSizeMax / {grading};
Mesh.MeshSizeFromCurvature = {around};
Mesh.MeshSizeFromPoints = 0;
"""


def stage_cad(spec: MeshSpec, folder: Path) -> Staged:
    """Write the script into `folder`. Solids that touch are joined, and lengths stay as written."""
    data, script = read_bytes(spec.file), folder / "part.geo"
    copy = script.with_suffix(spec.file.suffix.lower())
    copy.write_bytes(data)
    unit, words = _unit(data)
    size = spec.size / spec.scale if spec.size else f"{_DEFAULT_SIZE} * General.BoundingBoxSize"
    script.write_text(
        _SCRIPT.format(unit=unit, file=copy, size=size, grading=_GRADING, around=_CELLS_A_CIRCLE),
        encoding="utf-8",
    )
    notes = ["The geometry's solids or faces are joined wherever they touch."]
    if copy.suffix != ".brep":
        scaled = "" if spec.scale == 1 else f", times mesh.scale = {spec.scale:g}"
        notes.append(f"Lengths are in the STEP file's own {words}{scaled}.")
    if not spec.size:
        notes.append("With no mesh.size, the cells are up to a tenth of the part's diagonal.")
    return Staged({script: spec.file, copy: spec.file}, notes)


def _unit(data: bytes) -> tuple[str, str]:
    """The unit of the first of a STEP file's contexts. OpenCASCADE would convert to millimetres."""
    data = re.sub(rb"\s+", b"", data).upper()
    context = re.search(rb"GLOBAL_UNIT_ASSIGNED_CONTEXT\(\(([^)]*)\)", data)
    for label in context[1].split(b",") if context else ():
        entity = re.search(rb";" + re.escape(label) + rb"=([^;]*LENGTH_UNIT[^;]*)", data)
        name = entity and re.search(rb"(?:BASED_UNIT\('|SI_UNIT\()([^',]*)", entity[1])
        if name and name[1] in _UNITS:
            return _UNITS[name[1]]
    return _UNITS[b".MILLI."]
