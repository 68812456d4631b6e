"""The rounds of `fit_simulator`, and the same choice of region for runs made elsewhere."""

from dataclasses import dataclass, field

import numpy as np

from .._polynomial import n_terms
from .._typing import Array
from ..simulation._log import SimulationLog
from ..simulation._points import opening_points
from ..simulation._space import ParameterSpace
from ._model import Metamodel
from ._region import Region, first_region, improve

OPENING_SHARE = 0.12
GROWTH = 0.3


def totals_of(loglik: Array) -> Array:
    return loglik if loglik.ndim == 1 else loglik.sum(axis=1)


@dataclass
class Search:
    """Follows the region of the maximum as simulations come in."""

    space: ParameterSpace
    degree: int
    block_size: int | None
    region: Region | None = field(default=None, init=False)

    @property
    def fewest_runs(self) -> int:
        return 3 * n_terms(self.space.n_free, self.degree) + 8

    def update(self, theta: Array, loglik: Array, weights: Array, n_steps: int = 1) -> None:
        """Improve the region; it stays unknown until enough log-likelihoods are finite."""
        points, totals = self.space.to_unit(theta), totals_of(loglik)
        usable = np.flatnonzero(np.isfinite(totals) & (weights > 0))
        if len(usable) <= n_terms(self.space.n_free, self.degree) + 2:
            return
        if self.region is None:
            self.region = first_region(points[usable], totals[usable])
        for _ in range(n_steps):
            rows = usable[self.region.select(points[usable], self.degree)]
            data = points[rows], loglik[rows], weights[rows]
            model = Metamodel(*data, self.space.free_names, self.degree, self.block_size)
            self.region = improve(self.region, model)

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

    def plan(self, log: SimulationLog, n_left: int) -> Array:
        share = (
            GROWTH * len(log) if len(log) else min(OPENING_SHARE * n_left, 20 * self.fewest_runs)
        )
        size = int(max(share, self.fewest_runs))
        return self.suggest(n_left if n_left < 1.5 * size else size, log.generator(1))
