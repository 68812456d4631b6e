"""The part of the unit cube that parameters can take: whole numbers, and a constraint."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._base.typing import Array
from ...simulation import ParameterSpace

ALMOST_HALF = 0.499  # of a step; it turns rounding into a ceiling that leaves whole numbers alone


@dataclass(frozen=True)
class Domain:
    """Runs have `failed` at some points so far, and have `worked` at others."""

    space: ParameterSpace
    failed: Array | None = None
    worked: Array | None = None

    @property
    def whole(self) -> Array:
        return self.space.whole[self.space.free]

    @property
    def is_constrained(self) -> bool:
        return self.space.constraint is not None

    @property
    def is_box(self) -> bool:
        return not (self.is_constrained or self.whole.any())

    def snap(self, points: Array, shift: Array | float = 0.0) -> Array:
        """The nearest whole values within the bounds, after a `shift` in steps."""
        if not self.whole.any():
            return points
        values = np.round(self.space.to_free(points.clip(0, 1)) + shift)
        theta = self.space.with_fixed(values.clip(*self.space.free_bounds.T))
        return np.where(self.whole, self.space.to_unit(theta), points)

    def snap_away(self, points: Array, origin: Array) -> Array:
        """As `snap`, but rounding away from the `origin`."""
        return self.snap(points, ALMOST_HALF * np.sign(points - origin))

    def allows(self, points: Array, among: Array | bool = True) -> Array:
        """Mask of the points `among` those given at which the constraint holds."""
        found = np.full(len(points), among)
        if self.is_constrained and found.any():
            found[found] = self.space.allows_unit(points[found])
        return found

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(self.failed), KDTree(self.worked)]

    def is_worth_running(self, points: Array, among: Array | bool = True) -> Array:
        """As `allows`, without the points whose nearest run has failed.

        That is cheap enough to ask in every step, and unlike the log it knows no later batch when
        a fit is resumed.
        """
        if self.failed is not None and len(self.failed):
            to_failed, to_worked = (tree.query(points)[0] for tree in self._trees)
            among = among & (to_worked <= to_failed)
        return self.allows(points, among)

    def first_allowed(self, candidates: Array) -> tuple[Array, Array]:
        """From (k, m, d), each of the m rows' first allowed candidate, and whether it has one."""
        points, missing = candidates[0].copy(), np.ones(candidates.shape[1], dtype=bool)
        for trials in candidates:
            found = self.allows(trials, missing)
            points[found], missing = trials[found], missing & ~found
        return points, ~missing

    def approach(self, inside: Array, outside: Array, n_halvings: int) -> Array:
        """Allowed points at the constraint's edge, on the lines between the two."""
        for _ in range(n_halvings):
            middle = (inside + outside) / 2
            allowed = self.allows(middle)[:, None]
            inside, outside = np.where(allowed, middle, inside), np.where(allowed, outside, middle)
        return inside


def widened(spread: Array, least: Array) -> Array:
    """A covariance with deviations of at `least` these, by stretching it along its ridges."""
    for j in np.flatnonzero(least):
        ridge = spread[j] / spread[j, j]
        spread = spread + max(least[j] ** 2 - spread[j, j], 0) * np.outer(ridge, ridge)
    return spread


def carried(points: Array, moved: Array, held: Array, spread: Array) -> Array:
    """The `held` coordinates go to `moved`; the others follow by their regression in `spread`."""
    if not held.any():
        return points
    slopes = np.linalg.solve(spread[np.ix_(held, held)], spread[held])
    return np.where(held, moved, np.clip(points + (moved - points)[:, held] @ slopes, 0, 1))
