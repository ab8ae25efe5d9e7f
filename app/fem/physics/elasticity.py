"""Isotropic linear elasticity: -div(stress) = body force.

Strains and stresses are vectors of xx, yy, zz, xy, xz and yz, with engineering shear strains. In
a body of revolution, x is the radius and zz the hoop component.
"""

import math
from dataclasses import replace

import numpy as np

from app.fem.physics.invariants import Principal, VonMises
from app.fem.physics.law import (
    Eigenproblem,
    Expr,
    LoadLaw,
    MixedLaw,
    Physics,
    Properties,
    Property,
    Quantity,
    State,
    by_axis,
    ufl,
)
from app.fem.spec import NOT_NEGATIVE, POSITIVE, Limits
from app.mesh.spec import Array

_COMPONENTS = ("xx", "yy", "zz", "xy", "xz", "yz")
#: At this Poisson's ratio, locking has put about 1% into the stresses of second-order cells, and
#: it grows as 1 / (1 - 2 nu).
_NEARLY_INCOMPRESSIBLE = 0.45
#: Added to 1 - 2 nu, so that an incompressible part which is held all round has one pressure.
_COMPRESSIBILITY = 1e-10


def strain(u: Expr, du: Expr, x: Expr) -> Expr:
    """The small strain. In the plane, it is zero across it."""
    if len(u) == 2:
        return ufl.as_vector([du[0, 0], du[1, 1], 0, du[0, 1] + du[1, 0], 0, 0])
    shears = [du[i, j] + du[j, i] for i, j in ((0, 1), (0, 2), (1, 2))]
    return ufl.as_vector([du[0, 0], du[1, 1], du[2, 2], *shears])


def ring_strain(u: Expr, du: Expr, x: Expr) -> Expr:
    """With the hoop strain u/r, which tends to du/dr on the axis."""
    radial, axial, _, *shears = strain(u, du, x)
    off_axis = ufl.gt(x[0], 0)
    hoop = ufl.conditional(off_axis, u[0], radial) / ufl.conditional(off_axis, x[0], 1)
    return ufl.as_vector([radial, axial, hoop, *shears])


def hooke(strain: Expr, material: Properties) -> Expr:
    """Hooke's law."""
    coupling = material.poisson / (1 - 2 * material.poisson)
    return _isotropic(strain, coupling * _dilatation(strain), material)


def thin_hooke(strain: Expr, material: Properties) -> Expr:
    """Hooke's law, with no stress through the thickness."""
    coupling = material.poisson / (1 - material.poisson)
    xx, yy, _, *shears = _isotropic(strain, coupling * (strain[0] + strain[1]), material)
    return ufl.as_vector([xx, yy, 0, *shears])


def mixed_hooke(strain: Expr, pressure: Expr, material: Properties) -> Expr:
    """The deviatoric stress, less a pressure that is an unknown of its own."""
    return _isotropic(strain, -_dilatation(strain) / 3, material) - pressure * _identity()


def volume_imbalance(strain: Expr, pressure: Expr, material: Properties) -> Expr:
    """Zero where the pressure is the bulk modulus times the loss of volume."""
    compliance = 3 * (1 - 2 * material.poisson + _COMPRESSIBILITY) / material.young
    return -_dilatation(strain) - compliance * pressure


def shear_modulus(material: Properties) -> Expr:
    """G."""
    return material.young / (2 * (1 + material.poisson))


def _isotropic(strain: Expr, lateral: Expr, material: Properties) -> Expr:
    normal, shear = list(strain)[:3], list(strain)[3:]
    modulus = shear_modulus(material)
    return ufl.as_vector(
        [2 * modulus * (e + lateral) for e in normal] + [modulus * e for e in shear]
    )


def _dilatation(strain: Expr) -> Expr:
    return strain[0] + strain[1] + strain[2]


def _identity() -> Expr:
    return ufl.as_vector([1, 1, 1, 0, 0, 0])


