"""How many neighbours a prediction needs, and what is missed without any."""

import numpy as np

from .._core import sample
from ._process import Process, cells

NEIGHBOURS = (0, 30, 100)
N_COMPARED = 200  # sites on which the numbers of neighbours are compared
WORTHWHILE = 0.8  # ratio of mean squared errors that pays for more neighbours
GROUPS = (8, 64, 512)  # sizes of the groups of sites in which a shared error is looked for


def choose_neighbours(process: Process, variance: float, estimated: bool) -> int:
    """The fewest that come near the smallest error of the noise-free response."""
    n = len(process.points)
    if n <= 2 * NEIGHBOURS[-1]:
        return n - 1
    sites = sample(n, N_COMPARED, seed=2)
    options = NEIGHBOURS if process.noise.all() else NEIGHBOURS[1:]  # only they interpolate
    losses: list[float] = []
    for k in options:
        mean, expected = process.leave_one_out(sites, k)
        # Noise would drown the differences between observed errors.
        if estimated and process.noise[sites].mean() < expected.mean():
            expected = np.mean(np.abs(process.values[sites] - mean)) ** 2 * np.pi / 2 / variance
        losses.append(expected.mean())
        if len(losses) > 1 and losses[-1] > 0.97 * losses[-2]:
            break
    return next(k for k, loss in zip(options, losses) if WORTHWHILE * loss <= min(losses))


def shared_error(process: Process, variance: float) -> float:
    """Variance of signal that the inducing points miss, if it is three standard errors above 0.

    Noise is independent, so the mean product of the errors of close sites is that of the signal.
    """
    errors, found = process.values - process.mean(process.points, 0), 0.0
    precision = 1 / (variance * (process.noise + process.inducing.jitter))
    for size in GROUPS:
        groups = cells(process.points, size)
        order, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])
        products, weight = (
            np.add.reduceat(x[order], starts) ** 2 - np.add.reduceat(x[order] ** 2, starts)
            for x in (errors * precision, precision)
        )
        if products.sum() > 3 * np.sqrt(np.sum((products - products.mean()) ** 2)) > 0:
            found = max(found, products.sum() / weight.sum())
    return found
