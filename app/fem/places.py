"""The true region of a place, also where its border runs through cells, and points to sum it by."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import sparse

from app.fem.cutting import Entities, Pieces, cut, gaps_at
from app.fem.sites import Sites, first_cells, join, mapping, part_axes, quadrature_sites, rule_sites
from app.mesh import MeshData, reference, select, select_any
from app.mesh.data import Indices, format_point
from app.mesh.mapping import outward_normals
from app.mesh.places import tolerance
from app.mesh.spec import Array, Place
from app.mesh.topology import boundary, cell_parts, distinct, find_rows
from app.support.errors import InputError

#: A region that takes less than this share of the entities that it touches is a sliver. It stands
#: for the nodes in it, as ``x < 0.001`` does for ``x == 0``.
_SLIVER = 0.1
#: Such a condition also spills onto the entities beside those nodes, by at most this share.
_SPILL = 0.25
#: A layer fills less than this of its cells once it is under about a cell and a half thick.
_RESOLVED = 0.7
#: A support may miss this share of its place without a warning.
_LOST = 0.02
#: Facets that meet at less than this angle, in radians, belong to one face.
KINK = 0.5
#: Shares within this of 0 or 1 are rounding errors.
_ROUNDING = 1e-7
#: A cut entity's few Gauss points are chosen among so many of those of its pieces.
_CANDIDATES = 1000


@dataclass(frozen=True)
class Region:
    """Cells, facets or edges, of which a place covers all or a part.

    Attributes:
        rows: Their vertices, shape (e, v).
        cells: A cell that each is in, shape (e,).
        numbers: Its number among that cell's parts.
        shares: How much of each is covered, shape (e,).
        pieces: What is covered of those with a share below 1.
        border: The faces of the region's border within them.
    """

    mesh: MeshData
    dimension: int
    rows: Indices
    cells: Indices
    numbers: Indices
    shares: Array
    pieces: Pieces
    border: Pieces

    @property
    def whole(self) -> Indices:
        """The vertices of those that are covered wholly."""
        return self.rows[self.shares == 1]

    @property
    def fullness(self) -> float:
        """The mean share, by the covered part: near 1 if the region is many cells thick."""
        return float(self.shares @ self.shares / self.shares.sum()) if len(self.shares) else 0.0

    def cell_shares(self) -> Array:
        """Of a region of cells: how much it covers of each cell of the mesh."""
        return np.bincount(self.cells, self.shares, len(self.mesh.cells))

    def centres(self) -> Array:
        """A point near the middle of what is covered of each entity, shape (e, dimension)."""
        sites = self.sites(1)
        sums = [np.bincount(sites.bins, sites.weights * axis) for axis in sites.points.T]
        middles = np.column_stack(sums) / np.bincount(sites.bins, sites.weights)[:, None]
        distances = np.linalg.norm(sites.points - middles[sites.bins], axis=1)
        return sites.points[least_in_bins(distances, sites.bins)]

    def facet_normals(self) -> Array:
        """Of the planes of boundary facets, outward, shape (e, dimension)."""
        return outward_normals(self.mesh, self.cells, self.numbers)

    def sites(self, degree: int) -> Sites:
        """Points within the region that integrate polynomials of `degree`; a bin an entity."""
        whole = quadrature_sites(self.mesh, self.dimension, self.whole, degree)
        whole = replace(whole, bins=np.flatnonzero(self.shares == 1)[whole.bins])
        return join([whole, self.cut_sites(degree)], shift=False)

    def cut_sites(self, degree: int) -> Sites:
        """Those of the `sites` that lie in entities which are covered in part."""
        return _thinned(self._piece_sites(self.pieces, degree), degree)

    def corner_sites(self) -> Sites:
        """The outermost corners of what is covered in part, each in a bin of its own."""
        corners = self._in_cells(self.pieces)
        corners += 1e-4 * (corners.mean(axis=1, keepdims=True) - corners)
        positions = corners.reshape(-1, self.mesh.dimension)
        owners = np.repeat(self.pieces.owners, corners.shape[1])
        directions = itertools.product((-1, 0, 1), repeat=self.mesh.dimension)
        kept = np.unique([least_in_bins(positions @ each, owners) for each in directions])
        cells, positions = self.cells[owners[kept]], positions[kept]
        points, _ = mapping(self.mesh, cells, positions)
        return Sites(cells, positions, points, np.ones(len(kept)), np.arange(len(kept)))

    def outward_normals(self, sites: Sites) -> Array:
        """At some of the `sites` of boundary facets, shape (p, dimension)."""
        origins, axes = part_axes(self.mesh.cell_type, self.dimension)
        across = np.linalg.svd(np.concatenate([axes, 0 * origins[:, None]], axis=1))[2][:, -1]
        centre = reference.node_positions(self.mesh.cell_type, 1).mean(axis=0)
        across *= np.sign(np.sum(across * (origins - centre), axis=1, keepdims=True))
        _, jacobians = mapping(self.mesh, sites.cells, sites.positions)
        normals = np.einsum(
            "pr,prx->px", across[self.numbers[sites.bins]], np.linalg.inv(jacobians)
        )
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def border_spans(self) -> Array:
        """For each of a region's cells, the sum of t t' over its border's tangents, (e, d, d)."""
        corners = self._in_cells(self.border)
        cells = self.cells[self.border.owners]
        _, jacobians = mapping(self.mesh, cells, corners.mean(axis=1))
        tangents = (corners[:, 1:] - corners[:, :1]) @ jacobians.transpose(0, 2, 1)
        sizes = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.transpose(0, 2, 1))))
        spans = np.zeros((len(self.rows), self.dimension, self.dimension))
        np.add.at(
            spans, self.border.owners, sizes[:, None, None] * np.linalg.pinv(tangents) @ tangents
        )
        return spans

    def take(self, chosen: np.ndarray) -> "Region":
        """The entities that a mask has `chosen`."""

        def renumbered(pieces: Pieces) -> Pieces:
            kept = pieces.take(chosen[pieces.owners])
            return replace(kept, owners=(np.cumsum(chosen) - 1)[kept.owners])

        entities = {
            name: getattr(self, name)[chosen] for name in ("rows", "cells", "numbers", "shares")
        }
        return replace(
            self, **entities, pieces=renumbered(self.pieces), border=renumbered(self.border)
        )

    def _in_cells(self, pieces: Pieces) -> Array:
        """The pieces' corners in the reference coordinates of their cells."""
        origins, axes = part_axes(self.mesh.cell_type, self.dimension)
        numbers = self.numbers[pieces.owners]
        return origins[numbers, None] + pieces.corners @ axes[numbers]

    def _piece_sites(self, pieces: Pieces, degree: int) -> Sites:
        corners = self._in_cells(pieces)
        shape = ("point", *reference.SIMPLICES)[corners.shape[1] - 1]
        origins, axes = corners[:, 0], corners[:, 1:] - corners[:, :1]
        sites = rule_sites(self.mesh, self.cells[pieces.owners], origins, axes, shape, degree)
        return replace(sites, bins=pieces.owners[sites.bins])


