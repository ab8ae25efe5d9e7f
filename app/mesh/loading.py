"""Loading a mesh of any format, through the cache."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from app.mesh.data import Group, MeshData, Omission, RawMesh, Sources, joined
from app.mesh.readers.bdf import bdf_sources, read_bdf
from app.mesh.readers.cad import stage_cad
from app.mesh.readers.geo import geo_sources, stage_geo
from app.mesh.readers.gmsh_process import Stage, mesh_script, project
from app.mesh.readers.inp import read_inp
from app.mesh.readers.inp_cards import inp_sources
from app.mesh.readers.msh import read_msh
from app.mesh.readers.tagged import read_med, read_vtu, read_xdmf, xdmf_sources
from app.mesh.readers.unv import read_unv
from app.mesh.spec import Array, MeshSpec
from app.mesh.text import read_bytes
from app.support.cache import cached_arrays, digest
from app.support.errors import InputError, blame


@dataclass(frozen=True)
class Reader:
    """A format of mesh file.

    Attributes:
        read: From the file to its nodes, elements and groups.
        sources: The files that `read` depends on, found quickly.
        stage: For a geometry, what writes its script for gmsh.
    """

    read: Callable[[MeshSpec], RawMesh]
    sources: Callable[[Path], Sources] = lambda path: Sources([path])
    stage: Stage | None = None


_CAD = Reader(partial(mesh_script, stage_cad), stage=stage_cad)

#: By the file's ending.
READERS = {
    ".geo": Reader(partial(mesh_script, stage_geo), geo_sources, stage_geo),
    ".step": _CAD,
    ".stp": _CAD,
    ".brep": _CAD,
    ".msh": Reader(read_msh),
    ".inp": Reader(read_inp, inp_sources),
    ".bdf": Reader(read_bdf, bdf_sources),
    ".nas": Reader(read_bdf, bdf_sources),
    ".unv": Reader(read_unv),
    ".med": Reader(read_med),
    ".vtu": Reader(read_vtu),
    ".xdmf": Reader(read_xdmf, xdmf_sources),
}


def load_mesh(spec: MeshSpec) -> MeshData:
    """Read, check and refine a mesh. One process does so; the others wait and read its arrays.

    Raises:
        InputError: If the file cannot be read, or its mesh would give a wrong answer.
    """
    with blame(file=spec.file):
        reader = _reader(spec.file)
        if spec.parameters and reader.stage is not stage_geo:
            raise InputError("only a .geo file takes parameters. Remove them.", "mesh.parameters")
        if spec.size and not reader.stage:
            raise InputError(
                "this file has its cells already. Remove the size, and use mesh.refine.",
                "mesh.size",
            )
        sources = reader.sources(spec.file)
        build = partial(_split if spec.splits else _build, spec, reader)
        if not sources.complete:
            return build()
        settings = (spec.file.suffix, sorted(spec.parameters.items()), spec.order, spec.refine)
        name = digest(
            _own_source(),
            (*settings, spec.size, spec.scale, spec.ignore),
            *map(np.array, spec.splits),
            *map(read_bytes, sources.files + sources.further),
        )
        return _unpack(cached_arrays("meshes", name, lambda: _pack(build())))


def split_cells(spec: MeshSpec, mesh: MeshData, marked: ArrayLike) -> MeshSpec:
    """What describes `mesh`, the mesh of `spec`, with the `marked` cells' edges halved.

    Args:
        spec: May come from here itself.
        mesh: What `load_mesh` gives for it.
        marked: Indices of cells, or a mask.
    """
    centres = _centres(mesh)[np.asarray(marked)].tolist() if np.size(marked) else []
    return replace(spec, splits=(*spec.splits, tuple(map(tuple, centres)))) if centres else spec


def mesh_files(path: Path) -> list[Path]:
    """The mesh file, then every file that it includes by name. Nothing is meshed."""
    with blame(file=path):
        return _reader(path).sources(path).files


def mesher_files(path: Path) -> list[Path]:
    """The files of options and of sizes that decide a script's mesh besides `mesh_files`."""
    with blame(file=path):
        return _reader(path).sources(path).further


def _reader(path: Path) -> Reader:
    if path.suffix.lower() not in READERS:
        raise InputError(
            f"a mesh file must end in one of {', '.join(READERS)}, not '{path.suffix}'. gmsh and "
            "meshio convert most other formats."
        )
    return READERS[path.suffix.lower()]


@cache
def _own_source() -> str:
    """Part of each cache entry's name, so that no other version's entry is ever taken."""
    return digest(*(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py"))))


def _build(spec: MeshSpec, reader: Reader) -> MeshData:
    from app.mesh.preparation import prepare
    from app.mesh.refinement import refine, require_room

    mesh = prepare(reader.read(spec), spec)
    notes = list(mesh.notes)
    if spec.refine and not mesh.follows_geometry:
        require_room(mesh, 2.0 ** min(mesh.dimension * spec.refine, 500))
        for _ in range(spec.refine):
            mesh = refine(mesh)
        notes.append(
            "The mesh is refined within its own cells: its boundary stays as coarse as it was."
        )
    return replace(mesh, notes=tuple(dict.fromkeys(notes)))


def _split(spec: MeshSpec, reader: Reader) -> MeshData:
    """The last of the local refinements, on the mesh of those before it."""
    from scipy.spatial import KDTree

    from app.mesh.refinement import refine, rounded

    mesh = load_mesh(replace(spec, splits=spec.splits[:-1]))
    marked = KDTree(_centres(mesh)).query(spec.splits[-1])[1]
    if (spec.order, mesh.degree, mesh.dimension) == (2, 1, 2):
        mesh = rounded(mesh)
    mesh = refine(mesh, marked, reader.stage and partial(project, reader.stage, spec))
    return replace(mesh, notes=tuple(dict.fromkeys(mesh.notes)))


def _centres(mesh: MeshData) -> Array:
    return mesh.points[mesh.vertices].mean(axis=1)


def _pack(mesh: MeshData) -> dict[str, np.ndarray]:
    def described(groups: tuple[Group, ...]) -> list[dict[str, Any]]:
        return [vars(group) | {"entities": group.entities.shape} for group in groups]

    header = {
        "cell_type": mesh.cell_type,
        "degree": mesh.degree,
        "groups": described(mesh.groups),
        "notes": mesh.notes,
        "follows_geometry": mesh.follows_geometry,
        "curved": described(mesh.curved),
        "boundary_error": mesh.boundary_error,
        "omissions": [vars(omission) for omission in mesh.omissions],
    }
    return {
        "header": np.frombuffer(json.dumps(header, default=np.ndarray.tolist).encode(), np.uint8),
        "points": np.ascontiguousarray(mesh.points),
        "cells": np.ascontiguousarray(mesh.cells),
        "entities": joined([*(group.entities for group in mesh.all_groups), np.zeros(1, int)]),
    }


def _unpack(arrays: dict[str, np.ndarray]) -> MeshData:
    header, rest = json.loads(arrays["header"].tobytes()), np.array(arrays["entities"])
    for name in ("groups", "curved"):
        for group in header[name]:
            entities, rest = np.split(rest, [np.prod(group["entities"])])
            group["entities"] = entities.reshape(group["entities"])
        header[name] = tuple(Group(**group) for group in header[name])
    header["omissions"] = tuple(
        Omission(each["name"], each["source"], tuple(each["effects"]), points)
        for each in header["omissions"]
        for points in [None if each["points"] is None else np.array(each["points"])]
    )
    header["notes"] = tuple(header["notes"])
    return MeshData(np.array(arrays["points"]), np.array(arrays["cells"]), **header)
