"""Looking for failure where the half-spaces say that there is none.

A few variables are searched as a black box is, by `modes.explore`; that takes no solve if they are
free. Many get one batch of inflated draws. A field is never inflated, since that would be like no
real one: it is at its median, or at the mirror image of a failure.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri, softmax

from app.reliability import modes
from app.reliability.design_points import Plane
from app.reliability.evidence import Indices
from app.reliability.half_spaces import SAME_MODE, HalfSpaces, common_point, from_tangents, settle
from app.reliability.limit_state import Array, LimitState
from app.reliability.margins import ascending, linearise, solve_variants, structure_of, thin
from app.reliability.run import MAX_DIFFERENCED_DIMENSION, Run
from app.reliability.subspace import unit_rows

#: With more distinct planes among the variables, a black box's search takes thousands of calls.
_MOST_PLANES = 64
#: Inflated draws: how many are solved, how many variants each has, and their standard deviations
#: over the index. Each meets a hidden half-space that matters about one time in six.
_SAMPLES, _VARIANTS, _DEVIATIONS = 64, 64, (0.5, 1.3)
#: A mirror image lies this much further out than the failure that it mirrors.
_MIRROR = -1.5
#: A failed point is a surprise if it is this share of the index short of every plane; or, where it
#: is itself about as likely as a design point, this distance.
_SURPRISE, _NEAR_SURPRISE = 0.25, 0.3
_MOST_SURPRISES, _MOST_ROUNDS = 3, 4
#: A mode whose index is this much higher than the lowest has a thousandth of its probability.
_MINOR = 1.5
#: Planes within 30 degrees of each other may be tangents of one curved border.
_PARALLEL = 0.87
#: So many surprises are tried for a switch. A variable with this cosine leads towards a plane.
_MOST_TRIED, _LEADING = 8, 0.3
#: The shares of its distance at which a failure is sought nearer in; 5% is about `_NEAR_SURPRISE`.
_RAY = np.linspace(0.25, 1, 16)


def explore(run: Run, known: HalfSpaces) -> tuple[HalfSpaces, Array | None]:
    """Add the half-spaces that no tangent pointed to.

    Also returns None if they now explain all that was seen, and else the failed points (k, d) that
    they do not: then g is no series system of such margins.
    """
    variables = np.arange(run.dimension)
    for field in structure_of(run).fields:
        variables = np.setdiff1d(variables, field)
    planes = _planes_among(known, variables)
    is_small = 0 < len(variables) <= MAX_DIFFERENCED_DIMENSION and len(planes) <= _MOST_PLANES
    with run.stage("exploration"), run.probing():
        if is_small:
            found = _search(run, planes, variables)
            if found is None:
                return known, np.empty((0, run.dimension))
            known = _explain(run, known, found)
            if len(left := _unexplained(known, found)):
                return known, left
        inflated = variables[:0] if is_small else variables
        for _ in range(_MOST_ROUNDS):
            before, failed = known, _failures(run, known, inflated)
            known = _explain(run, known, failed)
            found = _behind_switches(run, known, failed, inflated)
            known = _explain(run, known, found)
            if len(left := _unexplained(known, found)):
                return known, left
            if known.indices[len(before) :].min(initial=np.inf) > before.indices.min() + _MINOR:
                return known, None
    return known, np.empty((0, run.dimension))


def _planes_among(known: HalfSpaces, variables: Indices) -> list[Plane]:
    """Where the half-spaces cut the variables' own space, the nearest first and no two alike."""
    parts = np.linalg.norm(known.directions[:, variables], axis=1)
    near = np.flatnonzero(known.indices < parts * (2 * np.abs(known.indices.min()) + _MINOR))
    planes = [
        Plane(
            known.directions[j, variables] / parts[j],
            known.indices[j] / parts[j],
            known.slopes[j] * parts[j],
        )
        for j in near[ascending(known.indices[near] / parts[near])]
    ]
    points = np.reshape([plane.point for plane in planes], (len(planes), len(variables)))
    return [planes[j] for j in thin(points, _NEAR_SURPRISE, _MOST_PLANES + 1)]


