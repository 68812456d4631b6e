"""A likelihood for statistics whose spreads and correlations tell of the parameters."""

from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from ..._base.linalg import blocks
from ..._base.typing import Array
from ._likelihood import least_variances, unevenness
from ._stepwise import stepwise
from ._window import Runs, Window

N_LEVELS = 4  # of hat functions; the finest 8 follow a spread that falls to zero at one value
N_PARTNERS = 3  # earlier statistics on which one may depend
N_PASSES = 3  # between a mean and a variance, each of which needs the other
LARGEST_RATIO = 30  # of a squared error to its variance, so that one outlier cannot move the fit


class Sum(NamedTuple):
    """A regression on a constant and a few of many terms. `error` is its variance."""

    columns: list[int]
    coefficients: Array
    root: Array

    @classmethod
    def fit(cls, terms: Array, y: Array, weights: Array) -> Self:
        """The first term is the constant, and the weights are inverse variances."""
        both, scale = np.column_stack([terms[:, 1:], y]), np.sqrt(weights)[:, None]
        both = scale * (both - np.average(both, axis=0, weights=weights))
        both /= both.std(axis=0) + 1e-100
        chosen = stepwise(both[:, :-1], both[:, -1:], terms.shape[1] - 1)
        columns = [0, *(j + 1 for j in chosen)]
        root = np.linalg.pinv(scale * terms[:, columns])
        return cls(columns, root @ (scale[:, 0] * y), np.linalg.qr(root.T).R.T)

    def __call__(self, terms: Array) -> Array:
        return terms[:, self.columns] @ self.coefficients

    def error(self, terms: Array) -> Array:
        return np.sum((terms[:, self.columns] @ self.root) ** 2, axis=1)


class Normal(NamedTuple):
    """y ~ N(m, exp(s) + least), where m and s are sums of their own terms."""

    mean: Sum
    log_variance: Sum
    least: float

    @classmethod
    def fit(cls, for_mean: Array, for_variance: Array, y: Array, least: float) -> Self:
        logs, ones = np.full(len(y), np.log(y.var() + least)), np.ones(len(y))
        for _ in range(N_PASSES):
            mean = Sum.fit(for_mean, y, 1 / (np.exp(logs) + least))
            squares = (y - mean(for_mean)) ** 2 + least
            # The log of a χ²(1) variable has mean −1.27. Steps of gamma regression follow.
            logs = Sum.fit(for_variance, np.log(squares) + 1.27, ones)(for_variance)
            for _ in range(2):
                ratios = np.minimum(squares * np.exp(-logs), LARGEST_RATIO)
                log_variance = Sum.fit(for_variance, logs + ratios - 1, ones / 2)
                logs = log_variance(for_variance)
        return cls(mean, log_variance, least)

    def standardise(
        self, for_mean: Array, for_variance: Array, y: Array, repeats: int
    ) -> tuple[Array, Array]:
        """(y − m) / sd, and sd. It includes the error of m, which repeats do not average out."""
        variance = np.exp(self.log_variance(for_variance)) + self.least
        sd = np.sqrt(variance + repeats * self.mean.error(for_mean))
        return (y - self.mean(for_mean)) / sd, sd


