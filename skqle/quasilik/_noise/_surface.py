"""The residuals wherever the data allow the parameters to be: a few charts on the same runs."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._base.linalg import blocks
from ..._base.polynomial import n_terms
from ..._base.typing import Array
from .._roots import HOPELESS
from ._chart import TaylorChart
from ._errors import Errors
from ._runs import MOST_SITES, Runs

MOST_CHARTS = 12  # beyond those of the optima; each costs time in every call
TOLERATED = 0.05  # error in the residuals' length, which moves an interval's end by so many errors


def final_sites(runs: Runs) -> int:
    """Of a chart for inference. Only scatter calls for several times the quadratic terms."""
    q = runs.space.n_free
    return min(4 * n_terms(q, 2) + 30 if runs.is_random else n_terms(q, 2) + 4 * q + 4, MOST_SITES)


class Surface:
    """A chart at each of the `optima`, and more wherever those miss a plausible run.

    At each point the chart with the least error counts.

    Attributes
    ----------
    rows, sites : all the runs that the charts use, with residuals in the orthonormal `basis`
    plausible : the points of those that the data hardly rule out
    """

    def __init__(self, runs: Runs, optima: list[int], errors: Errors) -> None:
        size, sites = final_sites(runs), runs.sites
        excess = runs.deviance[sites] - runs.deviance[optima[0]]
        best = sites[np.argsort(excess)[: min(np.sum(excess < HOPELESS), MOST_SITES)]]
        rows = np.concatenate([*(runs.around(row, size) for row in optima), best])
        rows = rows[np.sort(np.unique(rows, return_index=True)[1])]
        self.rows, (self.sites, self.basis) = rows, runs.residuals(rows, errors)
        self._outputs = np.array([runs.mean_output(row) for row in rows])
        self._most_noise = runs.most_noise(optima[0], errors)
        self.charts: list[TaylorChart] = []
        self._rows: list[Array] = []
        for row in optima:
            self._add_chart(runs.points[row], size)
        candidates = self.sites.take(np.flatnonzero(np.isin(rows, best)))
        self.plausible = np.vstack([runs.points[optima], candidates.points])
        noise = np.sqrt(self.charts[0].noise * np.trace(self.charts[0].covariance))
        for _ in range(MOST_CHARTS):
            misses = np.linalg.norm(self.mean(candidates.points) - candidates.values, axis=1)
            if misses.max(initial=0) < TOLERATED + 4 * noise:
                break
            self._add_chart(candidates.points[misses.argmax()], size)
            candidates = candidates.take(np.delete(np.arange(len(misses)), misses.argmax()))

    def mean(self, points: Array) -> Array:
        return self._joined(points, lambda chart, _, own: chart.mean(own))

    def slopes(self, points: Array) -> Array:
        return self._joined(points, lambda chart, _, own: chart.slopes(own))

    def deviance(self, points: Array) -> Array:
        return np.sum(self.mean(points) ** 2, axis=1)

    def deviance_error(self, points: Array) -> Array:
        """A standard deviation: 2 √(v r′Σr) + v tr Σ."""

        def error(chart: TaylorChart, _: Array, own: Array) -> Array:
            residuals, variance = chart.mean(own), chart.variance(own)
            lever = np.sum(residuals @ chart.covariance * residuals, axis=1).clip(0)
            return 2 * np.sqrt(variance * lever) + variance * np.trace(chart.covariance)

        return self._joined(points, error)

    def miss(self, points: Array) -> Array:
        """The length of the residuals' error, √(v tr Σ)."""
        return np.sqrt(
            self._joined(points, lambda c, _, own: c.variance(own) * np.trace(c.covariance))
        )

    def left_out(self) -> Array:
        """The errors in predicting the outputs of each near site from the others."""
        outputs = self._outputs[self._rows[0]]
        return self.charts[0].left_out(outputs)[: max(len(self.plausible) - 1, 1)]

    def outputs(self, points: Array) -> Array:
        """What the model would return, as a vector."""
        return self._joined(
            points, lambda chart, rows, own: chart.weights(own) @ self._outputs[rows]
        )

    def output_slopes(self, point: Array, link: Callable[[Array], Array]) -> Array:
        """(q, n): of a function of the output, near the best optimum."""
        return self.charts[0].slope_weights(point) @ link(self._outputs[self._rows[0]])

    def _add_chart(self, centre: Array, size: int) -> None:
        near = np.argsort(np.sum((self.sites.points - centre) ** 2, axis=1), kind="stable")[:size]
        self.charts.append(TaylorChart(self.sites.take(near), self._most_noise))
        self._rows.append(near[self.charts[-1].rows])

    def _joined(self, points: Array, of: Callable[[TaylorChart, Array, Array], Array]) -> Array:
        places, parts = zip(
            *((at, of(self.charts[i], self._rows[i], points[at])) for i, at in self._owners(points))
        )
        return np.concatenate(parts)[np.argsort(np.concatenate(places))]

    def _owners(self, points: Array) -> Iterator[tuple[int, Array]]:
        for block in blocks(max(len(points), 1), MOST_SITES * points.shape[1]):
            places = np.arange(len(points))[block]
            if len(self.charts) == 1 or not len(places):
                yield 0, places
                continue
            errors = [c.variance(points[block]) * np.trace(c.covariance) for c in self.charts]
            owners = np.argmin(errors, axis=0)
            yield from ((i, places[owners == i]) for i in np.unique(owners))
