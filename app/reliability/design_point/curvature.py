"""The curvatures of g = 0 at a design point, from products of the Hessian with vectors.

In high dimension, the few large curvatures are resolved in a Krylov subspace. The many small ones
matter only through their mean and variance, which random probes estimate.
"""

from dataclasses import dataclass

import numpy as np

from app.reliability.batches import gradients_at
from app.reliability.cross_entropy.indicators import normal_hazard
from app.reliability.design_point.descent import Tangent
from app.reliability.limit_state import Array
from app.reliability.run import Run

_STEP = 0.02
_BLOCK = 16
#: Up to this dimension, the whole Hessian costs little more than probing it.
_WHOLE_DIMENSION = 4 * _BLOCK
_MOST_BLOCKS = 12
#: The standard error of ln pf at which the probes are enough.
_ENOUGH = 0.012


@dataclass(frozen=True)
class Curvatures:
    """Principal curvatures, positive where the surface bends away from the safe side.

    Attributes:
        values: Shape (k,).
        counts: How many directions have each value, shape (k,). They add up to d - 1.
        error: The standard error that the probes leave in ln pf.
    """

    values: Array
    counts: Array
    error: float = 0.0


def bend(run: Run, plane: Tangent, vectors: Array) -> Array:
    """The curvature matrix times each of `vectors` (n, d), at one gradient each."""
    steps = _STEP / np.linalg.norm(vectors, axis=1, keepdims=True)
    changes = gradients_at(run, plane.point + steps * vectors) - plane.gradient
    return _outside(changes / (steps * plane.steepness), plane.direction[None])


def find_curvatures(run: Run, plane: Tangent) -> Curvatures:
    """All d - 1 curvatures at a design point."""
    if run.dimension <= _WHOLE_DIMENSION:
        basis = np.linalg.svd(plane.direction[None])[2][1:]
        values = _eigenvalues(basis, bend(run, plane, basis))
        return Curvatures(values, np.ones(len(values)))

    normal = plane.direction[None]
    basis = images = np.empty((0, run.dimension))
    seeds = bend(run, plane, _probes(run, normal))
    for _ in range(_MOST_BLOCKS // 2):
        block = _orthonormal(seeds, np.vstack([normal, basis]), run)
        basis, images = np.vstack([basis, block]), np.vstack([images, bend(run, plane, block)])
        probes = _probes(run, np.vstack([normal, basis]))
        seeds = bend(run, plane, probes)
        found = _with_remainder(plane, basis, images, probes, seeds)
        if found.error <= _ENOUGH or len(basis) + 2 * _BLOCK >= run.dimension:
            break
    for _ in range(_MOST_BLOCKS // 2 if found.error > _ENOUGH else 0):
        more = _probes(run, np.vstack([normal, basis]))
        probes, seeds = np.vstack([probes, more]), np.vstack([seeds, bend(run, plane, more)])
        found = _with_remainder(plane, basis, images, probes, seeds)
        if found.error <= _ENOUGH:
            break
    return found


def _with_remainder(
    plane: Tangent, basis: Array, images: Array, probes: Array, products: Array
) -> Curvatures:
    """The curvatures within `basis`, and two more that have the mean and variance of the rest."""
    rest = basis.shape[1] - 1 - len(basis)
    quotients = np.sum(probes * products, axis=1)
    mean = quotients.mean()
    coupling = np.sum(_outside(images, basis) ** 2) / rest
    square = np.mean(np.sum(products**2, axis=1)) + coupling
    deviation = np.sqrt(max(0.0, square - mean**2))
    hazard = normal_hazard(np.array(plane.index))
    error = hazard / 2 * rest * quotients.std(ddof=1) / np.sqrt(len(probes))
    return Curvatures(
        np.append(_eigenvalues(basis, images), [mean - deviation, mean + deviation]),
        np.append(np.ones(len(basis)), [rest / 2, rest / 2]),
        float(error),
    )


def _eigenvalues(basis: Array, images: Array) -> Array:
    matrix = basis @ images.T
    return np.linalg.eigvalsh(matrix + matrix.T) / 2


def _outside(vectors: Array, basis: Array) -> Array:
    return vectors - (vectors @ basis.T) @ basis


def _probes(run: Run, excluded: Array) -> Array:
    """A block of random unit vectors at right angles to the orthonormal rows of `excluded`."""
    vectors = _outside(run.rng.standard_normal((_BLOCK, run.dimension)), excluded)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _orthonormal(seeds: Array, excluded: Array, run: Run) -> Array:
    """A block that spans `seeds`. A trace of randomness fills it up where their rank is low."""
    vectors = _outside(seeds, excluded) + 1e-6 * _probes(run, excluded)
    return np.linalg.qr(_outside(vectors, excluded).T)[0].T
