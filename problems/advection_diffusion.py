"""A solute that a pile gives off into the groundwater: w . grad(c) - div(D grad(c)) = 0.

The velocity w is the potential flow past a cylinder. Advection makes the equation unsymmetric.
"""

import ufl


def build(model):
    c, v = model.unknown()
    speed, leak, diffusivity = (model.inputs[name] for name in ("speed", "leak", "diffusivity"))

    x, y = model.x[0] - 5, model.x[1] - 5  # From the pile's centre. Its radius is 1.
    potential = speed * x * (1 + 1 / (x**2 + y**2))
    velocity = ufl.grad(potential)

    advection = ufl.dot(velocity, ufl.grad(c)) * v
    diffusion = diffusivity * ufl.dot(ufl.grad(c), ufl.grad(v))

    return {
        "unknown": c,
        "residual": (advection + diffusion) * model.dx() - leak * v * model.ds("hole"),
        "supports": [model.fix(c, 0, "left")],
        "responses": {
            "well": model.at(c, (8, 5)),
            "outflow": velocity[0] * c * model.ds("right"),
        },
        "outputs": {"concentration": c},
    }
