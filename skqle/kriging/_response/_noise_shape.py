"""A smooth noise variance, regressed on a fit's leave-one-out errors and its replicates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, special

from ..._base.linalg import blocks
from ..._base.typing import Array
from .._core import Sites
from ._noise_basis import NoiseBasis

CHANCE_GAIN = 0.12  # from fitting an idle group's variance: E (z² − 1 − log z²) / 2 over z² > 1
TAIL_DF = 10  # errors count as Student's t, so that an outlier's pull is bounded
TAILS = (2, 4, 10, 100)  # degrees of freedom among which the evidence chooses
LEVELS = {"bounds": (-10, 10), "options": {"xatol": 0.01}}  # the search for a log noise level
SPARSITY = 1.0  # rate of the exponential prior on each group's standard deviation
LONGEST_STEP = 1.5  # in log variance
QUIETEST = 1e-6  # share of the mean noise; tied replicates would otherwise lead to zero
MOST_VARIANCE = 1.0  # variance of a log variance, beyond which its normal approximation fails


@dataclass(frozen=True)
class Errors:
    """Errors whose variances are `offset + slope * shape[site]`, and which count `weight` times.

    There is one for each site, when it is left out, and one for each replicate about its mean.
    """

    covariates: Array  # per site: the inputs, and the mean as predicted without the site
    site: Array
    squares: Array
    offset: Array
    slope: Array
    weight: Array

    @classmethod
    def left_out(
        cls, sites: Sites, nugget: float, shape: Array, errors: Array, variances: Array
    ) -> Self:
        """From leave-one-out errors and their variances, under noise of this `shape`."""
        covariates = np.column_stack([sites.points, sites.values - errors])
        noise, usable = nugget * sites.nugget_share, np.flatnonzero(np.isfinite(variances))
        of_mean = np.maximum(variances - noise, 0)
        columns = np.array([errors**2, of_mean, noise / shape, np.ones(len(shape))])[:, usable]
        return cls(covariates, usable, *columns)

    def with_replicates(self, deviations: Array, site: Array, nugget: float) -> Self:
        """With the rows' `deviations` from the means of their sites."""
        kept = 1 - 1 / np.bincount(site)[site]  # of a row's variance, once its mean is removed
        site, deviations, kept = site[kept > 0], deviations[kept > 0], kept[kept > 0]
        slope = np.full(len(site), nugget)
        old = self.site, self.squares, self.offset, self.slope, self.weight
        new = site, deviations**2 / kept, QUIETEST * slope, slope, kept
        return type(self)(self.covariates, *map(np.concatenate, zip(old, new)))

    def score(self, logs: Array) -> tuple[Array, Array]:
        """The t log-likelihood's slope in each site's log shape, and its expected information."""
        noise = self.slope * np.exp(logs)[self.site]
        variance = self.offset + noise
        share, z2 = noise / variance, self.squares / variance
        slopes = self.weight * share * ((TAIL_DF + 1) * z2 / (TAIL_DF + z2) - 1) / 2
        information = self.weight * share**2 * TAIL_DF / (TAIL_DF + 3) / 2
        n = len(logs)
        return np.bincount(self.site, slopes, n), np.bincount(self.site, information, n)

    def deviance(self, shape: Array) -> float:
        """Minus twice the normal log-likelihood."""
        variance = self.offset + self.slope * shape[self.site]
        return float(self.weight @ (np.log(variance) + self.squares / variance))

    def evidence(self) -> float:
        """The log Bayes factor of a shape against constant noise, by Laplace's approximation.

        Each side gets the level and the tails that suit it best, so that outliers do not pass for
        varying noise, nor varying noise for outliers.
        """
        basis = NoiseBasis(self.covariates)
        features = np.column_stack([basis.at(self.covariates), np.ones(len(self.covariates))])
        coefficients, _, complexity = _regress(self, features, basis.group)
        logs = features @ coefficients
        complexity += CHANCE_GAIN * (basis.group.max() + 1)
        return self._log_likelihood(logs) - complexity - self._log_likelihood(0 * logs)

    def _log_likelihood(self, logs: Array) -> float:
        """For a log shape, at the best level and degrees of freedom of Student's t."""
        noise = self.slope * np.exp(logs)[self.site]

        def loss(level: float, df: float) -> float:
            variance = self.offset + np.exp(level) * noise
            kernel = np.log(df * variance) + (df + 1) * np.log1p(self.squares / variance / df)
            return float(self.weight @ (kernel / 2 + special.betaln(df / 2, 0.5)))

        return -min(optimize.minimize_scalar(loss, args=(df,), **LEVELS).fun for df in TAILS)


