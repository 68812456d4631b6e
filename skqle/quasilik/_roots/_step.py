"""A step towards the root that goes no farther than the chart can be trusted."""

from dataclasses import dataclass

import numpy as np

from ..._base.linalg import map_eigenvalues
from ..._base.typing import Array
from .._moments import Chart, Moments
from ._score import Target
from ._solver import find_roots

# With few runs and with many: where the penalty equals a squared residual, in trusted distances.
STRIDES = 0.5, 3.0


def damped_step(chart: Chart, target: Target) -> Array:
    """Levenberg's step: the least of D(x) + m |x − centre|² / stride², with W as at the centre.

    m is the mean square of the residuals. The chart is trusted until its remainder is as large,
    and never far beyond its runs. Like the remainder, D and m are in units of one run's noise,
    however many repeats were observed.
    """
    centre = chart.window.centre
    moments = chart.moments(centre[None])
    whitener = _whitener(target.weights_for(moments.covariance)[0], moments.covariance[0])
    miss = max(np.mean(((target.observed[0] - moments.mean[0]) @ whitener) ** 2), 1)
    stride = np.interp(chart.plenty, [0, 1], STRIDES) * min(
        chart.reach * miss ** (1 / 6), 1.5 * chart.radius
    )
    observed = np.r_[target.observed[0] @ whitener, 0 * centre][None]
    goal = Target(observed, weights=np.eye(observed.size), allows=target.allows)
    penalised = _Penalised(chart, whitener, np.sqrt(miss) / stride)
    return find_roots(penalised, goal, centre[None], precision=1e-2)[0][0]


def _whitener(weights: Array, covariance: Array) -> Array:
    """A square root of W, scaled so that noise of this covariance gets a mean square of one."""
    scale = np.sqrt(np.diag(weights))
    root = scale[:, None] * map_eigenvalues(
        weights / np.outer(scale, scale), lambda values: np.sqrt(np.abs(values))
    )
    return root / np.sqrt(np.abs(np.sum(root * (covariance @ root), axis=0)).mean())


@dataclass(frozen=True)
class _Penalised:
    """A chart's whitened statistics, and beside them the weighted distance from its centre."""

    chart: Chart
    whitener: Array
    weight: float

    def mean(self, points: Array) -> Array:
        offsets = self.weight * self.chart.coordinates.at(points)
        return np.hstack([self.chart.mean(points) @ self.whitener, offsets])

    def moments(self, points: Array) -> Moments:
        mean, jacobian = self.chart.mean_and_jacobian(points)
        coordinates, m = self.chart.coordinates, len(points)
        mean = np.hstack([mean @ self.whitener, self.weight * coordinates.at(points)])
        slopes = self.weight * coordinates.jacobian(points).mT
        identity = np.tile(np.eye(mean.shape[1]), (m, 1, 1))
        return Moments(
            mean, np.hstack([self.whitener.T @ jacobian, slopes]), identity, 0 * identity
        )
