"""Three signs of a wrong model, measured on the data and on data simulated from the fit."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import stats
from scipy.linalg import LinAlgError

from ..._base.polynomial import monomials, n_terms
from ..._base.typing import Array
from .._core import LENGTHS, LOG_RATIO, Likelihood, refit
from ._refits import ROUGH, refit_start, simulate

PARTS = ("largest error", "omitted trend", "uneven errors")
N_KERNELS = 60  # under which a trend is looked for, besides the fitted one
TREND_SIZES = np.geomspace(0.1, 1e8, 19)  # a random trend's variance, over that of its estimate


def simulate_parts(
    fit: Likelihood, tested: Array, n_draws: int, re_estimate: bool, rng: np.random.Generator
) -> Array:
    """The statistics in `PARTS`: (3, 1 + n_draws), with the observed ones first."""
    sets = [fit.sites, *(simulate(fit, rng) for _ in range(n_draws))]
    values = fit.trend.remove(np.column_stack([sites.values for sites in sets]))
    scatter = np.array([sites.scatter for sites in sets])
    extras = _extra_terms(fit)

    def measure(own: Likelihood, part: slice) -> tuple[Array, ...]:
        data = values[:, part], scatter[part]
        return *_errors(own, *data, tested), _trend_values(own, *data, extras)

    if re_estimate:
        start, found = refit_start(fit), [measure(fit, slice(1))]
        for i in range(1, len(sets)):
            found.append(measure(refit(fit, sets[i], ROUGH, start), slice(i, i + 1)))
        errors, sizes, best = map(np.hstack, zip(*found))
        # A fitted kernel takes up much of an omitted trend, by long length scales, and hides it.
        for other in _other_kernels(fit) if extras else ():
            best = np.minimum(best, _trend_values(other, values, scatter, extras))
    else:  # one factorisation serves every draw and every fold
        errors, sizes, best = measure(fit, slice(None))
    uneven = _unevenness(sizes, values[tested] - errors, fit.sites.points[tested])
    return np.array([sizes.max(axis=0), best[0] - best[1], uneven])


def on_one_scale(parts: Array) -> Array:
    """The parts, each mapped linearly to the scale of the first.

    The maps match the medians and the 95% quantiles, so that the parts share the level about
    equally. They treat the observed column like any other, which keeps the test exact.
    """
    upper = max(0.5, min(0.95, 1 - 3 / parts.shape[1]))  # clear of an outlying observed value
    middle, high = np.quantile(parts, [0.5, upper], axis=1)[..., None]
    width = high - middle
    # The trend's statistic is often zero, or nearly so, in most draws.
    width[1] = max(width[1, 0], 0.5)
    mapped = middle[0] + (parts - middle) * width[0] / np.maximum(width, 1e-9)
    return np.vstack([parts[0], np.where(parts > middle, mapped, 0)[1:]])


def _errors(fit: Likelihood, values: Array, scatter: Array, tested: Array) -> tuple[Array, Array]:
    """The leave-one-out errors of each column of values, and their sizes as in `studentised`."""
    weights = fit.system.solve(values)
    errors = weights[tested] / fit.system.lower_precision().diagonal()[tested, None]
    squares = errors * weights[tested]
    if not fit.profiled or fit.df < 2:
        return errors, np.sqrt(squares / fit.variance)
    total = np.sum(values * weights, axis=0) + (scatter / fit.ratio if fit.ratio else 0)
    left = np.maximum(total - squares, 1e-12 * total / fit.df)
    return errors, np.sqrt(squares * (fit.df - 1) / left)


def _unevenness(sizes: Array, predicted: Array, points: Array) -> Array:
    """The largest rank correlation of each column of sizes with its predictions or an input."""
    ranks = _ranks(sizes)
    correlations = np.vstack([np.sum(ranks * _ranks(predicted), axis=0), _ranks(points).T @ ranks])
    return np.abs(correlations).max(axis=0)


def _ranks(columns: Array) -> Array:
    """Centred and of unit length, so that their inner products are Spearman's correlations."""
    ranks = stats.rankdata(columns, axis=0) - (len(columns) + 1) / 2
    return ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-12)


def _extra_terms(fit: Likelihood) -> list[Array]:
    """The monomials of each higher trend, up to the quadratic, for which the sites suffice."""
    n, d = fit.sites.points.shape
    degrees = [k for k in range(fit.model.degree + 1, 3) if 2 * n_terms(d, k) <= n]
    extras = [fit.trend.remove(monomials(fit.sites.points, k)) for k in degrees]
    return [terms for terms in extras if np.abs(terms).max() > 1e-6]


def _trend_values(fit: Likelihood, values: Array, scatter: Array, extras: list[Array]) -> Array:
    """Minus the restricted log-likelihood of each column, without and with a random trend.

    The trend adds κ FF' to Σ, for the best F in `extras` and the best κ. With s and U from the
    SVD of the whitened F, that adds Σ log(1 + κs²) to the log determinant, and takes
    Σ κs² / (1 + κs²) (U'w)² from the whitened data's sum of squares w'w. σ² is profiled out.
    """
    whitened = fit.system.whiten(values)
    total = np.sum(whitened**2, axis=0) + (scatter / fit.ratio if fit.ratio else 0)
    df = len(values) - fit.trend.basis.shape[1] + fit.scatter_df
    gain = np.zeros(len(total))
    for terms in extras:
        left, singular, _ = np.linalg.svd(fit.system.whiten(terms), full_matrices=False)
        sizes = np.outer(TREND_SIZES, singular**2 / np.mean(singular**2))
        share = (sizes / (1 + sizes)) @ (left.T @ whitened) ** 2 / total
        cost = np.log1p(sizes).sum(axis=1, keepdims=True)
        gain = np.maximum(gain, np.max(-df * np.log(np.maximum(1 - share, 1e-15)) - cost, axis=0))
    without = fit.system.log_determinant() + df * np.log(total)
    if fit.scatter_df:
        without += fit.scatter_df * np.log(fit.ratio)
    return np.array([without, without - gain]) / 2


def _other_kernels(fit: Likelihood) -> Iterator[Likelihood]:
    """The fit's kernel at hyperparameters that owe nothing to y, and so favour no data set."""
    if not fit.model.free[LENGTHS].any():
        return
    n, d = fit.sites.points.shape
    rng = np.random.default_rng(0)
    for level in np.log(np.geomspace(0.3 * n ** (-1 / d), 1.0, N_KERNELS) * np.sqrt(d) / 2):
        phi = fit.phi.copy()
        phi[LENGTHS] = level + 0.6 * rng.standard_normal(d)
        phi[LOG_RATIO] = rng.uniform(-10, 0)
        with suppress(LinAlgError):
            yield Likelihood(fit.model, fit.sites, fit.trend, np.clip(phi, *fit.model.bounds))
