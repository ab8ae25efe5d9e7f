"""Where a part fails: each node's share of pf, and the few hot spots that the nodes make up."""

from dataclasses import dataclass, replace

import numpy as np

from app.mesh.spec import Array
from app.problem import BuiltProblem
from app.problem.margins import Term
from app.reliability.evidence import Estimate, Indices, Mode
from app.reliability.margins import thin
from app.reliability.result import Result

#: A hot spot reaches this share of the part's size from its worst node, or as much further as it
#: takes to leave so few.
_REACH, _MOST_SPOTS = 0.05, 6
#: Design points whose distances from the median differ by less are about as likely.
_AS_LIKELY = 0.1
#: Terms with no place are listed up to this number, and any mode down to this share.
_MOST_MODES, _LEAST_SHARE = 12, 0.002


@dataclass(frozen=True)
class FailureMap:
    """The `shares` (k,) of pf for which each of `points` (k, dimension) is where g is lowest."""

    points: Array
    shares: Array


def failure_map(estimate: Estimate, built: BuiltProblem) -> FailureMap | None:
    """Over the nodes of the responses that are a `max` or `min`; None if no sample failed there."""
    margins, shares = _shares(estimate)
    points, found = [], []
    for term in built.margins.terms if built.margins else ():
        own = _within(term, margins)
        if len(own) and (places := _places(built, term)) is not None:
            points.append(places[margins[own] - term.first])
            found.append(shares[own])
    if not points:
        return None
    unique, owners = np.unique(np.concatenate(points), axis=0, return_inverse=True)
    return FailureMap(unique, np.bincount(owners.ravel(), np.concatenate(found)))


def with_hot_spots(result: Result, built: BuiltProblem | None) -> Result:
    """Join the modes of single margins into a few, whose shares are those of the true samples."""
    estimate = result.evidence
    if estimate is None or not estimate.margin_shares:
        return result
    modes = list(estimate.modes)
    if built and built.margins:
        modes = [each for term in built.margins.terms for each in _of_term(term, estimate, built)]
    modes.sort(key=lambda mode: -round(mode.share, 9))
    listed = [mode for mode in modes[:_MOST_MODES] if mode.share >= _LEAST_SHARE] or modes[:1]
    rest, notes = modes[len(listed) :], result.notes
    if sum(mode.share for mode in rest) > _MOST_MODES * _LEAST_SHARE:
        listed.append(_joined(rest, sum(mode.share for mode in rest)))
        notes = [*notes, f"The last mode stands for {len(rest):,} small ones together."]
    return replace(result, evidence=replace(estimate, modes=tuple(listed)), notes=notes)


def _shares(estimate: Estimate) -> tuple[Indices, Array]:
    shares = estimate.margin_shares or {}
    return np.array(list(shares), dtype=np.intp), np.array(list(shares.values()))


def _within(term: Term, margins: Indices) -> Indices:
    return np.flatnonzero((margins >= term.first) & (margins < term.first + term.size))


def _places(built: BuiltProblem, term: Term) -> Array | None:
    """Where each of a term's margins is read, if they are nodes."""
    return built.chain.responses[term.response].points if built.chain and term.response else None


def _of_term(term: Term, estimate: Estimate, built: BuiltProblem) -> list[Mode]:
    margins, shares = _shares(estimate)
    own = _within(term, margins)
    all_margins = np.array([mode.margin for mode in estimate.modes])
    modes = [estimate.modes[index] for index in _within(term, all_margins)]
    if not len(own) or not modes:
        return []
    places = _places(built, term)
    if places is None or built.mesh is None:
        return _by_side(modes, float(shares[own].sum()))
    own = own[np.argsort(-shares[own].round(9), kind="stable")]
    nodes, reach = places[margins[own] - term.first], _REACH * built.mesh.extent
    while len(centres := nodes[thin(nodes - nodes[0], reach, _MOST_SPOTS + 1)]) > _MOST_SPOTS:
        reach *= 1.25
    at = places[[(mode.margin or 0) - term.first for mode in modes]]
    spot_of_node, spot_of_mode = _nearest(centres, nodes), _nearest(centres, at)
    found = []
    for spot, centre in enumerate(centres):
        # A spot whose own margins were thinned out has the design point of the nearest one left.
        members = {*np.flatnonzero(spot_of_mode == spot)} or {*_nearest(at, centre[None])}
        radius = np.linalg.norm(nodes[spot_of_node == spot] - centre, axis=1).max()
        place = {"response": term.response, "at": centre.tolist(), "radius": float(radius)}
        share = float(shares[own][spot_of_node == spot].sum())
        # The first one's design point is shown, so it should be one that fails at the centre.
        likeliest = min(np.linalg.norm(modes[index].point) for index in members)
        order = sorted(
            members,
            key=lambda index: (
                np.linalg.norm(modes[index].point) > likeliest + _AS_LIKELY,
                np.linalg.norm(at[index] - centre),
                index,
            ),
        )
        sides = _by_side([modes[index] for index in order], share)
        found += [replace(mode, place=place) for mode in sides]
    return found


def _nearest(centres: Array, points: Array) -> Indices:
    return np.linalg.norm(points[:, None] - centres, axis=2).argmin(axis=1)


def _by_side(modes: list[Mode], share: float) -> list[Mode]:
    """One mode, or two where some fail the other way, as under a reversed load."""
    first = modes[0].point
    opposed = [mode.point @ first < -0.5 * np.linalg.norm(mode.point) ** 2 for mode in modes]
    total = sum(mode.share for mode in modes) or 1.0
    sides = (
        [mode for mode, flag in zip(modes, opposed, strict=True) if flag == side]
        for side in (False, True)
    )
    return [_joined(side, share * sum(m.share for m in side) / total) for side in sides if side]


def _joined(modes: list[Mode], share: float) -> Mode:
    """At the first one's point, with `share` divided among all their members as the model does."""
    members = [member for mode in modes for member in mode.members or (mode,)]
    total = sum(member.share for member in members) or 1.0
    members = [replace(member, share=share * member.share / total) for member in members]
    return replace(modes[0], share=share, members=tuple(members), place=None)
