"""The shape of the statistics' noise: normal, or a mixture if the runs clearly prefer one."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import special

from ..._base.polynomial import monomials
from ..._base.typing import Array
from ._covariance import effective_size

SIZES = 2, 3, 4, 6, 8  # components tried in turn; eight follow a thin half circle
PATIENCE = 2  # sizes in a row that gain nothing end the search
RUNS_PER_TERM = 5  # with fewer, a mixture is not tried
CLEARLY = 10.0  # gain in BIC over the normal: "very strong" for Kass and Raftery (1995)
TRIAL_STEPS, EM_STEPS = 8, 40  # for every start, and then for the best
PRIOR_RUNS = 0.1  # of unit variance in each component, so that none collapses


@dataclass(frozen=True)
class Shape:
    """Σⱼ wⱼ(u) N(e; mⱼ(u), Cⱼ), for standardised noise e at the point u.

    The log odds of w and the means m are polynomials in u, of degree 0 or 1.
    """

    degree: int
    odds: Array  # (terms, components)
    means: Array  # (components, terms, k)
    roots: Array  # Cholesky factors of C: (components, k, k)

    @classmethod
    def normal(cls, k: int) -> Self:
        return cls(0, np.zeros((1, 1)), np.zeros((1, 1, k)), np.eye(k)[None])

    @classmethod
    def fit(
        cls,
        points: Array,
        noise: Array,
        weights: Array,
        least: Array,
        degree: int,
        shares: Array,
        n_steps: int = EM_STEPS,
    ) -> Self:
        """By EM, from each component's `shares` of the runs. `least` is added to each C."""
        terms, k = monomials(points, degree), noise.shape[1]
        ridge, odds = 1e-6 * np.eye(terms.shape[1]), np.zeros((terms.shape[1], len(shares)))
        regress = np.linalg.solve(terms.T * weights @ terms + ridge, terms.T * weights)
        for _ in range(n_steps):
            held = (shares * weights)[:, None]
            sizes = held.sum(axis=2, keepdims=True)
            means = np.linalg.solve(terms.T * held @ terms + ridge, terms.T * held @ noise)
            left = noise - terms @ means
            spare = np.maximum(sizes - len(ridge), 0) + PRIOR_RUNS
            covariances = (left.mT * held @ left + PRIOR_RUNS * np.eye(k)) / spare + least
            # The odds' curvature is at most ½ (Böhning 1992); the intercepts need no such caution.
            odds += 2 * regress @ (shares.T - special.softmax(terms @ odds, axis=1))
            expected = weights @ special.softmax(terms @ odds, axis=1)
            odds[0] += np.log((sizes.ravel() + PRIOR_RUNS) / (expected + PRIOR_RUNS))
            shape = cls(degree, odds, means, np.linalg.cholesky(covariances))
            shares = shape.shares(points, noise)
        return shape

    def log_density(self, points: Array, noise: Array) -> Array:
        """Without the factor (2π)^(−k/2)."""
        return np.logaddexp.reduce(self._log_parts(points, noise), axis=0)

    def shares(self, points: Array, noise: Array) -> Array:
        return special.softmax(self._log_parts(points, noise), axis=0)

    def pulls(self, points: Array, noise: Array) -> Array:
        """−∇ log density, by the noise."""
        left = noise - monomials(points, self.degree) @ self.means
        slopes = left @ np.linalg.inv(self.roots @ self.roots.mT)
        return np.sum(self.shares(points, noise)[:, :, None] * slopes, axis=0)

    def normal_scores(self, points: Array, noise: Array, directions: Array) -> Array:
        """Φ⁻¹ of the distribution function along each column: standard normal if the shape fits."""
        terms = monomials(points, self.degree)
        spreads = np.linalg.norm(self.roots.mT @ directions, axis=1, keepdims=True)
        standard = (noise - terms @ self.means) @ directions / (spreads + 1e-100)
        log_weights = special.log_softmax(terms @ self.odds, axis=1).T[:, :, None]
        below, above = (
            np.logaddexp.reduce(log_weights + special.log_ndtr(side), axis=0)
            for side in (standard, -standard)
        )
        return np.sign(above - below) * special.ndtri_exp(np.minimum(below, above))

    def _log_parts(self, points: Array, noise: Array) -> Array:
        terms, whiteners = monomials(points, self.degree), np.linalg.inv(self.roots)
        squares = np.sum(((noise - terms @ self.means) @ whiteners.mT) ** 2, axis=2)
        heights = special.log_softmax(terms @ self.odds, axis=1) + np.linalg.slogdet(whiteners)[1]
        return heights.T - squares / 2


def choose_shape(points: Array, noise: Array, weights: Array, least: Array) -> Shape:
    """The mixture of least BIC, if that is clearly below the normal's."""
    n, (q, k) = effective_size(weights), (points.shape[1], noise.shape[1])
    weights = weights * n / weights.sum()

    def n_free(size: int, degree: int) -> int:
        return size * ((1 + degree * q) * (k + 1) + k * (k + 1) // 2) - (1 + degree * q)

    def bic(shape: Shape) -> float:
        penalty = n_free(len(shape.roots), shape.degree) * np.log(n)
        return float(penalty - 2 * weights @ shape.log_density(points, noise))

    # Components may differ in spread, or in place along any axis.
    orders = [np.sum(noise**2, axis=1), *noise.T]
    ranks, tried = np.argsort(np.argsort(orders)) / len(noise), []
    fit, normal = partial(Shape.fit, points, noise, weights, least), Shape.normal(k)
    for degree in 0, 1:
        history = [bic(normal)]
        for size in SIZES:
            if n < RUNS_PER_TERM * n_free(size, degree):
                break
            starts = 1.0 * ((size * ranks).astype(int)[:, None] == np.arange(size)[:, None])
            best = min((fit(degree, start, TRIAL_STEPS) for start in starts), key=bic)
            tried.append(fit(degree, best.shares(points, noise)))
            history.append(bic(tried[-1]))
            if np.argmin(history) < len(history) - PATIENCE:
                break
    best = min(tried, key=bic, default=normal)
    return best if bic(best) < bic(normal) - CLEARLY else normal
