"""One search for a design point: the point of g = 0 that is nearest to the origin.

The steps are those of sequential quadratic programming, with a limited-memory BFGS model of the
curvature and a backtracking line search. The first is the step of Hasofer, Lind, Rackwitz and
Fiessler. A search is a generator that asks for what it needs, so that many can share each batch.
"""

from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from app.reliability.limit_state import Array

type Request = tuple[Literal["value", "gradient"], Array]
type Outcome = Literal["converged", "known", "flat", "far", "stuck"]

#: Phi(-38) is the least that a float holds.
FARTHEST = 38.0
_MOST_STEPS = 60
_MOST_HALVINGS = 10
_MOST_GROWTH = 6.0
_MEMORY = 10
#: A search has converged within these distances from g = 0, and from the gradient's line.
_SURFACE_TOLERANCE, _LINE_TOLERANCE = 1e-4, 5e-3
#: A search whose tangent plane faces a known design point this closely would end there.
_SAME_COSINE = 0.95


@dataclass(frozen=True)
class Tangent:
    """g and its gradient at a point, and so the plane that stands for g = 0 there."""

    point: Array
    value: float
    gradient: Array

    @property
    def steepness(self) -> float:
        """The gradient's length."""
        return float(np.linalg.norm(self.gradient))

    @property
    def direction(self) -> Array:
        """The unit vector towards failure (alpha)."""
        return -self.gradient / self.steepness

    @property
    def index(self) -> float:
        """The plane's distance from the origin (beta): negative if the origin fails."""
        return float(self.direction @ self.point + self.value / self.steepness)

    @property
    def is_flat(self) -> bool:
        """Whether the gradient is too small to point anywhere."""
        return self.steepness <= 1e-12 * abs(self.value)

    @property
    def is_design_point(self) -> bool:
        """Whether the point lies on g = 0 with its gradient in line with the origin."""
        aside = self.point - (self.direction @ self.point) * self.direction
        on_surface = abs(self.value) <= _SURFACE_TOLERANCE * self.steepness
        return on_surface and float(np.linalg.norm(aside)) <= _LINE_TOLERANCE

    def faces(self, other: "Tangent") -> bool:
        """Whether the two planes face nearly the same way."""
        return float(self.direction @ other.direction) > _SAME_COSINE


def descend(
    point: Array, value: float, known: Sequence[Tangent] = ()
) -> Generator[Request, Any, tuple[Outcome, Tangent]]:
    """Search from `point`, where g is `value`. Send each request's answer back in.

    Returns:
        How the search ended, and where. It is `known` once it heads for one of `known`, `flat`
        where there is no gradient, `far` beyond any probability, and `stuck` without progress.
    """
    here = Tangent(point, value, (yield "gradient", point))
    if here.is_flat:
        return "flat", here
    memory: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    for steps in range(_MOST_STEPS):
        if any(here.faces(other) for other in known):
            return "known", here
        if here.is_design_point:
            return "converged", here
        if steps and min(abs(here.index), float(np.linalg.norm(here.point))) > FARTHEST:
            return "far", here
        step, multiplier = _step(here, memory)
        there = yield from _line_search(here, step, multiplier)
        if there is None and not memory:
            break
        if there is None:
            memory.clear()
            continue
        moved = there.point - here.point
        turned = moved + multiplier * (there.gradient - here.gradient)
        # Far from the surface, the multiplier says little about the curvature at the solution.
        if steps and moved @ turned > 0.1 * (moved @ moved):
            memory.append((moved, turned))
        here = there
    return "stuck", here


def _step(here: Tangent, memory: Sequence[tuple[Array, Array]]) -> tuple[Array, float]:
    """The step to the tangent plane that minimises the model, and its Lagrange multiplier."""
    inward, across = (_solve_model(memory, vector) for vector in (here.point, here.gradient))
    multiplier = float((here.value - here.gradient @ inward) / (here.gradient @ across))
    return -inward - multiplier * across, multiplier


def _solve_model(memory: Sequence[tuple[Array, Array]], vector: Array) -> Array:
    """The model Hessian's inverse times `vector`, by the two-loop recursion."""
    factors = []
    for moved, turned in reversed(memory):
        factors.append((moved @ vector) / (moved @ turned))
        vector = vector - factors[-1] * turned
    for (moved, turned), factor in zip(memory, reversed(factors), strict=True):
        vector = vector + (factor - (turned @ vector) / (moved @ turned)) * moved
    return vector


def _line_search(
    here: Tangent, step: Array, multiplier: float
) -> Generator[Request, Any, Tangent | None]:
    """Halve the step until |u|^2 / 2 + c |g| falls enough, at a point that has a gradient."""
    radius = float(np.linalg.norm(here.point))
    penalty = 2 * max(abs(multiplier), radius / here.steepness)

    def merit(point: Array, value: float) -> float:
        return float(point @ point) / 2 + penalty * abs(value)

    decline = float(here.point @ step) - penalty * abs(here.value)
    length = 1.0
    if np.linalg.norm(here.point + step) > radius + _MOST_GROWTH:
        length = _MOST_GROWTH / float(np.linalg.norm(step))
    for _ in range(_MOST_HALVINGS):
        point = here.point + length * step
        value = yield "value", point
        if merit(point, value) <= merit(here.point, here.value) + 1e-4 * length * decline:
            there = Tangent(point, value, (yield "gradient", point))
            if not there.is_flat:
                return there
        length /= 2
    return None