def pressure(u: Expr, v: Expr, values: Expr, normal: Expr) -> Expr:
    """A positive pressure pushes against the outward normal."""
    return values[0] * ufl.dot(normal, v)


def inertia(state: State, w: Expr, v: Expr) -> Expr:
    """The mass matrix's integrand."""
    return state.material.density * ufl.dot(w, v)


def compression(state: State, w: Expr, v: Expr) -> Expr:
    """The geometric stiffness's integrand, negated."""
    xx, yy, zz, xy, xz, yz = state.stress
    rows = [[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]
    stress = ufl.as_matrix([row[: len(w)] for row in rows[: len(w)]])
    return -ufl.inner(ufl.grad(w) * stress, ufl.grad(v))


def ring_compression(state: State, w: Expr, v: Expr) -> Expr:
    """The same, with the hoop stress's part."""
    return compression(state, w, v) - state.stress[2] * w[0] * v[0] / state.x[0] ** 2


def rigid_modes(points: Array) -> Array:
    """The translations and then the rotations at `points`, shape (p, dimension, modes)."""
    dimension = points.shape[1]
    planes = [(0, 1)] if dimension == 2 else [(1, 2), (2, 0), (0, 1)]
    modes = np.zeros((len(points), dimension, dimension + len(planes)))
    modes[:, :, :dimension] = np.eye(dimension)
    for mode, (i, j) in enumerate(planes, dimension):
        modes[:, i, mode], modes[:, j, mode] = -points[:, j], points[:, i]
    return modes


def _quantities(axes: str) -> dict[str, Quantity]:
    stresses = by_axis("stress", lambda state: state.stress, _COMPONENTS[: 2 * len(axes)])
    measures = {f"principal-stress-{rank}": Principal(rank) for rank in (1, 2, 3)}
    return {
        **by_axis("displacement", lambda state: state.u, axes),
        **stresses,
        **{
            name: Quantity(lambda state: state.stress, measure)
            for name, measure in (measures | {"von-mises": VonMises()}).items()
        },
    }


_FREQUENCY = Eigenproblem(
    inertia,
    "the part has no mass. Give a `density` above 0",
    needs=("density",),
    factor=1 / (2 * math.pi),
    power=0.5,
)
_BUCKLING = Eigenproblem(
    compression,
    "the loads put the part under no compression that could buckle it. Check their signs",
)
SOLID = Physics(
    dimensions=(3,),
    solution="displacement",
    components=("x", "y", "z"),
    properties={
        "young": Property(POSITIVE),
        "poisson": Property(Limits(-1, math.nextafter(0.5, 1), "above -1 and at most 0.5")),
        "expansion": Property(need="a change of temperature"),
        "density": Property(NOT_NEGATIVE, need="a frequency"),
    },
    strain=strain,
    stress=hooke,
    expansion=lambda material: material.expansion * _identity(),
    mixed=MixedLaw(
        ("poisson", _NEARLY_INCOMPRESSIBLE), mixed_hooke, volume_imbalance, shear_modulus
    ),
    loads={
        "traction": LoadLaw("boundary", vector=True),
        "pressure": LoadLaw("boundary", pressure),
        "body_force": LoadLaw("cells", vector=True),
        "force": LoadLaw("total", vector=True),
        "temperature_change": LoadLaw("warming"),
    },
    quantities=_quantities("xyz"),
    eigenproblems={"frequency": _FREQUENCY, "buckling-factor": _BUCKLING},
    reaction=("reaction", 1.0),
    free_modes=rigid_modes,
)
PLANE_STRAIN = replace(SOLID, dimensions=(2,), components=("x", "y"), quantities=_quantities("xy"))
PLANE_STRESS = replace(PLANE_STRAIN, stress=thin_hooke, mixed=None)
AXISYMMETRIC = replace(
    PLANE_STRAIN,
    strain=ring_strain,
    eigenproblems={
        "frequency": _FREQUENCY,
        "buckling-factor": replace(_BUCKLING, weight=ring_compression),
    },
    free_modes=lambda points: rigid_modes(points)[:, :, 1:2],
    revolves=True,
)
