"""What estimating the hyperparameters adds to the prediction error."""

import numpy as np

from ..._base.typing import Array
from .._core import LENGTHS, LOG_VARIANCE, POWER, Predictor, length_derivatives

PRIOR_PRECISION = 0.5  # of each hyperparameter, for directions in which the likelihood is flat


class HyperparameterError:
    """The variance 2 g'H⁻¹g, for the mean's derivative g in φ and their information H.

    One g'H⁻¹g is the mean's own error, and one the plug-in variance's bias (Zimmerman and Cressie
    1992).
    """

    def __init__(self, predictor: Predictor) -> None:
        self._fit = fit = predictor.fit
        free = fit.model.free
        information = fit.information()[np.ix_(free, free)] + PRIOR_PRECISION * np.eye(free.sum())
        self._root = np.eye(len(free))[:, free] @ np.linalg.inv(np.linalg.cholesky(information)).T
        shifts = fit.shifts.copy()
        shifts[:, LOG_VARIANCE] -= fit.trend.basis @ predictor.coefficients
        self._shift_trend = fit.system.trend_weights.T @ shifts
        self._shift_weights = fit.system.solve(shifts)

    def spread(self, points: Array, distances: Array, cross: Array) -> Array:
        """Rows whose inner products are 2 g'H⁻¹g, given `Predictor.cross(points)`."""
        fit = self._fit
        slopes = -fit.trend.at(points) @ self._shift_trend - cross @ self._shift_weights
        slopes[:, LOG_VARIANCE] += cross @ fit.weights
        if fit.model.free[LENGTHS].any():
            slope = fit.kernel.slope(distances, cross)
            slope[distances == 0] = 0
            scaled = points / fit.length_scale
            slopes[:, LENGTHS] += length_derivatives(slope, scaled, fit.scaled, fit.weights)
        if fit.model.free[POWER]:
            slopes[:, POWER] += fit.kernel.power_slope(distances, cross) @ fit.weights
        return np.sqrt(2) * slopes @ self._root

    def at_sites(self, variances: Array) -> Array:
        """For the sites' leave-one-out predictions, whose textbook `variances` are given."""
        relative = np.where(np.isfinite(variances), variances, 0) / self._fit.variance
        return 2 * np.sum((self._shift_weights @ self._root * relative[:, None]) ** 2, axis=1)
