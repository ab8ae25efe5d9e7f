"""The ``[mesh]`` table, and whether a model may do without what its mesh file holds besides."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import core_schema

from app.fem.spec import ModelSpec
from app.mesh import MeshData, load_mesh, select_any
from app.mesh.data import Effect, Omission, omission_error
from app.mesh.places import tolerance
from app.mesh.spec import Array, MeshSpec
from app.mesh.topology import cell_parts, entity_nodes, find_rows
from app.problem import limits
from app.problem.reading import find_file
from app.problem.value_types import (
    NUMBER,
    POSITIVE,
    TEXT,
    either,
    expect,
    keyword,
    list_of,
    named_tables,
    number,
    table_of,
    whole,
)
from app.support.errors import blame

MESH = table_of(
    "file",
    file=TEXT,
    parameters=named_tables(NUMBER),
    order=whole(1, 2),
    element=keyword(("lagrange", "serendipity")),
    refine=whole(0, limits.REFINEMENTS),
    size=POSITIVE,
    scale=number("a factor from 1e-12 to 1e12", ge=1e-12, le=1e12),
    ignore=either('a list of names in quotes, such as ["*TIE"]', TEXT, list_of(TEXT)),
    check=expect("true or false", core_schema.bool_schema(strict=True)),
)


def read_mesh(table: dict[str, Any], folder: Path) -> MeshSpec:
    """The mesh that a checked `table` describes, with its file looked for from `folder`."""
    ignore = table.get("ignore", ())
    converted: dict[str, Any] = {
        "file": find_file(table["file"], folder, "mesh.file"),
        "ignore": (ignore,) if isinstance(ignore, str) else tuple(ignore),
    }
    return MeshSpec(**table | converted)


def load_model_mesh(spec: ModelSpec) -> MeshData:
    """The model's mesh, fitted to the borders of its materials.

    Raises:
        InputError: Also if the file has a constraint, spring or mass that would change the answer.
    """
    with blame(key="mesh.file"):
        mesh = load_mesh(spec.mesh)
    missed = [
        omission
        for omission in mesh.omissions
        if any(_matters(omission, effect, mesh, spec) for effect in omission.effects)
    ]
    if missed:
        with blame(key="mesh.file", file=spec.mesh.file):
            raise omission_error(missed, spec.mesh.ignore, "The answer would be another part's.")
    from app.fem.fitting import fitted  # It needs Basix, and a problem with no mesh must not.

    return fitted(mesh, spec)


def _matters(omission: Omission, effect: Effect, mesh: MeshData, spec: ModelSpec) -> bool:
    """It does if the model has that effect, unless the supports hold all its nodes at 0."""
    heat = spec.physics == "heat"
    present = {
        "stiffness": not heat,
        "conduction": heat or spec.python or any("temperature" in s.values for s in spec.supports),
        "mass": any(response.quantity == "frequency" for response in spec.responses),
    }
    if not present[effect]:
        return False
    unknowns = ["temperature"] if effect == "conduction" else list("xyz"[: mesh.dimension])
    points = omission.points
    return points is None or not all(_at_zero(points, name, mesh, spec) for name in unknowns)


def _at_zero(points: Array, unknown: str, mesh: MeshData, spec: ModelSpec) -> bool:
    from scipy.spatial import KDTree

    held = np.zeros(len(mesh.points), dtype=bool)
    for support in spec.supports:
        if not support.spring and (value := support.values.get(unknown)):
            for dimension, rows in select_any(mesh, support.place, support=True):
                nodes = entity_nodes(mesh, dimension, find_rows(cell_parts(mesh, dimension), rows))
                held[nodes] = not value.names and not value.numeric({}).any()
    distances, nearest = KDTree(mesh.points).query(points)
    return bool(held[nearest].all() and distances.max() <= tolerance(mesh))
