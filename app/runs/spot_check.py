"""Solve one stored point again, to catch a change that the problem's files do not show."""

import numpy as np

from app.parallel.pool import Pool
from app.reliability.limit_state import Array
from app.runs.planning import refuse
from app.runs.request import Request

#: Of the size of g. Other ranks or processors move g by about the solver's tolerance.
_LEAST_CHANGE = 1e-3
_TOLERANCES = 100


class SpotCheck:
    """Refuses to resume if the first stored point off the median no longer gives its g."""

    def __init__(self, request: Request, pool: Pool):
        self._request = request
        self._pool = pool
        self._size = 0.0
        self._done = False

    def __call__(self, points: Array, outputs: Array) -> None:
        """Take stored `points` (n, d) with their `outputs` (n, 1 + m), in the run's order."""
        if self._done:
            return
        values = outputs[:, 0]
        finite = np.isfinite(values)
        self._size = np.abs(values[finite]).max(initial=self._size)
        # At the median, a field does not depend on its modes.
        for index in np.flatnonzero(finite & points.any(axis=1))[:1]:
            self._done = True
            self._compare(points[[index]], values[index])

    def _compare(self, point: Array, stored: float) -> None:
        now = self._pool.evaluate("value", point)[0, 0]
        self._pool.stop_if_asked()  # A signal may have broken the solve.
        spec = self._request.problem and self._request.problem.model_spec
        tolerance = (spec and spec.solver.tolerance) or 0.0
        if not abs(now - stored) <= max(_LEAST_CHANGE, _TOLERANCES * tolerance) * self._size:
            reason = (
                f"at a stored point g was {stored:.6g}, and is now {now:.6g}, so something that "
                "the model depends on has changed, such as a module, a data file or a library"
            )
            refuse(self._request, [reason])
