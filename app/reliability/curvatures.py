"""The curvatures of g = 0 at a design point, and the exact probability beyond their paraboloid.

They come from products of the Hessian with vectors. In high dimension, the few large ones are
resolved in a Krylov subspace. The many small ones matter only through their mean and variance,
which random vectors estimate.

The probability is Tvedt's (1990) integral. Breitung's formula is its limit for a large index, which
is poor when many small curvatures together move the surface, as those of a random field do.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.reliability.design_points import Plane
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.subspace import outside
from app.reliability.weights import normal_hazard

#: Between two gradients, in standard normal units: long enough for differenced gradients too.
_STEP = 0.02
#: The gradients of a batch, and the most batches for the subspace and again for the remainder.
_BLOCK, _MOST_BLOCKS = 16, 6
#: The standard error of ln pf at which the random vectors are enough: a quarter of the usual cv.
_ENOUGH = 0.012
#: The integral's length and nodes. The integrand falls at least as fast as the normal density.
_LENGTH, _NODES = 9.0, 2000

#: The curvature matrix times each of n vectors, shape (n, d), at one gradient each.
type CurvatureProduct = Callable[[Array], Array]


@dataclass(frozen=True)
class Curvatures:
    """Principal curvatures, positive where the surface bends away from the safe side.

    Attributes:
        values: Shape (k,).
        counts: How many directions have each value, shape (k,). They add up to d - 1.
        error: The standard error that the random vectors leave in ln pf.
    """

    values: Array
    counts: Array
    error: float = 0.0


def curvature_product(run: Run, plane: Plane) -> CurvatureProduct:
    """Products at one design point, from differences of gradients."""
    gradient = run.gradients(plane.point[None])

    def product(vectors: Array) -> Array:
        steps = _STEP / np.linalg.norm(vectors, axis=1, keepdims=True)
        changes = run.gradients(plane.point + steps * vectors) - gradient
        return outside(changes / (steps * plane.slope), plane.direction[None])

    return product


def find_curvatures(run: Run, plane: Plane, product: CurvatureProduct) -> Curvatures:
    """All d - 1 curvatures at a design point."""
    if run.dimension <= 4 * _BLOCK:  # The whole Hessian then costs little more.
        basis = np.linalg.svd(plane.direction[None])[2][1:]
        values = _eigenvalues(basis, product(basis))
        return Curvatures(values, np.ones(len(values)))

    normal = plane.direction[None]
    basis = images = np.empty((0, run.dimension))
    seeds = product(_random_vectors(run, normal))
    for _ in range(_MOST_BLOCKS):
        block = _orthonormal(seeds, np.vstack([normal, basis]), run)
        basis, images = np.vstack([basis, block]), np.vstack([images, product(block)])
        vectors = _random_vectors(run, np.vstack([normal, basis]))
        seeds = product(vectors)
        found = _with_remainder(plane, basis, images, vectors, seeds)
        if found.error <= _ENOUGH or len(basis) + 2 * _BLOCK >= run.dimension:
            break
    for _ in range(_MOST_BLOCKS if found.error > _ENOUGH else 0):
        more = _random_vectors(run, np.vstack([normal, basis]))
        vectors, seeds = np.vstack([vectors, more]), np.vstack([seeds, product(more)])
        found = _with_remainder(plane, basis, images, vectors, seeds)
        if found.error <= _ENOUGH:
            break
    return found


def log_beyond_paraboloid(index: float, curvatures: Array, counts: Array) -> float:
    """ln P(t >= index + sum(curvature * z**2) / 2), for standard normal t and z.

    Args:
        index: The apex's distance from the origin (beta).
        curvatures: Shape (k,).
        counts: How many of the z have each curvature, shape (k,).
    """
    if index + counts @ curvatures / 2 < 0:
        # The other side is the smaller one, which the integral gives to full precision.
        return float(np.log1p(-np.exp(log_beyond_paraboloid(-index, -curvatures, counts))))

    def exponent(s: Array) -> Array:
        """ln(M(s) / s), with M the moment generating function of t less the paraboloid."""
        bent = np.log1p(np.multiply.outer(s, curvatures)) @ counts
        return s * (s / 2 - index) - bent / 2 - np.log(s)

    saddle = _saddle(index, curvatures, counts)
    # Nodes crowd near the real axis, where a pole may lie close.
    steps = (np.arange(_NODES) + 0.5) / _NODES
    peak = float(exponent(np.array(saddle)))
    integrand = np.exp(exponent(saddle + 1j * _LENGTH * steps**3) - peak).real
    return peak + float(np.log(np.mean(integrand * 3 * _LENGTH * steps**2) / np.pi))


def _with_remainder(
    plane: Plane, basis: Array, images: Array, vectors: Array, products: Array
) -> Curvatures:
    """The curvatures within `basis`, and two more that have the mean and variance of the rest."""
    rest = basis.shape[1] - 1 - len(basis)
    quotients = np.sum(vectors * products, axis=1)
    mean = quotients.mean()
    coupling = np.sum(outside(images, basis) ** 2) / rest
    square = np.mean(np.sum(products**2, axis=1)) + coupling
    deviation = np.sqrt(max(0.0, square - mean**2))
    hazard = normal_hazard(np.array(plane.index))
    error = hazard / 2 * rest * quotients.std(ddof=1) / np.sqrt(len(vectors))
    return Curvatures(
        np.append(_eigenvalues(basis, images), [mean - deviation, mean + deviation]),
        np.append(np.ones(len(basis)), [rest / 2, rest / 2]),
        float(error),
    )


def _eigenvalues(basis: Array, images: Array) -> Array:
    matrix = basis @ images.T
    return np.linalg.eigvalsh(matrix + matrix.T) / 2


def _random_vectors(run: Run, excluded: Array) -> Array:
    """A block of random unit vectors at right angles to the orthonormal rows of `excluded`."""
    vectors = outside(run.rng.standard_normal((_BLOCK, run.dimension)), excluded)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _orthonormal(seeds: Array, excluded: Array, run: Run) -> Array:
    """A block that spans `seeds`. A trace of randomness fills it up where their rank is low."""
    vectors = outside(seeds, excluded) + 1e-6 * _random_vectors(run, excluded)
    return np.linalg.qr(outside(vectors, excluded).T)[0].T


def _saddle(index: float, curvatures: Array, counts: Array) -> float:
    """The exponent's minimum on the real axis, between its pole at 0 and the next."""
    low, high = 0.0, 2 + abs(index) + float(counts @ np.abs(curvatures))
    if curvatures.min(initial=0.0) < 0:
        high = min(high, -1 / curvatures.min())
    for _ in range(50):
        s = (low + high) / 2
        slope = s - index - counts @ (curvatures / (1 + s * curvatures)) / 2 - 1 / s
        low, high = (s, high) if slope < 0 else (low, s)
    return s
