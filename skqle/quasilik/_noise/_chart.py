"""A chart for runs with little or no noise: the Taylor series, solved exactly.

About a run at the centre, and for offsets u and v in units of a length ℓ, each residual is kriged
with the kernel

    k(u, v) = Σⱼ (u·v)ʲ / j!  +  δ(u, v) (|u|^(2d + 2) / (d + 1)! + λ),    j = 1 … d

As in `_moments`, the remainder counts as noise, so distant runs count less. But here runs may lie a
millionth of the box apart and still tell slopes, which takes every digit, and so the kernel matrix
itself in place of knots. The nugget λ is the model's own scatter or roughness. Both ℓ and λ are
chosen by likelihood, and all residuals share them.
"""

from functools import cached_property
from math import factorial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from ..._base.typing import Array

DEGREE = 4  # d; with 2, a search along a curved valley takes half as many runs again
SHORTEST, USUAL, LONGEST, N_LENGTHS = 0.05, 0.5, 2.0, 4  # ℓ, in boxes; close runs allow less
NUGGETS = np.geomspace(1e-14, 10, 31)  # λ, as a share of the squared distance of the near runs
NUGGET_COST = 3.0  # log-likelihood that noise must gain, since few runs can hardly rule it out
WILD = 30.0  # times the usual squared error of prediction


class Sites(NamedTuple):
    """Distinct points, their mean values and counts, and the replicates' sums of products."""

    points: Array
    values: Array
    counts: Array
    scatter: Array

    def take(self, rows: Array) -> Self:
        return self._replace(
            points=self.points[rows], values=self.values[rows], counts=self.counts[rows]
        )


