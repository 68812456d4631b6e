"""The moments over the whole box, from the roots' charts and coarser ones elsewhere."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..simulation._points import spread_subset
from ._chart import Chart, Moments, Runs, Window
from ._options import Options

N_ANCHORS = 24
TRUSTED = 1.15  # a root's chart serves points up to this distance in its window


class Atlas:
    """Answers each point from the nearest root's chart if that reaches it, or else an anchor's.

    An anchor's chart is fitted when it is first needed.
    """

    def __init__(self, runs: Runs, charts: list[Chart], options: Options) -> None:
        self._runs, self._charts, self._options = runs, charts, options
        self._anchors = runs.points[spread_subset(runs.points, N_ANCHORS)]
        self._reach = cdist(runs.points, self._anchors).min(axis=1).max()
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
        owner[far] = -1 - cdist(points[far], self._anchors).argmin(axis=1)
        for i in np.unique(owner).tolist():
            yield owner == i, self._charts[i] if i >= 0 else self._coarse_chart(-1 - i)

    def _coarse_chart(self, i: int) -> Chart:
        if i not in self._coarse:
            anchor = self._anchors[i]
            window = Window.around(self._runs, anchor, np.eye(len(anchor)), 1.3 * self._reach)
            self._coarse[i] = Chart(self._runs, window, self._options)
        return self._coarse[i]
