"""Loading a mesh of any format, through the cache."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from app.mesh.data import Group, MeshData
from app.mesh.geo_script import Sources, find_sources
from app.mesh.inp_cards import included_files
from app.mesh.spec import MeshSpec
from app.mesh.text import read_bytes
from app.support.cache import cached_arrays, digest
from app.support.errors import InputError, blame


def load_mesh(spec: MeshSpec) -> MeshData:
    """Read, check and refine a mesh. One process does so; the others wait and read its arrays.

    Raises:
        InputError: If the file cannot be read, or its mesh would give a wrong answer.
    """
    with blame(file=spec.file):
        sources = _sources(spec.file)
        if spec.parameters and not sources.scripts:
            raise InputError("only a .geo file takes parameters. Remove them.", "mesh.parameters")
        if not sources.complete:
            return _build(spec, sources)
        contents = [read_bytes(file) for file in sources.files]
        settings = (spec.file.suffix, sorted(spec.parameters.items()), spec.order, spec.refine)
        name = digest(_own_source(), settings, *contents)
        return _unpack(cached_arrays("meshes", name, lambda: _pack(_build(spec, sources))))


def mesh_files(path: Path) -> list[Path]:
    """The mesh file, then every file that it includes by name. Nothing is meshed."""
    with blame(file=path):
        return _sources(path).files


@cache
def _own_source() -> str:
    """Part of each cache entry's name, so that no other version's entry is ever taken."""
    return digest(*(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))))


def _sources(path: Path) -> Sources:
    suffix = path.suffix.lower()
    if suffix == ".geo":
        return find_sources(path)
    if suffix == ".inp":
        return Sources(files=included_files(path))
    if suffix == ".msh":
        return Sources(files=[path])
    raise InputError(
        f"a mesh file must end in .geo, .msh or .inp, not '{path.suffix}'. gmsh converts most "
        'other formats, and a .geo reads a CAD file with `Merge "part.step";`.'
    )


def _build(spec: MeshSpec, sources: Sources) -> MeshData:
    from app.mesh.assembly import assemble
    from app.mesh.geo import mesh_script
    from app.mesh.inp import read_inp
    from app.mesh.msh import read_msh

    on_geometry = False
    if sources.scripts:
        raw, on_geometry = mesh_script(spec, sources)
    elif spec.file.suffix.lower() == ".inp":
        raw = read_inp(spec.file)
    else:
        raw = read_msh(read_bytes(spec.file))
    mesh = assemble(raw, order=spec.order, refinements=0 if on_geometry else spec.refine)
    return replace(mesh, follows_geometry=on_geometry, notes=tuple(dict.fromkeys(mesh.notes)))


def _pack(mesh: MeshData) -> dict[str, np.ndarray]:
    groups = [
        (group.name, group.number, group.dimension, group.from_nodes, group.entities.shape)
        for group in mesh.groups
    ]
    header = [mesh.cell_type, mesh.degree, groups, mesh.notes, mesh.follows_geometry]
    entities = [group.entities.ravel() for group in mesh.groups]
    return {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "points": np.ascontiguousarray(mesh.points),
        "cells": np.ascontiguousarray(mesh.cells),
        "entities": np.concatenate([*entities, [0]]),
    }


def _unpack(arrays: dict[str, np.ndarray]) -> MeshData:
    cell_type, degree, listed, notes, follows_geometry = json.loads(arrays["header"].tobytes())
    groups, rest = [], np.array(arrays["entities"])
    for name, number, dimension, from_nodes, shape in listed:
        entities, rest = np.split(rest, [shape[0] * shape[1]])
        groups.append(Group(name, number, dimension, entities.reshape(shape), from_nodes))
    points, cells = np.array(arrays["points"]), np.array(arrays["cells"])
    return MeshData(points, cells, cell_type, degree, tuple(groups), tuple(notes), follows_geometry)
