"""Which design points are separate ways to fail, and each one's share of pf."""

from dataclasses import dataclass

import numpy as np

from app.reliability.adaptive.descent import Plane
from app.reliability.adaptive.subspace import unit_rows
from app.reliability.evidence import Indices, Mode
from app.reliability.limit_state import Array
from app.reliability.run import Run

_LEAST_SHARE = 1e-3
#: A safe gap between two design points must be this deep, in standard normal units.
_GAP = 0.04
_STOPS = np.array([0.2, 0.5, 0.8])[:, None]
#: Design points whose directions have a smaller cosine are separate without a test.
_APART = 0.3


@dataclass(frozen=True)
class Grouping:
    """Planes, and for each the position among them of the nearest design point of its mode."""

    planes: list[Plane]
    heads: Indices

    def listed(self, probabilities: Array) -> tuple[Mode, ...]:
        """The modes with a visible share of pf, the largest first, from each plane's part of it."""
        totals = np.bincount(self.heads, probabilities, len(self.planes))
        listed = np.flatnonzero(totals > _LEAST_SHARE * totals.sum())
        shares = totals[listed] / totals[listed].sum()
        order = np.argsort(-shares.round(6), kind="stable")
        return tuple(Mode(float(shares[i]), self.planes[listed[i]].point) for i in order)


def grouped(run: Run, planes: list[Plane]) -> Grouping:
    """Count a design point with its nearer neighbour if no safe gap lies between the two."""
    order = np.argsort([round(plane.distance, 6) for plane in planes], kind="stable")
    pairs = []
    for rank, own in enumerate(order[1:], 1):
        cosines = np.round([planes[own].normal @ planes[k].normal for k in order[:rank]], 6)
        if cosines.max() > _APART:
            pairs.append((own, order[cosines.argmax()]))
    heads = np.arange(len(planes))
    joined = are_joined(run, [(planes[own], planes[other]) for own, other in pairs])
    for (own, other), same in zip(pairs, joined, strict=True):
        if same:
            heads[own] = heads[other]
    return Grouping(planes, heads)


def are_joined(run: Run, pairs: list[tuple[Plane, Plane]]) -> list[bool]:
    """For each pair, whether the arc between its design points fails, at the greater distance."""
    if not pairs:
        return []
    arcs = [
        (max(a.distance, b.distance) + _GAP)
        * unit_rows(_STOPS * a.normal + (1 - _STOPS) * b.normal)
        for a, b in pairs
    ]
    with run.probing():
        values = run.values(np.vstack(arcs))
    return list((values.reshape(len(pairs), -1) <= 0).all(axis=1))
