"""The process, split into what a few inducing points determine and a residual."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr
from scipy.spatial import KDTree

from ..._base.linalg import blocks
from ..._base.typing import Array
from .._core import Kernel, KrigingSystem, Trend, sample, squared_distances

N_CANDIDATES = 2500
MOST_POINTS = 1000  # a row costs their square
ROUGH_POINTS = 200  # for a response so rough that the neighbours do the work
FEW_VALUES = 10  # an input with no more is discrete
JITTER = 2e-13  # above the rounding errors of a residual covariance, relative to the kernel's size


@dataclass(frozen=True)
class Correlation:
    """A kernel with its length scales."""

    kernel: Kernel
    length_scale: Array

    def distances(self, a: Array, b: Array) -> Array:
        return squared_distances(a / self.length_scale, b / self.length_scale)

    def __call__(self, a: Array, b: Array) -> Array:
        return self.kernel.value(self.distances(a, b))


class Features(NamedTuple):
    """`basis` holds φ(x), then the trend g(x). `half` is h(x), of the residual's covariance."""

    basis: Array
    half: Array

    def take(self, rows: Array | slice) -> "Features":
        return Features(self.basis[rows], self.half[rows])


class Inducing:
    """f(x) = φ(x)'u + g(x)'γ + r(x), with u standard normal and a flat prior on γ.

    The first two terms krige f from the inducing points, and r is that prediction's error. It is
    independent of them, with the covariance k(x, x′) − φ'φ′ + h'g′ + g'h′.
    """

    def __init__(self, points: Array, correlation: Correlation, degree: int) -> None:
        self.points, self.correlation = points, correlation
        self.trend = Trend(points, degree)
        covariance = correlation(points, points)
        self.jitter = JITTER * max(np.sqrt(np.abs(covariance).mean()), 1e-3)
        covariance.flat[:: len(points) + 1] += self.jitter
        self.system = KrigingSystem(covariance, self.trend)
        self.n_features = len(points) + self.trend.basis.shape[1]

    def features(self, points: Array) -> Features:
        cross, trend = self.correlation(points, self.points), self.trend.at(points)
        half = trend @ self.system.inner / 2 - cross @ self.trend.basis
        return Features(np.hstack([self.system.explained(cross, trend).T, trend]), half)

    def residual_covariance(self, distances: Array, features: Features) -> Array:
        """Among points, or stacks of them, given their squared scaled distances."""
        phi, trend = np.split(features.basis, [len(self.points)], axis=-1)
        half = features.half @ trend.mT
        covariance = self.correlation.kernel.value(distances) - phi @ phi.mT + half + half.mT
        # As in the exact solver the jitter is part of the process, so that it can interpolate.
        covariance[distances == 0] += self.jitter
        return covariance

    def kernel_weights(self, weights: Array) -> tuple[Array, Array]:
        """a and b with k(x)'a + g(x)'b = basis(x)'weights, which spares the solve for φ."""
        u, gamma = np.split(weights, [len(self.points)], axis=-1)
        of_kernel = u @ self._whitener
        return of_kernel, gamma - of_kernel @ self.system.cross

    def evaluate(self, points: Array, weights: Array) -> Array:
        """basis(x)'weights."""
        of_kernel, of_trend = self.kernel_weights(weights)
        values = np.empty(len(points))
        for part in blocks(len(points), 4 * self.n_features):
            values[part] = self.correlation(points[part], self.points) @ of_kernel
            values[part] += self.trend.at(points[part]) @ of_trend
        return values

    @cached_property
    def _whitener(self) -> Array:
        return self.system.whiten(np.eye(len(self.points)))


def choose_points(
    sites: Array, correlation: Correlation, degree: int, noise: float, most: int = MOST_POINTS
) -> Array:
    """Points of greatest residual variance in turn, until that is lost in the sites' `noise`."""
    candidates = _candidates(sites, correlation.length_scale)
    covariance = correlation(candidates, candidates)
    covariance += 1
    # A fit of p terms has the variance p · noise / n, and p is seldom under 20. Small data
    # can afford more points.
    negligible = max(20 * noise / max(len(sites), 2 * N_CANDIDATES), JITTER / 10)
    factor, order, rank, _ = lapack.dpstrf(covariance.T, negligible, lower=1, overwrite_a=1)
    variances = factor.diagonal() ** 2
    if rank > most > ROUGH_POINTS and variances[most] > max(noise, variances[ROUGH_POINTS] / 10):
        rank = ROUGH_POINTS
    chosen = order[: max(min(rank, most), 2)] - 1
    basis = Trend(candidates, degree).basis
    for_trend = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    return candidates[np.r_[chosen, np.setdiff1d(for_trend, chosen)]]


def _candidates(sites: Array, length_scale: Array) -> Array:
    """Random sites and extreme ones, such as a rare level's, each moved toward its neighbour.

    A site that was an inducing point would fix a weight by itself, and could not be left out.
    """
    rows = sample(len(sites), N_CANDIDATES)
    points = sites[np.union1d(rows, np.r_[sites.argmin(axis=0), sites.argmax(axis=0)])]
    scaled = points / length_scale
    nearest = KDTree(scaled).query(scaled, [2])[1][:, 0]
    continuous = np.array([len(np.unique(column)) > FEW_VALUES for column in points.T])
    return points + 0.2 * continuous * (points[nearest] - points)
