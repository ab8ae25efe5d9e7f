"""The exact probability beyond a paraboloid, by Tvedt's (1990) integral through the saddle point.

Breitung's formula is its limit for a large index. That limit is poor when many small curvatures
together move the surface, as those of a random field do.
"""

import numpy as np

from app.reliability.limit_state import Array

#: The integrand falls at least as fast as the standard normal density.
_LENGTH, _NODES = 9.0, 2000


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
