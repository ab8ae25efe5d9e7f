"""A rubber block with a hole, stretched far: a compressible neo-Hookean solid in plane strain.

The residual is the derivative of the stored energy, so it is nonlinear in the displacement.
"""

import ufl


def build(model):
    u, v = model.unknown((2,))
    shear = model.inputs["shear"]
    poisson = model.constants["poisson"]
    lame = 2 * shear * poisson / (1 - 2 * poisson)

    F = ufl.variable(ufl.Identity(2) + ufl.grad(u))
    J = ufl.det(F)
    energy = shear / 2 * (ufl.inner(F, F) - 2 - 2 * ufl.ln(J)) + lame / 2 * ufl.ln(J) ** 2
    piola = ufl.diff(energy, F)
    cauchy = piola * F.T / J

    return {
        "unknown": u,
        "residual": ufl.inner(piola, ufl.grad(v)) * model.dx(),
        "supports": [
            model.fix(u, (0, 0), "left"),
            model.fix(u, (model.inputs["pull"], 0), "right"),
        ],
        "responses": {"stress": model.at(cauchy[0, 0], (50, 60))},
        "outputs": {"displacement": u, "stress-xx": cauchy[0, 0]},
    }
