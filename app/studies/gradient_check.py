"""Test a limit state's gradient against central differences."""

import numpy as np

from app.reliability.limit_state import Array, LimitState

#: Tried in turn until the error is this small: curvature spoils a long step, rounding a short one.
_STEPS = (1e-3, 1e-4, 1e-5, 1e-2, 1e-6)
_GOOD_ENOUGH = 1e-7
#: The test point's distance from the origin in each coordinate, tried in turn while solves fail.
_SPREADS = (0.7, 0.2, 0.01)


def gradient_error(limit_state: LimitState, seed: int = 0) -> float | None:
    """The gradient's error relative to its length, at a random point; None if solves fail there.

    The point is off the origin, where symmetry can hide an error and `min` often has a kink. One
    difference is taken along the gradient, and one along a standard normal vector, which sees an
    error in any direction at its full size.
    """
    assert limit_state.gradient is not None
    offset, random_direction = np.random.default_rng(seed).standard_normal(
        (2, limit_state.dimension)
    )
    for spread in _SPREADS:
        point = spread * offset
        gradient = limit_state.gradient(point[None])[0]
        if np.isfinite(gradient).all():
            error = _error_at(limit_state, point, gradient, random_direction)
            if np.isfinite(error):
                return error
    return None


def _error_at(limit_state: LimitState, point: Array, gradient: Array, direction: Array) -> float:
    length = float(np.linalg.norm(gradient))
    directions = np.array([direction, gradient / length] if length else [direction])
    errors = np.full(len(directions), np.inf)
    for step in _STEPS:
        shifts = step * np.vstack([directions, -directions])
        ahead, behind = np.split(limit_state.value(point + shifts), 2)
        differences = (ahead - behind) / (2 * step)
        scale = length or float(np.abs(differences).max()) or 1.0
        errors = np.fmin(errors, np.abs(differences - directions @ gradient) / scale)
        if errors.max() <= _GOOD_ENOUGH:
            break
    return float(errors.max())
