"""Models of the statistics' covariance V(u), fitted to residuals around a chart's centre."""

from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np
from scipy.optimize import isotonic_regression

from ..._base.linalg import diagonal, map_eigenvalues
from ..._base.polynomial import monomials, n_terms
from ..._base.typing import Array
from ...kriging import KERNELS, Basis, KnotKriging

DEEPEST_DIP = 25  # a variance is at least its mean over the window divided by this
EVENT = 0.5  # a residual of this many standard deviations; 62% of normal ones are larger
COMMON = 0.25  # events in this share of the runs show their variance well enough
UNSEEN_EVENTS = 3  # the rule of three: so many can be expected where none was seen
FARTHEST = 1.5  # radii; there are no runs beyond, so the correlations stop changing
LARGEST_LOG_FACTOR = 5  # keeps an extrapolated factor invertible
MOST_PRECISE = 4  # a quiet run counts at most this many times one at the centre
N_FOLDS = 8  # of the cross-validation of V's eigenvalues
LEAST_SQUARE = 1e-4  # of the mean; the logarithm of a residual of zero would drag the fit down
LARGEST_PULL = 50  # of one squared residual on the fitted variance, in units of that
GROUP_SIZE = 25  # runs per statistic that stand in for replicates
RUNS_PER_TERM = {1: 5, 2: 15, 4: 200}  # of a log variance, by degree: squared errors are noisy
LEAST_STANDARD_VARIANCE = 0.3  # scaled residuals should have 1; much less means that they vanish
MOST_GROUPS, GROUP_SCALE = 100, 2.0  # knots, and their length scale in radii: V changes slowly


def _smallest_variance(variances: Array) -> float:
    """A floor for noise-free statistics that keeps the information's condition number in range."""
    return 1e-9 * variances.max() + 1e-22


@dataclass(frozen=True)
class Covariance:
    """V(u) = L(u) L(u)', with the same L everywhere."""

    factor: Array

    def cholesky(self, points: Array) -> Array:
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
class ScaledCovariance(Covariance):
    """L(u) = diag(scales(u)) · factor."""

    scales: Scales

    def cholesky(self, points: Array) -> Array:
        return self.scales.at(points)[:, :, None] * self.factor


@dataclass(frozen=True)
class PooledCovariance(ScaledCovariance):
    """L(u) = diag(scales(u)) · factor · (I − T(u))⁻¹ · diag(innovations(u)).

    The last two terms let the correlations change: each whitened statistic is regressed on those
    before it, with coefficients T that are linear in u (Pourahmadi 1999).
    """

    slopes: Array
    centre: Array
    innovations: Scales

    def cholesky(self, points: Array) -> Array:
        regression = np.tensordot(
            np.clip(points - self.centre, -FARTHEST, FARTHEST), self.slopes, 1
        )
        twisted = self.factor @ np.linalg.inv(np.eye(len(self.factor)) - regression)
        return self.scales.at(points)[:, :, None] * twisted * self.innovations.at(points)[:, None]


@dataclass(frozen=True)
class KrigedCovariance(Covariance):
    """L(u) = factor · C(u), with each entry of the triangular C kriged; its diagonal in logs."""

    basis: Basis
    coefficients: Array

    def cholesky(self, points: Array) -> Array:
        p = len(self.factor)
        factors = np.zeros((len(points), p, p))
        factors[:, *np.tril_indices(p)] = self.basis.at(points) @ self.coefficients
        factors[:, range(p), range(p)] = np.exp(
            np.clip(diagonal(factors), -LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR)
        )
        return self.factor @ factors


@dataclass(frozen=True)
class PaddedCovariance(Covariance):
    """V(u) = the model's V(u) + factor · factor'."""

    model: Covariance

    def cholesky(self, points: Array) -> Array:
        root = self.model.cholesky(points)
        padded = np.concatenate([root, super().cholesky(points)], axis=2)
        return np.asarray(np.linalg.qr(padded.mT, mode="r")).mT


def unseen_variance(residuals: Array, weights: Array) -> Array:
    """What a few more of its rare events would add to each statistic's variance.

    A count that is nearly always zero owes its variance v to m events. Between them it looks
    free of noise, and so seems to fix the parameters. This gives `UNSEEN_EVENTS` · v / m, fading
    to zero as events become common.
    """
    share = weights / weights.sum()
    variances = share @ residuals**2
    rate = share @ (residuals**2 >= EVENT**2 * variances)
    excess = np.maximum(1 / rate - 1 / COMMON, 0)
    return UNSEEN_EVENTS * variances * excess / effective_size(weights)


def effective_size(weights: Array) -> float:
    return weights.sum() ** 2 / (weights @ weights)


