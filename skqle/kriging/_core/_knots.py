"""Kriging of many noisy rows and outputs at once, through a small set of knots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ..._base.polynomial import monomial_gradients, monomials, n_terms
from ..._base.typing import Array
from ._kernels import Kernel, squared_distances
from ._system import KrigingSystem
from ._trend import Trend

_SIGNAL_TO_NOISE = np.geomspace(1e-3, 1e10, 40)  # in the best known direction: negligible to huge


@dataclass(frozen=True)
class Basis:
    """Monomials, then the kernel centred at each knot. Without a kernel, the monomials alone."""

    degree: int
    kernel: Kernel | None
    knots: Array
    length_scale: float = 1.0

    def at(self, points: Array) -> Array:
        trend = monomials(points, self.degree)
        if self.kernel is None:
            return trend
        return np.hstack([trend, self.kernel.value(self._distances(points))])

    def gradient(self, points: Array) -> Array:
        """(m, d, number of functions)."""
        trend = monomial_gradients(points, self.degree)
        if self.kernel is None:
            return trend
        distances = self._distances(points)
        slope = self.kernel.slope(distances, self.kernel.value(distances))
        offsets = 2 / self.length_scale**2 * (points[:, :, None] - self.knots.T)
        return np.concatenate([trend, slope[:, None] * offsets], axis=2)

    @cached_property
    def process(self) -> Array:
        """Combinations of the functions whose coefficients are independent standard normals.

        They span the process as kriged from its values at the knots, less its trend.
        """
        if self.kernel is None:
            return np.empty((n_terms(self.knots.shape[1], self.degree), 0))
        system = self._system
        whitener = system.whiten(np.eye(len(self.knots))).T
        return np.vstack([-system.trend.transform @ system.cross.T @ whitener, whitener])

    def unspanned(self, points: Array) -> Array:
        """The variance that a unit process keeps at the points once it is known at the knots."""
        if self.kernel is None:
            return np.zeros(len(points))
        cross = self.kernel.value(self._distances(points))
        return np.maximum(self._system.variance(cross, self._system.trend.at(points)), 0)

    @cached_property
    def _system(self) -> KrigingSystem:
        assert self.kernel is not None
        covariance = self.kernel.value(self._distances(self.knots))
        covariance.flat[:: len(covariance) + 1] += 1e-10 * np.abs(covariance).max() + 1e-13
        return KrigingSystem(covariance, Trend(self.knots, self.degree))

    def _distances(self, points: Array) -> Array:
        return squared_distances(points / self.length_scale, self.knots / self.length_scale)


class KnotKriging:
    """Universal kriging of rows whose noise variance is 1 / weight, in time linear in the rows.

    With a knot at every distinct row it is exact. `transform` turns the basis into functions
    that are orthogonal over the rows, so one eigendecomposition serves every output and every
    process variance: a function of squared norm λ and prior variance s has a coefficient with
    posterior variance 1 / (λ + 1/s), and 1/s = 0 for the trend.
    """

    def __init__(
        self, basis: Basis, points: Array, weights: Array, functions: Array | None = None
    ) -> None:
        """`functions` is the basis at the points, if the caller has it already."""
        self.basis, self.weights = basis, weights
        process, functions = (
            basis.process.copy(),
            basis.at(points) if functions is None else functions,
        )
        root, k = np.sqrt(weights)[:, None], len(process) - process.shape[1]
        trend_norms, trend = _orthogonalise(root * functions[:, :k], 1e-11)
        trend = np.pad(trend / np.sqrt(trend_norms), [(0, len(process) - k), (0, 0)])
        process -= trend @ ((functions[:, :k] @ trend[:k]).T * weights @ functions @ process)
        norms, rotation = _orthogonalise(root * (functions @ process), 1e-10)
        self.n_trend, self._log_volume = len(trend_norms), np.log(trend_norms).sum()
        self.norms = np.r_[np.ones(self.n_trend), norms]
        self.transform = np.hstack([trend, process @ rotation])
        self.features = functions @ self.transform

    def fit(self, values: Array, variances: Array | None = None) -> "KnotFit":
        """Fit each column, averaging over process variances by their restricted likelihood.

        By default those range from negligible to huge.
        """
        scores, (variances, gains) = self._scores(values), self._gains(variances)
        free = scores[self.n_trend :]
        log_likelihood = (gains @ free**2 + np.log(gains / variances[:, None]).sum(1)[:, None]) / 2
        return self._average(values, scores, variances, gains, log_likelihood)

    def fit_unscaled(self, values: Array) -> "KnotFit":
        """As `fit`, for noise of variance σ² / weight. Variances are in units of the unknown σ²."""
        scores = self._scores(values)
        return self._average(values, scores, *self._gains(), self._profile(values, scores))

    def log_evidence(self, values: Array) -> Array:
        """Each column's restricted likelihood under `fit_unscaled`, to compare designs by."""
        heights = np.logaddexp.reduce(self._profile(values, self._scores(values)), axis=0)
        return heights + (np.log(self.weights).sum() - self._log_volume) / 2

    def trend_rows(self) -> Array:
        """As many rows as the trend has terms: those that it rests on most."""
        leverage = self.weights * np.sum(self.features[:, : self.n_trend] ** 2, axis=1)
        return np.argsort(-leverage, kind="stable")[: self.n_trend]

    def _scores(self, values: Array) -> Array:
        return self.features.T @ (self.weights[:, None] * values)

    def _gains(self, variances: Array | None = None) -> tuple[Array, Array]:
        norms = self.norms[self.n_trend :]
        if variances is None:
            variances = _SIGNAL_TO_NOISE / norms.max(initial=1e-50)
        return variances, variances[:, None] / (1 + variances[:, None] * norms)

    def _profile(self, values: Array, scores: Array) -> Array:
        """−½ ((n − k) log RSS + Σ log(1 + sλ)), for each process variance s and each column."""
        (variances, gains), k = self._gains(), self.n_trend
        total = self.weights @ (values - self.features[:, :k] @ scores[:k]) ** 2 + 1e-200
        left = np.maximum(total - gains @ scores[k:] ** 2, 1e-14 * total)
        volumes = np.log(gains / variances[:, None]).sum(axis=1, keepdims=True)
        return (volumes - (len(values) - k) * np.log(left)) / 2

    def _average(
        self, values: Array, scores: Array, variances: Array, gains: Array, log_likelihood: Array
    ) -> "KnotFit":
        free = scores[self.n_trend :]
        posterior = softmax(log_likelihood, axis=0)
        gain = np.vstack([np.ones((self.n_trend, values.shape[1])), gains.T @ posterior])
        variance = gain.copy()
        variance[self.n_trend :] += (gains.T**2 @ posterior - gain[self.n_trend :] ** 2) * free**2
        residuals = values - self.features @ (gain * scores)
        return KnotFit(self, gain, gain * scores, variance, residuals, variances @ posterior)


