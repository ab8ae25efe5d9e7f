"""From a place in the problem file to the mesh's entities."""

import unicodedata
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from app.mesh.data import ENTITY_WORDS, Group, Indices, MeshData, format_point
from app.mesh.mapping import edge_lengths
from app.mesh.spec import Place
from app.mesh.topology import boundary, cell_parts, distinct, find_rows, spanned
from app.support.errors import InputError, suggest

#: From the strictest to the most lenient way to compare names.
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    lambda name: unicodedata.normalize("NFC", name),
    lambda name: unicodedata.normalize("NFKC", name).casefold().strip(),
)


def select(mesh: MeshData, place: Place, dimension: int) -> Indices:
    """The vertices (e, v) of the cells or facets at `place`, each entity once.

    A condition, or no place at all, selects only those facets that lie on the boundary.

    Raises:
        InputError: If the place has no entity of that dimension.
    """
    if place.on:
        rows = [_of_dimension(mesh, name, dimension, place.key) for name in place.on]
        return distinct(np.concatenate(rows))
    facets = dimension == mesh.dimension - 1
    found = boundary(mesh)[0] if facets else cell_parts(mesh, dimension)
    found = found[_marked(mesh, place)[found].all(axis=1)]
    if not len(found):
        raise _empty(mesh, place, "boundary facet" if facets else "cell")
    return distinct(found)


def select_cells(mesh: MeshData, place: Place) -> Indices:
    """The indices of the cells at `place`, in ascending order."""
    if not place.on and place.where is None:
        return np.arange(len(mesh.cells))
    return np.sort(find_rows(mesh.vertices, select(mesh, place, mesh.dimension)))


def select_any(mesh: MeshData, place: Place, *, support: bool = False) -> list[tuple[int, Indices]]:
    """All at `place`, as (dimension, vertex rows), with the highest dimension first.

    Args:
        mesh: The mesh.
        place: Groups keep their own dimensions; a condition gives all that its vertices span.
        support: If so, a number that both cells and lesser entities bear means the latter.
    """
    if not place.on:
        if place.where is None:
            return [(mesh.dimension, mesh.vertices)]
        found = spanned(mesh, _marked(mesh, place))
        if not found:
            raise _empty(mesh, place, "vertex")
        return found
    groups = [group for name in place.on for group in _meant(mesh, name, support, place.key)]
    return [
        (k, distinct(np.concatenate([group.entities for group in groups if group.dimension == k])))
        for k in sorted({group.dimension for group in groups}, reverse=True)
    ]


def _of_dimension(mesh: MeshData, name: str | int, dimension: int, key: str) -> Indices:
    groups = _named(mesh, name, key)
    fitting = [group for group in groups if group.dimension == dimension]
    if not fitting:
        others = dict.fromkeys(group.label for group in mesh.groups if group.dimension == dimension)
        raise InputError(
            f"the group {name!r} holds {ENTITY_WORDS[groups[0].dimension]}s, and "
            f"{ENTITY_WORDS[dimension]}s are needed here. {suggest('', others)}",
            key,
        )
    listed = [group for group in fitting if not group.from_nodes]
    return np.concatenate([group.entities for group in listed or fitting])


def _meant(mesh: MeshData, name: str | int, support: bool, key: str) -> list[Group]:
    """The groups that `name` stands for where any dimension will do."""
    groups = _named(mesh, name, key)
    lesser = [group for group in groups if group.dimension < mesh.dimension]
    if any(group.from_nodes for group in groups):
        # Abaqus gives an edge's name both to its nodes and to the elements that touch it.
        return [group for group in groups if group.from_nodes or group.dimension < mesh.dimension]
    if support and lesser:
        groups = lesser
    if len(groups) > 1 and str(name).isdecimal():
        choices = " or ".join(f'"{group.label}"' for group in groups)
        raise InputError(f"several groups have the number {name}. Write {choices}.", key)
    return groups


def _named(mesh: MeshData, name: str | int, key: str) -> list[Group]:
    groups = _by_name(mesh, name, key) if isinstance(name, str) else []
    groups = groups or [
        group
        for group in mesh.groups
        if group.number is not None
        and str(name).lower()
        in (str(group.number), f"{ENTITY_WORDS[group.dimension]} {group.number}")
    ]
    if not groups:
        labels = dict.fromkeys(group.label for group in mesh.groups)
        remedy = suggest(str(name), labels) if labels else "It has none: use `where` instead."
        raise InputError(f"the mesh has no group {name!r}. {remedy}", key)
    if any(not len(group.entities) for group in groups):
        raise InputError(
            f"the group {name!r} is empty, or has members that no cell of the mesh uses. Put it "
            "on the mesh's own nodes (in a .geo, embed a point with `Point{..} In Surface{..}`).",
            key,
        )
    return groups


def _by_name(mesh: MeshData, name: str, key: str) -> list[Group]:
    """The groups of that name. ``set`` also stands for ``instance.set``, if only one has it."""
    named = {group.name for group in mesh.groups if group.name}
    for shorten in (str, lambda text: text.partition(".")[2]):
        for spell in _SPELLINGS:
            matches = sorted(text for text in named if spell(shorten(text)) == spell(name) != "")
            if len(matches) > 1:
                raise InputError(f"{name!r} could be any of {', '.join(matches)}. Name one.", key)
            if matches:
                return [group for group in mesh.groups if group.name == matches[0]]
    return []


def _marked(mesh: MeshData, place: Place) -> NDArray[np.bool_]:
    """Which of the mesh's points meet the place's condition."""
    if place.where is None:
        return np.ones(len(mesh.points), dtype=bool)
    coordinates = dict(zip("xyz", mesh.points.T, strict=False))
    if unknown := sorted(place.where.names - set(coordinates)):
        raise InputError(
            f"a condition on this mesh can use only {', '.join(coordinates)}, not {unknown[0]}.",
            place.key,
        )
    tolerance = min(1e-6 * mesh.extent, 1e-2 * edge_lengths(mesh).min())
    return np.broadcast_to(place.where.holds(coordinates, tolerance), len(mesh.points))


def _empty(mesh: MeshData, place: Place, entity: str) -> InputError:
    condition = place.where.text if place.where else ""
    return InputError(
        f"no {entity} lies wholly where `{condition}`. The mesh reaches from "
        f"{format_point(mesh.points.min(axis=0))} to {format_point(mesh.points.max(axis=0))}.",
        place.key,
    )
