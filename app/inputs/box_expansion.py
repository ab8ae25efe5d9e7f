"""The expansion on a box: Nyström's method on Gauss-Legendre points.

The kernel is even along each axis, so each eigenfunction is even or odd along each. The problem
splits into one for each such parity, on the points of one orthant. Where the first two axes are
alike, swapping them halves some of these problems again and makes others copies.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from app.inputs import spectrum
from app.inputs.kernels import Kernel, row_chunks
from app.inputs.spectrum import Expansion, Indices, Truncation
from app.reliability.limit_state import Array
from app.support.cache import cached_arrays, digest
from app.support.errors import InputError
from app.support.memory import require_memory

DEFAULT_POINTS = {1: 4000, 2: 100, 3: 24}
MAX_ORTHANT_POINTS = 10_000
MAX_TERMS = 10_000

type Eigenpairs = tuple[Array, Array]


@dataclass(frozen=True)
class Box:
    """A kernel on a box around the origin, with its `sides` and its `points` along each axis."""

    kernel: Kernel
    sides: tuple[float, ...]
    points: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The points along each axis of one orthant."""
        return tuple((count + 1) // 2 for count in self.points)

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """One orthant's nodes (n, gdim), and weights that add up to 1 over all orthants."""
        from scipy.special import roots_legendre

        axes, factors = [], []
        for side, count in zip(self.sides, self.points, strict=True):
            nodes, weights = (part[count // 2 :] for part in roots_legendre(count))
            axes.append(nodes * side / 2)
            factors.append(np.where(np.abs(nodes) < 1e-12, weights / 4, weights / 2))
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return grid.reshape(-1, len(axes)), reduce(np.multiply.outer, factors).ravel()

    def folded(self, points: Array) -> Array:
        """The kernel from `points` to the nodes and their mirror images, summed with each parity's
        signs; shape (parities, p, n)."""
        mirrors = np.array(list(itertools.product((1, -1), repeat=len(self.sides))))
        signs = reduce(np.kron, [np.array([[1.0, 1.0], [1.0, -1.0]])] * len(self.sides))
        nodes = self.rule[0]
        images = (mirrors[:, None] * nodes).reshape(-1, nodes.shape[1])
        folded = np.empty((len(mirrors), len(points), len(nodes)))
        for rows in row_chunks(len(points), len(images)):
            kernel = self.kernel.matrix(points[rows], images).reshape(-1, len(mirrors), len(nodes))
            folded[:, rows] = (signs @ kernel).transpose(1, 0, 2)
        return folded


def expand_on_box(box: Box, truncation: Truncation) -> Expansion:
    """The expansion, from the cache if it is there."""
    _require_room(box, truncation)
    name = digest(spectrum.VERSION, box, truncation)
    stored = cached_arrays("expansions", name, lambda: _solve(box, truncation))
    return Expansion(
        name,
        stored["eigenvalues"],
        partial(_modes, box, stored["parities"], stored["coefficients"]),
        stored["shift"],
        max(0.0, 1 - float(stored["shift"] ** 2 @ stored["eigenvalues"])),
        float(stored["realised"][0]),
        min(MAX_TERMS, math.prod(box.points)),
    )


def _require_room(box: Box, truncation: Truncation) -> None:
    total = math.prod(box.points)
    if math.prod(box.shape) > MAX_ORTHANT_POINTS:
        raise InputError(
            f"{total:,} points on the box are over the limit of "
            f"{MAX_ORTHANT_POINTS * 2 ** len(box.sides):,}. Lower `points`, which counts along "
            'one axis, or use domain = "mesh".'
        )
    if (truncation.terms or 0) > total:
        raise InputError(
            f"{total:,} points on the box give at most as many terms, not {truncation.terms:,}. "
            "Raise `points` or lower `terms`."
        )


def _solve(box: Box, truncation: Truncation) -> dict[str, np.ndarray]:
    nodes, weights = box.rule
    require_memory(
        8 * (2 ** len(box.sides) + 4) * len(nodes) ** 2,
        what="The expansion",
        remedy="Lower `points`.",
    )
    roots = np.sqrt(weights)
    wanted = int(1.15 * (truncation.terms or 1000) / 2 ** len(box.sides)) + 20
    while True:
        blocks = _parity_eigenpairs(box, wanted)
        eigenvalues, parities, vectors = _merge(blocks)
        # A parity may have further eigenvalues, up to the last one that was computed for it.
        unseen = max(
            values[-1] if len(values) == wanted < len(nodes) else 0 for values, _ in blocks
        )
        certain = eigenvalues[eigenvalues > unseen * (1 + 1e-6)]
        terms = truncation.count(certain)
        if terms is not None or not unseen:
            break
        wanted *= 4
    eigenvalues, parities, vectors = eigenvalues[:terms], parities[:terms], vectors[:, :terms]
    coefficients = vectors * roots[:, None] / np.sqrt(2 ** len(box.sides) * eigenvalues)
    between = (np.random.default_rng(0).random((200, len(box.sides))) - 0.5) * box.sides
    variances = np.sum(_modes(box, parities, coefficients, between) ** 2, axis=1)
    return {
        "eigenvalues": eigenvalues,
        "parities": parities,
        "coefficients": coefficients,
        "shift": np.where(parities == 0, 2 ** len(box.sides) * coefficients.sum(axis=0), 0.0),
        "realised": variances.mean(keepdims=True),
    }


def _parity_eigenpairs(box: Box, count: int) -> list[Eigenpairs]:
    nodes, weights = box.rule
    roots = np.sqrt(weights)
    matrices = box.folded(nodes)
    parities = list(itertools.product((0, 1), repeat=len(box.sides)))
    square = len(box.sides) > 1 and box.sides[0] == box.sides[1] and box.points[0] == box.points[1]
    swap = np.arange(len(nodes)).reshape(box.shape).swapaxes(0, int(square)).ravel()
    blocks: list[Eigenpairs] = []
    for parity, matrix in zip(parities, matrices, strict=True):
        if square and parity[0] > parity[1]:
            values, vectors = blocks[parities.index((parity[1], parity[0], *parity[2:]))]
            blocks.append((values, vectors[swap]))
            continue
        matrix *= roots
        matrix *= roots[:, None]
        if square and parity[0] == parity[1]:
            values, vectors = _split_by_swap(matrix, swap, count)
        else:
            values, vectors = spectrum.leading_eigenpairs(matrix, count)
        spectrum.make_unique(values, vectors)
        blocks.append((values, vectors))
    return blocks


def _split_by_swap(matrix: Array, swap: Indices, count: int) -> Eigenpairs:
    """The eigenpairs of a matrix that the permutation `swap` leaves as it is."""
    index = np.arange(len(swap))
    halves = []
    for sign, rows in ((1, index[index <= swap]), (-1, index[index < swap])):
        if not len(rows):
            continue
        scale = np.where(rows == swap[rows], math.sqrt(0.5), 1.0)
        half = matrix[np.ix_(rows, rows)] + sign * matrix[np.ix_(rows, swap[rows])]
        values, parts = spectrum.leading_eigenpairs(half * scale * scale[:, None], count)
        vectors = np.zeros((len(swap), len(values)))
        vectors[rows] = parts * (scale * math.sqrt(0.5))[:, None]
        halves.append((values, vectors + sign * vectors[swap]))
    values, _, vectors = _merge(halves)
    return values[:count], vectors[:, :count]


def _merge(blocks: list[Eigenpairs]) -> tuple[Array, Indices, Array]:
    """All eigenvalues, falling, with their blocks' numbers and vectors. Ties keep their order."""
    values = np.concatenate([values for values, _ in blocks])
    owners = np.repeat(np.arange(len(blocks)), [len(values) for values, _ in blocks])
    order = np.argsort(-values)
    order = np.concatenate([np.sort(order[run]) for run in spectrum.equal_runs(values[order])])
    return values[order], owners[order], np.hstack([vectors for _, vectors in blocks])[:, order]


def _modes(box: Box, parities: Indices, coefficients: Array, points: Array) -> Array:
    modes = np.empty((len(points), len(parities)))
    parts = [coefficients[:, parities == parity] for parity in range(2 ** len(box.sides))]
    for rows in row_chunks(len(points), math.prod(box.points), 2**22):
        for parity, folded in enumerate(box.folded(points[rows])):
            modes[rows, parities == parity] = folded @ parts[parity]
    return modes
