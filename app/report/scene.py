"""All that the report shows beyond ``result.json``, gathered while the model is still at hand.

It is stored as one ``.npz``, with a JSON header that refers to its arrays.
"""

import json
import zipfile
import zlib
from dataclasses import dataclass, field, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from app.reliability.evidence import Estimate
from app.reliability.limit_state import Array
from app.reliability.result import Result
from app.report.exports import Samples, collect_samples
from app.report.files import replacing
from app.report.part import Mark, Part, make_part
from app.support.errors import InputError

if TYPE_CHECKING:
    from app.problem import BuiltProblem

#: Format 1 lacks `Scene.failure` and `Mark.glyph`, and is read with their defaults.
FORMAT = 2
MOST_MODES = 3
_MOST_DIRECTIONS = 4
#: A later mode, or a later eigenvalue, is shown if it is at least this much of the first.
_LEAST_MODE, _LEAST_EIGENVALUE = 1e-3, 1e-8
#: The least and the most that a failure is spread, as shares of the part's size: enough to be
#: seen, and not so far that two hot spots merge.
_REACHES = (0.025, 0.12)
#: The key under which the header names an array. No name of a user's can hold a space.
_ARRAY = "stored as"


@dataclass(frozen=True)
class State:
    """The fields and the solution at the part's nodes, where mode number `mode` is likeliest."""

    mode: int
    values: dict[str, Array]


@dataclass(frozen=True)
class Direction:
    """One unit vector of the failure-informed subspace, signed to point towards failure.

    Attributes:
        components: A scalar variable's component; the length of a vector's or a field's.
        vectors: Each vector variable's components.
        fields: What a unit step adds to each field's underlying unit Gaussian, at the nodes.
    """

    components: dict[str, float]
    vectors: dict[str, Array]
    fields: dict[str, Array]


@dataclass(frozen=True)
class FailureShares:
    """Where the part fails.

    Attributes:
        at_nodes: The share of pf for which each node is where g is lowest, shape (n,).
        nearby: The sum of those within `reach` of each node, the farther ones counting less.
    """

    at_nodes: Array
    nearby: Array
    reach: float


@dataclass(frozen=True, kw_only=True)
class Scene:
    """What a run's pictures are drawn from.

    Attributes:
        stamp: From `stamp_of`: the result that this belongs to.
        fields: Each random field's number of terms, and the share of its variance that they hold.
        quantities: The results in the states that the responses read, those in g first.
        failure: If g reads a `max` or `min` over a place, and the method saw its nodes.
        remarks: Why something that could be expected is not here.
        sample_counts: How many rows the sample files have, and out of how many.
        samples: Those rows. They have files of their own, so a stored scene is without them.
    """

    stamp: list[Any]
    part: Part | None = None
    marks: tuple[Mark, ...] = ()
    fields: dict[str, tuple[int, float]] = field(default_factory=dict)
    quantities: tuple[str, ...] = ()
    states: tuple[State, ...] = ()
    directions: tuple[Direction, ...] = ()
    failure: FailureShares | None = None
    remarks: tuple[str, ...] = ()
    sample_counts: tuple[int, int] | None = None
    samples: Samples | None = None


def stamp_of(result: Result) -> list[Any]:
    """What tells a result from an earlier one in the same folder."""
    return [result.method, result.seed, result.calls.total, result.failure_probability]


def collect_scene(result: Result, built: "BuiltProblem | None") -> Scene:
    """Gather the scene, with one solve for each of the first few failure modes."""
    evidence = result.evidence or Estimate(None)
    to_variables = built.inputs.variable_values if built else None
    samples = collect_samples(evidence.parts, result.dimension, to_variables)
    scene = Scene(
        stamp=stamp_of(result),
        directions=_directions(evidence, built),
        sample_counts=(len(samples.weights), samples.total) if samples else None,
        samples=samples,
    )
    if not (built and built.mesh and built.model and built.problem.model_spec):
        return scene
    from app.report.marks import collect_marks  # Late, since it loads the solver.

    states, remarks = _states(result, evidence, built)
    fields = built.inputs.fields
    return replace(
        scene,
        part=make_part(built.mesh),
        marks=collect_marks(built),
        fields={name: (int(f.terms), float(f.variance_share)) for name, f in fields.items()},
        quantities=_quantities(built, states[0].values) if states else (),
        states=states,
        failure=_failure(evidence, built),
        remarks=remarks,
    )


