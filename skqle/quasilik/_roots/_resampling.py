"""Data sets at the estimate without new simulations, and the bootstrap's summaries."""

from dataclasses import replace

import numpy as np

from ..._base.linalg import blocks, solve
from ..._base.typing import Array
from ._score import Surrogate, Target
from ._solver import find_roots
from ._survey import Root

MOST_RECYCLED = 4000
NEAR = 0.3  # weight in the chart; the residuals of farther runs have another shape
N_RECYCLED = 500  # data sets, which give a root mean square to 3%


def recycled_noise(root: Root) -> Array:
    """The residuals of the runs nearest to the root, rescaled to the covariance there."""
    chart = root.chart
    rows = np.argsort(-chart.nearness)[: min(np.sum(chart.nearness > NEAR), MOST_RECYCLED)]
    points, residuals = chart.points[rows], chart.residuals[rows]
    parts = blocks(len(rows), residuals.shape[1] ** 2)
    whitened = np.vstack([solve(chart.covariance.root(points[p]), residuals[p]) for p in parts])
    return whitened @ chart.covariance.root(chart.window.local(root.point[None]))[0].T


def recycled_data(root: Root, n: int, rng: np.random.Generator) -> Array:
    """n sets of statistics, each averaged over as many repeats as the observed ones."""
    noise = rng.choice(recycled_noise(root), size=(n, root.target.repeats)).mean(axis=1)
    return root.score.moments.mean + noise


def reestimate(surrogate: Surrogate, root: Root, data: Array) -> tuple[Array, Target]:
    """The estimate for each row of statistics, from the surrogate as it stands."""
    target = replace(root.target, observed=data)
    starts = np.tile(root.point, (len(data), 1))
    return find_roots(surrogate, target, starts, precision=1e-6)[0], target


def relative_difference(root: Root, rng: np.random.Generator) -> float:
    """The largest |1 − RMSE / predicted error| of qle vignette (4.27), over the parameters."""
    estimates = reestimate(root.chart, root, recycled_data(root, N_RECYCLED, rng))[0]
    rmse = np.sqrt(np.mean((estimates - root.point) ** 2, axis=0))
    return float(np.abs(1 - rmse / np.sqrt(np.diag(root.score.estimate_covariance[0]))).max())
