"""Splitting cells along the borders of materials.

The strain jumps at such a border, and cannot jump within a cell, so cells that it cuts at a slant
are too stiff. What is left cut is shared out by `app.fem.builtin.materials`.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from app.fem.bindings import value_at_median
from app.fem.cutting import gaps_at
from app.fem.places import Region, contains, cover, least_in_bins, thin_layer_warnings
from app.fem.spec import ModelSpec
from app.mesh import MeshData, reference
from app.mesh.data import Indices
from app.mesh.places import tolerance
from app.mesh.refinement import as_simplices, moved, split_edges
from app.mesh.spec import Array, Place
from app.mesh.topology import boundary
from app.support.errors import InputError

#: A vertex within the first share of an edge from a border moves onto it, since a split would
#: leave needles. If it cannot move, the edge is split down to the second share.
_SNAP, _NEAREST = 0.25, 0.001
#: A border runs along a cell's lines if all its vertices lie on two levels, to this share.
_LEVEL = 0.01
#: A border is followed through a cell if it bows by less than this share of the cell. Straight
#: edges then lose 0.3% of a disc at the most; those of plane second-order cells are bent onto it.
_BOW, _BOW_IF_BENT = 0.02, 0.1
#: So many bisections find a border on an edge to rounding.
_BISECTIONS = 45
#: Materials whose moduli differ by less than this factor share a cell with an error below 1%.
_UNLIKE = 5
#: A `locked_share` below this moves a response by about 0.1%, and is no reason for new cell types.
_SLIGHT = 0.005


def fitted(mesh: MeshData, spec: ModelSpec) -> MeshData:
    """The mesh with its cells split where a material or a change of temperature ends in them."""
    borders = [material.place for material in spec.materials]
    borders += [load.place for load in spec.loads if load.kind == "temperature_change"]
    borders = [place for place in borders if place.where]
    places = borders + [support.place for support in spec.supports]
    places += [load.place for load in spec.loads] + [r.place for r in spec.responses if r.place]
    with suppress(InputError):  # The model reports a bad place, and can do with cut cells.
        start = mesh
        if mesh.cell_type not in reference.SIMPLICES:
            # First-order simplices are too stiff in bending to be worth it.
            may_change = spec.mesh.order == 2 and spec.mesh.element == "lagrange"
            if not may_change or all(locked_share(mesh, spec, p) < _SLIGHT for p in borders):
                return mesh
            note = "To follow the borders of its materials, the mesh is split into simplices."
            start = replace(as_simplices(mesh), notes=(*mesh.notes, note))
        found = start
        for place in borders:
            found = _fit(found, place, places)
        return mesh if found is start else found
    return mesh


@np.errstate(all="ignore")
def locked_share(mesh: MeshData, spec: ModelSpec, place: Place) -> float:
    """How much of a place, or of the rest if that is less, lies in cells that are too stiff.

    They are so if unlike materials meet in them, and not along the mesh's lines.
    """
    region = cover(mesh, place, mesh.dimension)
    cut = region.take(region.shares < 1)
    if not len(cut.cells) or not _are_unlike(spec, cut):
        return 0.0
    normals = np.linalg.eigh(cut.border_spans())[1][..., 0]
    heights = np.einsum("cvx,cx->cv", mesh.points[cut.rows], normals)
    heights = (heights - heights.min(axis=1, keepdims=True)) / np.ptp(heights, axis=1)[:, None]
    slanted = cut.shares[(np.abs(heights - 0.5) < 0.5 - _LEVEL).any(axis=1)]
    inside = region.shares.sum()
    return float(np.minimum(slanted, 1 - slanted).sum() / min(inside, len(mesh.cells) - inside))


def _are_unlike(spec: ModelSpec, cut: Region) -> bool:
    moduli: dict[str, list[float]] = {}
    points = cut.centres()
    for table in spec.materials:
        for name, formula in table.properties.items():
            if (stem := name.partition("[")[0]) in ("young", "conductivity"):
                values = value_at_median(spec, formula, points, table.key)
                moduli.setdefault(stem, []).append(float(np.median(values)))
    return any(max(each) > _UNLIKE * min(each) for each in moduli.values())


def _fit(mesh: MeshData, place: Place, places: list[Place]) -> MeshData:
    assert place.where is not None
    first = region = cover(mesh, place, mesh.dimension)
    count = gaps_at(place.where, mesh.points[:1]).shape[1]
    for index in [*range(count)] * 2:  # A gap with a kink is smooth once that has been followed.
        if not len(cut := region.cells[region.shares < 1]):
            break
        edges = mesh.cells[cut][:, reference.part_nodes(mesh.cell_type, mesh.degree, 1)]
        shares, points = _crossings(mesh, edges, place, index, places)
        if (np.abs(shares - 0.5) < 0.5 - _NEAREST).any():
            # The short edges must not narrow the tolerance of conditions.
            mesh = replace(mesh, boundary_error=tolerance(mesh))
            mesh = _snapped(mesh, edges, shares, points, places)
            shares, _ = _crossings(mesh, edges, place, index, places)
            chosen = np.abs(shares - 0.5) < 0.5 - _NEAREST
            mesh = split_edges(mesh, edges[chosen][:, :2], shares[chosen])
            mesh = _bent(mesh, place, index) if mesh.dimension == mesh.degree == 2 else mesh
            region = cover(mesh, place, mesh.dimension)
    if region is first:
        return mesh
    note = f"{place.key} ({place.where.text}) ends within cells, which are split along its border."
    if thin_layer_warnings(first, place):
        note += " It is too thin for the mesh's own cells, so about one cell lies across it."
    return replace(mesh, notes=(*mesh.notes, note))


def _crossings(
    mesh: MeshData, edges: Indices, place: Place, index: int, places: list[Place]
) -> tuple[Array, Array]:
    """The `_zeros` of one gap on the `edges` (c, e, nodes) of those cells in which it is smooth."""
    start, end = mesh.points[edges[..., 0]], mesh.points[edges[..., 1]]
    chord = (start + end) / 2
    middle = mesh.points[edges[..., 2]] if mesh.degree == 2 else chord
    before, after, halfway = (_gap(place, index, points) for points in (start, end, chord))
    bows = np.abs(halfway - (before + after) / 2).max(axis=1, keepdims=True)
    most = _BOW_IF_BENT if mesh.dimension == mesh.degree == 2 else _BOW
    chosen = bows <= most * np.abs(after - before).max(axis=1, keepdims=True)
    shares, points = _zeros(place, index, start, middle, end)
    for other in places:  # A point on a chord would take its facets off a place such as r == 1.
        held = contains(mesh, other, start) & contains(mesh, other, end)
        chosen = chosen & (~held | contains(mesh, other, points) | (other.where == place.where))
    return np.where(chosen, shares, np.nan), points


def _snapped(
    mesh: MeshData, edges: Indices, shares: Array, points: Array, places: list[Place]
) -> MeshData:
    """Move the vertices that lie near one of the `points` onto it, unless they mark a border."""
    pinned = np.zeros(len(mesh.points), dtype=bool)
    pinned[boundary(mesh)[0]] = True
    around = np.bincount(mesh.vertices.ravel(), minlength=len(pinned))
    for group in mesh.all_groups:
        own = np.bincount(group.entities.ravel(), minlength=len(pinned))
        pinned |= (own > 0) & ((own < around) | (group.dimension < mesh.dimension))
    for condition in (place.where for place in places if place.where):
        pinned |= (gaps_at(condition, mesh.points, tolerance(mesh)) == 0).any(axis=1)
    ends, distances = edges[..., :2].ravel(), np.stack([shares, 1 - shares], axis=2).ravel()
    near = np.flatnonzero((distances < _SNAP) & ~pinned[ends])
    near = near[least_in_bins(distances[near], ends[near])]
    shifts = np.zeros_like(mesh.points)
    shifts[ends[near]] = points.reshape(-1, mesh.dimension)[near // 2] - mesh.points[ends[near]]
    nodes = reference.node_positions(mesh.cell_type, mesh.degree)
    linear = reference.shape_functions(mesh.cell_type, 1, nodes)[0]
    shifts[mesh.cells] = linear @ shifts[mesh.vertices]
    if mesh.degree == 2:  # The diagonals of quadrilaterals are curved, and their pieces may tangle.
        free = edges[~pinned[edges[..., :2]].all(axis=2)]
        shifts[free[:, 2]] += mesh.points[free[:, :2]].mean(axis=1) - mesh.points[free[:, 2]]
    return replace(moved(mesh, shifts), notes=mesh.notes)


def _bent(mesh: MeshData, place: Place, index: int) -> MeshData:
    """Bend the inner edges of a plane mesh that have both ends on a gap's zeros onto those."""
    assert place.where is not None
    edges = mesh.cells[:, reference.part_nodes(mesh.cell_type, 2, 1)].reshape(-1, 3)
    on_border = gaps_at(place.where, mesh.points, tolerance(mesh))[:, index] == 0
    is_inner = np.bincount(edges[:, 2])[edges[:, 2]] == 2
    edges = edges[on_border[edges[:, :2]].all(axis=1) & is_inner]
    start, end, middle = mesh.points[edges.T]
    across = 2 * _BOW_IF_BENT * (end - start)[:, ::-1] * [1, -1]
    shares, points = _zeros(place, index, middle - across, middle, middle + across)
    shifts = np.zeros_like(mesh.points)
    shifts[edges[:, 2]] = np.where(np.isnan(shares)[:, None], 0, points - middle)
    return replace(moved(mesh, shifts), notes=mesh.notes)


def _zeros(
    place: Place, index: int, start: Array, middle: Array, end: Array
) -> tuple[Array, Array]:
    """At what share of each parabola a gap changes its sign, or NaN; and the points there."""
    signs, shares = np.sign(_gap(place, index, start)), np.full(start.shape[:-1], 0.5)
    for step in range(_BISECTIONS):
        t = shares[..., None]
        points = start + t * (end - start) + t * (1 - t) * (4 * middle - 2 * (start + end))
        shares = shares + np.where(_gap(place, index, points) * signs > 0, 1, -1) / 2 ** (step + 2)
    return np.where(signs * _gap(place, index, end) < 0, shares, np.nan), points


def _gap(place: Place, index: int, points: Array) -> Array:
    assert place.where is not None
    return gaps_at(place.where, points)[..., index]
