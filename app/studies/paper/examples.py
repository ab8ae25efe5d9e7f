"""The paper's three examples, each with the probability that an estimate is compared with."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr

from app.reliability.limit_state import Array, LimitState
from app.support.bundled import bundled_problems

#: By line sampling with a separate finite-element code, to a cv of 0.3% to 0.6%.
_PLATE_REFERENCES = {25: 8.45e-7, 100: 2.41e-6, 500: 3.41e-6, 868: 3.575e-6}


@dataclass(frozen=True)
class Parabola:
    """``g = index + curvature / 4 * (u[0] - u[1])**2 - sum(u) / sqrt(d)``: linear by default."""

    dimension: int
    index: float
    curvature: float = 0.0

    @property
    def reference(self) -> float:
        """pf, by the trapezoidal rule across the parabola."""
        across, step = np.linspace(-9, 9, 3601, retstep=True)
        beyond = ndtr(-self.index - self.curvature / 2 * across**2)
        return float(np.exp(-(across**2) / 2) @ beyond * step / math.sqrt(2 * math.pi))

    def limit_state(self) -> LimitState:
        """g with its gradient."""
        return LimitState(self.dimension, self._value, self._gradient)

    def _value(self, points: Array) -> Array:
        bend = self.curvature / 4 * (points[:, 0] - points[:, 1]) ** 2
        return self.index + bend - points.sum(axis=1) / math.sqrt(self.dimension)

    def _gradient(self, points: Array) -> Array:
        gradients = np.full(points.shape, -1 / math.sqrt(self.dimension))
        gradients[:, :2] += np.outer(points[:, 0] - points[:, 1], [0.5, -0.5]) * self.curvature
        return gradients


@dataclass(frozen=True)
class Plate:
    """The bundled plate with a hole, with this many terms of its field."""

    terms: int = 868

    @property
    def reference(self) -> float:
        """pf on the bundled mesh."""
        return _PLATE_REFERENCES[self.terms]

    def limit_state(self) -> LimitState:
        """g with its gradient, solved on this rank alone."""
        return _built_plate(self.terms)


type Example = Parabola | Plate


@cache
def _built_plate(terms: int) -> LimitState:
    from app.problem import load_problem

    return load_problem(bundled_problems() / "plate.toml", {"fields.E.terms": terms}).limit_state