def _states(
    result: Result, evidence: Estimate, built: "BuiltProblem"
) -> tuple[tuple[State, ...], tuple[str, ...]]:
    if result.status == "interrupted":
        return (), ("The run was stopped, so no solve was spent on pictures.",)
    states, remarks = [], []
    for number, mode in enumerate(evidence.modes[:MOST_MODES], 1):
        if mode.share < _LEAST_MODE * evidence.modes[0].share:
            break
        values = built.state(mode.point)
        solved = [array for name, array in values.items() if name not in built.inputs.fields]
        if not any(np.isfinite(array).any() for array in solved):
            remarks.append(f"The model could not be solved in the state of mode {number}.")
        values |= {name: _in_layer(built, name, values[name]) for name in built.inputs.fields}
        values |= _formula_responses(built, mode.point, values)
        states.append(State(number, {name: np.asarray(a, float) for name, a in values.items()}))
    return tuple(states), tuple(remarks)


def _in_layer(built: "BuiltProblem", name: str, values: Array) -> Array:
    """A field's values (..., n) at the nodes, with NaN outside the layer that it is kept to."""
    from app.problem.fields import layer_cells

    assert built.mesh
    inside = np.zeros(len(built.mesh.points), dtype=bool)
    inside[built.mesh.cells[layer_cells(built.mesh, built.problem.layers.get(name))]] = True
    return np.where(inside, values, np.nan)


def _formula_responses(
    built: "BuiltProblem", point: Array, state: dict[str, Array]
) -> dict[str, Array]:
    """Each response that is a formula, at all nodes, from the `state` at one `point`."""
    assert built.mesh and built.chain
    nodes = np.pad(built.mesh.points, [(0, 0), (0, 3 - built.mesh.dimension)])
    known = dict(zip("xyz", nodes.T, strict=True))
    for name, values in state.items():
        if values.ndim == 1:
            known[name.replace("-", "_")] = values
        else:
            known |= {f"{name}_{axis}": each for axis, each in zip("xyz", values.T, strict=False)}
    known = {name: values[None] for name, values in known.items()}
    known |= built.inputs.variable_values(point[None])
    with np.errstate(all="ignore"):
        return {
            _formula_key(name): np.broadcast_to(each.formula.entries(known), (1, len(nodes)))[0]
            for name, each in built.chain.responses.items()
            if each.formula and each.formula.names <= known.keys()
        }


def _formula_key(response: str) -> str:
    """Apart from the quantities' names, since a response may be called ``temperature``."""
    return f"response {response}"


def _failure(evidence: Estimate, built: "BuiltProblem") -> FailureShares | None:
    """The map rests on a few hundred samples, so each is spread about as far as they lie apart."""
    from scipy.spatial import KDTree

    from app.studies.hot_spots import failure_map

    found = failure_map(evidence, built)
    if found is None or built.mesh is None:
        return None
    nodes, points = built.mesh.points, found.points
    tree, nearby = KDTree(nodes), np.zeros(len(nodes))
    gaps = KDTree(points).query(points, [round(len(points) ** 0.5)])[0][:, 0]
    least, most = built.mesh.extent * np.array(_REACHES)
    reach = float(np.clip(2 * np.median(gaps), least, most))
    for point, share in zip(points, found.shares, strict=True):
        near = np.array(tree.query_ball_point(point, reach), dtype=np.intp)
        nearby[near] += share * (1 - np.sum((nodes[near] - point) ** 2, axis=1) / reach**2) ** 2
    at_nodes = np.bincount(tree.query(points)[1], found.shares, len(nodes))
    return FailureShares(at_nodes, nearby, reach)


