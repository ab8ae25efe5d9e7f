"""How a mode's surface bends away from its plane, and where the base_points of its lines then belong."""

from dataclasses import dataclass

import numpy as np

from app.reliability.adaptive.descent import Plane
from app.reliability.adaptive.gaussians import Gaussian, Mixture
from app.reliability.adaptive.subspace import spectrum
from app.reliability.limit_state import Array

#: Curvatures count by their product with the index. Below this, the prior's base_points do as well.
_SLIGHT = 0.15
#: Beyond this product, a paraboloid says too little of where the probability lies.
_MAX_CONCAVITY = 0.55
_DEFENSIVE = 0.25


@dataclass(frozen=True)
class Bend:
    """A paraboloid on a mode's plane.

    Attributes:
        plane: The tangent plane at the design point.
        axes: Principal directions within the plane, shape (r, d). r may be 0.
        curvatures: Along each, shape (r,); positive where the surface bends towards the origin.
    """

    plane: Plane
    axes: Array
    curvatures: Array

    @classmethod
    def flat(cls, plane: Plane) -> "Bend":
        """The plane itself."""
        return cls(plane, np.empty((0, len(plane.normal))), np.empty(0))

    @property
    def index(self) -> float:
        """About how fast the log of a line's probability grows as its root comes nearer."""
        return max(self.plane.distance, 1.0) + 0.3

    @property
    def gain(self) -> float:
        """About how many times the plane's probability lies beyond the paraboloid (Breitung)."""
        return float(np.prod((1 - self.index * self.curvatures) ** -0.5))

    def roots(self, base_points: Array, *, concave_only: bool = False) -> Array:
        """Where lines through base_points of shape (n, d) meet the paraboloid."""
        curvatures = self.curvatures.clip(0) if concave_only else self.curvatures
        return self.plane.distance - (base_points @ self.axes.T) ** 2 @ curvatures / 2

    def base_points(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Feet (count, d), drawn by the probability of their lines, and their log weights."""
        deviations = (1 - self.index * self.curvatures) ** -0.5
        fitted = Gaussian(self.axes, np.zeros(len(self.axes)), deviations)
        mixture = Mixture((fitted, fitted.widened()), np.array([1 - _DEFENSIVE, _DEFENSIVE]))
        base_points = rng.permutation(mixture.draw(rng, count))
        base_points -= np.outer(base_points @ self.plane.normal, self.plane.normal)
        return base_points, mixture.log_weights(base_points) if len(self.axes) else np.zeros(count)


def measure_bend(plane: Plane, base_points: Array, normals: Array) -> Bend | None:
    """Fit a paraboloid to the unit normals (m, d) at the roots of lines through `base_points` (m, d).

    Returns None if the surface runs along the lines, or bends too far towards the origin.
    """
    flat = Bend.flat(plane)
    cosines = normals @ plane.normal
    if cosines.min(initial=1.0) < 0.05:
        return None
    if len(base_points) < 4:
        return flat
    tilts = normals / cosines[:, None] - plane.normal
    sizes, axes = spectrum(tilts)
    axes = axes[flat.index**2 * sizes > _SLIGHT**2 / 4][: len(base_points) // 2]
    hessian = np.linalg.lstsq(base_points @ axes.T, tilts @ axes.T)[0]
    curvatures, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
    if flat.index * curvatures.max(initial=0.0) > _MAX_CONCAVITY:
        return None
    marked = flat.index * np.abs(curvatures) > _SLIGHT
    return Bend(plane, (rotation.T @ axes)[marked], curvatures[marked])
