"""Models of the statistics' covariance V(u), fitted to residuals around a chart's centre."""

from dataclasses import dataclass

import numpy as np
from sklearn.covariance import ledoit_wolf_shrinkage

from .._linalg import diagonal, map_eigenvalues
from .._polynomial import monomials
from .._typing import Array
from ..kriging._kernels import KERNELS
from ..kriging._knots import Basis, KnotKriging

SMALLEST_VARIANCE = 1e-22  # of a statistic scaled by its spread over the box: rounding error


@dataclass(frozen=True)
class Covariance:
    """V(u) = L(u) L(u)', with the same L everywhere."""

    factor: Array

    def root(self, points: Array) -> Array:
        """L(u): (m, p, p)."""
        return np.broadcast_to(self.factor, (len(points), *self.factor.shape))


@dataclass(frozen=True)
class Scales:
    """Each statistic's standard deviation, with a logarithm that is polynomial in u."""

    degree: int
    coefficients: Array
    lowest: Array
    highest: Array

    def at(self, points: Array) -> Array:
        log_variance = monomials(points, self.degree) @ self.coefficients
        return np.exp(np.clip(log_variance, self.lowest, self.highest) / 2)


@dataclass(frozen=True)
class PooledCovariance(Covariance):
    """L(u) = diag(scales(u)) · factor · exp(M(u) / 2), with M linear in u."""

    scales: Scales
    slopes: Array
    centre: Array

    def root(self, points: Array) -> Array:
        half = np.tensordot(np.clip(points - self.centre, -1, 1), self.slopes, 1) / 2
        # The exponential's series to second order is positive definite for any M.
        twist = np.eye(len(self.factor)) + half + half @ half / 2
        return self.scales.at(points)[:, :, None] * (self.factor @ twist)


@dataclass(frozen=True)
class KrigedCovariance(Covariance):
    """L(u) = factor · C(u), with each entry of the triangular C kriged; its diagonal in logs."""

    basis: Basis
    coefficients: Array

    def root(self, points: Array) -> Array:
        p = len(self.factor)
        factors = np.zeros((len(points), p, p))
        factors[:, *np.tril_indices(p)] = self.basis.at(points) @ self.coefficients
        factors[:, range(p), range(p)] = np.exp(np.clip(diagonal(factors), -5, 5))
        return self.factor @ factors


def effective_size(weights: Array) -> float:
    return weights.sum() ** 2 / (weights @ weights)


def pooled_root(residuals: Array, weights: Array) -> Array:
    """Cholesky factor of the residuals' weighted covariance, scaled for an unbiased inverse.

    With under five residuals per statistic the correlations are shrunk (Ledoit and Wolf 2004).
    """
    n, p = effective_size(weights), residuals.shape[1]
    weighted = residuals * np.sqrt(weights / weights.sum())[:, None]
    scale = np.sqrt(np.sum(weighted**2, axis=0) + SMALLEST_VARIANCE)
    weighted /= scale
    shrinkage = ledoit_wolf_shrinkage(weighted, assume_centered=True) if n < 5 * p else 0.0
    correlation = (1 - max(shrinkage, 1e-11)) * weighted.T @ weighted
    np.fill_diagonal(correlation, 1)
    inflation = 1 / max(1 - (1 - shrinkage) * (p + 1) / n, 0.5)
    return scale[:, None] * np.linalg.cholesky(inflation * correlation)