def _quantities(built: "BuiltProblem", values: dict[str, Array]) -> tuple[str, ...]:
    """What the responses read, and then the usual measure of the solution."""
    assert built.problem.model_spec
    used = built.problem.g.names
    responses = sorted(
        built.problem.model_spec.responses, key=lambda r: r.name.partition(":")[0] not in used
    )
    read = [
        name
        for response in responses
        for name in (_formula_key(response.name), f"{response.name}-mode", response.quantity or "")
    ]
    read = [name for name in read if name in values or name.rpartition("-")[0] in values]
    if not any("stress" in name for name in read) and "von-mises" in values:
        read.append("von-mises")
    solved = [name for name in values if name not in built.inputs.fields]
    return tuple(dict.fromkeys(read or solved))


def _directions(evidence: Estimate, built: "BuiltProblem | None") -> tuple[Direction, ...]:
    if evidence.basis is None or evidence.basis.shape[1] == 1:
        return ()
    basis = evidence.basis[:_MOST_DIRECTIONS]
    if evidence.eigenvalues is not None and len(evidence.eigenvalues):
        basis = basis[: np.sum(evidence.eigenvalues > _LEAST_EIGENVALUE * evidence.eigenvalues[0])]
    if evidence.modes:
        basis = basis * np.where(basis @ evidence.modes[0].point < 0, -1, 1)[:, None]
    if built is None:
        return tuple(Direction({}, {"u": row}, {}) for row in basis)
    inputs = built.inputs
    shapes = {name: _field_shapes(built, name, basis) for name in inputs.fields}
    directions = []
    for index, row in enumerate(basis):
        blocks = {name: row[block] for name, block in inputs.slices.items()}
        whole = {name: b for name, b in blocks.items() if name in shapes or len(b) > 1}
        directions.append(
            Direction(
                components={
                    name: float(np.linalg.norm(block) if name in whole else block[0])
                    for name, block in blocks.items()
                },
                vectors={name: block for name, block in whole.items() if name not in shapes},
                fields={name: values[index] for name, values in shapes.items()},
            )
        )
    return tuple(directions)


def _field_shapes(built: "BuiltProblem", name: str, basis: Array) -> Array:
    """A field's part of each direction at the mesh's nodes, shape (r, n)."""
    assert built.mesh
    changes = built.inputs.at({name: built.mesh.points}).changes(basis, [name])[name]
    return _in_layer(built, name, changes)


def store_scene(path: Path, scene: Scene) -> None:
    """Write all of the scene but its samples."""
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if is_dataclass(value):
            return vars(value)
        if isinstance(value, np.generic):
            return value.item()
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {_ARRAY: name}

    header = json.dumps(replace(scene, samples=None), default=encode).encode()
    with replacing(path) as draft:
        np.savez_compressed(draft, format=FORMAT, header=np.frombuffer(header, np.uint8), **arrays)


def load_scene(path: Path) -> Scene:
    """Read a stored scene. Nothing in the file is run or unpickled.

    Raises:
        InputError: If the file is damaged, or of a later format.
    """
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            found = int(arrays["format"])
            if 1 <= found <= FORMAT:
                header = json.loads(
                    arrays["header"].tobytes(),
                    object_hook=lambda item: arrays[item[_ARRAY]] if _ARRAY in item else item,
                )
                return _from_header(header)
    except (
        OSError,
        EOFError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"is damaged ({error}). Remove it to get a page without pictures, or make it again: "
            "repeat the run's command with --resume, which repeats no sample.",
            file=path,
        ) from error
    raise InputError(
        f"has format {found}, and this version reads up to {FORMAT}. Update icered.", file=path
    )


def _from_header(header: dict[str, Any]) -> Scene:
    nested: dict[str, Any] = {
        "part": header["part"] and Part(**header["part"]),
        "marks": tuple(Mark(**mark) for mark in header["marks"]),
        "failure": header.get("failure") and FailureShares(**header["failure"]),
        "states": tuple(State(**state) for state in header["states"]),
        "directions": tuple(Direction(**direction) for direction in header["directions"]),
    }
    return Scene(**(header | nested))