def pooled_cholesky(residuals: Array, weights: Array, smallest: float = 0.0) -> Array:
    """Cholesky factor of the weighted covariance, with the correlations' eigenvalues shrunk.

    A sample's small eigenvalues are too small, and would pass for information. Each is replaced
    by the variance of held-out rows along its eigenvector (Abadir, Distaso and Žikeš 2014).
    """
    weighted = residuals * np.sqrt(weights / weights.sum())[:, None]
    variances = np.sum(weighted**2, axis=0)
    scale = np.sqrt(np.maximum(variances + _smallest_variance(variances), smallest))
    weighted /= scale
    correlation = weighted.T @ weighted
    # A statistic without noise gets a variance of its own, which no fold may take away.
    np.fill_diagonal(correlation, 1)
    folds = [weighted[i::N_FOLDS] for i in range(N_FOLDS)]
    axes = np.linalg.eigh([correlation, *(correlation - fold.T @ fold for fold in folds)])[1]
    held_out = sum(np.sum((fold @ own) ** 2, axis=0) for fold, own in zip(folds, axes[1:]))
    held_out += (1 - np.sum(weighted**2, axis=0)).clip(0) @ axes[0] ** 2
    eigenvalues = isotonic_regression(held_out).x + 1e-11
    return scale[:, None] * np.linalg.cholesky(axes[0] * eigenvalues @ axes[0].T)


def fit_scales(points: Array, residuals: Array, weights: Array, degree: int) -> Scales:
    """Gamma regression of each squared residual, with weak terms shrunk away (James-Stein)."""
    trend, share = monomials(points, degree), weights / weights.sum()
    to_orthonormal = _orthonormaliser(trend, share)
    features = trend @ to_orthonormal
    project = features.T * share
    pooled = share @ residuals**2
    pooled += _smallest_variance(pooled)
    squares = np.maximum(residuals**2, LEAST_SQUARE * pooled)
    noise_free = share @ squares < pooled / 2
    squares[:, noise_free] = pooled[noise_free]

    def ratios(coefficients: Array) -> Array:
        return squares * np.exp(-np.clip(features @ coefficients, -100, 100))

    # The start is a regression of the logarithms; the log of a χ²(1) variable has mean −1.27.
    coefficients = project @ np.log(squares) + 1.27 * project.sum(axis=1, keepdims=True)
    for _ in range(3):
        coefficients += project @ (np.minimum(ratios(coefficients), LARGEST_PULL) - 1)
    noise = project**2 @ (np.minimum(ratios(coefficients), 2 * LARGEST_PULL) - 1) ** 2
    ends = [n_terms(points.shape[1], order) for order in range(degree + 1)]
    for group in starmap(range, pairwise(ends)):
        signal = np.sum(coefficients[group] ** 2, axis=0)
        coefficients[group] *= _james_stein(signal, noise[group].sum(axis=0), len(group))
    coefficients[0] += np.log(share @ ratios(coefficients))
    fitted = features @ coefficients
    # At runs that hardly count the polynomial is free, and can exceed any squared residual.
    highest = np.minimum(fitted.max(axis=0), np.log(squares.max(axis=0)))
    highest = np.maximum(highest, np.log(pooled))
    lowest = np.maximum(fitted.min(axis=0), np.log(pooled / DEEPEST_DIP))
    return Scales(degree, to_orthonormal @ coefficients, lowest, highest)


def fit_covariance(
    method: str, points: Array, residuals: Array, weights: Array, unit: float = 1.0
) -> Covariance:
    """`unit` is the length of one standard error in the coordinates of `points`."""
    if method == "pooled":
        model = _fit_pooled(points, residuals, weights)
    else:
        model = _fit_grouped(method, points, residuals, weights, unit)
    unseen = unseen_variance(residuals, weights)
    return PaddedCovariance(np.diag(np.sqrt(unseen)), model) if unseen.any() else model


def relative_noise(points: Array, residuals: Array, weights: Array) -> Array:
    """The residuals' mean variance at each point, relative to that at the origin."""
    scales = fit_scales(points, residuals, weights, min(variance_degree(points, weights), 2))
    ratios = scales.at(points) / scales.at(0 * points[:1])
    return np.maximum(np.mean(ratios**2, axis=1), 1 / MOST_PRECISE)


def variance_degree(points: Array, weights: Array) -> int:
    """The highest degree of a log variance that the runs support."""
    n, q = effective_size(weights), points.shape[1]
    return max((d for d, runs in RUNS_PER_TERM.items() if n > runs * n_terms(q, d)), default=0)


