"""Conditioning Gaussian fields on measurements, by simple kriging and cokriging.

Let k(x) be the covariances of a field at x with the measured values z, and S S' those among z,
noise N included. The conditional mean is k' S'⁻¹ S⁻¹ z, and from each mode goes k' S'⁻¹ (S + √N)⁻¹
times that mode at the measured points. This is the square-root form of the Kalman update: with
all terms it gives the conditional covariance exactly, and it needs no coordinates for the noise.
Each term is updated on its own, so asking for more terms leaves the first ones as they are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.inputs.kernels import Kernel
from app.inputs.marginal import Marginal
from app.inputs.spectrum import Indices
from app.reliability.limit_state import Array

# The least variance of a measurement's noise. With less, the rounding of a smooth kernel at close
# points could make their covariance indefinite.
_NUGGET = 1e-9
# That of one that says next to nothing.
_MOST_NOISE = 1e8


@dataclass(frozen=True, eq=False)
class Measurements:
    """Values of one field, in its own units.

    Attributes:
        points: Shape (m, gdim).
        values: Shape (m,).
        errors: The standard deviations of their normal errors, 0 where exact; (m,).
        lines: Where each stands in its file.
    """

    points: Array
    values: Array
    errors: Array
    lines: tuple[int, ...]

    def of_gaussian(self, marginal: Marginal) -> tuple[Array, Array]:
        """As measurements of the Gaussian field: their values and their noise's variances.

        Unless the field is normal, an error is no longer normal there. The normal one is taken
        that gives the right mean and variance at its point.
        """
        values, noise = marginal.to_normal(self.values), np.zeros(len(self.values))
        noisy = self.errors > np.sqrt(_NUGGET) * marginal.derivative(values)
        centres, errors = values[noisy, None], self.errors[noisy, None]
        steps = np.linspace(-5, 5, 401)
        offsets = np.minimum(errors / marginal.derivative(centres), 1.0) * np.sinh(steps)
        misfits = (marginal.from_normal(centres + offsets) - self.values[noisy, None]) / errors
        weights = np.cosh(steps) * np.exp(-(misfits**2 + (centres + offsets) ** 2) / 2)
        shift = np.average(offsets, axis=1, weights=weights)
        variance = np.average((offsets - shift[:, None]) ** 2, axis=1, weights=weights)
        noise[noisy] = variance / np.maximum(1 - variance, 1 / _MOST_NOISE)
        values[noisy] = (values[noisy] + shift) * (1 + noise[noisy])
        return values, noise


@dataclass(frozen=True, eq=False)
class Kriging:
    """The measurements of q Gaussian fields with one kernel.

    Attributes:
        factor: The Cholesky factor of the fields' correlations at a point; (q, q).
        points: In correlation lengths; (m, gdim).
        owners: Which field each measurement is of; (m,).
        values: Shape (m,).
        noise: The variances of their errors; (m,).
        modes: Those of the expansion at the points; (m, terms).
    """

    kernel: Kernel
    factor: Array
    points: Array
    owners: Indices
    values: Array
    noise: Array
    modes: Array

    @cached_property
    def innovations(self) -> Array:
        """How many standard deviations each value lies from what those before it predict; (m,)."""
        return _solve(self._root, self.values)

    @cached_property
    def update(self) -> Array:
        """The modes of the conditional field lose `weights` times this; (m, q * terms)."""
        return _solve(self._root + np.diag(np.sqrt(self.noise + _NUGGET)), self._measured_modes)

    def weights(self, field: int, points: Array) -> Array:
        """The covariances of a field at `points` with the `innovations`; (p, m)."""
        correlations = self.factor[self.owners] @ self.factor[field]
        return _solve(self._root, (self.kernel.matrix(points, self.points) * correlations).T).T

    def score_change(self, coefficients: Array, shift: Array, flow: Array) -> Array:
        """What conditioning adds to the score of a change in the fields' law.

        That score is the prior's at the conditional field, less its mean. The terms that are left
        out are summed by the kernel.

        Args:
            coefficients: Of the q independent fields that `factor` mixes; (n, q, terms).
            shift: The constants that the change adds to those fields; (q,).
            flow: The multiples of each other that it adds; (q, q).
        """
        mixing = self.factor[self.owners]
        linear = _solve(self._root, mixing @ shift)
        turned = (mixing @ (flow + flow.T))[:, :, None] * self.modes[:, None]
        cross = _solve(self._root, turned.reshape(len(mixing), -1))
        covariance = mixing @ flow @ mixing.T * self.kernel.matrix(self.points, self.points)
        square = _solve(self._root, _solve(self._root, covariance).T)

        def change(misfits: Array, crossed: Array | float) -> Array:
            return np.sum(misfits * (linear + crossed + misfits @ square), axis=-1)

        flat = coefficients.reshape(len(coefficients), -1)
        mean = change(self.innovations, 0.0) + np.sum(self.update * (square @ self.update - cross))
        return change(self.innovations - flat @ self.update.T, flat @ cross.T) - mean

    @cached_property
    def _root(self) -> Array:
        mixing = self.factor[self.owners]
        covariance = mixing @ mixing.T * self.kernel.matrix(self.points, self.points)
        return np.linalg.cholesky(covariance + np.diag(self.noise + _NUGGET))

    @property
    def _measured_modes(self) -> Array:
        return (self.factor[self.owners, :, None] * self.modes[:, None]).reshape(
            len(self.modes), -1
        )


def _solve(lower: Array, right: Array) -> Array:
    from scipy.linalg import solve_triangular

    return solve_triangular(lower, right, lower=True, check_finite=False)
