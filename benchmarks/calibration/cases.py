"""What a calibration case is, and the tools to write one in a line or two."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr

from app.reliability.limit_state import Array, LimitState


@dataclass(frozen=True)
class Case:
    """A limit state in standard normal space, and its probability of failure."""

    name: str
    limit_state: LimitState
    probability: float


def case(name: str, dimension: int, probability: float, g: Callable[..., Array]) -> Case:
    """A case from a function of one array a variable, with its gradient by central differences."""

    def value(points: Array) -> Array:
        with np.errstate(all="ignore"):
            return g(*points.T)

    def gradient(points: Array) -> Array:
        steps = 1e-6 * np.stack([np.eye(dimension), -np.eye(dimension)])
        shifted = points[:, None, None, :] + steps
        values = value(shifted.reshape(-1, dimension)).reshape(len(points), 2, dimension)
        return (values[:, 0] - values[:, 1]) / 2e-6

    return Case(name, LimitState(dimension, value, gradient), probability)


def rotated(original: Case, dimension: int = 500) -> Case:
    """The same problem in a random subspace of more dimensions."""
    inner = original.limit_state
    normals = np.random.default_rng(0).standard_normal((dimension, inner.dimension))
    axes = np.linalg.qr(normals).Q
    limit_state = LimitState(
        dimension, lambda u: inner.value(u @ axes), lambda u: inner.gradient(u @ axes) @ axes.T
    )
    return replace(original, name=f"{original.name}@{dimension}", limit_state=limit_state)


def least(*margins: Array) -> Array:
    """A series system."""
    return np.min(np.broadcast_arrays(*margins), axis=0)


def greatest(*margins: Array) -> Array:
    """A parallel system."""
    return np.max(np.broadcast_arrays(*margins), axis=0)


def lognormal(u: Array, mean: float, std: float) -> Array:
    """The lognormal variable with these moments at the standard normal value `u`."""
    variance = np.log1p((std / mean) ** 2)
    return mean * np.exp(np.sqrt(variance) * u - variance / 2)


def uniform(u: Array, lower: float, upper: float) -> Array:
    """Likewise, a uniform variable."""
    return lower + (upper - lower) * ndtr(u)


def gumbel(u: Array, mean: float, std: float) -> Array:
    """Likewise, a Gumbel variable for maxima."""
    return mean - std * np.sqrt(6) / np.pi * (np.euler_gamma + np.log(-log_ndtr(u)))


def exponential(u: Array) -> Array:
    """Likewise, an exponential variable of mean 1."""
    return -log_ndtr(-u)


def normal_mean(function: Callable[[Array], Array]) -> float:
    """The mean of a function of one standard normal variable, by the midpoint rule."""
    nodes = (np.arange(-120_000, 120_000) + 0.5) * 1e-4
    return float(function(nodes) @ np.exp(-(nodes**2) / 2) * 1e-4 / np.sqrt(2 * np.pi))
