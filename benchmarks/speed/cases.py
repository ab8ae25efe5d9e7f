"""The problems that are timed."""

from pathlib import Path

import app
from app.problem import Problem
from app.support.bundled import bundled_problems

PLATE = bundled_problems() / "plate.toml"
LARGE = Path(__file__).with_name("large.toml")
SOLID = Path(__file__).with_name("solid.toml")


def plate(around: int = 8, outward: int = 9, **field: int) -> Problem:
    """The benchmark plate, with so many cells a block and these keys of its field changed."""
    overrides: dict[str, float] = {f"fields.E.{key}": value for key, value in field.items()}
    if (around, outward) != (8, 9):
        sizes = {"around": around, "outward": outward, "growth": 1.115 ** (9 / outward)}
        overrides |= {f"mesh.parameters.{key}": value for key, value in sizes.items()}
    return app.load_problem(PLATE, overrides)


def solid(size: float = 2.75, terms: int = 200) -> Problem:
    """The bracket, with cells of this size."""
    sizes = {f"mesh.parameters.{key}": size for key in ("size", "filletSize")}
    return app.load_problem(SOLID, {**sizes, "fields.E.terms": terms})