def _search(run: Run, planes: list[Plane], variables: Indices) -> Array | None:
    """Further design points and likely failures (k, d), with the fields at their medians.

    None if the failure domain has no design points to speak of.
    """
    inner = _among(run, variables)
    thorough = len(variables) > 1 and _are_free(run, variables)
    found = modes.explore(inner, modes.Modes(tuple(planes)), thorough=thorough)
    if inner.warnings or not found.searchable:
        return None
    centres = [plane.point for plane in found.found]
    points = [plane.point for plane in found.planes(len(planes))] + found.uncovered(centres)
    return _placed(run, variables, np.reshape(points, (-1, len(variables))))


def _behind_switches(run: Run, known: HalfSpaces, failed: Array, variables: Indices) -> Array:
    """Likely failures (k, d) through variables that only act far out, which no tangent shows."""
    # A surprise on the flank of a known mode is safe once no variable goes far towards a plane.
    halfway = known.indices.min() / 2
    low = np.where((known.directions < -_LEADING).any(axis=0), -halfway, -np.inf)
    high = np.where((known.directions > _LEADING).any(axis=0), halfway, np.inf)
    failed = np.clip(failed[_is_surprise(known, failed)], low, high)
    parts = failed[_is_surprise(known, failed) & failed[:, variables].any(axis=1)][:, variables]
    if not len(parts := parts[:_MOST_TRIED]):
        return failed[:0]
    parts = parts[_values(run, variables, parts) <= 0][: modes.MOST_THINNED]
    if not len(parts):
        return failed[:0]
    inner = _among(run, variables)
    parts = unit_rows(np.array([modes.thinned(inner, part) for part in parts]))
    # Beyond this radius, a mode has under 3% of the probability of the known ones.
    parts *= _MINOR / 2 - ndtri(min(known.rough_probability(), 0.5))
    return _placed(run, variables, parts[_values(run, variables, parts) <= 0])


def _among(run: Run, variables: Indices) -> Run:
    """A run in the space of the variables alone. The outer one counts and caps the solves."""

    def gradients(coordinates: Array) -> Array:
        return run.gradients(_placed(run, variables, coordinates))[:, variables]

    values = partial(_values, run, variables)
    limit_state = LimitState(
        len(variables), values, None if _are_free(run, variables) else gradients
    )
    return Run(limit_state, seed=int(run.rng.integers(2**31)), max_calls=2**62)


def _values(run: Run, variables: Indices, coordinates: Array) -> Array:
    """g with the fields at their medians; from the median's solve if the variables are free."""
    free, points = list(structure_of(run).free), _placed(run, variables, coordinates)
    if not _are_free(run, variables):
        return run.values(points)
    return solve_variants(run, np.zeros((1, run.dimension)), points[None, :, free]).values[0]


def _are_free(run: Run, variables: Indices) -> bool:
    return set(variables) <= set(structure_of(run).free)


def _placed(run: Run, variables: Indices, coordinates: Array) -> Array:
    points = np.zeros((len(coordinates), run.dimension))
    points[:, variables] = coordinates
    return points


def _failures(run: Run, known: HalfSpaces, inflated: Indices) -> Array:
    """Those among the mirror images and among draws of the `inflated` coordinates, shape (k, d)."""
    free, index = list(structure_of(run).free), max(known.indices.min(), 1.0)

    def draws(*shape: int) -> Array:
        points = np.zeros((*shape, run.dimension))
        deviations = index * run.rng.uniform(*_DEVIATIONS, (*shape, 1))
        points[..., inflated] = deviations * run.rng.standard_normal((*shape, len(inflated)))
        return points

    # The mirror image of all failures together shows the other side of every margin at once.
    together = common_point(run, known, softmax(log_ndtr(-known.indices)))
    mirrored = _MIRROR * np.array([together, known.points[ascending(known.indices)[0]]])
    mirrored = mirrored[thin(mirrored, SAME_MODE, 2)]
    points = np.vstack([mirrored, draws(_SAMPLES if len(inflated) else 0)])
    if not free:
        _move_into_safe_domain(run, known, points)
    changes = draws(len(points), _VARIANTS if free else 1)[:, :, free]
    changes[:, 0] = points[:, free]
    if len(free) and not len(inflated):  # The mirrored field, under the loads as they were too.
        changes = np.stack([changes[:, 0], -changes[:, 0] / abs(_MIRROR)], axis=1)
    values = solve_variants(run, points, changes).values
    run.with_stand_ins(values, int(np.isnan(values).all(axis=1).sum()))
    rows, columns = np.nonzero(values <= 0)
    failed = points[rows]
    failed[:, free] = changes[rows, columns]
    is_mirrored = (rows < len(mirrored)) & (columns == 0)
    return failed[ascending(np.where(is_mirrored, 0, np.linalg.norm(failed, axis=1)))]


