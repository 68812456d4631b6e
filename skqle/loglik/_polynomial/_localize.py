"""Following the region in which a polynomial describes the log-likelihood."""

from dataclasses import dataclass, field

import numpy as np

from ..._base.polynomial import n_terms
from ..._base.typing import Array
from ...simulation import ParameterSpace, opening_points
from ._model import Metamodel, fewest_runs, totals_of
from ._region import Region, best_region, improve

STEEP = 15  # range of the values over that of their upper half; 4 for a parabola


def is_finite(loglik: Array) -> Array:
    """Per simulation. Values such as −1e300 stand for −inf."""
    with np.errstate(over="ignore"):
        return totals_of(loglik) > -1e100


@dataclass
class Localizer:
    """Follows the region of the maximum as simulations come in."""

    space: ParameterSpace
    degree: int
    block_size: int | None
    region: Region | None = field(default=None, init=False)
    settled: bool = field(default=False, init=False)

    @property
    def fewest_runs(self) -> int:
        return fewest_runs(self.space.n_free, self.degree)

    def update(self, theta: Array, loglik: Array, weights: Array, n_steps: int = 1) -> None:
        """Improve the region; it stays unknown until enough log-likelihoods are finite."""
        points = self.space.to_unit(theta)
        usable = np.flatnonzero(is_finite(loglik) & (weights > 0))
        if len(usable) <= n_terms(self.space.n_free, self.degree) + 2:
            return
        if self.region is None:
            self.region = best_region(points[usable], totals_of(loglik[usable]))
        for _ in range(n_steps):
            rows = usable[self.region.select(points[usable], self.degree)]
            lowest, middle, highest = np.quantile(totals := totals_of(loglik[rows]), [0, 0.5, 1])
            if highest - lowest > STEEP * (highest - middle):
                self.region, self.settled = best_region(points[rows], totals), False
                continue
            data = points[rows], loglik[rows], weights[rows]
            model = Metamodel(*data, self.space.free_names, self.degree, self.block_size, wide=True)
            before, self.region = self.region, improve(self.region, model)
            change = np.linalg.svdvals(np.linalg.solve(before.axes, self.region.axes))
            self.settled = model.has_peak and change.min() > 0.6

    def near(self, theta: Array, usable: Array) -> Array:
        """Mask of the rows in the region, which is widened to hold enough `usable` ones."""
        if self.region is None:
            return np.ones(len(theta), dtype=bool)
        points = self.space.to_unit(theta)
        distances = self.region.distance(points)
        radius = distances[usable][self.region.select(points[usable], self.degree)].max()
        return distances <= max(radius, 1)

    def suggest(self, n: int, rng: np.random.Generator) -> Array:
        if self.region is None:
            return opening_points(n, self.space.n_free, rng)
        return self.region.fill(n, rng)
