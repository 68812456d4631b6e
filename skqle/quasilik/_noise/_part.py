"""The noise of one part of the data: residuals, their size and persistence, and new draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, optimize, special, stats

from ..._base.typing import Array

ROUNDING = 1e-10  # of the data; a smaller noise would need steps too short to tell slopes by
MOST_CORRELATION = 0.99  # beyond, errors are a random walk that says nothing of the model's level


@dataclass(frozen=True)
class Part:
    """Observed values y with Var y = scale · V(mean), and an autocorrelation ρ along each series.

    Vectors have a value for each of `cells`, on their last axis. `gaps` is the number of rows
    since the last value of the same series, and infinite for its first.
    """

    name: str
    kind: str
    cells: Array
    y: Array
    gaps: Array
    root: Array  # the known standard deviations, or the Cholesky factor of a covariance
    is_estimated: bool
    is_correlated: bool
    scale: float = 1.0
    rho: float = 0.0

    @property
    def is_count(self) -> bool:
        return self.kind in ("poisson", "counts")

    @property
    def is_by_value(self) -> bool:
        return self.root.ndim == 2 or bool(np.ptp(self.root))

    @property
    def sd(self) -> Array:
        """The known factor in each value's standard deviation."""
        return np.linalg.norm(self.root, axis=1) if self.root.ndim == 2 else self.root

    def std(self, mean: Array) -> Array:
        """Of the observations, to first order."""
        return self.sd * np.sqrt(self.scale) * self._spread(mean)

    def pull(self, mean: Array, levers: Array) -> Array:
        """From slopes in the whitened residuals, those in the observations: `whiten` transposed."""
        if self.root.ndim == 2:
            levers = linalg.solve_triangular(self.root, levers.T, lower=True, trans="T").T
            return levers / self._spread(mean)
        levers = levers / np.sqrt(1 - self._carried**2)
        return (levers - np.roll(self._carried * levers, -1, -1)) / self.std(mean)

    def impossible(self, mean: Array) -> Array:
        """Mask of the expected values under which y cannot occur."""
        if self.is_count:
            return (mean < 0) | ((mean == 0) & (self.y > 0))
        return (mean <= 0) & (self.kind == "lognormal")

    def cannot_give(self, y: Array) -> Array:
        """Mask of the values that cannot occur, whatever is expected."""
        return y < 0 if self.is_count else (y <= 0) & (self.kind == "lognormal")

    def link(self, mean: Array) -> Array:
        """g with g′ = V^(−1/2), on which scale the noise is the same everywhere."""
        if self.is_count:
            return 2 * np.sqrt(mean.clip(0))
        return np.log(mean.clip(1e-300)) if self.kind == "lognormal" else mean

    def unlink(self, linked: Array) -> Array:
        if self.is_count:
            return (linked.clip(0) / 2) ** 2
        return np.exp(linked) if self.kind == "lognormal" else linked

    def residuals(self, mean: Array, y: Array | None = None) -> Array:
        """Signed roots of the deviance, whose sum of squares is least at the quasi-score's root."""
        y = self.y if y is None else y
        if not self.is_count:
            return self.pearson(mean, y)
        return np.sign(y - mean) * np.sqrt(2 * special.kl_div(y, mean.clip(1e-300)).clip(0))

    def pearson(self, mean: Array, y: Array | None = None) -> Array:
        """(y − mean) / √V, on the log scale for lognormal noise."""
        y = self.y if y is None else y
        if self.is_count:
            return (y - mean) / np.sqrt(mean.clip(1e-300))
        return self.link(y) - self.link(mean)

    def whiten(self, errors: Array) -> Array:
        """Independent errors of variance one: (eₜ − ρᵍ eₜ₋₁) / √(1 − ρ²ᵍ) for a gap g."""
        if self.root.ndim == 2:
            return linalg.solve_triangular(self.root, errors.T, lower=True, check_finite=False).T
        errors = errors / (self.root * np.sqrt(self.scale))
        if not self.rho:
            return errors
        return (errors - self._carried * np.roll(errors, 1, -1)) / np.sqrt(1 - self._carried**2)

    def sized(self, residuals: Array, slopes: Array | None = None, rest: Array | int = 0) -> "Part":
        """With the scale and ρ of greatest likelihood.

        Given the `slopes` (q, n) of the linked mean, and the information in the `rest` of the
        data, the likelihood is the restricted one, which allows for the fitted parameters.
        """
        df = len(self.y) if slopes is None else self.df(slopes, rest)
        least = max(np.mean((ROUNDING * self.link(self.y)) ** 2), 1e-200)

        def given(rho: float) -> "Part":
            part = replace(self, scale=1.0, rho=rho)
            scale = max(np.sum(part.whiten(residuals) ** 2) / df, least)
            return replace(part, scale=scale) if self.is_estimated else part

        def criterion(rho: float) -> float:
            part = given(rho)
            if slopes is None:
                return part.deviance(residuals)
            return part.deviance(residuals) + np.linalg.slogdet(part.information(slopes) + rest)[1]

        if not self.is_correlated:
            return given(0.0)
        ends = -MOST_CORRELATION, MOST_CORRELATION
        return given(optimize.minimize_scalar(criterion, bounds=ends).x)

    def information(self, slopes: Array) -> Array:
        whitened = self.whiten(slopes)
        return whitened @ whitened.T

    def df(self, slopes: Array, rest: Array | int, least: float = 0.5) -> float:
        """The number of values, less the share of the parameters that they determine."""
        own = self.information(slopes)
        return max(len(self.y) - np.trace(np.linalg.solve(own + rest, own)), least)

    def deviance(self, residuals: Array) -> float:
        """−2 log L, up to a constant."""
        volume = len(self.y) * np.log(self.scale) + np.log1p(-(self._carried**2)).sum()
        return float(np.sum(self.whiten(residuals) ** 2) + volume)

    def log_likelihood(self, mean: Array) -> float:
        """At the best scale and ρ. Over-dispersed counts count as negative binomial."""
        part, y = self.sized(residuals := self.residuals(mean)), self.y
        if self.is_count:
            gain = replace(part, rho=0.0).deviance(residuals) - part.deviance(residuals)
            return float(self._counts(mean).logpmf(y.round()).sum() + gain / 2)
        sds = np.diag(self.root) if self.root.ndim == 2 else self.root
        jacobian = np.log(y).sum() if self.kind == "lognormal" else 0.0
        return -part.deviance(residuals) / 2 - np.log(np.sqrt(2 * np.pi) * sds).sum() - jacobian

    def draw(self, mean: Array, rng: np.random.Generator, df: float = np.inf) -> Array:
        """New data for each row of `mean`, with the error of a size that has `df` degrees.

        Counts get their correlation from a normal copula.
        """
        if self.is_count and not self.rho:
            extra, mean = max(self.scale - 1, 1e-9), mean.clip(1e-300)
            return rng.poisson(rng.gamma(mean / extra, extra)).astype(float)
        normal = rng.standard_normal(mean.shape)
        if self.is_estimated and df < np.inf:
            normal *= np.sqrt(df / rng.chisquare(df, (*mean.shape[:-1], 1)))
        if self.rho:
            bands = [np.ones(len(self.y)), -np.roll(self._carried, -1)]
            normal = linalg.solve_banded(
                (1, 0), bands, (normal * np.sqrt(1 - self._carried**2)).T
            ).T
        return self.quantile(
            mean, normal @ self.root.T if self.root.ndim == 2 else normal * self.root
        )

    def quantile(self, mean: Array, normal: Array | float) -> Array:
        """The observation that goes with a normal error, which has the known size if any."""
        if not self.is_count:
            return self.unlink(self.link(mean) + np.sqrt(self.scale) * normal)
        return np.asarray(self._counts(mean).ppf(special.ndtr(normal)))

    def _counts(self, mean: Array) -> Any:
        """The distribution with the variance scale · mean, but no less than Poisson's."""
        if self.scale < 1 + 1e-6:
            return stats.poisson(mean.clip(1e-300))
        return stats.nbinom(mean.clip(1e-12) / (self.scale - 1), 1 / self.scale)

    def _spread(self, mean: Array) -> Array:
        """√V."""
        return mean.clip(1e-300) ** (0.5 if self.is_count else self.kind == "lognormal")

    @property
    def _carried(self) -> Array:
        return np.where(np.isinf(self.gaps), 0, self.rho ** np.nan_to_num(self.gaps, posinf=0))
