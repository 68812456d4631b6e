"""Data sets at the estimate without new simulations, and the bootstrap's summaries."""

from dataclasses import replace

import numpy as np

from ..._base.typing import Array
from ._root import Root
from ._score import Surrogate, Target
from ._solver import find_roots

MOST_RECYCLED = 4000
N_RECYCLED = 500  # data sets, which give a root mean square to 3%


def recycled_noise(root: Root) -> Array:
    """The residuals of the runs nearest to the root, rescaled to the covariance there."""
    return root.chart.noise(root.point, MOST_RECYCLED)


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