class AdditiveLikelihood:
    """A normal likelihood from all the runs, with V as free as Z (Pourahmadi 1999).

    yⱼ = mⱼ + sⱼ eⱼ and eⱼ = Σᵢ tⱼᵢ eᵢ + dⱼ εⱼ, for a few i < j and standard normal ε. Each of m,
    log s, t and log d is a sum of piecewise linear functions of one parameter. They span the box,
    so parameters that differ only in a sign get the same likelihood, and no mode is missed.
    `observed` has a row for each repeat.
    """

    def __init__(self, runs: Runs, observed: Array) -> None:
        q, self._observed = runs.points.shape[1], observed
        self.window, self._points = Window(np.full(q, 0.5), np.eye(q) / q**0.5, q**0.5), runs.points
        self._knots = np.quantile(runs.points, np.linspace(0, 1, 2**N_LEVELS + 1), axis=0).T
        terms, leasts = self._terms(runs.points), np.maximum(least_variances(runs), 1e-12)
        self._margins = [Normal.fit(terms, terms, *one) for one in zip(runs.values.T, leasts)]
        errors = self._errors(terms, runs.values)[0]
        # Sizes go together whether the correlation is constant or changes its sign.
        closeness = np.atleast_2d(np.corrcoef(np.abs(errors).T))
        self._partners = [np.argsort(-row[:j])[:N_PARTNERS] for j, row in enumerate(closeness)]
        self._conditionals = [
            Normal.fit(_products(terms, errors[:, partners]), terms, e, 1e-12)
            for e, partners in zip(errors.T, self._partners)
        ]
        self._noise, self._log_sd = self._innovations(terms, runs.values)

    def log_density(self, points: Array) -> Array:
        logs, repeats = np.zeros(len(points)), len(self._observed)
        for rows in blocks(len(points), 8 * N_PARTNERS * self._knots.size):
            terms = self._terms(points[rows])
            for y in self._observed:
                noise, log_sd = self._innovations(terms, y[None], repeats)
                logs[rows] -= np.sum(noise**2, axis=1) / 2 + log_sd
        return logs

    def score(self, window: Window) -> float:
        """The log density of the runs in a window, less their share of the BIC's penalty."""
        n, models = len(self._points), self._margins + self._conditionals
        n_terms = sum(len(m.mean.columns) + len(m.log_variance.columns) for m in models)
        logs = -np.sum(self._noise**2, axis=1) / 2 - self._log_sd - n_terms * np.log(n) / (2 * n)
        return float(window.nearness(self._points) @ logs)

    def error_share(self, points: Array) -> Array:
        """The variance of m over that of the observed statistics, averaged over them."""
        terms = self._terms(points)
        errors = np.column_stack([margin.mean.error(terms) for margin in self._margins])
        sds = self._errors(terms, self._observed[:1])[1]
        return len(self._observed) * np.mean(errors / sds**2, axis=1)

    def missed_shape(self) -> tuple[Array, Array, float]:
        return stats.skew(self._noise), stats.kurtosis(self._noise), len(self._noise)

    def missed_spread(self, points: Array) -> float:
        local, weights = self.window.local, np.ones(len(self._points))
        return unevenness(local(self._points), self._noise, weights, local(points))

    def _terms(self, points: Array) -> Array:
        """1, then for each parameter a line, and hats of halving widths on the runs' quantiles."""
        grid = np.linspace(0, 1, self._knots.shape[1])
        ranks = np.column_stack([np.interp(x, k, grid) for x, k in zip(points.T, self._knots)])
        centres = np.arange(1, 2**N_LEVELS)
        widths = centres & -centres  # the largest power of two that divides it
        hats = (1 - np.abs(2**N_LEVELS * ranks[:, :, None] - centres) / widths).clip(0)
        return np.column_stack([np.ones(len(points)), points, hats.reshape(len(points), -1)])

    def _errors(self, terms: Array, values: Array, repeats: int = 1) -> Array:
        """e and s: (2, points, statistics)."""
        pairs = [m.standardise(terms, terms, y, repeats) for m, y in zip(self._margins, values.T)]
        return np.transpose(pairs, (1, 2, 0))

    def _innovations(self, terms: Array, values: Array, repeats: int = 1) -> tuple[Array, Array]:
        """ε, and Σ log s d."""
        errors, sds = self._errors(terms, values, repeats)
        pairs = [
            model.standardise(_products(terms, errors[:, partners]), terms, e, repeats)
            for model, partners, e in zip(self._conditionals, self._partners, errors.T)
        ]
        noise, shrinkage = np.transpose(pairs, (1, 2, 0))
        return noise, np.log(sds * shrinkage).sum(axis=1)


def _products(terms: Array, errors: Array) -> Array:
    """The terms, and their products with each error."""
    return np.hstack([terms, *(terms * e[:, None] for e in errors.T)])