@dataclass(frozen=True)
class Extent:
    """All at a place that has the place's highest dimension, wherever it lies in the mesh.

    Attributes:
        section: Gauss points where a condition such as ``x == 5`` cuts through entities of the
            next higher dimension.
    """

    region: Region
    section: Sites

    @property
    def dimension(self) -> int:
        """0 for points, 1 for curves, and so on."""
        return self.region.dimension

    def sites(self, degree: int) -> Sites:
        """Points that integrate polynomials of `degree`, up to 4."""
        return join([self.region.sites(degree), self.section])

    def corner_sites(self) -> Sites:
        """Points that stand for nodes where the place has none, each in a bin of its own."""
        sites = join([self.region.corner_sites(), self.section])
        return replace(sites, weights=np.ones(len(sites.bins)), bins=np.arange(len(sites.bins)))


def cover(mesh: MeshData, place: Place, dimension: int) -> Region:
    """The cells, or the facets of the boundary, at `place`.

    Raises:
        InputError: If there are none, or a group's facets lie inside the part.
    """
    are_cells = dimension == mesh.dimension
    if place.where is not None:
        region, _ = _meeting(
            mesh, place, dimension, mesh.vertices if are_cells else boundary(mesh)[0]
        )
        if not are_cells:
            region = region.take(~_spills(region) | (region.shares > _SPILL))
        if len(region.rows):
            return region
    rows = (
        mesh.vertices
        if are_cells and not (place.on or place.where)
        else select(mesh, place, dimension)
    )
    if not are_cells and len(inner := rows[find_rows(boundary(mesh)[0], rows) < 0]):
        near = format_point(mesh.points[inner[0]].mean(axis=0))
        raise InputError(
            f"this place lies inside the part near {near}, and a place on its boundary is needed. "
            "Name another group, or use a load on cells, or a total `force`.",
            place.key,
        )
    return _listed(mesh, dimension, rows)


