"""Which materials each cell is made of, and their properties at a term's points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import ufl

from app.fem.builtin.parameters import Parameters, Part
from app.fem.physics.law import Property
from app.fem.places import Region, contains, cover, thin_layer_warnings
from app.fem.points import Expr, entries
from app.mesh.data import Indices, format_point
from app.mesh.spec import Array
from app.support.errors import InputError

#: A gap or an overlap of less than this share of a cell is closed without a word.
_SLACK = 0.02
#: Less than this share of a cell is left to no filling material: it is an error of the cutting.
_LEAST_REST = 1e-6


class Materials:
    """The materials of the cells. One may have no place: it fills what no other one takes.

    Attributes:
        main: Each cell's greatest material, shape (cells,).
        cut: The cells that hold several, shape (c,).
        shares: Each material's share of those, shape (c, materials).
        centres: A point in each material's part of them, shape (c, materials, dimension).
        frames: The normal and the tangents of the borders in them, shape (c, d, d).

    Raises:
        InputError: If a cell has no material, or lies wholly in two.
    """

    def __init__(self, part: Part, properties: Mapping[str, Property]):
        self._mesh, self._tables, self.properties = part.mesh, part.spec.materials, properties
        mesh = part.mesh
        filling = [i for i, m in enumerate(self._tables) if not (m.place.on or m.place.where)]
        if len(filling) > 1:
            raise InputError(
                f"has no place, and nor has {self._tables[filling[0]].key}. Give one of them `on` "
                "or `where`.",
                self._tables[filling[1]].key,
            )
        regions = {
            index: cover(mesh, table.place, mesh.dimension)
            for index, table in enumerate(self._tables)
            if index not in filling
        }
        self.main = np.full(len(mesh.cells), -1)
        for index, region in regions.items():
            self._take(index, region.cells[region.shares == 1])
        rest = np.flatnonzero(self.main < 0)
        shares = np.zeros((len(rest), len(self._tables)))
        for index, region in regions.items():
            shares[:, index] = region.cell_shares()[rest]
            part.warnings.extend(thin_layer_warnings(region, self._tables[index].place))
        self._check_shares(part, regions, rest, shares, filled=bool(filling))
        missing = 1 - shares.sum(axis=1, keepdims=True)
        shares[:, filling] = np.where(missing > _LEAST_REST, missing, 0)
        shares /= shares.sum(axis=1, keepdims=True)
        self.main[rest] = shares.argmax(axis=1)
        several = np.count_nonzero(shares, axis=1) > 1
        self.cut, self.shares = rest[several], shares[several]
        self._locate_borders(regions, filling)

    def cells_of(self, index: int) -> Indices:
        """Those that hold some of a material."""
        return np.union1d(np.flatnonzero(self.main == index), self.cut[self.shares[:, index] > 0])

    def rows_in_cut(self, cells: Indices) -> tuple[Indices, Indices]:
        """Which of `cells` are cut, and their rows in `cut`."""
        chosen = np.flatnonzero(np.isin(cells, self.cut))
        return chosen, np.searchsorted(self.cut, cells[chosen])

    def phases(self, at: Parameters, *, mixed: bool, anchored: bool = True) -> list["Phase"]:
        """The material at each point, and if `mixed`, then the others of its cell.

        If `anchored`, a material's formulas are evaluated only within its own region.
        """
        count = int(np.count_nonzero(self.shares, axis=1).max(initial=1)) if mixed else 1
        chosen, rows = self.rows_in_cut(at.cells)
        inside = self._inside(at.points[chosen, None], self.shares[rows, None] > 0)[:, 0]
        order = np.argsort(-(self.shares[rows] + 2 * inside), axis=1, kind="stable")
        phases = []
        for rank, indices in enumerate(order.T[:count]):
            present = self.shares[rows, indices] > 0
            indices = np.where(present, indices, order[:, 0])
            of_points, points = self.main[at.cells], at.points.copy()
            of_points[chosen] = indices
            moved = anchored & ~inside[np.arange(len(rows)), indices]
            points[chosen[moved]] = self.centres[rows, indices][moved]
            shares = np.full(len(at.cells), float(rank == 0))
            shares[chosen] = self.shares[rows, indices] * present
            phases.append(Phase(self, replace(at, points=points), of_points, shares))
        return phases

    def bind(self, at: Parameters, indices: Indices, name: str) -> Expr:
        """A property at points of these materials: a vector if any material has a list."""
        if not any(f"{name}[0]" in table.properties for table in self._tables):
            return self._bind(at, indices, name, name)
        axes = range(self._mesh.dimension)
        return ufl.as_vector([self._bind(at, indices, name, f"{name}[{k}]") for k in axes])

    def require(self, name: str, indices: Indices | None = None) -> None:
        """Raise an `InputError` unless these materials, or else all, give the property."""
        for index, table in enumerate(self._tables):
            if name not in table.properties and (indices is None or index in indices):
                raise InputError(
                    f"is missing, and {self.properties[name].need} needs it. Give a number or a "
                    "formula.",
                    f"{table.key}.{name}",
                )

    def _bind(self, at: Parameters, indices: Indices, name: str, entry: str) -> Expr:
        coefficient, law = at.coefficient(), self.properties[name]
        entries(coefficient)[:] = law.default or 0
        for index, table in enumerate(self._tables):
            if key := next((key for key in (entry, name) if key in table.properties), None):
                chosen = at.only(indices == index)
                chosen.fill(coefficient, f"{table.key}.{key}", table.properties[key], law.limits)
        return coefficient

    def _take(self, index: int, cells: Indices) -> None:
        taken = cells[self.main[cells] >= 0]
        if len(taken):
            raise InputError(
                f"{self._describe(taken)} already have the material "
                f"{self._tables[self.main[taken[0]]].key}. Make the places disjoint, or give the "
                "surrounding material no place: it then fills the remaining cells.",
                self._tables[index].key,
            )
        self.main[cells] = index

    def _check_shares(
        self, part: Part, regions: dict[int, Region], rest: Indices, shares: Array, *, filled: bool
    ) -> None:
        """Refuse gaps, and tell of overlaps, among the `shares` of the cells that none fills."""
        bare = rest[(shares.sum(axis=1) < 1 - _SLACK) & (not filled)]
        vertices = self._mesh.points[self._mesh.vertices[bare]]
        spanned = np.zeros(len(bare), dtype=bool)
        for index, region in regions.items():
            within = contains(self._mesh, self._tables[index].place, vertices).all(axis=1)
            spanned |= within & np.isin(bare, region.cells)
        if not spanned.all():
            needed = [name for name, law in self.properties.items() if not law.need]
            raise InputError(
                f"{self._describe(bare[~spanned])} have no material, or only in part. Add "
                f"[[materials]] with {' and '.join(needed)}: one with no place fills the rest.",
                "materials",
            )
        totals = sum((r.cell_shares() for r in regions.values()), np.zeros(len(self.main)))
        if len(twice := np.flatnonzero(totals > 1 + 10 * _SLACK)):
            message = (
                f"The places of two materials overlap in {self._describe(twice)} which go to the "
                "one that fills them, or else are shared. Make the places disjoint."
            )
            part.warnings.append(("place", message))

    def _locate_borders(self, regions: dict[int, Region], filling: list[int]) -> None:
        dimension = self._mesh.dimension
        nodes = self._mesh.points[self._mesh.cells[self.cut]]
        middles = nodes.mean(axis=1, keepdims=True)
        self.centres = np.repeat(middles, len(self._tables), axis=1)
        spans = np.zeros((len(self.cut), dimension, dimension))
        for index, region in regions.items():
            chosen, rows = self.rows_in_cut(region.cells)
            self.centres[rows, index] = region.centres()[chosen]
            spans[rows] += region.border_spans()[chosen]
        self.frames = np.linalg.eigh(spans)[1].transpose(0, 2, 1)
        for index in filling:
            candidates = np.concatenate([middles, middles + 0.99 * (nodes - middles)], axis=1)
            first = self._inside(candidates, self.shares[:, None] > 0)[..., index].argmax(axis=1)
            self.centres[:, index] = candidates[np.arange(len(first)), first]

    def _inside(self, points: Array, present: np.ndarray) -> np.ndarray:
        """Whether `points` (c, p, dimension) of cut cells lie in each of those `present` there."""
        placed = np.array([table.place.where is not None for table in self._tables])
        inside = np.stack([contains(self._mesh, t.place, points) for t in self._tables], axis=2)
        inside &= present
        return inside & (placed | ~(inside & placed).any(axis=2, keepdims=True))

    def _describe(self, cells: Indices) -> str:
        centre = self._mesh.points[self._mesh.cells[cells[0]]].mean(axis=0)
        return f"{len(cells)} cell(s), one of them at {format_point(centre)},"


@dataclass
class Phase:
    """One material at each of a term's points. Its properties are attributes, bound when read.

    Attributes:
        at: Where its formulas are evaluated.
        indices: Which material it is at each point.
        shares: Its share of each point's cell.
    """

    materials: Materials
    at: Parameters
    indices: Indices
    shares: Array

    def __getattr__(self, name: str) -> Expr:
        if name not in self.materials.properties:
            raise AttributeError(name)
        setattr(self, name, self.materials.bind(self.at, self.indices, name))
        return getattr(self, name)


def laminate(
    strain: Expr,
    shares: list[Expr],
    jumps: list[Expr],
    stress: Callable[[int, Expr], Expr],
    stiffness: Callable[[int, Expr], Expr],
) -> list[Expr]:
    """Each layer's strain in a stack with the mean `strain`, where all carry the same traction.

    A mean of the moduli would be far too stiff across the layers. This takes each jump on its
    own, which is exact if no jump's stress does work on another, as in isotropic materials.

    Args:
        strain: The mean.
        shares: Each layer's.
        jumps: The strains by which neighbouring layers can differ and still fit together.
        stress: From a layer's index and its strain to its stress.
        stiffness: The same, less what the stress is at no strain.
    """
    layers = range(len(shares))
    strains = [list(strain) for _ in layers]
    for jump in jumps:
        tractions = [work(stress(k, strain), jump) for k in layers]
        moduli = [work(stiffness(k, jump), jump) for k in layers]
        compliances = [share / modulus for share, modulus in zip(shares, moduli, strict=True)]
        common = work(compliances, tractions) / sum(compliances)
        for k in layers:
            size = (common - tractions[k]) / moduli[k]
            strains[k] = [own + size * unit for own, unit in zip(strains[k], jump, strict=True)]
    return [ufl.as_vector(each) for each in strains]


def work(stress: Expr, strain: Expr) -> Expr:
    """Their product, term by term, so that UFL drops the zeros."""
    return sum(a * b for a, b in zip(stress, strain, strict=True))
