"""Small meshes and models for the tests, written as a problem file would have them."""

import itertools
from pathlib import Path

import numpy as np

from app.fem.model import Model
from app.fem.spec import Load, Material, ModelSpec, Response, SolverSpec, Support
from app.mesh import MeshData
from app.mesh.mapping import determinants, map_points
from app.mesh.reference import node_positions, symmetries
from app.mesh.spec import MeshSpec, Place
from app.problem.formula import Scope, parse_formula

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def box(cell_type, cells=2, *, order=2, warp=None):
    """The unit box with so many divisions an axis; `warp` moves its nodes, shape (n, d)."""
    dimension = DIMENSIONS[cell_type]
    shape = np.broadcast_to(cells, dimension)
    corners = np.array(list(itertools.product((0, 1), repeat=dimension)))[:, ::-1]
    pieces = [corners]
    if cell_type in ("triangle", "tetrahedron"):
        steps = np.eye(dimension, dtype=int)
        pieces = [
            np.cumsum([0 * steps[0], *steps[list(axes)]], axis=0)
            for axes in itertools.permutations(range(dimension))
        ]
    origins = np.array(list(np.ndindex(*shape)))
    vertices = (origins[:, None, None] + np.array(pieces)).reshape(-1, dimension)
    rows = np.arange(len(vertices)).reshape(len(origins) * len(pieces), -1)
    straight = MeshData(vertices.astype(float), rows, cell_type, 1)
    mirrored = determinants(straight, np.full((1, dimension), 0.2))[:, 0] < 0
    rows[mirrored] = rows[mirrored][:, symmetries(cell_type, 1)[1][0]]
    nodes = map_points(straight, node_positions(cell_type, order)).reshape(-1, dimension)
    points, numbers = np.unique(nodes.round(6) + 0, axis=0, return_inverse=True)
    points = points / shape
    return MeshData(
        warp(points) if warp else points, numbers.reshape(len(rows), -1), cell_type, order
    )


def bulge(points):
    """Curve the cells inside the unit box, and leave its faces where they are."""
    return points + 0.06 * np.sin(np.pi * points).prod(axis=1, keepdims=True)


def quarter_ring(points, turn=np.pi / 2):
    """Bend the unit box into a ring with radii 1 and 2."""
    radius, angle = 1 + points[:, 0], turn * points[:, 1]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2:]])


def block(cell_type, cells, sides, **options):
    """A box with these `sides`."""
    return box(cell_type, cells, warp=lambda points: points * sides, **options)


def describe(
    physics=None,
    *,
    materials=(),
    supports=(),
    loads=(),
    responses=None,
    variables=None,
    fields=None,
    thickness=None,
    reference_temperature=None,
    ranges=None,
    order=2,
    element="lagrange",
    python=None,
    **solver,
):
    """A ModelSpec from dictionaries. `variables` and `fields` give medians; a list is a vector."""
    variables, fields = variables or {}, fields or {}
    sizes = {name: len(v) if isinstance(v, list) else None for name, v in variables.items()}
    scope = Scope(sizes={**sizes, **dict.fromkeys([*fields, "x", "y", "z"])})

    def formula(source):
        return parse_formula(source, scope)

    def split(key, table):
        rest = dict(table)
        on, where = rest.pop("on", None), rest.pop("where", None)
        return Place(key=key, on=(on,) if on else (), where=where and parse_formula(where)), rest

    def each(name, tables):
        return [(f"{name}[{i}]", *split(f"{name}[{i}]", table)) for i, table in enumerate(tables)]

    def response(name, table):
        place, rest = split(f"responses.{name}", table)
        return Response(key=place.key, name=name, place=None if "at" in rest else place, **rest)

    def formulas(table):
        """A list's entries come as ``name[0]`` and so on."""
        return {
            f"{name}[{k}]" if isinstance(given, list) else name: formula(value)
            for name, given in table.items()
            for k, value in enumerate(_listed(given))
        }

    def load(key, place, at=None, **given):
        ((kind, values),) = given.items()
        values = tuple(map(formula, _listed(values)))
        return Load(key=key, place=place, kind=kind, values=values, at=at)

    return ModelSpec(
        mesh=MeshSpec(file=Path(), order=order, element=element),
        physics=physics,
        python=python,
        thickness=None if thickness is None else formula(thickness),
        reference_temperature=reference_temperature and formula(reference_temperature),
        ranges=ranges or {},
        variables=sizes,
        fields=tuple(fields),
        medians={name: np.ravel(value)[0] for name, value in (variables | fields).items()},
        materials=tuple(
            Material(key=key, place=place, properties=formulas(rest))
            for key, place, rest in each("materials", materials)
        ),
        supports=tuple(
            Support(
                key=key,
                place=place,
                values=formulas(rest.get("spring", rest)),
                spring="spring" in rest,
            )
            for key, place, rest in each("supports", supports)
        ),
        loads=tuple(load(key, place, **rest) for key, place, rest in each("loads", loads)),
        responses=tuple(response(name, table) for name, table in (responses or {}).items()),
        solver=SolverSpec(**solver),
    )


