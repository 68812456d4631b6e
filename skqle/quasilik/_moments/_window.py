"""The runs, and the neighbourhood of an estimate among them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._base.typing import Array

SPREAD = 1.25  # of the runs around a root, in standard errors
MARGIN = 1.35  # beyond most of those runs, which so keep nearly their full weight
FEW_RUNS, MANY_RUNS = 25, 100  # for each parameter
CENTRED, SAME_SHAPE = 0.15, 0.3  # in radii, and as a log ratio of axes
RUNS_PER_TERM, RUNS_PER_STATISTIC, SPARE_RUNS = 4, 3, 15  # for a steady trend and covariance


class Runs(NamedTuple):
    """Finished simulations: points in the unit cube, and standardised statistics."""

    points: Array
    values: Array

    def take(self, rows: Array | slice) -> "Runs":
        return Runs(self.points[rows], self.values[rows])

    @property
    def plenty(self) -> float:
        """0 while the runs are few, and 1 once those near a root can do without the others."""
        n, q = self.points.shape
        return float(np.interp(np.log(n / q), np.log([FEW_RUNS, MANY_RUNS]), [0, 1]))


def ample_runs(n_terms: int, n_statistics: int) -> int:
    """Runs enough to fit so many terms and a covariance without shrinking either."""
    return RUNS_PER_TERM * n_terms + RUNS_PER_STATISTIC * n_statistics + SPARE_RUNS


def local_radius(q: int) -> float:
    """In standard errors: most runs that are drawn around a root fall within it."""
    return MARGIN * SPREAD * (np.sqrt(q) + 1)


@dataclass(frozen=True)
class Window:
    """An ellipsoid |u| < 1, in the coordinates u = (x − centre) @ to_local.

    It holds the runs that speak for V at its centre.
    """

    centre: Array
    to_local: Array
    radius: float

    @classmethod
    def around(
        cls, runs: Runs, centre: Array, metric: Array, radius: float = 0.0, n_terms: int = 0
    ) -> Self:
        """`radius` in the metric, by default `local_radius`, or more to hold ample runs.

        Those are for a trend of `n_terms`, by default a linear one.
        """
        q, cholesky = len(centre), np.linalg.cholesky(metric)
        distances = np.sort(np.linalg.norm((runs.points - centre) @ cholesky, axis=1))
        ample = distances[: ample_runs(n_terms or q + 1, runs.values.shape[1])][-1]
        distinct = np.unique(distances)[: 2 * (n_terms or q + 1)][-1]
        radius = max(radius or local_radius(q), ample, distinct)
        return cls(centre, cholesky / radius, radius)

    def local(self, points: Array) -> Array:
        return (points - self.centre) @ self.to_local

    def distance(self, points: Array) -> Array:
        return np.linalg.norm(self.local(points), axis=-1)

    def nearness(self, points: Array) -> Array:
        """exp(−|u|⁴)."""
        return np.exp(-(self.distance(points) ** 4))

    def is_like(self, other: "Window", slack: float = 1.0) -> bool:
        """Whether a model in the other window would differ little."""
        stretch = np.linalg.svdvals(np.linalg.solve(other.to_local, self.to_local))
        is_centred = self.distance(other.centre) < slack * CENTRED
        return bool(is_centred and np.abs(np.log(stretch)).max() < slack * SAME_SHAPE)

    @property
    def half_widths(self) -> Array:
        return np.linalg.norm(np.linalg.inv(self.to_local), axis=0)