def _fit_grouped(
    method: str, points: Array, residuals: Array, weights: Array, unit: float
) -> Covariance:
    factor = pooled_cholesky(residuals, weights)
    whitened = residuals @ np.linalg.inv(factor).T
    # Groups of neighbours stand in for the papers' replicates. At this size the bias of a mean of
    # Cholesky factors or logarithms is about 2%.
    groups = _split(points, np.arange(len(points)), GROUP_SIZE * (residuals.shape[1] + 1))
    centres = np.array([points[rows].mean(axis=0) for rows in groups])
    factors = np.array([pooled_cholesky(whitened[rows], np.ones(len(rows))) for rows in groups])
    if method == "kriged_cholesky":
        sizes = np.array([weights[rows].sum() for rows in groups])
        return _krige_factors(factor, centres, factors, sizes)
    nearness = -np.sum(centres**2, axis=1) / unit**2 if "weighted" in method else 0 * centres[:, 0]
    shares = np.exp(nearness - nearness.max())
    if "cholesky" in method:
        return Covariance(factor @ np.average(factors, axis=0, weights=shares))
    mean_log = np.average(map_eigenvalues(factors @ factors.mT, np.log), axis=0, weights=shares)
    return Covariance(factor @ map_eigenvalues(mean_log / 2, np.exp))


def _fit_pooled(points: Array, residuals: Array, weights: Array) -> Covariance:
    if not (degree := variance_degree(points, weights)):
        return Covariance(pooled_cholesky(residuals, weights))
    scales = fit_scales(points, residuals, weights, degree)
    standard = residuals / scales.at(points)
    factor = pooled_cholesky(standard, weights, smallest=LEAST_STANDARD_VARIANCE)
    if effective_size(weights) < points.shape[1] * len(factor):  # the slopes would be shrunk away
        return ScaledCovariance(factor, scales)
    whitened, share = standard @ np.linalg.inv(factor).T, weights / weights.sum()
    centre = share @ points
    to_orthonormal = _orthonormaliser(points - centre, share)
    features = (points - centre) @ to_orthonormal
    slopes = np.tril([whitened.T * (share * feature) @ whitened for feature in features.T], -1)
    squares = whitened**2
    noise = share**2 * np.sum(features**2, axis=1) @ (squares * (squares.cumsum(axis=1) - squares))
    kept = _james_stein(np.sum(slopes**2, axis=(0, 2)), noise, len(centre) * np.arange(len(factor)))
    slopes *= kept[:, None]
    left = whitened - sum(f[:, None] * (whitened @ slope.T) for f, slope in zip(features.T, slopes))
    # Put back what the slopes overfit, and keep the allowance that `pooled_cholesky` made.
    variances = share @ left**2 + 1e-100
    wanted = np.maximum(1 - (share @ squares - variances) + 2 * kept * noise, 1 / DEEPEST_DIP)
    innovations = fit_scales(points, left * np.sqrt(wanted / variances), weights, min(degree, 2))
    slopes = np.tensordot(to_orthonormal, slopes, 1)
    return PooledCovariance(factor, scales, slopes, centre, innovations)


def _orthonormaliser(columns: Array, share: Array) -> Array:
    """The triangular T that makes `columns @ T` orthonormal under the weights `share`."""
    gram = columns.T * share @ columns
    return np.linalg.inv(np.linalg.cholesky(gram + 1e-9 * np.eye(len(gram)))).T


def _james_stein(signal: Array, noise: Array, size: Array | int) -> Array:
    """The share to keep of `size` coefficients, given their squared norm and its expected noise."""
    return np.maximum(1 - (1 + 2 / np.maximum(size, 1)) * noise / (signal + 1e-100), 0)


def _split(points: Array, rows: Array, size: int) -> list[Array]:
    """Halve the rows along their widest coordinate, down to groups of at least `size`."""
    if len(rows) < 2 * size:
        return [rows]
    order = rows[np.argsort(points[rows, points[rows].var(axis=0).argmax()], kind="stable")]
    return [group for half in np.array_split(order, 2) for group in _split(points, half, size)]


def _krige_factors(factor: Array, centres: Array, factors: Array, sizes: Array) -> Covariance:
    p = len(factor)
    factors[:, range(p), range(p)] = np.log(diagonal(factors))
    basis = Basis(0, KERNELS["matern52"], centres[:: 1 + len(centres) // MOST_GROUPS], GROUP_SCALE)
    design = KnotKriging(basis, centres, sizes)  # an entry's variance is about 1 / size
    fit = design.fit(factors[:, *np.tril_indices(p)])
    return KrigedCovariance(factor, basis, design.transform @ fit.coefficients)