class NoiseShape:
    """What multiplies the nugget: exp(f'β) plus a floor, with a mean of one over the sites.

    The coefficients of each group of the basis f have a normal prior, whose variance maximises
    Laplace's approximation to the evidence; groups without effect drop out. The robust regression
    ignores outliers. The floor spreads their variance over all sites, as constant noise would, or
    one outlier at a quiet site would multiply the noise everywhere.

    Attributes
    ----------
    at_sites : (n,)
        The estimate, which weights the sites.
    left_out : (n,)
        What `at` would give at each site, had its own errors not been seen.
    complexity : float
        By how much fitting the shape flatters the log-likelihood.
    """

    def __init__(self, errors: Errors) -> None:
        self._basis = NoiseBasis(errors.covariates)
        features = self._features(errors.covariates)
        fitted = _regress(errors, features, self._basis.group)
        self._coefficients, self._covariance, self.complexity = fitted
        logs, variance = self._logs(features)
        self._range = logs.min() - MOST_VARIANCE, logs.max() + MOST_VARIANCE
        self._mean, self._floor = np.exp(logs).mean(), _best_floor(errors, np.exp(logs))
        self.at_sites = self._shape(logs, 0 * variance)
        # One Newton step takes a site's own errors back out.
        slopes, information = errors.score(logs)
        variance = variance / np.maximum(1 - variance * information, 0.05)
        self.left_out = self._shape(logs - np.minimum(variance, MOST_VARIANCE) * slopes, variance)

    def at(self, points: Array, means: Array) -> Array:
        """The expected shape for new runs, which the error of the estimate raises."""
        covariates = np.column_stack([points, means])
        parts = blocks(len(points), len(self._coefficients))
        shapes = [self._shape(*self._logs(self._features(covariates[part]))) for part in parts]
        return np.concatenate(shapes)

    def _features(self, covariates: Array) -> Array:
        return np.column_stack([self._basis.at(covariates), np.ones(len(covariates))])

    def _logs(self, features: Array) -> tuple[Array, Array]:
        """Posterior mode and variance of the log shape."""
        return features @ self._coefficients, np.sum(features @ self._covariance * features, axis=1)

    def _shape(self, logs: Array, variance: Array) -> Array:
        """An inverse gamma variance has about the mean exp(mode + variance) of its logarithm."""
        smooth = np.exp(np.clip(logs, *self._range) + np.minimum(variance, MOST_VARIANCE))
        return (1 - self._floor) * smooth / self._mean + self._floor


def _regress(errors: Errors, features: Array, group: Array) -> tuple[Array, Array, float]:
    """Coefficients, their covariance and the Occam penalty. The last feature is the constant.

    Fisher scoring alternates with MacKay's update of each group's standard deviation τ, which is
    τ² = ‖β‖² / (effective coefficients + SPARSITY · τ).
    """
    sizes, coefficients = np.full(group.max() + 1, 0.5), np.zeros(features.shape[1])
    for _ in range(40):
        prior = np.r_[sizes[group], 10.0]
        active = prior > 1e-3
        coefficients[~active] = 0
        slopes, information = errors.score(features @ coefficients)
        scaled = features[:, active] * prior[active]
        precision = (scaled.T * information) @ scaled + np.eye(active.sum())
        inverse = np.linalg.inv(precision)
        step = inverse @ (slopes @ scaled - coefficients[active] / prior[active])
        change = np.abs(scaled @ step).max()
        coefficients[active] += prior[active] * step / max(1, change / LONGEST_STEP)
        if change < 0.005:
            break
        effective = np.bincount(group[active[:-1]], 1 - inverse.diagonal()[:-1], len(sizes))
        squares = np.bincount(group, coefficients[:-1] ** 2)
        sizes = np.sqrt(squares / (effective + SPARSITY * sizes + 1e-12))
    covariance = np.zeros((len(prior), len(prior)))
    covariance[np.ix_(active, active)] = inverse * np.outer(prior[active], prior[active])
    volume = np.linalg.slogdet(precision)[1] - np.log(precision[-1, -1])
    shrunk = (coefficients[active] / prior[active])[:-1]
    return coefficients, covariance, float(shrunk @ shrunk + volume) / 2


def _best_floor(errors: Errors, shape: Array) -> float:
    """The share of constant noise that is most likely for normal errors, if it is clearly so."""
    mean = shape.mean()

    def deviance(log_level: float, floor: float) -> float:
        return errors.deviance(np.exp(log_level) * ((1 - floor) * shape + floor * mean))

    floors = np.r_[QUIETEST, np.geomspace(0.003, 0.9, 9)]
    deviances = [optimize.minimize_scalar(deviance, args=(f,), **LEVELS).fun for f in floors]
    return float(floors[np.argmax(deviances < np.min(deviances) + 2)])