@dataclass(frozen=True)
class KnotFit:
    """Coefficients of the orthogonal functions, a column per output, with their variances."""

    design: KnotKriging
    gain: Array
    coefficients: Array
    variance: Array
    residuals: Array
    process_variance: Array

    def leverage(self) -> Array:
        """Of each row, per output."""
        return self.design.weights[:, None] * (self.design.features**2 @ self.gain)

    def independent_errors(self, dropped: Array) -> Array:
        """Errors of the noise's own variance that, unlike residuals, are independent between rows.

        They are (I − H)^½ y for the hat matrix H. The trend costs the rows in `dropped`, which
        become meaningless; the others are then Theil's (1965) BLUS residuals.
        """
        design, k = self.design, self.design.n_trend
        left = np.sqrt(np.maximum(1 - self.gain * design.norms[:, None], 0))
        root = np.sqrt(design.weights)[:, None]
        errors = root * (self.residuals + design.features @ (self.coefficients * left / (1 + left)))
        trend = root * design.features[:, :k]
        u, d, vt = np.linalg.svd(trend[dropped], full_matrices=False)
        return errors - trend @ (vt.T / (1 + d) @ u.T @ errors[dropped])

    def jackknife(self) -> Array:
        """The coefficients' covariance Σᵢ δᵢδᵢ', with δᵢ their change without row i: (p, K, K)."""
        pulls = self.design.weights[:, None] * self.residuals / (1 - self.leverage().clip(max=0.9))
        changes = (self.design.features * np.outer(*pair) for pair in zip(pulls.T, self.gain.T))
        return np.array([change.T @ change for change in changes])

    def block_jackknife(self, n_blocks: int = 20) -> Array:
        """The same from deleting blocks of rows: (B − 1) / B Σ (δ_b − δ̄)(δ_b − δ̄)'."""
        design, changes = self.design, []
        for block in range(n_blocks):
            features = design.features[block::n_blocks]
            weighted = features.T * design.weights[block::n_blocks]
            gram, pulls = weighted @ features, weighted @ self.residuals[block::n_blocks]
            kept = [np.diag((1 + 1e-9) / gain) - gram for gain in self.gain.T]
            changes.append([np.linalg.solve(*pair) for pair in zip(kept, pulls.T)])
        centred = (np.array(changes) - np.mean(changes, axis=0)).transpose(1, 0, 2)
        return (n_blocks - 1) / n_blocks * centred.mT @ centred


def _orthogonalise(columns: Array, tolerance: float) -> tuple[Array, Array]:
    """Squared norms and directions of the columns' principal axes, without the negligible ones."""
    norms, rotation = np.linalg.eigh(columns.T @ columns)
    keep = norms > tolerance * norms.max(initial=1e-3)
    return norms[keep], rotation[:, keep]
