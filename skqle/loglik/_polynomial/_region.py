"""Finding the region where a polynomial describes the log-likelihood, and filling it."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from ..._base.linalg import map_eigenvalues
from ..._base.typing import Array
from ...simulation import ball_in_cube
from ._model import Metamodel, estimable_terms, fewest_runs

DEPTH = 2.5  # the log-likelihood falls by this many noise standard deviations to the region's edge
MARGIN = 1.15  # points this far out, in radii, still count


@dataclass(frozen=True)
class Region:
    """The ellipsoid centre + axes · (unit ball), in the unit cube of the parameters."""

    centre: Array
    axes: Array

    def local(self, points: Array) -> Array:
        """Coordinates in which the region is the unit ball."""
        return (points - self.centre) @ np.linalg.inv(self.axes).T

    def distance(self, points: Array) -> Array:
        return np.linalg.norm(self.local(points), axis=1)

    def select(self, points: Array, degree: int) -> Array:
        """Mask of the points inside, or of as many of the nearest as a fit needs."""
        distances = self.distance(points)
        needed = min(fewest_runs(points.shape[1], degree), len(points))
        for radius in np.unique(np.maximum(np.sort(distances)[needed - 1 :], MARGIN)):
            near = distances <= radius
            if estimable_terms(points[near] - self.centre, degree).all():
                break
        return near

    def fill(self, n: int, rng: np.random.Generator) -> Array:
        return ball_in_cube(n, self.centre, self.axes, rng)


def best_region(points: Array, totals: Array) -> Region:
    """Around the best third of the points. Ranks make that safe from extreme values far away."""
    d = points.shape[1]
    ranks = stats.rankdata(totals)
    neighbours = KDTree(points).query(points, k=[*range(1, min(4, len(points)) + 1)])[1]
    order = np.argsort(-ranks - ranks[neighbours].mean(axis=1))
    best = points[order[: max(len(points) // 3, d + 2)]]
    spread = np.atleast_2d(np.cov(best.T)) + 0.01 * np.diag(points.var(axis=0)) + 1e-20 * np.eye(d)
    return Region(best.mean(axis=0), np.linalg.cholesky((d + 2) * spread))


def improve(region: Region, model: Metamodel) -> Region:
    """The region that a fit calls for, at most three times smaller or 1.5 times larger.

    A wider region determines slope and curvature better, so it reaches `DEPTH` noise standard
    deviations down, and past the confidence region. It shrinks while a quadratic is far off.
    """
    surface, d = model.surface, len(model.peak)
    axes = region.axes / model.scale[:, None]  # the present ones, in the model's units
    residuals = model.regression.totals - surface.value(model.points)
    distances = np.linalg.norm(model.points - model.peak, axis=1)
    nearest = np.argsort(distances)[: len(residuals) // 2 + 1]
    depth = DEPTH * np.sqrt(np.mean(residuals[nearest] ** 2) * len(residuals) / model.regression.df)
    curvature = -axes.T @ surface.hessian(model.peak) @ axes
    inverse = map_eigenvalues(curvature, lambda c: 1 / np.maximum(c, 0.5 * depth + 1e-100))
    if model.sampling is None:
        variation = inverse  # as if the curvature were the information
    else:
        slopes = [model.slope_covariance(model.peak[None], data)[0] for data in (True, False)]
        variation = inverse @ axes.T @ (slopes[0] - slopes[1]) @ axes @ inverse
    signal = 2 * depth * inverse / max(1, 3 * _asymmetry(model)) ** 2
    wanted = signal + (np.sqrt(d) + 2.2) ** 2 * variation
    smallest = 0.3 if model.has_peak else 0.9  # zooming in on a slope would lose the maximum
    factor = map_eigenvalues(wanted, lambda v: np.sqrt(np.clip(v, smallest**2, 1.5**2)))
    axes = region.axes @ factor
    axes = map_eigenvalues(axes @ axes.T, lambda v: np.sqrt(np.clip(v, 1e-24, d)))
    return Region(np.clip(model.restore(model.peak), 0, 1), axes)


def _asymmetry(model: Metamodel) -> float:
    """How far the fitted surface is from a quadratic, as a share of its variation."""
    values = model.surface.value(model.points)
    quadratic = model.regression.plain.value(model.points)
    return float(np.std(values - quadratic) / (np.std(values) + 1e-300))
