"""Steady heat conduction, and Darcy flow: -div(k grad T) = source."""

import numpy as np

from app.fem.physics.law import Expr, LoadLaw, Physics, Properties, Property, Quantity, by_axis, ufl
from app.fem.spec import NOT_NEGATIVE, POSITIVE, Limits


def temperature_gradient(u: Expr, du: Expr, x: Expr) -> Expr:
    """The gradient of the unknown's only component."""
    return du[0, :]


def fourier(gradient: Expr, material: Properties) -> Expr:
    """The heat flux, negated. Principal conductivities are turned about z by the `angle`."""
    if not material.conductivity.ufl_shape:
        return material.conductivity * gradient
    angle = material.angle * np.pi / 180
    principal = ufl.elem_mult(material.conductivity, _turned(gradient, -angle))
    return _turned(principal, angle)


def _turned(vector: Expr, angle: Expr) -> Expr:
    x, y, *z = vector
    cos, sin = ufl.cos(angle), ufl.sin(angle)
    return ufl.as_vector([cos * x - sin * y, sin * x + cos * y, *z])


def convection(u: Expr, v: Expr, values: Expr, normal: Expr) -> Expr:
    """Newton's law of cooling."""
    coefficient, ambient = values
    return coefficient * (u[0] - ambient) * v[0]


HEAT = Physics(
    dimensions=(1, 2, 3),
    solution="temperature",
    components=("temperature",),
    properties={
        "conductivity": Property(POSITIVE, per_axis=True),
        "angle": Property(need="a list of principal conductivities", default=0.0),
    },
    strain=temperature_gradient,
    stress=fourier,
    loads={
        "flux": LoadLaw("boundary"),
        "source": LoadLaw("cells"),
        "convection": LoadLaw(
            "boundary",
            convection,
            parts={"coefficient": NOT_NEGATIVE, "ambient": Limits()},
            stiffens=True,
        ),
    },
    quantities={
        "temperature": Quantity(lambda state: state.u[0]),
        **by_axis("gradient", lambda state: state.strain),
        **by_axis("flux", lambda state: -state.stress),
    },
    reaction=("heat-flow", -1.0),
    free_modes=lambda points: np.ones((len(points), 1, 1)),
)
