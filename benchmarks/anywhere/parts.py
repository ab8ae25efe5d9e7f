"""Ties, beams and bars with random fields of strength and stiffness, that may fail at any node."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri

import app


def random(distribution: str, mean: float, cv: float) -> dict:
    """A variable's table."""
    return {"distribution": distribution, "mean": mean, "cv": cv}


def smooth(
    distribution: str, mean: float, cv: float, length: float, variance: float = 0.99
) -> dict:
    """The table of a field with the Gaussian kernel."""
    kernel = {"kernel": "gaussian", "length": length, "variance": variance}
    return random(distribution, mean, cv) | kernel


@dataclass(frozen=True)
class Part:
    """A part of this `length` and of height 1, whose von Mises stress must stay below `strength`.

    A tie is pulled by the `load` at its far end. A beam is bent by it there, so that the stress is
    the same all along its top and bottom. Each input is a number, a variable's table or a field's.
    """

    load: dict
    strength: float | dict
    young: float | dict = 2e5
    length: float = 10
    mesh: dict = field(default_factory=dict)
    is_beam: bool = False
    steady_load: float | dict = 0

    def problem(self) -> app.Problem:
        """With the mesh of ``holes.geo`` if it has holes, and otherwise of ``strip.geo``."""
        inputs = {"q": self.load, "p": self.steady_load, "R": self.strength, "E": self.young}
        tables: dict[str, dict] = {"constants": {}, "variables": {}, "fields": {}}
        for name, given in inputs.items():
            is_random = isinstance(given, dict)
            kind = ("fields" if "kernel" in given else "variables") if is_random else "constants"
            tables[kind][name] = given
        is_solid = "depth" in self.mesh
        supports = [{"where": "x == 0", "displacement": {"x": 0}}]
        origin = "x == 0 and y == 0"
        supports.append({"where": origin, "displacement": {"y": 0}})
        if is_solid:
            supports.append({"where": f"{origin} and z == 0", "displacement": {"z": 0}})
        traction = ["p + q * (2 * y - 1)" if self.is_beam else "p + q", 0, 0][: 2 + is_solid]
        has_field = "R" in tables["fields"]
        peak = {"formula": "von_mises / R"} if has_field else {"quantity": "von-mises"}
        file = "holes.geo" if "holes" in self.mesh else "strip.geo"
        parameters = {"length": self.length, **self.mesh}
        model = {
            "mesh": {"file": file, "parameters": parameters, "check": False},
            "model": {"physics": "solid" if is_solid else "plane-stress"},
            "materials": [{"young": "E", "poisson": 0.3}],
            "supports": supports,
            "loads": [{"where": f"x == {self.length}", "traction": traction}],
            "responses": {"peak": peak | {"reduce": "max"}},
            "failure": {"g": "1 - peak" if has_field else "R - peak"},
        }
        return app.Problem.from_dict(tables | model, Path(__file__).parent)


PARTS = {
    "Tie, field of strength": Part(
        random("lognormal", 120, 0.12), smooth("lognormal", 300, 0.12, 0.6, 0.9995)
    ),
    "Tie, field of stiffness": Part(
        random("lognormal", 120, 0.1), 228, smooth("lognormal", 2e5, 0.25, 0.6, 0.9995)
    ),
    "Three holes, both fields": Part(
        random("lognormal", 45, 0.12),
        smooth("lognormal", 400, 0.1, 0.5),
        smooth("lognormal", 2e5, 0.2, 0.5),
        length=4,
        mesh={"holes": 3},
    ),
    "Beam, Gumbel load, Weibull strength": Part(
        random("gumbel", 80, 0.15),
        smooth("weibull", 330, 0.1, 0.7),
        smooth("lognormal", 2e5, 0.2, 0.7),
        length=6,
        mesh={"across": 4},
        is_beam=True,
    ),
    "Bar in 3D, field of stiffness": Part(
        random("gumbel", 110, 0.08),
        250,
        smooth("lognormal", 2e5, 0.2, 0.8),
        length=3,
        mesh={"across": 2, "depth": 1},
    ),
    "Beam, a load that may reverse": Part(
        {"distribution": "normal", "mean": 5, "std": 40},
        random("lognormal", 280, 0.05),
        smooth("lognormal", 2e5, 0.15, 1.0),
        length=4,
        mesh={"across": 3},
        is_beam=True,
        steady_load=random("normal", 60, 0.1),
    ),
    "Holes, only loads and a strength": Part(
        random("gumbel", 30, 0.2),
        random("weibull", 420, 0.08),
        length=4,
        mesh={"holes": 3},
        steady_load=random("normal", 20, 0.1),
    ),
}


def by_one_failed_node(part: Part, count: int = 60_000) -> tuple[float, float]:
    """pf and its cv for a uniform tie with a lognormal load and field of strength.

    Each node then fails on an exact half-space, so Au and Beck's estimator needs no model.
    """
    assert isinstance(part.strength, dict)
    built = part.problem().build()
    modes = built.inputs.fields["R"].modes(built.mesh.points)
    load, strength = (np.log1p(table["cv"] ** 2) for table in (part.load, part.strength))
    gap = np.log(part.strength["mean"] / part.load["mean"]) + (load - strength) / 2
    slopes = np.column_stack([np.full(len(modes), np.sqrt(load)), -np.sqrt(strength) * modes])
    lengths, rng = np.linalg.norm(slopes, axis=1), np.random.default_rng(0)
    directions, indices = slopes / lengths[:, None], gap / lengths
    chances, terms = ndtr(-indices), []
    for _ in range(count // 1000):
        nodes = rng.choice(len(chances), 1000, p=chances / chances.sum())
        points = rng.standard_normal((1000, slopes.shape[1]))
        depths = -ndtri(chances[nodes] * rng.random(1000))
        points += directions[nodes] * (depths - np.sum(points * directions[nodes], 1))[:, None]
        terms.extend(chances.sum() / np.sum(points @ directions.T >= indices - 1e-9, axis=1))
    return float(np.mean(terms)), float(np.std(terms) / np.mean(terms) / np.sqrt(count))


def drawn(number: int) -> Part:
    """A part whose shape, distributions and scatter follow from `number`."""
    rng = np.random.default_rng(number)
    shape = rng.choice(["tie", "beam", "holes", "bar"], p=[0.3, 0.3, 0.25, 0.15])
    length = int(rng.integers(3, 5 if shape == "bar" else 8))
    meshes = {"holes": {"holes": int(rng.integers(2, 5))}, "bar": {"across": 2, "depth": 1}}
    load_cv, strength_cv, young_cv = rng.uniform([0.05, 0.05, 0.1], [0.2, 0.15, 0.3]).round(3)
    lengths = rng.uniform(0.5, 1.2, 2).round(2)
    load = random(str(rng.choice(["normal", "lognormal", "gumbel"])), 100, load_cv)
    # A safety factor that puts pf between about 1e-7 and 1e-3.
    scatter = np.sqrt(1.5 * load_cv**2 + 1.5 * strength_cv**2 + (0.4 * young_cv) ** 2)
    mean = round(100 * (3.6 if shape == "holes" else 1) * np.exp(rng.uniform(3.8, 4.8) * scatter))
    kind = str(rng.choice(["lognormal", "weibull"]))
    strength = smooth(kind, mean, strength_cv, lengths[0])
    return Part(
        load,
        strength if rng.random() < 0.6 else random(kind, mean, strength_cv),
        smooth("lognormal", 2e5, young_cv, lengths[1]),
        length,
        meshes.get(shape, {"across": 4}),
        is_beam=shape == "beam",
    )
