"""Signs of a lost failure mode in the gradients that the levels have already paid for."""

import numpy as np
from scipy.special import ndtr

from app.reliability.evidence import Draws, Estimate
from app.reliability.limit_state import Array
from app.reliability.run import Run

#: How many coordinates the planes of one level may take.
_COORDINATES = 200_000
#: A plane counts if its sample lies this near to it, and it holds this share of pf.
_NEAR, _SHARE = 2.5, 0.1
_FEWEST_PLANES = 3


class TangentLog:
    """The planes on which g would be 0 if it were linear, from samples that lie near them."""

    def __init__(self) -> None:
        self._directions: list[Array] = []
        self._indices: list[Array] = []

    def add(self, points: Array, values: Array, gradients: Array) -> None:
        """Add one level: shapes (n, d), (n,) and (n, d)."""
        lengths = np.sqrt(np.einsum("ij,ij->i", gradients, gradients))
        near = np.flatnonzero(np.abs(values) < _NEAR * lengths)
        near = near[: max(_FEWEST_PLANES, _COORDINATES // points.shape[1])]
        directions = -gradients[near] / lengths[near, None]
        self._directions.append(directions)
        self._indices.append(np.sum(directions * points[near], 1) + values[near] / lengths[near])

    def warn_if_lost(self, run: Run, estimate: Estimate) -> None:
        """Warn of likely planes that face away from all the failed samples of the estimate.

        A convex failure domain lies beyond each of its tangent planes, so it never raises this.
        """
        failed = [part.points for part in estimate.parts if isinstance(part, Draws)]
        if not estimate.probability or not self._indices or not failed or not len(failed[0]):
            return
        directions, indices = np.concatenate(self._directions), np.concatenate(self._indices)
        reach = directions @ failed[0][:1000].T
        likely = (indices > 0) & (ndtr(-indices) > _SHARE * estimate.probability)
        unvisited = (reach.max(axis=1) < indices) & (reach.mean(axis=1) < indices / 2)
        if np.count_nonzero(likely & unvisited) >= _FEWEST_PLANES:
            run.warn(
                "missed-region",
                "Gradients of the early levels pointed to failure where the last proposal never "
                "came. pf is probably too low: there may be another failure mode. Drop --preset "
                "paper: the default icered keeps several.",
            )
