"""Scalar measures of stress tensors, given as rows of xx, yy, zz, xy, xz and yz.

Each is homogeneous of degree one, so it equals the product of the tensor with its own gradient,
and only the gradients are written here. They come from an eigensolver and not from UFL, because
the closed form of a 3 x 3 matrix's eigenvalues has no derivative where two are equal, as they are
under a uniaxial stress.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from app.fem.spec import Array

type Measure = Callable[[Array], Array]

_COMPONENTS = ("xx", "yy", "zz", "xy", "xz", "yz")
_MATRIX = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_ROW, _COLUMN = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])
_OCCURRENCES = np.array([1, 1, 1, 2, 2, 2])
#: Principal stresses that differ by less than this share of the largest count as equal.
_TIE = 1e-8


def stress_measures(components: Sequence[str]) -> dict[str, Measure]:
    """The gradient function of each quantity, by its name in a problem file."""
    measures: dict[str, Measure] = {
        f"stress-{name}": partial(component, _COMPONENTS.index(name)) for name in components
    }
    if components:
        measures |= {f"principal-stress-{rank}": partial(principal, rank) for rank in (1, 2, 3)}
        measures["von-mises"] = von_mises
    return measures


def measure_values(gradient: Measure, tensors: Array) -> Array:
    """A measure's values, shape (p,)."""
    return np.einsum("pk,pk->p", gradient(tensors), tensors)


def component(index: int, tensors: Array) -> Array:
    """The gradient of one component, shape (p, 6)."""
    gradient = np.zeros_like(tensors)
    gradient[:, index] = 1
    return gradient


def von_mises(tensors: Array) -> Array:
    """The gradient of the von Mises stress, shape (p, 6); zero where that stress is."""
    deviator = tensors.copy()
    deviator[:, :3] -= tensors[:, :3].mean(axis=1, keepdims=True)
    deviator[:, :3] -= deviator[:, :3].mean(axis=1, keepdims=True)  # What rounding left.
    direction = 1.5 * _OCCURRENCES * deviator
    size = np.sqrt((direction * deviator).sum(axis=1, keepdims=True))
    return direction / np.where(size > 0, size, 1)


def principal(rank: int, tensors: Array) -> Array:
    """The gradient of the `rank`-th greatest principal stress; the mean of those that tie."""
    values, vectors = np.linalg.eigh(tensors[:, _MATRIX])
    gaps = np.abs(values - values[:, 3 - rank, None])
    tied = gaps <= _TIE * np.abs(values).max(axis=1, keepdims=True)
    shares = tied / tied.sum(axis=1, keepdims=True)
    return _OCCURRENCES * np.einsum("pe,pke->pk", shares, vectors[:, _ROW] * vectors[:, _COLUMN])