def extent_of(mesh: MeshData, place: Place, *, support: bool = False) -> Extent:
    """What `place` stands for where any dimension will do; `support` is as for `select_any`.

    Raises:
        InputError: If the place is empty.
    """
    section = nothing = quadrature_sites(mesh, 0, np.empty((0, 1), dtype=np.int64), 0)
    if place.where is None:
        return Extent(_listed(mesh, *select_any(mesh, place, support=support)[0]), nothing)
    marked = contains(mesh, place, mesh.points)
    least = 0.0
    for dimension in range(mesh.dimension, 0, -1):
        rows = distinct(cell_parts(mesh, dimension))
        region, next_section = _meeting(mesh, place, dimension, rows)
        region = region.take(region.shares > least)
        if len(section.cells) or region.fullness >= _SLIVER:
            return Extent(region, section)
        if len(region.rows):
            # A sliver that does not run along nodes is a thin layer in its own right.
            if marked[region.rows].any(axis=1) @ region.shares < region.shares.sum() / 2:
                return Extent(region, nothing)
            least = min(_SPILL, 3 * region.shares.max())
        section = nothing if least else next_section
    return Extent(_listed(mesh, *select_any(mesh, place)[-1]), nothing)


def contains(mesh: MeshData, place: Place, points: Array) -> np.ndarray:
    """Which of `points` (..., dimension) meet the place's condition; all, if it has none."""
    if place.where is None:
        return np.ones(points.shape[:-1], dtype=bool)
    gaps = gaps_at(place.where, points.reshape(-1, points.shape[-1]), tolerance(mesh))
    return place.where.decide(gaps).reshape(points.shape[:-1])


def thin_layer_warnings(region: Region, place: Place) -> list[tuple[str, str]]:
    """A warning if a material's cells are too large to resolve it."""
    if region.fullness >= _RESOLVED:
        return []
    message = (
        f"{_named(place)} is too thin for its cells: it fills on average {region.fullness:.0%} of "
        "those that it lies in. Its amount is right, but not what happens within it. Use smaller "
        "cells there, or let the mesh follow its border."
    )
    return [("place", message)]


def spill_warnings(region: Region, place: Place) -> list[tuple[str, str]]:
    """A warning if a condition takes a face, and also a strip of the faces beside it."""
    if not (spills := _spills(region)).any():
        return []
    message = (
        f"{_named(place)} also covers a strip of the face beside the one that it selects, as at "
        f"{format_point(region.centres()[spills][0])}. If only the one is meant, name it with `==`."
    )
    return [("place", message)]


def support_warnings(mesh: MeshData, place: Place) -> list[tuple[str, str]]:
    """A warning if a support's border falls between nodes, since it can hold only those."""
    if place.where is None:
        return []
    extent = extent_of(mesh, place)
    sites, shares = extent.region.sites(0), extent.region.shares
    sizes = np.bincount(sites.bins, sites.weights, len(shares))
    held = sizes[shares == 1].sum()
    lost = sizes[(shares > _SLIVER) & (shares < 1)].sum() + extent.section.weights.sum()
    if lost <= _LOST * held:
        return []
    message = (
        f"The border of {_named(place)} falls between nodes, and a support holds only whole cells, "
        f"faces and nodes: {held / (held + lost):.0%} of this place. Let the mesh follow the "
        "border."
    )
    return [("place", message)]


def touching(rows: Indices, others: Indices) -> tuple[Indices, Indices]:
    """The pairs of one of `rows` and one of `others` that share a vertex."""
    count = max(rows.max(initial=0), others.max(initial=0)) + 1
    first, second = (
        sparse.csr_array(
            (np.ones(each.size), each.ravel(), np.arange(len(each) + 1) * each.shape[1]),
            (len(each), count),
        )
        for each in (rows, others)
    )
    return (first @ second.T).nonzero()


def _named(place: Place) -> str:
    return f"{place.key or 'the place'} ({place.where.text})" if place.where else place.key


