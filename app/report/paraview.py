"""The failure states and the subspace's directions as ParaView files."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from app.mesh.spec import Array
from app.report.files import replacing
from app.report.part import Part
from app.report.scene import MOST_MODES, Scene
from app.support.text import printable


def write_paraview(folder: Path, part: Part, scene: Scene) -> list[str]:
    """Write the scene's files, remove those of an earlier scene, and return the names."""
    files: dict[str, dict[str, Array]] = {f"mode-{n}.vtu": {} for n in range(1, MOST_MODES + 1)}
    files |= {f"mode-{state.mode}.vtu": state.values for state in scene.states}
    files["directions.vtu"] = {
        f"{name} in direction {number}": values
        for number, direction in enumerate(scene.directions, 1)
        for name, values in direction.fields.items()
    }
    for name, values in files.items():
        if values:
            write_vtu(folder / name, part, values)
        elif (folder / name).exists():
            (folder / name).unlink()
    return [name for name, values in files.items() if values]


def write_vtu(path: Path, part: Part, values: Mapping[str, Array]) -> None:
    """Write nodal `values`. Vectors get three components, so that ParaView can warp by them."""
    import meshio

    data = {
        _attribute(name): _in_space(array) if array.shape[1:] == (part.dimension,) else array
        for name, array in values.items()
    }
    mesh = meshio.Mesh(_in_space(part.points), [(part.cell_type, part.cells)], point_data=data)
    with replacing(path) as draft:
        meshio.vtu.write(draft, mesh)


def _in_space(vectors: Array) -> Array:
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def _attribute(name: str) -> str:
    """meshio writes a name into the XML as it is, in the locale's encoding."""
    return re.sub(r"""[^ -~]|["&'<>]""", lambda match: f"&#{ord(match[0])};", printable(name))