class TaylorChart:
    """Z(x) = z₀ + k(x)′K⁻¹(z − z₀), with the error v(x) Σ for a covariance Σ of the residuals.

    The first site is the centre. The noise tr λΣ is at most `most_noise`.

    Attributes
    ----------
    rows : of the sites that are used
    covariance : Σ
    noise : λ, or zero if the runs show none
    """

    def __init__(self, sites: Sites, most_noise: float) -> None:
        self.rows = _tame_rows(sites)
        self.sites, self.centre = sites.take(self.rows), sites.points[0]
        counts, offsets = self.sites.counts, self.sites.points[1:] - self.centre
        self._changes = self.sites.values[1:] - sites.values[0]
        self._pattern = np.diag(1 / counts[1:]) + 1 / counts[0]  # a change has two runs' noise
        near = np.sort(np.sum(offsets**2, axis=1))[: 2 * offsets.shape[1]][-1]
        nuggets, shortest = NUGGETS * near, min(SHORTEST, 5 * np.sqrt(near))
        lengths = np.geomspace(shortest, LONGEST, N_LENGTHS + (shortest < SHORTEST))
        heights = np.array(
            [self._likelihood(offsets / s, nuggets / s**2, most_noise) for s in lengths]
        )
        i, j = np.unravel_index(heights.argmax(), heights.shape)
        self._length, self._nugget = lengths[i], nuggets[j] / lengths[i] ** 2
        self._offsets, self.noise = offsets / self._length, self._nugget * (j > 0)
        self._whitener = _whitener(_kernel(self._offsets) + self._nugget * self._pattern)
        self._whitened = self._whitener @ self._changes
        squares = self._whitened.T @ self._whitened + sites.scatter / self._nugget
        self.covariance = squares / (counts.sum() - 1)

    def mean(self, points: Array) -> Array:
        return self.sites.values[0] + self._cross(points) @ self._whitened

    def slopes(self, points: Array) -> Array:
        """(m, q, residuals)."""
        return self._cross_slopes(points) @ self._whitened

    def weights(self, points: Array) -> Array:
        """Of the sites, in the mean at each point. They serve for any other values too."""
        others = self._cross(points) @ self._whitener
        return np.column_stack([1 - others.sum(axis=1), others])

    def slope_weights(self, point: Array) -> Array:
        others = self._cross_slopes(point[None])[0] @ self._whitener
        return np.column_stack([-others.sum(axis=1), others])

    def left_out(self, values: Array) -> Array:
        """The error in predicting the values at each site but the centre from the others."""
        precision = self._whitener.T @ self._whitener
        return np.asarray(precision @ (values[1:] - values[0]) / np.diag(precision)[:, None])

    def variance(self, points: Array) -> Array:
        """v."""
        squares = np.sum(self._local(points) ** 2, axis=1)
        prior = self._nugget / self.sites.counts[0] + _series(squares) + _remainder(squares)
        return np.maximum(prior - np.sum(self._cross(points) ** 2, axis=1), 1e-15 * prior)

    @cached_property
    def slope_variance(self) -> Array:
        """S, such that the slopes at the centre err with the covariance S ⊗ Σ."""
        cross = self._length * self._cross_slopes(self.centre[None])[0]
        values, axes = np.linalg.eigh(np.eye(len(cross)) - cross @ cross.T)
        return axes * values.clip(1e-15) @ axes.T / self._length**2

    def slope_gains(self, points: Array) -> Array:
        """A vector g for each point, such that a run there would lower S by g g′."""
        cross = self._cross_slopes(self.centre[None])[0]
        shared = self._local(points) / self._length - self._cross(points) @ cross.T
        return shared / np.sqrt(self.variance(points) + self._nugget)[:, None]

    def _likelihood(self, offsets: Array, nuggets: Array, most_noise: float) -> Array:
        """−½ (log det K + n log tr z′K⁻¹z) for each nugget, from one decomposition."""
        whitener = _whitener(_kernel(offsets) + nuggets[0] * self._pattern)
        roots, axes = np.linalg.eigh(whitener @ self._pattern @ whitener.T)
        sizes = 1 + np.outer(nuggets - nuggets[0], roots.clip(0))
        squares = np.sum((axes.T @ (whitener @ self._changes)) ** 2, axis=1)
        scatter, n = np.trace(self.sites.scatter), self.sites.counts.sum() - 1
        total = (1 / sizes) @ squares + scatter / nuggets + 1e-300
        volumes = np.log(sizes).sum(axis=1) + (n - len(offsets)) * np.log(nuggets)
        heights = np.log(np.diag(whitener)).sum() - (volumes + n * np.log(total)) / 2
        heights[1:] -= np.where((nuggets * total / n)[1:] > most_noise, np.inf, NUGGET_COST)
        return np.asarray(heights)

    def _local(self, points: Array) -> Array:
        return (points - self.centre) / self._length

    def _cross(self, points: Array) -> Array:
        level = self._nugget / self.sites.counts[0]
        return (level + _series(self._local(points) @ self._offsets.T)) @ self._whitener.T

    def _cross_slopes(self, points: Array) -> Array:
        factors = 1 + _series(self._local(points) @ self._offsets.T, DEGREE - 1)
        return factors[:, None] * self._offsets.T @ self._whitener.T / self._length


def _tame_rows(sites: Sites) -> Array:
    """A run beside a pole would spoil the series. The runs that changed less cannot predict it."""
    changes, offsets = sites.values - sites.values[0], sites.points - sites.points[0]
    order = 1 + np.argsort(np.sum(changes[1:] ** 2, axis=1), kind="stable")
    whitener = _whitener(_kernel(offsets[order] / USUAL))
    surprises = np.sum((whitener @ changes[order]) ** 2, axis=1)
    n = max(len(order) // 2, offsets.shape[1] + 1)
    return np.r_[0, order[:n], order[n:][surprises[n:] <= WILD * surprises[:n].mean()]]


def _kernel(offsets: Array) -> Array:
    products = offsets @ offsets.T
    return _series(products) + np.diag(_remainder(np.diag(products)))


def _series(products: Array, degree: int = DEGREE) -> Array:
    """Σⱼ xʲ / j! from j = 1, by Horner's rule."""
    total = products / degree
    for j in range(degree - 1, 0, -1):
        total = (total + 1) * products / j
    return total


def _remainder(squares: Array) -> Array:
    return squares ** (DEGREE + 1) / factorial(DEGREE + 1)


def _whitener(kernel: Array) -> Array:
    """L⁻¹, with the least jitter that rounding allows, since a narrow valley needs every digit."""
    for jitter in 1e-15, 1e-13, 1e-11, 1e-8:
        factor, has_failed = lapack.dpotrf(kernel + np.diag(jitter * np.diag(kernel)), lower=True)
        if not has_failed:
            break
    return np.asarray(lapack.dtrtri(factor, lower=True)[0])