def _spills(region: Region) -> np.ndarray:
    """Which facets are covered in part, and meet those that are covered wholly only at a kink."""
    whole, spills = region.shares == 1, np.zeros(len(region.rows), dtype=bool)
    if not whole.all():
        normals = region.facet_normals()
        facets, beside = touching(region.rows, region.whole)
        smooth = np.sum(normals[facets] * normals[whole][beside], axis=1) > np.cos(KINK)
        spills[facets] = True
        spills[facets[smooth]] = False
    return spills


def _listed(mesh: MeshData, dimension: int, rows: Indices) -> Region:
    cells, numbers = np.arange(len(rows)), np.zeros(len(rows), dtype=np.int64)
    if not np.array_equal(rows, mesh.vertices):
        cells, numbers = first_cells(mesh, dimension, rows)
    corners = np.empty((0, dimension + 1, dimension))
    pieces = Pieces(np.empty(0, dtype=np.int64), corners, corners)
    border = replace(pieces, corners=corners[:, 1:])
    return Region(mesh, dimension, rows, cells, numbers, np.ones(len(rows)), pieces, border)


def _meeting(mesh: MeshData, place: Place, dimension: int, rows: Indices) -> tuple[Region, Sites]:
    """What meets the condition of these entities, and of the sections through them."""
    assert place.where is not None
    region = _listed(mesh, dimension, rows)
    if not dimension:
        return region.take(contains(mesh, place, mesh.points[rows[:, 0]])), region.cut_sites(0)
    local = reference.part_nodes(mesh.cell_type, mesh.degree, dimension)[region.numbers]
    shape = reference.part_type(mesh.cell_type, dimension)
    entities = Entities(shape, mesh.degree, mesh.points[mesh.cells[region.cells[:, None], local]])
    whole, pieces = cut(entities, place.where, tolerance(mesh))
    faces, gaps = pieces.borders()
    signs = faces.inner_signs()
    on_face = place.where.decide(signs)
    sides = []
    for side in (-1, 1):
        signs[np.arange(len(gaps)), gaps] = side
        sides.append(place.where.decide(signs))
    section = faces.take(on_face & ~sides[0] & ~sides[1] & (dimension > 1))

    pieces = pieces.take(place.where.decide(pieces.inner_signs()))
    sizes = np.abs(np.linalg.det(pieces.corners[:, 1:] - pieces.corners[:, :1]))
    sizes /= 1 if entities.shape in reference.SIMPLICES else math.factorial(dimension)
    shares = whole.astype(float) + np.bincount(pieces.owners, sizes, len(rows))
    shares[shares > 1 - _ROUNDING] = 1
    pieces, border = pieces.take(shares[pieces.owners] < 1), faces.take(sides[0] != sides[1])
    region = replace(region, shares=shares, pieces=pieces, border=border)
    return region.take(shares > _ROUNDING**2), _thinned(region._piece_sites(section, 4), 4)


def least_in_bins(values: Array, bins: Indices) -> Indices:
    """For each bin, the index of its least value."""
    order = np.lexsort((values, bins))
    return order[np.unique(bins[order], return_index=True)[1]]


def _thinned(sites: Sites, degree: int) -> Sites:
    """As few points in each bin as there are polynomials of `degree`, with the same integrals."""
    powers = itertools.product(range(degree + 1), repeat=sites.positions.shape[1])
    exponents = np.array([each for each in powers if sum(each) <= degree])
    weights, order = sites.weights.copy(), np.argsort(sites.bins, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(sites.bins[order])) + 1):
        if len(rows) > 2 * len(exponents) and weights[rows].any():
            from scipy.optimize import nnls

            offsets = sites.positions[rows] - sites.positions[rows].mean(axis=0)
            table = polyvander((offsets / np.abs(offsets).max()).T, degree)
            moments = np.prod([axis.T[k] for axis, k in zip(table, exponents.T, strict=True)], 0)
            total, some = (
                weights[rows].sum(),
                np.random.default_rng(0).permutation(len(rows))[:_CANDIDATES],
            )
            shares, _ = nnls(moments[:, some], moments @ weights[rows] / total, maxiter=10**5)
            weights[rows] = 0
            weights[rows[some]] = shares * total / shares.sum()
    return replace(sites, weights=weights).take(np.flatnonzero(weights > 0))
