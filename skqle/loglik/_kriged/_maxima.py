"""A kriged surface's best points, with some coordinates held."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..._base.linalg import blocks
from ..._base.typing import Array
from ..._numerics import ParameterSpace, along_ridge, nearest_whole
from ._surface import KrigedSurface


class Maxima(NamedTuple):
    """A row is not `feasible` if the constraint allows no point with its held coordinates."""

    points: Array
    heights: Array
    feasible: Array


@dataclass(frozen=True)
class Maximiser:
    """`high` are runs near the top. They are allowed points, at which the surface is known."""

    surface: KrigedSurface
    space: ParameterSpace
    high: Array

    @property
    def scale(self) -> Array:
        """The deviations of the high runs, and at least half a step in a whole number."""
        steps = self.space.steps(self.surface.region.centre)
        return np.maximum(self.high.std(axis=0), steps / 2) + 1e-300

    def distances(self, held: Array, values: Array) -> Array:
        """(m, number of high runs): from `values` in the held coordinates, in units of `scale`."""
        values, high = values / self.scale, self.high / self.scale
        distances = np.empty((len(values), len(high)))
        for pattern in np.unique(held, axis=0):
            rows = (held == pattern).all(axis=1)
            distances[rows] = cdist(values[rows][:, pattern], high[:, pattern])
        return distances

    def maximise(self, top: Array, held: Array, values: Array) -> Maxima:
        """The best points with the coordinates in `held` at `values`, both of shape (m, d).

        One search starts on the ridge's tangent at the `top`, another from a high run nearby.
        """
        if held.all():
            return Maxima(values.copy(), self.surface.mean(values), self.space.allows_unit(values))
        merit = self.surface.mean(self.high) - 10 * self.distances(held, values) ** 2
        first, second = (
            self._ascend(along_ridge(self.surface.spread, base, values, held), held)
            for base in (top, self.high[merit.argmax(axis=1)])
        )
        better = self._merit(first) >= self._merit(second)
        return self.restrict(np.where(better[:, None], first, second), held)

    def restrict(self, points: Array, held: Array) -> Maxima:
        """From maxima in the cube to the best points that are whole and meet the constraint.

        The whole points nearest to each are compared, with the other coordinates fitted anew.
        """
        points, feasible = self._meet_constraint(points, held)
        whole = self.space.whole[self.space.free]
        if len(rows := np.flatnonzero(feasible & (whole & ~held).any(axis=1))):
            n, spread = 2 * whole.sum() + 1, self.surface.spread
            near = [nearest_whole(self.space, points[i], spread, n, held[i])[0] for i in rows]
            owner = np.repeat(rows, [len(starts) for starts in near])
            fixed = held[owner] | whole
            trials, allowed = self._meet_constraint(self._ascend(np.vstack(near), fixed), fixed)
            order = np.lexsort([-self._merit(trials), ~allowed, owner])
            best = order[np.searchsorted(owner, rows)]
            points[rows], feasible[rows] = trials[best], allowed[best]
        return Maxima(points, self.surface.mean(points), feasible)

    def _meet_constraint(self, points: Array, held: Array) -> tuple[Array, Array]:
        """A point that is not allowed starts anew from a run, as the region may be thin."""
        points, feasible = points.copy(), self.space.allows_unit(points)
        if (out := ~feasible & ~held.all(axis=1)).any():
            nearest = self.high[self.distances(held[out], points[out]).argmin(axis=1)]
            starts = np.where(held[out], points[out], nearest)
            found = self.surface.ascend(starts, held[out], allows=self.space.allows_unit)
            points[out], feasible[out] = found.points, found.feasible
        return points, feasible

    def _ascend(self, starts: Array, held: Array) -> Array:
        parts = blocks(len(starts), len(self.surface.predictor.fit.sites))
        return np.vstack([self.surface.ascend(starts[p], held[p]).points for p in parts])

    def _merit(self, points: Array) -> Array:
        """The mean, less twice the excess of its error, as points may lie far from the runs."""
        mean, error = self.surface.moments(points)
        return mean - 2 * np.maximum(error - self.surface.max_error, 0)