def solve(mesh, physics, **tables):
    """The responses by name, of a model with no random input."""
    model = Model(describe(physics, **{"order": mesh.degree, **tables}), mesh)
    return dict(zip(model.response_names, responses(model, {})[0], strict=True))


def reduction(model, values):
    """The matrix (responses, P) that makes each response of one sample's `values`."""
    matrix = np.zeros((len(model.evaluation), len(values)))
    for row, each in zip(matrix, model.evaluation.values(), strict=True):
        if each.reduce in ("max", "min"):
            row[each.columns][getattr(values[each.columns], f"arg{each.reduce}")()] = 1
        else:
            row[each.columns] = 1 if each.weights is None else each.weights
    return matrix


def responses(model, inputs):
    """Shape (n, responses)."""
    return np.array([reduction(model, values) @ values for values in model.values(inputs)])


def first(inputs):
    """The first sample of a batch."""
    return {name: values[0] for name, values in inputs.items()}


def draw(spec, model, seed=0, count=1, spread=0.1):
    """Inputs near the medians. A field is a smooth function, and so the same on any ranks."""
    rng = np.random.default_rng(seed)
    inputs = {}
    for name, size in spec.variables.items():
        shape = (count,) if size is None else (count, size)
        inputs[name] = spec.medians[name] * np.exp(spread * rng.normal(size=shape))
    for name, points in model.field_points.items():
        phases = points @ rng.normal(size=(points.shape[1], count)) * 4 + rng.normal(size=count)
        inputs[name] = spec.medians[name] * np.exp(spread * np.sin(phases.T))
    return inputs


def gradient_errors(spec, model, step=1e-5):
    """Against central differences, for each response and input, relative to the largest slope."""
    inputs, directions = draw(spec, model, 1), draw(spec, model, 2, spread=0.5)
    errors = {}
    differences = {
        name: np.subtract(
            *(
                responses(model, {**inputs, name: inputs[name] + sign * step * directions[name]})[0]
                for sign in (1, -1)
            )
        )
        / (2 * step)
        for name in inputs
    }
    linear = model.linearise(first(inputs))
    gradients = linear.adjoint(reduction(model, linear.values))
    for index, response in enumerate(model.response_names):
        largest = max(abs(slopes[index]) for slopes in differences.values())
        for name, slopes in differences.items():
            slope = np.sum(gradients[name][index] * directions[name])
            scale = max(abs(slopes[index]), 1e-2 * largest)
            errors[response, name] = abs(slope - slopes[index]) / scale
    return errors


def rollers(dimension):
    """Supports that hold a box and leave it free to strain."""
    return [{"where": f"{axis} == 0", axis: 0} for axis in "xyz"[:dimension]]


def elastic(physics, cell_type, cells=2, **options):
    """A description with every kind of input, load and response, and its curved mesh."""
    dimension = DIMENSIONS[cell_type]
    axes, point = "xyz"[:dimension], (0.81, 0.37, 0.6)[:dimension]
    stresses = ["xx", "yy", "xy", *(["zz"] if physics != "plane-stress" else [])]
    quantities = [
        *(f"displacement-{axis}" for axis in axes),
        *(f"stress-{name}" for name in stresses + ["xz", "yz"] * (dimension == 3)),
        *(f"principal-stress-{rank}" for rank in ("13" if physics == "plane-stress" else "123")),
        "von-mises",
    ]
    responses = {name: {"quantity": name, "at": point} for name in quantities} | {
        "gauss": {"quantity": "von-mises", "at": point, "sample": "gauss-point"},
        "corner": {"quantity": "stress-xx", "at": (1.0,) * dimension},
        "mean": {"quantity": "stress-yy", "reduce": "mean"},
        "integral": {"quantity": "displacement-x", "where": "x == 1", "reduce": "integral"},
        "max": {"quantity": "von-mises", "reduce": "max"},
        "min": {"quantity": "displacement-y", "where": "y == 1", "reduce": "min"},
        **{axis: {"quantity": f"reaction-{axis}", "where": "y == 0"} for axis in axes},
    }
    plane = physics.startswith("plane")
    spec = describe(
        physics,
        variables={"nu": 0.3, "q": [1.0] * 3, "p": 0.7, "shift": 0.1, "stiff": 3.0},
        fields={"E": 2.0, "rho": 0.5},
        thickness="p * (1 + rho * x)" if plane else None,
        materials=[
            {"young": "E", "poisson": "nu"},
            {"where": "x <= 0.6 and y <= 0.6", "young": "stiff * E", "poisson": 0.2},
        ],
        supports=[{"where": "y == 0", **dict.fromkeys(axes, "shift * x * rho")}],
        loads=[
            {"where": "x == 1", "traction": ["q[0] * y", "q[1] * rho", "q[2]"][:dimension]},
            {"where": "y == 1", "pressure": "p * sum(q)"},
            {"body_force": ["rho", "-p * rho", 0.1][:dimension]},
        ],
        responses=responses,
        **{"tolerance": 1e-13} | options,
    )
    return spec, box(cell_type, cells, warp=bulge)


