"""Manufactured solutions: the error falls at the theoretical rate, for each physics and element.

The solution is the plane wave a sin(k.x + 1) in a material whose modulus is exp(b.x). One face has
its values, and the others its tractions or fluxes. The cells inside are curved.
"""

from dataclasses import dataclass

import numpy as np
import pytest

from app.fem.model import Model
from app.mesh.mapping import map_points
from app.mesh.reference import quadrature_rule
from tests.fem.models import DIMENSIONS, box, bulge, describe

POISSON = 0.3
SHEAR = 1 / (2 + 2 * POISSON)
SLOW = pytest.mark.slow


@dataclass
class Wave:
    physics: str
    dimension: int

    def __post_init__(self):
        self.k = np.array([1.7, -1.3, 0.9])[: self.dimension]
        self.b = np.array([0.5, 0.3, -0.4])[: self.dimension]
        self.a = np.array([1.0, 0.6, -0.8])[: 1 if self.physics == "heat" else self.dimension]
        self.sin, self.cos = (f"{f}({self.dot(self.k)} + 1)" for f in ("sin", "cos"))
        self.modulus = f"exp({self.dot(self.b)})"
        lame = 2 * SHEAR * POISSON / (1 - (1 if self.physics == "plane-stress" else 2) * POISSON)
        # The stress is the modulus times: `wave` cos + `hoop` I sin / x.
        self.wave = np.outer(self.a, self.k)
        if self.physics != "heat":
            self.wave = SHEAR * (self.wave + self.wave.T)
            self.wave += lame * (self.a @ self.k) * np.eye(self.dimension)
        self.hoop = lame * self.a[0] if self.physics == "axisymmetric" else 0
        self.lame = lame

    def dot(self, vector):
        return " + ".join(f"{value} * {axis}" for value, axis in zip(vector, "xyz", strict=False))

    def stress(self, i, j):
        hoop = f" + {self.hoop} * {self.sin} / x" if self.hoop and i == j else ""
        return f"{self.modulus} * ({self.wave[i, j]} * {self.cos}{hoop})"

    def force(self, i):
        """Minus the stress's divergence."""
        sin, cos = self.sin, self.cos
        terms = f"{self.wave[i] @ self.b} * {cos} - {self.wave[i] @ self.k} * {sin}"
        if self.hoop:
            terms += f" + {self.hoop} * ({self.b[i]} * {sin} + {self.k[i]} * {cos}) / x"
            terms += f" + {self.wave[i, 0]} * {cos} / x"
        if self.hoop and i == 0:
            terms += f" - {self.lame * (self.a @ self.k)} * {cos} / x"
            terms += f" - {self.hoop + 2 * SHEAR * self.a[0]} * {sin} / x**2"
        return f"-{self.modulus} * ({terms})"

    def spec(self, **options):
        heat, rows = self.physics == "heat", range(len(self.a))
        loads = [{"source" if heat else "body_force": [self.force(i) for i in rows]}]
        faces = [(j, sign) for j in range(self.dimension) for sign in (-1, 1)][1:]
        for j, sign in faces:
            values = [f"{sign} * {self.stress(i, j)}" for i in rows]
            where = f"{'xyz'[j]} == {1.5 + sign / 2}"
            loads.append({"where": where, "flux" if heat else "traction": values})
        names = ["temperature"] if heat else "xyz"
        material = {"young": self.modulus, "poisson": POISSON}
        return describe(
            self.physics,
            materials=[{"conductivity": self.modulus} if heat else material],
            supports=[{"where": "x == 1"} | {names[i]: f"{self.a[i]} * {self.sin}" for i in rows}],
            loads=loads,
            **options,
        )

    def error(self, cell_type, cells, order, element):
        """The root mean square at the Gauss points of a finer rule."""
        mesh = box(cell_type, cells, order=order, warp=lambda points: 1 + bulge(points))
        model = Model(self.spec(order=order, element=element), mesh)
        solution = model.system.equations[0].unknown
        positions, weights = quadrature_rule(cell_type, 2 * order + 2)
        whole = solution.function_space.mesh.topology.original_cell_index
        points = map_points(mesh, positions)[whole].reshape(-1, self.dimension)
        found = solution.eval(
            np.pad(points, [(0, 0), (0, 3 - self.dimension)]),
            np.arange(len(whole), dtype=np.int32).repeat(len(weights)),
        )
        errors = found - np.outer(np.sin(points @ self.k + 1), self.a)
        return np.sqrt(np.average((errors**2).sum(axis=1), weights=np.tile(weights, len(whole))))


@pytest.mark.parametrize(
    ("physics", "cell_type", "order", "element"),
    [
        ("plane-stress", "quadrilateral", 2, "serendipity"),
        ("plane-strain", "triangle", 2, "lagrange"),
        ("axisymmetric", "triangle", 2, "lagrange"),
        ("solid", "tetrahedron", 2, "lagrange"),
        ("heat", "interval", 2, "lagrange"),
        ("heat", "triangle", 2, "lagrange"),
        ("heat", "hexahedron", 1, "lagrange"),
        *(
            pytest.param(*case, marks=SLOW)
            for case in [
                ("plane-stress", "triangle", 1, "lagrange"),
                ("plane-strain", "quadrilateral", 2, "lagrange"),
                ("axisymmetric", "quadrilateral", 1, "lagrange"),
                ("solid", "hexahedron", 1, "lagrange"),
                ("solid", "hexahedron", 2, "serendipity"),
                ("solid", "hexahedron", 2, "lagrange"),
                ("heat", "interval", 1, "lagrange"),
                ("heat", "tetrahedron", 1, "lagrange"),
            ]
        ),
    ],
)
def test_the_error_falls_with_the_order_plus_one(physics, cell_type, order, element):
    wave = Wave(physics, DIMENSIONS[cell_type])
    cells = (8 if wave.dimension == 3 else 16) // order
    coarse, fine = (wave.error(cell_type, n, order, element) for n in (cells, 2 * cells))
    # Theory bounds the error from above. On coarse meshes, its terms of higher order show too.
    assert order + 0.8 < np.log2(coarse / fine) < order + (1.4 if wave.dimension == 3 else 1.2)
