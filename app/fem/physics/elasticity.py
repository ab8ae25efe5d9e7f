"""Isotropic linear elasticity: -div(stress) = body force.

Strains and stresses are vectors, with the normal components first and engineering shear strains.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
import ufl

from app.fem.physics.law import Expr, LoadLaw, Physics, applied
from app.fem.spec import POSITIVE, Limits
from app.mesh.spec import Array


def strain(u: Expr, du: Expr, x: Expr) -> Expr:
    """In 2D xx, yy, xy; in 3D xx, yy, zz, xy, xz, yz."""
    axes = range(len(u))
    shears = [du[i, j] + du[j, i] for i, j in combinations(axes, 2)]
    return ufl.as_vector([du[i, i] for i in axes] + shears)


def ring_strain(u: Expr, du: Expr, x: Expr) -> Expr:
    """Radial, axial, hoop and shear. On the axis the hoop strain u/r tends to du/dr."""
    radial, axial, shear = strain(u, du, x)
    off_axis = ufl.gt(x[0], 0)
    hoop = ufl.conditional(off_axis, u[0], radial) / ufl.conditional(off_axis, x[0], 1)
    return ufl.as_vector([radial, axial, hoop, shear])


def hooke(strain: Expr, young: Expr, poisson: Expr) -> Expr:
    """Hooke's law, with the strains that are left out equal to zero."""
    return _isotropic(strain, young / (1 + poisson), poisson / (1 - 2 * poisson))


def thin_hooke(strain: Expr, young: Expr, poisson: Expr) -> Expr:
    """Hooke's law, with no stress through the thickness."""
    return _isotropic(strain, young / (1 + poisson), poisson / (1 - poisson))


def _isotropic(strain: Expr, twice_shear: Expr, coupling: Expr) -> Expr:
    count = min(3, len(strain) - 1)
    normal, shear = list(strain)[:count], list(strain)[count:]
    lateral = coupling * sum(normal)
    return twice_shear * ufl.as_vector([e + lateral for e in normal] + [e / 2 for e in shear])


def plane_stress_tensor(strain: Expr, young: Expr, poisson: Expr) -> Expr:
    """All six stresses of a thin plate."""
    xx, yy, xy = thin_hooke(strain, young, poisson)
    return ufl.as_vector([xx, yy, 0, xy, 0, 0])


def plane_strain_tensor(strain: Expr, young: Expr, poisson: Expr) -> Expr:
    """All six stresses of a long prism."""
    xx, yy, xy = hooke(strain, young, poisson)
    return ufl.as_vector([xx, yy, poisson * (xx + yy), xy, 0, 0])


def ring_tensor(strain: Expr, young: Expr, poisson: Expr) -> Expr:
    """All six stresses of a body of revolution; zz is the hoop stress."""
    return ufl.as_vector([*hooke(strain, young, poisson), 0, 0])


def pressure(u: Expr, v: Expr, values: Expr, normal: Expr) -> Expr:
    """A positive pressure pushes against the outward normal."""
    return values[0] * ufl.dot(normal, v)


def rigid_modes(points: Array) -> Array:
    """The translations and then the rotations at `points`, shape (p, dimension, modes)."""
    dimension = points.shape[1]
    planes = [(0, 1)] if dimension == 2 else [(1, 2), (2, 0), (0, 1)]
    modes = np.zeros((len(points), dimension, dimension + len(planes)))
    modes[:, :, :dimension] = np.eye(dimension)
    for mode, (i, j) in enumerate(planes, dimension):
        modes[:, i, mode], modes[:, j, mode] = -points[:, j], points[:, i]
    return modes


SOLID = Physics(
    dimensions=(3,),
    components=("x", "y", "z"),
    properties={"young": POSITIVE, "poisson": Limits(-1, 0.5, "above -1 and below 0.5")},
    strain=strain,
    stress=hooke,
    stress_tensor=hooke,
    stress_components=("xx", "yy", "zz", "xy", "xz", "yz"),
    loads={
        "traction": LoadLaw(applied, on_boundary=True),
        "pressure": LoadLaw(pressure, on_boundary=True, limits=(Limits(),)),
        "body_force": LoadLaw(applied, on_boundary=False),
    },
    free_modes=rigid_modes,
    solution="displacement",
    reaction=("reaction", 1.0),
)
PLANE_STRAIN = replace(
    SOLID,
    dimensions=(2,),
    components=("x", "y"),
    stress_tensor=plane_strain_tensor,
    stress_components=("xx", "yy", "zz", "xy"),
)
PLANE_STRESS = replace(
    PLANE_STRAIN,
    properties={
        "young": POSITIVE,
        "poisson": Limits(-1, np.nextafter(0.5, 1), "above -1 and at most 0.5"),
    },
    stress=thin_hooke,
    stress_tensor=plane_stress_tensor,
)
AXISYMMETRIC = replace(
    PLANE_STRAIN,
    strain=ring_strain,
    stress_tensor=ring_tensor,
    free_modes=lambda points: rigid_modes(points)[:, :, 1:2],
    revolves=True,
)
