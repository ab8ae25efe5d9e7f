"""Other tools' words for ours, where the nearest spelling would suggest the wrong thing."""

import re
from collections.abc import Collection

from app.support.errors import suggest

_SYNONYMS = {
    "normal": ("gauss", "gaussian"),
    "gaussian": ("squaredexponential", "sqexp", "rbf", "normal"),
    "gumbel": ("extremevalue", "ev1"),
    "std": ("sigma", "sd"),
    "mean": ("mu", "average", "avg"),
    "lower": ("min", "minimum"),
    "upper": ("max", "maximum"),
    "smoothness": ("nu",),
    "terms": ("modes",),
    "young": ("e", "modulus", "elasticity"),
    "poisson": ("nu",),
    "conductivity": ("k", "kappa", "lambda", "permeability"),
    "traction": ("force", "load"),
    "body_force": ("gravity", "weight"),
    "on": ("group", "boundary", "region"),
    "at": ("point", "position"),
    "solid": ("3d", "elasticity"),
    "heat": ("darcy", "seepage", "diffusion", "thermal"),
    "temperature": ("head",),
    "supports": ("bcs", "boundaryconditions", "constraints"),
    "failure": ("limitstate",),
    **{f"stress-{axes}": (f"stress{axes[::-1]}",) for axes in ("xy", "xz", "yz")},
}


def suggest_keyword(written: str, valid: Collection[str]) -> str:
    """Name the valid keyword that means the same as `written`, or else the nearest in spelling."""
    word = re.sub(r"[-_\s]", "", written.lower())
    return suggest(
        next((ours for ours in valid if word in _SYNONYMS.get(ours, ())), written), valid
    )
