"""A chart: the statistics' mean and covariance, modelled around one point of the unit cube."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.linalg import blocks, diagonal, solve
from ..._base.typing import Array
from ._covariance import effective_size, fit_covariance, pooled_cholesky, relative_noise
from ._options import Options
from ._regression import (
    FitError,
    Regression,
    by_column,
    candidate_reaches,
    deviations,
    independent_errors,
    nearest,
    taylor_basis,
    wildness,
)
from ._warp import choose_warps
from ._window import Runs, Window

LEAST_WEIGHT = 0.01  # a run that counts less only costs time


class Moments(NamedTuple):
    """At m points: the mean (m, p), its Jacobian (m, p, q), V, and the mean's error (m, p, p)."""

    mean: Array
    jacobian: Array
    covariance: Array
    error: Array


class SlopeError(NamedTuple):
    """The error of J as Σₖ aₖ εₖ′: the columns aₖ, Cov εₖ (p, q, q), and its part due to noise."""

    columns: Array
    total: Array
    sampling: Array

    def information(self, weights: Array, covariances: Array) -> Array:
        """E δJ'WδJ, for one of the two sets of covariances."""
        return np.tensordot(np.sum(self.columns * (weights @ self.columns), axis=0), covariances, 1)


class Chart:
    """Z(x) = g⁻¹(η(x)), with a link g for each statistic and η from a `Regression`.

    The linked statistics are whitened by V and turned to their principal axes. The few components
    that carry the parameters then get their own curvature, and the rest are shrunk to nearly flat.

    Attributes
    ----------
    points, weights : the runs that speak for V, and how much each does
    radius : the runs' median distance, in `coordinates`
    reach : the distance at which the leading components' remainder equals their noise
    """

    def __init__(self, runs: Runs, window: Window, options: Options) -> None:
        self.window, self.plenty = window, runs.plenty
        # The more runs there are, the less is lost by leaving out those beyond the window.
        fading = np.expm1((self.plenty * window.distance(runs.points)).clip(0, 2) ** 4)
        runs, fading = runs.take(used := fading < 1 / LEAST_WEIGHT), fading[used]
        q = runs.points.shape[1]
        self.coordinates, self._link = choose_warps(
            runs, window, self.plenty, fading, options.kernel
        )
        local, linked = self.coordinates.at(runs.points), self._link.apply(runs.values)
        self._basis, near = taylor_basis(local, options.kernel), nearest(local)
        # With a knot at every point, nothing shows what lies between them.
        self._has_gaps = len(self._basis.knots) == len(np.unique(local, axis=0))
        self.radius = float(np.median(np.linalg.norm(local, axis=1)))
        reaches = candidate_reaches(local, self.plenty)
        variances = 1 + fading + wildness(linked, near)
        regression = Regression(self._basis, local, reaches, variances)
        dropped, nearness = regression.designs[-1].trend_rows(), window.nearness(runs.points)

        # The fit needs V, and V needs the fit's errors. Two turns settle both.
        cholesky, noisiness = np.diag(deviations(linked[near])), np.ones(len(local))
        for is_first in (True, False):
            axes = _principal_axes(linked, regression.middle.weights, cholesky)
            self._from_axes, parts = np.linalg.inv(axes), regression.fit(linked @ axes)
            errors, weights = independent_errors(parts, dropped, self.plenty)
            weights = weights * noisiness * nearness ** (1 - self.plenty) + 1e-300
            kept = weights > LEAST_WEIGHT * np.sort(weights)[-len(near)]
            on_link, self.weights = errors[kept] @ self._from_axes, weights[kept]
            if is_first:
                cholesky = pooled_cholesky(on_link, self.weights)
            if is_first and self.plenty == 1:  # no link evens out the noise, so weights must
                noisiness = relative_noise(window.local(runs.points), errors, weights)
                regression = Regression(self._basis, local, reaches, variances * noisiness)

        self.points, self.n_effective = runs.points[kept], effective_size(self.weights)
        self._errors = self._link.smear(on_link, self.weights)
        self._covariance = fit_covariance(
            options.covariance,
            window.local(self.points),
            self._errors,
            self.weights,
            1 / window.radius,
        )
        noise = np.sum((axes.T @ self._covariance.cholesky(np.zeros((1, q)))[0]) ** 2, axis=1)
        # The regression saw the noise on the link's scale.
        seen, smeared = (self.weights @ (e @ axes) ** 2 + 1e-300 for e in (on_link, self._errors))
        noise *= seen / smeared
        self._fit_errors = [FitError.of(part, noise, options.surrogate_error) for part in parts]
        coefficients = by_column(parts, lambda fit: fit.design.transform @ fit.coefficients)
        self._coefficients = coefficients @ self._from_axes
        self._coefficients[0] += self._link.bias(on_link, self.weights)
        left_out = by_column(parts, lambda fit: fit.residuals / (1 - fit.leverage()).clip(1e-3))
        self._left_out = (
            left_out[kept] @ self._from_axes * self._link.inverse_slope(self._linked(self.points))
        )
        self.reach = float(np.exp(sum(np.log(p.reach) * p.columns[-q:].mean() for p in parts)))

    def mean(self, points: Array) -> Array:
        return self._link.invert(self._linked(points))

    def mean_and_jacobian(self, points: Array) -> tuple[Array, Array]:
        return self._mean_and_jacobian(points, self._linked(points))

    def moments(self, points: Array) -> Moments:
        local = self.coordinates.at(points)
        functions = self._basis.at(local)
        linked = functions @ self._coefficients
        unspanned = self._basis.unspanned(local) if self._has_gaps else np.zeros(len(points))
        variances = np.empty(linked.shape)
        for part in self._fit_errors:
            variances[:, part.columns] = part.of_values(functions, unspanned)
            # Many runs show what is left of the series, and the kernel takes it up.
            variances[:, part.columns] += (1 - self.plenty) * part.of_remainder(local)
        stretch = self._link.inverse_slope(linked)[:, :, None]
        cholesky = stretch * self._covariance.cholesky(self.window.local(points))
        error = stretch * self._from_axes.T * np.sqrt(variances)[:, None, :]
        mean, jacobian = self._mean_and_jacobian(points, linked)
        return Moments(mean, jacobian, cholesky @ cholesky.mT, error @ error.mT)

    def slope_error(self, point: Array) -> SlopeError:
        local = self.coordinates.at(point[None])
        gradient = self.coordinates.jacobian(point) @ self._basis.gradient(local)[0]
        total, sampling = np.empty((2, len(self._from_axes), len(point), len(point)))
        for part in self._fit_errors:
            total[part.columns], sampling[part.columns] = part.of_slopes(gradient)
        return SlopeError(self._stretch(point)[:, None] * self._from_axes.T, total, sampling)

    def noise(self, point: Array, n: int) -> Array:
        """Samples of the statistics' noise at a point, from up to n runs that count the most."""
        rows = np.argsort(-self.weights, kind="stable")[: min(n, round(self.n_effective))]
        local, errors = self.window.local(self.points[rows]), self._errors[rows]
        parts = blocks(len(rows), errors.shape[1] ** 2)
        whitened = np.vstack([solve(self._covariance.cholesky(local[p]), errors[p]) for p in parts])
        cholesky = self._covariance.cholesky(self.window.local(point[None]))[0]
        return whitened @ cholesky.T * self._stretch(point)

    @cached_property
    def pooled_covariance(self) -> Array:
        """One V for the whole window."""
        cholesky = pooled_cholesky(self._errors, self.weights)
        cholesky *= self._stretch(self.window.centre)[:, None]
        return cholesky @ cholesky.T

    def leave_one_out(self) -> tuple[Array, Array]:
        """The error in predicting each of `points` from the other runs, and its variance."""
        rows = blocks(len(self.points), self._coefficients.size)
        parts = (self.moments(self.points[part]) for part in rows)
        return self._left_out, np.vstack([diagonal(m.covariance + m.error) for m in parts])

    def _linked(self, points: Array) -> Array:
        return self._basis.at(self.coordinates.at(points)) @ self._coefficients

    def _mean_and_jacobian(self, points: Array, linked: Array) -> tuple[Array, Array]:
        slopes = self._basis.gradient(self.coordinates.at(points)) @ self._coefficients
        slopes = self.coordinates.jacobian(points) @ slopes
        return self._link.invert(linked), self._link.inverse_slope(linked)[:, :, None] * slopes.mT

    def _stretch(self, point: Array) -> Array:
        """From the scale of the link to that of the statistics."""
        return self._link.inverse_slope(self._linked(point[None]))[0]


def _principal_axes(values: Array, weights: Array, cholesky: Array) -> Array:
    """Columns that give components of unit noise, uncorrelated over the runs; the largest last."""
    whitener = np.linalg.inv(cholesky).T
    whitened = np.sqrt(weights)[:, None] * values @ whitener
    return whitener @ np.linalg.eigh(whitened.T @ whitened)[1]
