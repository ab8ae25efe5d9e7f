"""Run a .geo script. A program of its own: ``python gmsh_worker.py FOLDER``.

FOLDER holds ``job.json``, and gets ``reply.json`` and any ``mesh.msh``. In a separate process,
gmsh can neither crash the run, print into its output, take its signals nor disturb a user's own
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
        reply = _mesh(job, folder / "mesh.msh") if job["task"] == "mesh" else _project(job)
    except TooLarge as excess:
        reply = {"cells": excess.args[0]}
    except Exception as error:  # gmsh raises nothing more specific.
        reply = {"error": str(error)}
    log = gmsh.logger.get()
    if errors := [line.removeprefix("Error: ") for line in log if line.startswith("Error")]:
        reply = reply if "cells" in reply else {"error": errors[0]}
    reply["warnings"] = [line.removeprefix("Warning: ") for line in log if line.startswith("Warn")]
    (folder / "reply.json").write_text(json.dumps(reply))


def _open(job: dict[str, Any]) -> int:
    """Run the script, and return the dimension of its model."""
    gmsh.open(job["script"])
    dimension = max((dimension for dimension, _ in gmsh.model.getEntities()), default=0)
    if dimension == 0:
        raise ValueError("it defines no curve, surface or volume")
    _set({"General.NumThreads": 1, "Mesh.ElementOrder": 1, "Mesh.SecondOrderIncomplete": 0})
    if job["size"]:
        if _count(dimension):
            raise ValueError("it has its mesh already, so mesh.size cannot act. Remove that key")
        size = job["size"] / _scale(job) / gmsh.option.getNumber("Mesh.MeshSizeFactor")
        least = min(size, gmsh.option.getNumber("Mesh.MeshSizeMin"))
        _set({"Mesh.MeshSizeMax": size, "Mesh.MeshSizeMin": least})
    return dimension


def _scale(job: dict[str, Any]) -> float:
    """From the geometry's lengths to the problem's."""
    return float(job["scale"] * gmsh.option.getNumber("Mesh.ScalingFactor"))


def _mesh(job: dict[str, Any], output: Path) -> dict[str, Any]:
    dimension = _open(job)
    growth = 2.0 ** min(dimension * job["refine"], 500)
    entities = gmsh.model.getEntities(dimension)
    discrete = any(gmsh.model.getType(*entity).startswith("Discrete") for entity in entities)
    if not _count(dimension) or (not discrete and _unmeshed(dimension)):
        _generate(job, dimension, growth)
        if dimension == 3 and (missing := _unmeshed(dimension)):
            raise ValueError(f"its volume {missing[0]} got no cells")
    if _count(dimension) * growth > job["limit"]:
        raise TooLarge(_count(dimension) * growth)
    notes, curved = [], None
    if not discrete:
        notes = _refine_and_curve(dimension, job["refine"], job["order"])
        curved = [
            entity
            for entity in gmsh.model.getEntities()
            if 0 < entity[0] < dimension
            and not gmsh.model.getType(*entity).startswith(("Line", "Plane", "Discrete"))
        ]
    save_all = gmsh.option.getNumber("Mesh.SaveAll")
    _set({"Mesh.SaveAll": 1, "Mesh.Binary": 1, "Mesh.MshFileVersion": 4.1, "Mesh.Format": 1})
    gmsh.write(str(output))
    return {"notes": notes, "curved": curved, "save_all": bool(save_all)}


def _unmeshed(dimension: int) -> list[int]:
    """The entities that are to be saved and have no cells, as one made after ``Mesh 2;``."""
    grouped = [
        tag
        for group in gmsh.model.getPhysicalGroups(dimension)
        for tag in gmsh.model.getEntitiesForPhysicalGroup(*group)
    ]
    tags = [tag for _, tag in gmsh.model.getEntities(dimension) if tag in grouped or not grouped]
    hidden = gmsh.option.getNumber("Mesh.MeshOnlyVisible")
    return [
        tag
        for tag in tags
        if not _count(dimension, tag) and (not hidden or gmsh.model.getVisibility(dimension, tag))
    ]


def _project(job: dict[str, Any]) -> dict[str, Any]:
    """The nearest points on entities. A plane mesh's points lack the constant coordinate."""
    dimension = _open(job)
    found = []
    for k, tag, listed in job["points"]:
        owner = gmsh.model.getAdjacencies(k, tag)[0]
        entity = (2, owner[0]) if dimension == 2 and len(owner) else (-1, -1)
        low, high = np.reshape(gmsh.model.getBoundingBox(*entity), (2, 3))
        axes = np.sort(np.argsort(low - high)[:dimension])
        points = np.tile((low + high) / 2, (len(listed), 1))
        points[:, axes] = np.array(listed) / _scale(job)
        nearest = gmsh.model.getClosestPoint(k, tag, points.ravel())[0].reshape(points.shape)
        found.append((nearest[:, axes] * _scale(job)).tolist())
    return {"points": found}


def _set(options: dict[str, float]) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(name, value)


def _count(dimension: int, tag: int = -1) -> int:
    return sum(len(tags) for tags in gmsh.model.mesh.getElements(dimension, tag)[1])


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
        _open(job)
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