def _move_into_safe_domain(run: Run, known: HalfSpaces, points: Array) -> None:
    """Back from every plane that a point is near to or beyond; twice, since moves interfere."""
    index = known.indices.min()
    for direction, distance in 2 * list(zip(known.directions, known.indices, strict=True)):
        shortfalls = distance - points @ direction
        near = np.flatnonzero(shortfalls < _SURPRISE * index)
        wanted = index * run.rng.uniform(_SURPRISE, 1.0, len(near))
        points[near] += np.outer(shortfalls[near] - wanted, direction)


def _is_likely(known: HalfSpaces, points: Array) -> NDArray[np.bool_]:
    return np.linalg.norm(points, axis=1) < known.indices.min() + _MINOR


def _is_surprise(known: HalfSpaces, failed: Array) -> NDArray[np.bool_]:
    far = max(_SURPRISE * known.indices.min(), _NEAR_SURPRISE)
    return known.shortfalls(failed) > np.where(_is_likely(known, failed), _NEAR_SURPRISE, far)


def _unexplained(known: HalfSpaces, failed: Array) -> Array:
    return failed[_is_likely(known, failed) & _is_surprise(known, failed)]


def _explain(run: Run, known: HalfSpaces, failed: Array) -> HalfSpaces:
    """With the half-spaces that the first few surprises among the `failed` points lead to."""
    for _ in range(_MOST_SURPRISES):
        failed = failed[_is_surprise(known, failed)]
        if not len(failed):
            break
        if len(new := _beyond(run, known, failed[0])):
            known += new
        failed = failed[1:]
    return known


def _beyond(run: Run, known: HalfSpaces, point: Array, may_return: bool = True) -> HalfSpaces:
    """The new half-spaces that the tangents at a surprising `point` lead to."""
    (tangents,) = linearise(run, point[None])
    found = from_tangents(run, tangents, point)
    # Only where a margin fails or nearly does is its tangent that of a border.
    found = found[(found.indices - found.reached < SAME_MODE) & (found.reached > 0)]
    found = found[_is_new(known, found)]
    # Most surprises lie on the far flank of a known mode, and one margin is enough to show that.
    worst = settle(run, found[ascending(found.indices)[:1]])
    if not _is_new(known, worst).any():
        return found[:0]
    # Where a margin falls steeply, steps are short however far inside its border lies.
    inside = worst.points[0] - _NEAR_SURPRISE * worst.directions[0]
    if may_return and worst.indices[0] > 1 and run.values(inside[None])[0] <= 0:
        ray = np.outer(_RAY, inside)
        return _beyond(run, known, ray[np.argmax(run.values(ray) <= 0)], may_return=False)
    found = settle(run, found) if len(found) > 1 else worst
    return found[_is_new(known, found) & (found.indices > 0)]


def _is_new(known: HalfSpaces, found: HalfSpaces) -> NDArray[np.bool_]:
    """Whether each faces another way than all `known` ones, or lies well in front of them."""
    is_parallel = np.max(found.directions @ known.directions.T, axis=1, initial=0) > _PARALLEL
    depths = found.indices + np.where(is_parallel, _MINOR, _NEAR_SURPRISE)
    return known.shortfalls(depths[:, None] * found.directions) > 0
