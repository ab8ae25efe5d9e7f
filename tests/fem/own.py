"""Models in UFL for the tests. This file is the user's script, and `build` loads one of them."""

from pathlib import Path

import ufl

from app.fem.model import Model
from tests.fem.models import box, describe


def build(function, cell_type="interval", cells=50, comm=None, **options):
    """The description and the model of one of the functions below."""
    spec = describe(python=(Path(__file__), function), **options)
    return spec, Model(spec, box(cell_type, cells), comm)


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


def ends(x):
    return left(x) | right(x)


def plume(model):
    """Nonlinear and unsymmetric, with every kind of input, support and response."""
    c, v = model.unknown()
    k, w, inlet = (model.inputs[name] for name in ("k", "w", "inlet"))
    flux = k * (1 + c**2) * ufl.grad(c)
    return {
        "unknown": c,
        "residual": (ufl.dot(flux, ufl.grad(v)) + (ufl.dot(w, ufl.grad(c)) - 1) * v) * model.dx(),
        "supports": [model.fix(c, inlet * k * model.x[1], where=left)],
        "responses": {
            "outflow": w[0] * c * model.ds(where=right),
            "peak": model.max(ufl.sqrt(ufl.dot(flux, flux))),
            "least": model.min(c, where=right),
        },
    }


def sheet(model):
    """A linear, anisotropic conductor."""
    t, v = model.unknown()
    k, q, s, hot = (model.inputs[name] for name in ("k", "q", "s", "hot"))
    flux = k * ufl.as_matrix([[2, 0], [0, 20]]) * ufl.grad(t)
    return {
        "unknown": t,
        "residual": (ufl.dot(flux, ufl.grad(v)) - q * s * v) * model.dx(),
        "supports": [model.fix(t, hot, where=left)],
        "responses": {
            "hottest": model.max(t),
            "flux": model.min(flux[0]),
            "size": model.max(ufl.sqrt(ufl.dot(flux, flux))),
        },
    }


def two_scales(model):
    """A pressure beside a concentration. ln(1 + c) = source x (1 - x) / 2 solves it."""
    unknown, test = model.unknown(shape=(2,))
    (p, c), (q, v) = ufl.split(unknown), ufl.split(test)
    size, offset, weight = (model.inputs[name] for name in ("size", "offset", "weight"))
    excess = c - offset
    unknown.x.array[1::2] = offset.x.array[0]
    diffusion = c.dx(0) * v.dx(0) / (1 + excess) - model.inputs["source"] * v
    return {
        "unknown": unknown,
        "residual": (p.dx(0) * q.dx(0) + weight * diffusion) * model.dx(),
        "supports": [
            model.fix(unknown.sub(0), size * model.x[0], where=ends),
            model.fix(unknown.sub(1), offset, where=ends),
        ],
        "responses": {"middle": model.at(excess, (0.5,))},
    }


def pulled(model):
    """A stiffening bar that does not contract, so that its sideways displacement is all noise."""
    u, v = model.unknown((2,))
    strain = ufl.sym(ufl.grad(u))
    stress = (1 + ufl.inner(strain, strain)) * strain
    return {
        "unknown": u,
        "residual": ufl.inner(stress, ufl.grad(v)) * model.dx()
        - model.inputs["pull"] * v[0] * model.ds(where=right),
        "supports": [model.fix(u, (0, 0), where=left)],
        "responses": {"end": model.max(u[0])},
    }


def thermostat(model):
    """A second heater comes on wherever the bar is warm. Its Jacobian does not show that."""
    t, v = model.unknown()
    source = model.inputs["q"] * ufl.conditional(ufl.gt(t, 0), 2, 1)
    return {
        "unknown": t,
        "residual": (t.dx(0) * v.dx(0) - source * v) * model.dx(),
        "supports": [model.fix(t, 0, where=left)],
        "responses": {"end": model.max(t)},
    }


def resonator(model):
    """Above its first resonance the matrix is indefinite, and its diagonal still positive."""
    u, v = model.unknown()
    work = ufl.dot(ufl.grad(u), ufl.grad(v)) - (model.inputs["k"] ** 2 * u + 1) * v
    return {
        "unknown": u,
        "residual": work * model.dx(),
        "supports": [model.fix(u, 0, where=left)],
        "responses": {"least": model.min(u, where=right)},
    }
