"""The moments over the whole box, from the roots' charts and coarser ones elsewhere."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from ..._base.points import spread_subset
from ..._base.typing import Array
from ._chart import LEAST_WEIGHT, Chart, Moments
from ._options import Options
from ._window import Runs, Window

Share = tuple[Array, Array, Chart]

N_ANCHORS = 30  # each costs a chart, once a point near it is asked for
MOST_RUNS = 5000  # in an anchor's chart
N_BLENDED = 4  # anchors that share a point; their errors partly cancel
FADE = 0.8, 1.4  # radii of a root's window between which its chart gives way to the anchors'
OVERLAP = 2.0  # an anchor's window is this much wider than its own runs, as V needs many
DISTRUST = 2  # a weight falls with this power of the typical variance, so its share of V falls too
SMALLEST_WINDOW = 0.5  # of an anchor, relative to the best root's


class Atlas:
    """A weighted mean of charts, with weights that change continuously from point to point.

    Near a root only its own chart counts. Farther out, the charts of the nearest anchors take
    over. Anchors lie close together near the best root, where the runs do, and farther apart away
    from it. An anchor's chart is fitted when it is first needed.
    """

    def __init__(
        self, runs: Runs, charts: list[Chart], roots: list[Array], options: Options
    ) -> None:
        self._runs, self._charts, self._roots, self._options = runs, charts, roots, options
        whitener = np.linalg.inv(np.linalg.cholesky(charts[0].pooled_covariance))
        self._precision = whitener.T @ whitener
        self._stretch = 1 / charts[0].window.half_widths
        far = runs.points[charts[0].window.distance(runs.points) > FADE[0]]
        far = far if len(far) else runs.points
        self._anchors = far[spread_subset(self._warp(far), N_ANCHORS)]
        self._warped_anchors = self._warp(self._anchors)
        self._far, self._far_owner = far, self._to_anchors(far).argmin(axis=1)
        self._coarse: dict[int, Chart] = {}

    def mean(self, points: Array) -> Array:
        shares = list(self._shares(points))
        return shares[0][2].mean(points) if len(shares) == 1 else self._blend(points, shares).mean

    def moments(self, points: Array) -> Moments:
        shares = list(self._shares(points))
        return shares[0][2].moments(points) if len(shares) == 1 else self._blend(points, shares)

    def _blend(self, points: Array, shares: list[Share]) -> Moments:
        """A chart counts as much as it is precise at the point.

        One that takes in wild runs, or extrapolates, has a huge V or error. Even a small share of
        that would swamp the others, so its weight is cut further.
        """
        (m, q), p = points.shape, self._runs.values.shape[1]
        sums, total = (
            Moments(*map(np.zeros, [(m, p), (m, p, q), (m, p, p), (m, p, p)])),
            np.zeros(m),
        )
        for rows, weights, chart in shares:
            moments = chart.moments(points[rows])
            here = self._log_size(moments.covariance + moments.error)
            excess = np.maximum(here, self._log_size(chart.pooled_covariance))
            precision = (here - self._log_size(moments.error)).clip(0, 100)
            weights = weights * np.exp(precision - DISTRUST * excess.clip(0, 100))
            total[rows] += weights
            for joined, part in zip(sums, moments):
                joined[rows] += (weights * part.T).T
        return Moments(*((joined.T / total).T for joined in sums))

    def _log_size(self, covariances: Array) -> Array:
        """Relative to V at the best root, in which the parameters may hinge on a thin direction."""
        return np.log(np.sum(self._precision * covariances, axis=-1).mean(axis=-1).clip(1e-300))

    def _shares(self, points: Array) -> Iterator[Share]:
        """Each chart that counts, with the rows where it does and its weight in them."""
        distances = self._to_charts(points)
        ramp = np.clip((distances.min(axis=1, keepdims=True) - FADE[0]) / np.ptp(FADE), 0, 1)
        coarse = 1 - (1 - ramp) ** 4 * (1 + 4 * ramp)
        fine = _normalised(np.maximum(FADE[1] - distances, 0) ** 2 / (distances**4 + 1e-12))
        weights = np.hstack([(1 - coarse) * fine, coarse * self._anchor_weights(points)])
        for i in np.flatnonzero(weights.any(axis=0)).tolist():
            rows, j = np.flatnonzero(weights[:, i]), i - len(self._charts)
            yield rows, weights[rows, i], self._charts[i] if j < 0 else self._coarse_chart(j)

    def _to_charts(self, points: Array) -> Array:
        """Radii from each window's centre, or from its root if that is nearer.

        An unsettled root may lie outside its window, where other charts would reject it.
        """
        columns = []
        for chart, root in zip(self._charts, self._roots):
            centres = chart.window.local(np.array([chart.window.centre, root]))
            columns.append(cdist(chart.window.local(points), centres).min(axis=1))
        return np.column_stack(columns)

    def _anchor_weights(self, points: Array) -> Array:
        """(1 − d / r)², where r is the distance of the first anchor that is left out."""
        distances = self._to_anchors(points) + 1e-12
        if len(self._anchors) <= N_BLENDED:
            return _normalised(distances**-2)
        reach = np.partition(distances, N_BLENDED, axis=1)[:, [N_BLENDED]]
        return _normalised(np.maximum(1 + 1e-9 - distances / reach, 0) ** 2)

    def _warp(self, points: Array) -> Array:
        """Coordinates in which the distance from the best root grows logarithmically."""
        offsets = (points - self._charts[0].window.centre) * self._stretch
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-300
        return offsets * np.log1p(lengths) / lengths

    def _to_anchors(self, points: Array) -> Array:
        return cdist(self._warp(points), self._warped_anchors)

    def _coarse_chart(self, i: int) -> Chart:
        if i not in self._coarse:
            anchor, served = self._anchors[i], self._far[self._far_owner == i]
            reach = np.linalg.norm((served - anchor) * self._stretch, axis=1).max()
            metric, radius = np.diag(self._stretch**2), max(OVERLAP * reach, SMALLEST_WINDOW)
            window = Window.around(self._runs, anchor, metric, radius)
            rows = np.flatnonzero(window.nearness(self._runs.points) > LEAST_WEIGHT)
            near = self._runs.take(rows[:: 1 + len(rows) // MOST_RUNS])
            self._coarse[i] = Chart(near, window, self._options)
        return self._coarse[i]


def _normalised(weights: Array) -> Array:
    """Rows that add up to one, without the negligible entries, which would only cost time."""
    weights = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)
    return np.where(weights > 1e-12, weights, 0)
