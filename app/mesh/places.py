"""From a place in the problem file to the mesh's entities."""

import unicodedata
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from app.mesh.data import ENTITY_WORDS, Group, Indices, Kind, MeshData, format_point, joined
from app.mesh.mapping import edge_lengths
from app.mesh.spec import Array, Place
from app.mesh.topology import (
    boundary,
    cell_parts,
    distinct,
    entity_nodes,
    find_groups,
    find_rows,
    spanned,
)
from app.support.errors import InputError, suggest

#: From the strictest to the most lenient way to compare names.
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    lambda name: unicodedata.normalize("NFC", name),
    lambda name: unicodedata.normalize("NFKC", name).casefold().strip(),
)
_LISTED = 30  # The most groups whose places a message gives.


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


def tolerance(mesh: MeshData) -> float:
    """How far a coordinate may miss a condition, for rounding and for refined curves."""
    shortest = float(edge_lengths(mesh).min())
    return max(min(1e-6 * mesh.extent, 1e-2 * shortest), min(mesh.boundary_error, 0.1 * shortest))


def bounds(mesh: MeshData, group: Group) -> tuple[Array, Array]:
    """The lowest and the highest coordinates of the nodes of a group that is not empty."""
    [index] = find_groups(mesh, [group])
    points = mesh.points[np.unique(entity_nodes(mesh, group.dimension, index))]
    corners = np.array([points.min(axis=0), points.max(axis=0)])
    lower, upper = np.where(np.abs(corners) < 1e-9 * mesh.extent, 0.0, corners)
    return lower, upper


def _of_dimension(mesh: MeshData, name: str | int, dimension: int, key: str) -> Indices:
    groups = _named(mesh, name, key)
    fitting = [group for group in groups if group.dimension == dimension]
    if not fitting:
        _require_entities(groups, name, key)
        others = dict.fromkeys(group.label for group in mesh.groups if group.dimension == dimension)
        raise InputError(
            f"the group {name!r} holds {ENTITY_WORDS[groups[0].dimension]}s, and "
            f"{ENTITY_WORDS[dimension]}s are needed here. {suggest('', others)}",
            key,
        )
    if dimension == mesh.dimension:
        fitting = _of_first_kind(fitting, "elset", "nset", "surface")
    else:
        fitting = _of_first_kind(fitting, "surface", "elset", "nset")
    _require_entities(fitting, name, key)
    return np.concatenate([group.entities for group in fitting])


def _meant(mesh: MeshData, name: str | int, support: bool, key: str) -> list[Group]:
    """The groups that `name` stands for where any dimension will do.

    Abaqus gives an edge's name both to its nodes and to the elements that touch it, and its own
    supports take the nodes.
    """
    named = _named(mesh, name, key)
    groups = _of_first_kind(named, "nset", "surface", "elset")
    _require_entities(groups, name, key)
    if not support and groups[0].kind == "nset" and (faces := _of_first_kind(named, "surface")):
        ours, theirs = (np.unique(joined([g.entities for g in each])) for each in (groups, faces))
        if not np.array_equal(ours, theirs):
            raise InputError(
                f"a node set and a surface of other nodes are both named {name!r}. Write "
                f'"nset {name}" or "surface {name}".',
                key,
            )
    if support and groups[0].kind == "elset":
        groups = [group for group in groups if group.dimension < mesh.dimension] or groups
    if len(groups) > 1 and groups[0].kind == "elset" and str(name).isdecimal():
        choices = " or ".join(f'"{group.label}"' for group in groups)
        raise InputError(f"several groups have the number {name}. Write {choices}.", key)
    return groups


def _of_first_kind(groups: list[Group], *kinds: Kind) -> list[Group]:
    by_kind = ([group for group in groups if group.kind == kind] for kind in kinds)
    return next(filter(None, by_kind), [])


def _named(mesh: MeshData, name: str | int, key: str) -> list[Group]:
    """The groups of a name or number, before which may stand a kind or a dimension's word."""
    word, _, rest = str(name).partition(" ")
    groups = (
        (_by_name(mesh, name, key) if isinstance(name, str) else [])
        or [group for group in _by_name(mesh, rest, key) if group.kind == word.lower()]
        or [
            group
            for group in mesh.groups
            if group.number is not None
            and str(name).lower()
            in (str(group.number), f"{ENTITY_WORDS[group.dimension]} {group.number}")
        ]
    )
    if not groups:
        raise InputError(f"the mesh has no group {name!r}. {_choices(mesh, str(name))}", key)
    return groups


def _choices(mesh: MeshData, name: str) -> str:
    """The groups that there are. If they have only numbers, where they lie tells them apart."""
    if any(group.name for group in mesh.groups):
        return suggest(name, dict.fromkeys(group.label for group in mesh.groups))
    groups = [group for group in mesh.groups if len(group.entities)]
    if not groups:
        return "It has none: use `where` instead."
    lines = [
        f"  {group.label}: from {' to '.join(map(format_point, bounds(mesh, group)))}"
        for group in groups[:_LISTED]
    ]
    lines += ["  ... and more, which `icered check` lists."] * (len(groups) > _LISTED)
    return "\n".join(["Use `where`, or one of these:", *lines])


def _require_entities(groups: list[Group], name: str | int, key: str) -> None:
    if any(not len(group.entities) for group in groups):
        raise InputError(
            f"the group {name!r} is empty, or has members that no cell of the mesh uses. Put it "
            "on the mesh's own nodes (in a .geo, embed a point with `Point{..} In Surface{..}`).",
            key,
        )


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
    return np.broadcast_to(place.where.holds(coordinates, tolerance(mesh)), len(mesh.points))


def _empty(mesh: MeshData, place: Place, entity: str) -> InputError:
    condition = place.where.text if place.where else ""
    return InputError(
        f"no {entity} lies wholly where `{condition}`. The mesh reaches from "
        f"{format_point(mesh.points.min(axis=0))} to {format_point(mesh.points.max(axis=0))}.",
        place.key,
    )
