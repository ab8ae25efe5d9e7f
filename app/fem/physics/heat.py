"""Steady heat conduction, and Darcy flow: -div(k grad T) = source."""

import numpy as np

from app.fem.physics.law import Expr, LoadLaw, Physics, applied
from app.fem.spec import NOT_NEGATIVE, POSITIVE, Limits


def temperature_gradient(u: Expr, du: Expr, x: Expr) -> Expr:
    """The gradient of the unknown's only component."""
    return du[0, :]


def fourier(gradient: Expr, conductivity: Expr) -> Expr:
    """The heat flux, negated."""
    return conductivity * gradient


def convection(u: Expr, v: Expr, values: Expr, normal: Expr) -> Expr:
    """Newton's law of cooling."""
    coefficient, ambient = values
    return coefficient * (u[0] - ambient) * v[0]


HEAT = Physics(
    dimensions=(1, 2, 3),
    components=("temperature",),
    properties={"conductivity": POSITIVE},
    strain=temperature_gradient,
    stress=fourier,
    loads={
        "flux": LoadLaw(applied, on_boundary=True),
        "source": LoadLaw(applied, on_boundary=False),
        "convection": LoadLaw(
            convection, on_boundary=True, limits=(NOT_NEGATIVE, Limits()), stiffens=True
        ),
    },
    free_modes=lambda points: np.ones((len(points), 1, 1)),
    solution="temperature",
    reaction=("heat-flow", -1.0),
)
