"""A likelihood for the statistics, from the runs in one window."""

import numpy as np
from scipy import stats

from ..._base.linalg import blocks
from ..._base.points import spread_subset
from ..._base.polynomial import n_terms
from ..._base.typing import Array
from ...kriging import KERNELS, Basis, KnotFit, KnotKriging
from ._chart import LEAST_WEIGHT
from ._covariance import (
    Covariance,
    fit_covariance,
    fit_scales,
    pooled_cholesky,
    relative_noise,
    variance_degree,
)
from ._regression import smallest_steps
from ._shape import CLEARLY, Shape, choose_shape
from ._window import Runs, Window

LEAST_SIGNAL = 0.1  # variance of a component's mean over the window, relative to its noise
COARSE = 0.05  # least variance over the noise's: counts with such steps keep no shape as θ moves
LENGTH_SCALE = 3.0  # of the kernel, in radii of the window
KNOTS_PER_PARAMETER, MOST_KNOTS = 20, 80  # beyond a quadratic's terms; enough for one bend


class LocalLikelihood:
    """log N(y; Z(θ), V(θ) / repeats + Σ(θ)), with Σ the error of Z.

    Unlike a chart, it is as good across the window as at its centre, since a posterior may lie
    anywhere there. The statistics are whitened, and rotated to the principal axes of Z.
    V follows θ only in the leading components, at most q, which span the quasi-score. Otherwise
    log det V of a count that is nearly always zero would decide the posterior.
    After `learn_shape`, their noise need not be normal.
    """

    def __init__(self, runs: Runs, window: Window, observed: Array, repeats: int) -> None:
        self.window, self._repeats = window, repeats
        runs, least = runs.take(window.nearness(runs.points) > LEAST_WEIGHT), least_variances(runs)
        points, self._nearness = window.local(runs.points), window.nearness(runs.points)
        nearness, q = self._nearness, points.shape[1]
        offset = np.average(runs.values, axis=0, weights=nearness)
        values = runs.values - offset
        n_knots = n_terms(q, 2) + min(KNOTS_PER_PARAMETER * q, MOST_KNOTS, len(points) // 4)
        knots = points[spread_subset(points, n_knots)]
        self._basis = Basis(1, KERNELS["matern52"], knots, LENGTH_SCALE)

        design = KnotKriging(self._basis, points, nearness)
        residuals = corrected_residuals(design.fit_unscaled(values))
        for _ in range(2):
            axes, k = _principal_axes(values, residuals, nearness, least, q)
            residuals = corrected_residuals(design.fit(values @ axes)) @ np.linalg.inv(axes)
        axes, k = _principal_axes(values, residuals, nearness, least, q)
        noisiness = relative_noise(points, residuals @ axes[:, :k], nearness)
        design = KnotKriging(self._basis, points, nearness / noisiness)
        fit = design.fit(values @ axes)

        self._points, self._residuals = points, corrected_residuals(fit)
        self._covariance = fit_covariance("pooled", points, self._residuals[:, :k], nearness)
        self._shape, self._axes, self._least = Shape.normal(k), axes, least
        self._design, self._coefficients = design, fit.coefficients
        self._variance, self._k = fit.variance, k
        self._observed, self._log_jacobian = (observed - offset) @ axes, np.linalg.slogdet(axes)[1]

    def log_density(self, points: Array) -> Array:
        width = len(self._coefficients) + len(self._observed) + self._k**2
        parts = [self._log_density(points[rows]) for rows in blocks(len(points), 8 * width)]
        return np.concatenate([np.empty(0), *parts])

    def error_share(self, points: Array) -> Array:
        """Σ over the variance of the observed statistics, averaged over the leading components."""
        _, error, covariance = self._moments(points)
        return np.mean(error[:, : self._k] / np.diagonal(covariance, axis1=1, axis2=2), axis=1)

    def learn_shape(self) -> bool:
        """Fit the shape of the noise to the runs. Returns whether it is other than normal."""
        leading = self._axes[:, : self._k]
        least = leading.T * self._least @ leading  # or a count's values would each get a hump
        if least.diagonal().max() > COARSE:
            return False
        self._shape = choose_shape(self._points, self._pooled_noise(), self._nearness, least)
        if len(self._shape.roots) == 1:
            return False
        if self._repeats == 1:
            self._sharpen(least)
        return True

    def missed_shape(self) -> tuple[Array, Array, float]:
        """The skewness and excess kurtosis that the shape leaves, and the runs behind them."""
        # A rotation blends the statistics, which hides their shapes: look at each one's part too.
        directions = np.hstack([np.eye(self._k), np.linalg.inv(self._axes)[: self._k]])
        scores = self._shape.normal_scores(self._points, self._pooled_noise(), directions)
        near = scores[self._nearness >= min(0.5, np.median(self._nearness))]
        return stats.skew(near), stats.kurtosis(near), len(near)

    def missed_spread(self, points: Array) -> float:
        """The `unevenness` of the other components, whose spread is taken as constant."""
        if not (others := self._residuals[:, self._k :]).size:
            return 0.0
        return unevenness(self._points, others, self._nearness, self.window.local(points))

    def score(self) -> float:
        """The log density of the runs in the window, each counted by its nearness."""
        root, others = self._covariance.cholesky(self._points), self._residuals[:, self._k :]
        shape = self._shape if self._repeats == 1 else Shape.normal(self._k)  # that of one run
        logs = shape.log_density(self._points, self._noise()) - np.linalg.slogdet(root)[1]
        return float(self._nearness @ (logs + self._log_jacobian - np.sum(others**2, axis=1) / 2))

    def _sharpen(self, least: Array) -> None:
        """Refit Z and V under the shape, since errors that a normal hides blur a sharp one.

        Z takes a step of Fisher scoring. V becomes constant, unless it clearly varies.
        """
        points, weights, k, noise = self._points, self._nearness, self._k, self._noise()
        pulls, shares = self._shape.pulls(points, noise), self._shape.shares(points, noise)
        steps = np.linalg.solve(pulls.T * weights @ pulls / weights.sum(), pulls.T).T
        steps = (self._covariance.cholesky(points) @ steps[:, :, None])[:, :, 0]
        fit = self._design.fit_unscaled(steps)
        self._coefficients[:, :k] += fit.coefficients
        self._residuals[:, :k] -= (
            steps - fit.residuals - fit.leverage() * steps
        )  # less its own pull

        constant = Covariance(pooled_cholesky(self._residuals[:, :k], weights))
        tried = []
        for covariance, cost in (constant, 0.0), (self._covariance, CLEARLY):
            self._covariance = covariance
            noise, root = self._noise(), self._covariance.cholesky(points)
            shape = Shape.fit(points, noise, weights, least, self._shape.degree, shares)
            logs = shape.log_density(points, noise) - np.linalg.slogdet(root)[1]
            tried.append((cost - 2 * weights @ logs, covariance, shape))
        _, self._covariance, self._shape = min(tried, key=lambda one: one[0])

    def _noise(self) -> Array:
        """Whitened leading residuals."""
        root = self._covariance.cholesky(self._points)
        return np.linalg.solve(root, self._residuals[:, : self._k, None])[:, :, 0]

    def _pooled_noise(self) -> Array:
        """The noise of a mean of repeats: each run's is pooled with that of other runs."""
        noise, repeats = self._noise(), self._repeats
        rng, shares = np.random.default_rng(0), self._nearness / self._nearness.sum()
        centred = noise - shares @ noise
        others = sum(rng.choice(centred, len(noise), p=shares) for _ in range(repeats - 1))
        return (noise + others) / np.sqrt(repeats)

    def _moments(self, points: Array) -> tuple[Array, Array, Array]:
        """y − Z and the diagonal of Σ for all components; V / repeats for the leading ones."""
        local = self.window.local(points)
        features = self._basis.at(local) @ self._design.transform
        root = self._covariance.cholesky(local)
        residual = self._observed - features @ self._coefficients
        return residual, features**2 @ self._variance, root @ root.mT / self._repeats

    def _log_density(self, points: Array) -> Array:
        (residual, error, covariance), k = self._moments(points), self._k
        root = np.linalg.cholesky(covariance + error[:, :k, None] * np.eye(k))
        spread = np.hstack([root[:, range(k), range(k)], np.sqrt(1 / self._repeats + error[:, k:])])
        for j in range(k):  # forward substitution, for all points at once
            residual[:, j + 1 : k] -= root[:, j + 1 :, j] * (residual[:, [j]] / spread[:, [j]])
        noise = residual / spread
        leading = self._shape.log_density(self.window.local(points), noise[:, :k])
        others = -np.sum(noise[:, k:] ** 2, axis=1) / 2
        return self._log_jacobian + leading + others - np.log(spread).sum(axis=1)


def unevenness(points: Array, residuals: Array, weights: Array, at: Array) -> float:
    """The variance of a residual's log standard deviation over `at`, averaged over the columns."""
    scales = fit_scales(points, residuals, weights, min(variance_degree(points, weights), 2))
    return float(np.log(scales.at(at)).var(axis=0).mean())


def least_variances(runs: Runs) -> Array:
    """On a grid of step h, a variance below h² / 2π would give a probability above one."""
    return smallest_steps(runs.values) ** 2 / (2 * np.pi)


def corrected_residuals(fit: KnotFit) -> Array:
    """Scaled up for what the fit took from them, but not without limit if it took nearly all."""
    return fit.residuals / np.sqrt(1 - np.minimum(fit.leverage(), 0.9))


def _principal_axes(
    values: Array, residuals: Array, weights: Array, least: Array, q: int
) -> tuple[Array, int]:
    """Columns that give components of unit noise, by falling signal; and how many of them lead."""
    root = pooled_cholesky(residuals, weights)
    padding = np.diag(np.sqrt(np.maximum(least - np.sum(root**2, axis=1), 0)))
    whitener = np.linalg.inv(np.linalg.qr(np.vstack([root.T, padding]), mode="r"))
    fitted = (values - residuals) @ whitener
    signal, rotation = np.linalg.eigh(fitted.T * weights @ fitted / weights.sum())
    return whitener @ rotation[:, ::-1], int(np.clip(np.sum(signal > LEAST_SIGNAL), 1, q))