def fit_scales(points: Array, residuals: Array, weights: Array, degree: int) -> Scales:
    """Gamma regression of each squared residual, with weak terms shrunk away (James-Stein)."""
    trend, share = monomials(points, degree), weights / weights.sum()
    gram = trend.T * share @ trend
    to_orthonormal = np.linalg.inv(np.linalg.cholesky(gram + 1e-9 * np.eye(len(gram)))).T
    features = trend @ to_orthonormal
    project = features.T * share
    squares = residuals**2 + (1e-9 * share @ residuals**2 + SMALLEST_VARIANCE)

    def ratios(coefficients: Array) -> Array:
        return squares * np.exp(-np.clip(features @ coefficients, -100, 100))

    coefficients = project @ np.log(squares) + 1.27 * project.sum(axis=1, keepdims=True)
    for _ in range(3):
        coefficients += project @ (np.minimum(ratios(coefficients), 50) - 1)
    noise = project**2 @ (np.minimum(ratios(coefficients), 100) - 1) ** 2
    for group in np.split(np.arange(len(gram)), [1, 1 + points.shape[1]])[1 : degree + 1]:
        signal = np.sum(coefficients[group] ** 2, axis=0) + 1e-100
        coefficients[group] *= np.maximum(
            1 - (1 + 2 / len(group)) * noise[group].sum(0) / signal, 0
        )
    coefficients[0] += np.log(share @ ratios(coefficients))
    fitted = features @ coefficients
    return Scales(degree, to_orthonormal @ coefficients, fitted.min(axis=0), fitted.max(axis=0))


def fit_covariance(
    method: str, points: Array, residuals: Array, weights: Array, degree: int, unit: float
) -> Covariance:
    """`unit` is the length of one standard error in the coordinates of `points`."""
    if method == "pooled":
        return _fit_pooled(points, residuals, weights, degree)
    factor = pooled_root(residuals, weights)
    whitened = residuals @ np.linalg.inv(factor).T
    # Groups of neighbours stand in for the papers' replicates. At this size the bias of a mean of
    # Cholesky factors or logarithms is about 2%.
    groups = _split(points, np.arange(len(points)), 25 * (residuals.shape[1] + 1))
    centres = np.array([points[rows].mean(axis=0) for rows in groups])
    factors = np.array([pooled_root(whitened[rows], np.ones(len(rows))) for rows in groups])
    if method == "kriged_cholesky":
        sizes = np.array([weights[rows].sum() for rows in groups])
        return _krige_factors(factor, centres, factors, sizes)
    nearness = -np.sum(centres**2, axis=1) / unit**2 if "weighted" in method else 0 * centres[:, 0]
    shares = np.exp(nearness - nearness.max())
    if "cholesky" in method:
        return Covariance(factor @ np.average(factors, axis=0, weights=shares))
    mean_log = np.average(map_eigenvalues(factors @ factors.mT, np.log), axis=0, weights=shares)
    return Covariance(factor @ map_eigenvalues(mean_log / 2, np.exp))


def _fit_pooled(points: Array, residuals: Array, weights: Array, degree: int) -> Covariance:
    scales = fit_scales(points, residuals, weights, degree)
    standard = residuals / scales.at(points)
    factor = pooled_root(standard, weights)
    whitened, share = standard @ np.linalg.inv(factor).T, weights / weights.sum()
    centre = share @ points
    offsets = points - centre
    project = np.linalg.pinv(offsets.T * share @ offsets, hermitian=True) @ offsets.T * share
    slopes = np.array([whitened.T * row @ whitened for row in project])
    # Each slope is shrunk by the share of its squared norm that is expected from noise.
    lengths = np.sum(whitened**2, axis=1)
    noise = project**2 @ (lengths**2 - 2 * lengths + len(factor))
    signal = np.sum(slopes**2, axis=(1, 2)) + 1e-100
    slopes *= np.maximum(1 - 1.3 * noise / signal, 0)[:, None, None]
    return PooledCovariance(factor, scales, slopes, centre)


def _split(points: Array, rows: Array, size: int) -> list[Array]:
    """Halve the rows along their widest coordinate, down to groups of at least `size`."""
    if len(rows) < 2 * size:
        return [rows]
    order = rows[np.argsort(points[rows, points[rows].var(axis=0).argmax()], kind="stable")]
    return [group for half in np.array_split(order, 2) for group in _split(points, half, size)]


def _krige_factors(factor: Array, centres: Array, factors: Array, sizes: Array) -> Covariance:
    p = len(factor)
    factors[:, range(p), range(p)] = np.log(diagonal(factors))
    basis = Basis(0, KERNELS["matern52"], centres[:: 1 + len(centres) // 100], length_scale=2.0)
    design = KnotKriging(basis, centres, sizes)  # an entry's variance is about 1 / size
    fit = design.fit(factors[:, *np.tril_indices(p)])
    return KrigedCovariance(factor, basis, design.transform @ fit.coefficients)