def thermal(cell_type, cells=3, order=2, **options):
    """The same for heat."""
    point = (0.81, 0.37, 0.6)[: DIMENSIONS[cell_type]]
    spec = describe(
        "heat",
        variables={"hot": 3.0, "h": 2.0, "air": 0.5, "q": [1.0] * 2},
        fields={"k": 2.0, "s": 0.5},
        materials=[{"conductivity": "k * (1 + x)"}],
        supports=[{"where": "x == 0", "temperature": "hot + s"}],
        loads=[
            {"where": "x == 1", "convection": ["h * s", "air"]},
            {"where": "x == 1", "flux": "q[0] * k"},
            {"source": "q[1] * s"},
        ],
        responses={
            "point": {"quantity": "temperature", "at": point},
            "mean": {"quantity": "temperature", "where": "x == 1", "reduce": "mean"},
            "integral": {"quantity": "temperature", "reduce": "integral"},
            "min": {"quantity": "temperature", "reduce": "min"},
            "flow": {"quantity": "heat-flow", "where": "x == 0"},
        },
        order=order,
        **{"tolerance": 1e-13} | options,
    )
    return spec, box(cell_type, cells, order=order, warp=bulge)


def coupled(physics, cell_type, cells=2, order=2, poisson=0.3):
    """A heated part of two materials with a cut border, on springs and rollers, that may buckle."""
    dimension = DIMENSIONS[cell_type]
    point = (0.81, 0.37, 0.6)[:dimension]
    steel = {"young": "E", "poisson": "0.3 * nu", "expansion": "0.01 * alpha", "density": "rho"}
    steel |= {"conductivity": ["k", "2 * rho", 1][:dimension], "angle": "30 * turn"}
    rubber = {"young": "E * rho / 2", "poisson": f"{poisson} - 0.01 * nu", "expansion": 0.02}
    rubber |= {"where": "x + 0.2 * y > 0.8", "density": 2, "conductivity": "k"}
    local = ["von-mises", "displacement-x", "temperature", "gradient-x", "flux-y"]
    spec = describe(
        physics,
        variables=dict.fromkeys(["nu", "alpha", "k", "turn", "bed", "push", "hot", "cold"], 1.0),
        fields={"E": 200.0, "rho": 0.5},
        reference_temperature="cold",
        materials=[steel, rubber],
        supports=[
            {"where": "y == 0", "normal": "0.001 * push * x"},
            {"where": "x == 1 and y < 0.8", "spring": {"x": "bed * E", "normal": "50 * rho"}},
            {"where": "y == 0", "temperature": "2 * hot"},
            *[{"where": "z == 0", "z": 0}] * (dimension == 3),
        ],
        loads=[
            {"at": (0.3, 1, 0.4)[:dimension], "force": ["rho", "-push", 0][:dimension]},
            {"where": "y == 1 and x > 0.3", "force": [0, "-5 * push", 0][:dimension]},
            {"where": "y > 0.7", "temperature_change": "hot * rho"},
            {"where": "y == 1 and x < 0.6", "convection": ["bed", "cold"]},
        ],
        responses={name: {"quantity": name, "at": point} for name in local}
        | {
            "bed": {"quantity": "reaction-x", "where": "x == 1"},
            "roller": {"quantity": "reaction-y", "where": "y == 0"},
            "mean": {"quantity": "stress-yy", "where": "x > 0.4", "reduce": "mean"},
            "frequency": {"quantity": "frequency", "mode": 2},
            "factor": {"quantity": "buckling-factor"},
        },
        order=order,
        tolerance=1e-13,
    )
    return spec, box(cell_type, cells, order=order, warp=bulge)


def _listed(values):
    return values if isinstance(values, list) else [values]
