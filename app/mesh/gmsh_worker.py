"""Mesh a .geo script. A program of its own: ``python gmsh_worker.py FOLDER``.

FOLDER holds ``job.json``, and gets ``mesh.msh`` and ``reply.json``. In a separate process, gmsh
can neither crash the run, print into its output, take its signals nor disturb a user's own
gmsh session.
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

_LARGE = 1e22  # gmsh's "no size given".


class TooLarge(Exception):
    """The mesh would have about ``args[0]`` cells, which is over the limit."""


def main(folder: Path) -> None:
    """Do the job in `folder`, and leave the reply there."""
    job = json.loads((folder / "job.json").read_text())
    gmsh.initialize([], readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.NoPopup", 1)
    gmsh.logger.start()
    try:
        reply = _mesh(job, folder / "mesh.msh")
    except TooLarge as excess:
        reply = {"cells": excess.args[0]}
    except Exception as error:  # gmsh raises nothing more specific.
        reply = {"error": str(error)}
    log = gmsh.logger.get()
    if errors := [line.removeprefix("Error: ") for line in log if line.startswith("Error")]:
        reply = reply if "cells" in reply else {"error": errors[0]}
    reply["warnings"] = [line.removeprefix("Warning: ") for line in log if line.startswith("Warn")]
    (folder / "reply.json").write_text(json.dumps(reply))


def _mesh(job: dict[str, Any], output: Path) -> dict[str, Any]:
    gmsh.open(job["script"])
    dimension = max((dimension for dimension, _ in gmsh.model.getEntities()), default=0)
    if dimension == 0:
        raise ValueError("it defines no curve, surface or volume")
    growth = 2.0 ** min(dimension * job["refine"], 500)
    entities = gmsh.model.getEntities(dimension)
    discrete = any(gmsh.model.getType(*entity).startswith("Discrete") for entity in entities)
    _set({"General.NumThreads": 1, "Mesh.ElementOrder": 1, "Mesh.SecondOrderIncomplete": 0})
    if not _count(dimension):
        _generate(job, dimension, growth)
    if _count(dimension) * growth > job["limit"]:
        raise TooLarge(_count(dimension) * growth)
    notes = []
    if not discrete:
        notes = _refine_and_curve(dimension, job["refine"], job["order"])
    save_all = gmsh.option.getNumber("Mesh.SaveAll")
    _set({"Mesh.SaveAll": 1, "Mesh.Binary": 1, "Mesh.MshFileVersion": 4.1, "Mesh.Format": 1})
    gmsh.write(str(output))
    return {"notes": notes, "discrete": discrete, "save_all": bool(save_all)}


def _set(options: dict[str, float]) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(name, value)


def _count(dimension: int) -> int:
    return sum(len(tags) for tags in gmsh.model.mesh.getElements(dimension)[1])


def _generate(job: dict[str, Any], dimension: int, growth: float) -> None:
    """Mesh the model, unless the sizes that it asks for show that it would be too large."""
    box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    sides = np.sort(box[1] - box[0])[::-1][:dimension]
    size = _largest_size()
    if sides[0] < 1e5 * size:
        size = min(size, _longest_segment())
    density = growth * math.factorial(dimension) / size**dimension
    if sides.prod() * density > job["limit"]:
        cells = _measure(dimension, sides[0] / 20) * density
        if cells > math.factorial(dimension) * job["limit"]:
            raise TooLarge(cells)
        gmsh.clear()
        gmsh.open(job["script"])
        _set({"Mesh.ElementOrder": 1})
    gmsh.model.mesh.generate(dimension)


def _largest_size() -> float:
    """The largest cell size that the options and the sizes at points allow."""
    size = gmsh.option.getNumber("Mesh.MeshSizeMax")
    ends = gmsh.model.getBoundary(gmsh.model.getEntities(1), combined=False, oriented=False)
    sizes = gmsh.model.mesh.getSizes(ends)
    if len(sizes) and min(sizes) > 0 and gmsh.option.getNumber("Mesh.MeshSizeFromPoints"):
        size = min(size, max(sizes))
    size = max(size, gmsh.option.getNumber("Mesh.MeshSizeMin"))
    return float(size * gmsh.option.getNumber("Mesh.MeshSizeFactor"))


def _longest_segment() -> float:
    """Of the curves' mesh, where that bounds the size of the cells inside."""
    if not gmsh.option.getNumber("Mesh.MeshSizeExtendFromBoundary"):
        return _LARGE
    gmsh.model.mesh.generate(1)
    ends = gmsh.model.mesh.getNodesByElementType(1, returnParametricCoord=False)[1]
    chords = np.diff(np.reshape(ends, (-1, 2, 3)), axis=1)
    return float(np.linalg.norm(chords, axis=2).max(initial=0)) or _LARGE


def _measure(dimension: int, size: float) -> float:
    """The model's length, area or volume, from a rough mesh; 0 if there is none."""
    rough = {"Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size, "Mesh.MeshSizeFactor": 1}
    before = {name: gmsh.option.getNumber(name) for name in rough}
    gmsh.logger.stop()
    try:
        _set(rough)
        gmsh.model.mesh.clear()
        for _, curve in gmsh.model.getEntities(1):
            gmsh.model.mesh.setTransfiniteCurve(curve, 13)
        gmsh.model.mesh.generate(dimension)
        tags = np.concatenate(gmsh.model.mesh.getElements(dimension)[1])
        return float(np.abs(gmsh.model.mesh.getElementQualities(tags, "volume")).sum())
    except Exception:  # A fine model may have no rough mesh.
        return 0.0
    finally:
        _set(before)
        gmsh.logger.start()


def _refine_and_curve(dimension: int, refinements: int, order: int) -> list[str]:
    for _ in range(refinements):
        gmsh.model.mesh.refine()
    gmsh.model.mesh.setOrder(order)
    if order == 1 or dimension == 1 or not _count(dimension):
        return []
    tags = np.concatenate(gmsh.model.mesh.getElements(dimension)[1])
    if gmsh.model.mesh.getElementQualities(tags, "minSJ").min() > 0:
        return []
    gmsh.model.mesh.optimize("HighOrder")
    return ["Some curved cells were tangled, so gmsh has moved their nodes."]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
