"""The moments over the whole box, from the roots' charts and coarser ones elsewhere."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..simulation._points import spread_subset
from ._chart import Chart, Moments, Runs, Window
from ._options import Options

N_ANCHORS = 60
TRUSTED = 1.0  # a root's chart serves points up to this distance in its window


class Atlas:
    """Answers each point from the nearest root's chart if that reaches it, or else an anchor's.

    Anchors lie close together near the best root, where the runs do, and farther apart away from
    it. An anchor's chart is fitted when it is first needed.
    """

    def __init__(self, runs: Runs, charts: list[Chart], options: Options) -> None:
        self._runs, self._charts, self._options = runs, charts, options
        self._stretch = 1 / np.linalg.norm(np.linalg.inv(charts[0].window.to_local), axis=0)
        far = runs.points[charts[0].window.distance(runs.points) > 0.9 * TRUSTED]
        far = far if len(far) else runs.points
        self._anchors = far[spread_subset(self._warp(far), N_ANCHORS)]
        self._warped_anchors = self._warp(self._anchors)
        self._far, self._far_owner = far, self._nearest_anchor(far)
        self._coarse: dict[int, Chart] = {}

    def mean(self, points: Array) -> Array:
        mean = np.empty((len(points), self._runs.values.shape[1]))
        for rows, chart in self._assign(points):
            mean[rows] = chart.mean(points[rows])
        return mean

    def moments(self, points: Array) -> Moments:
        masks, parts = zip(*((r, chart.moments(points[r])) for r, chart in self._assign(points)))
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate([np.flatnonzero(mask) for mask in masks]))
        return Moments(*(np.concatenate(arrays)[order] for arrays in zip(*parts)))

    def _assign(self, points: Array) -> Iterator[tuple[Array, Chart]]:
        distances = np.array([chart.window.distance(points) for chart in self._charts])
        owner, far = distances.argmin(axis=0), distances.min(axis=0) > TRUSTED
        owner[far] = -1 - self._nearest_anchor(points[far])
        for i in np.unique(owner).tolist():
            yield owner == i, self._charts[i] if i >= 0 else self._coarse_chart(-1 - i)

    def _warp(self, points: Array) -> Array:
        """Coordinates in which the distance from the best root grows logarithmically."""
        offsets = (points - self._charts[0].window.centre) * self._stretch
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-300
        return offsets * np.log1p(lengths) / lengths

    def _nearest_anchor(self, points: Array) -> Array:
        return cdist(self._warp(points), self._warped_anchors).argmin(axis=1)

    def _coarse_chart(self, i: int) -> Chart:
        if i not in self._coarse:
            anchor, served = self._anchors[i], self._far[self._far_owner == i]
            reach = np.linalg.norm((served - anchor) * self._stretch, axis=1)
            metric = np.diag(self._stretch**2)
            window = Window.around(self._runs, anchor, metric, max(1.2 * reach.max(), 0.5))
            self._coarse[i] = Chart(self._runs, window, self._options)
        return self._coarse[i]
