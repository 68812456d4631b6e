"""The quasi-score, quasi-information and quasi-deviance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..._base.linalg import apply, diagonal, map_eigenvalues, solve
from ..._base.typing import Array
from ..._numerics import Allows
from .._moments import Moments

# Information worth this much about a coordinate of the unit cube is as good as none.
NO_INFORMATION = 1e-8


class Surrogate(Protocol):
    def mean(self, points: Array) -> Array: ...

    def moments(self, points: Array) -> Moments: ...


@dataclass(frozen=True)
class Target:
    """Observed statistics, a row per problem, each the mean of `repeats` data sets.

    `weights` is None for the quasi-score, "varying" to minimise the Mahalanobis distance with V(θ)
    in it, a constant weight matrix, or a number r for the weights (V + r diag V)⁻¹.
    """

    observed: Array
    repeats: int = 1
    weights: Array | str | float | None = None
    zoom: float = 1.0  # simulations and windows are this many times closer to a root than usual
    steps: Callable[[Array], Array] | None = None  # between whole values of each coordinate
    allows: Allows | None = None  # the constraint on the roots
    extra_covariance: Array | float = 0.0  # added to V, for noise of unknown size

    def take(self, rows: Array | slice) -> "Target":
        return self if len(self.observed) == 1 else replace(self, observed=self.observed[rows])

    def efficient(self) -> "Target":
        return replace(self, weights=None)

    def weights_for(self, covariances: Array) -> Array:
        """W, given the covariances of the observed statistics."""
        if isinstance(self.weights, np.ndarray):
            return np.broadcast_to(self.weights * self.repeats, covariances.shape)
        return _invert(covariances, self.weights if isinstance(self.weights, float) else 0)


class Score:
    """The estimating equations at m points, with V the data's and the surrogate's covariance.

    Q = J'W(y − Z), I = J'WJ, and W = V⁻¹ unless the target gives another.
    """

    def __init__(self, surrogate: Surrogate, points: Array, target: Target) -> None:
        self.points, self.target = points, target
        self.moments = surrogate.moments(points)
        noise = self.moments.covariance + target.extra_covariance
        self.covariance = noise / target.repeats + self.moments.error
        self.residual = target.observed - self.moments.mean
        self.weights = target.weights_for(self.covariance)
        self.lever = self.moments.jacobian.mT @ self.weights  # J'W
        self.score = apply(self.lever, self.residual)
        self.information = _definite(self.lever @ self.moments.jacobian)

    @property
    def distance(self) -> Array:
        """The Mahalanobis distance (y − Z)'W(y − Z)."""
        return self.distance_of(self.residual)

    def distance_of(self, residual: Array, rows: Array | slice = slice(None)) -> Array:
        return np.sum(residual * apply(self.weights[rows], residual), axis=-1)

    @cached_property
    def step(self) -> Array:
        """The scoring step I⁻¹Q."""
        return solve(self.information, self.score)

    @property
    def deviance(self) -> Array:
        """The quasi-deviance Q'I⁻¹Q."""
        return np.sum(self.score * self.step, axis=-1)

    @cached_property
    def sensitivity(self) -> Array:
        """d estimate / d statistic = I⁻¹J'W."""
        return np.linalg.solve(self.information, self.lever)

    @cached_property
    def score_covariance(self) -> Array:
        """Of Q: J'WVWJ, which is I for the weights V⁻¹."""
        if isinstance(self.target.weights, np.ndarray | float):
            return floored(self.lever @ self.covariance @ self.lever.mT)
        return self.information

    @property
    def estimate_covariance(self) -> Array:
        return self.propagate(self.score_covariance)

    def propagate(self, covariance: Array, prior: Array | float = 0.0) -> Array:
        """I⁻¹ C I⁻¹: a covariance of Q as one of the estimate. `prior` is added to I."""
        factor = np.linalg.cholesky(floored(covariance, 1e-100))
        root = np.linalg.solve(self.information + prior, factor)
        return root @ root.mT

    @property
    def score_error(self) -> Array:
        """The covariance J'WΣWJ that the surrogate's error Σ gives Q."""
        return self.lever @ self.moments.error @ self.lever.mT


def floored(matrices: Array, smallest: float = NO_INFORMATION) -> Array:
    """With the diagonal raised just enough to be safely positive definite."""
    return matrices + (1e-13 * matrices + smallest) * np.eye(matrices.shape[-1])


def _definite(information: Array) -> Array:
    """The inverse of a nearly singular V can round J'WJ to a matrix that is not positive."""
    try:
        np.linalg.cholesky(found := floored(information))
    except np.linalg.LinAlgError:
        return floored(map_eigenvalues((information + information.mT) / 2, np.abs))
    return found


def _invert(covariance: Array, ridge: float) -> Array:
    """Inverted as a correlation matrix, since the variances can differ by many orders."""
    scale = np.sqrt(diagonal(covariance))
    outer = scale[:, :, None] * scale[:, None, :]
    return np.linalg.inv(floored(covariance / outer, ridge)) / outer
