"""Runs that make the surrogate more accurate."""

import numpy as np
from scipy.spatial import KDTree, distance

from ..._base.typing import Array
from .._core import Output
from ._batch import N_CANDIDATES, Batch

N_NEIGHBOURS = 6  # rows whose leave-one-out errors show the roughness at a place
PRIOR_ROWS = 0.5  # the weight, in rows, of the model's own variance there
DETAIL_REACH = 1.5  # length scale of unresolved detail, in median distances to the nearest run
N_PROBES = 8  # close pairs; fewer seldom sway the likelihood
PROBE_STEP = 0.07  # in median distances between neighbouring runs
PROBE_AFTER = 25  # runs per input; before that the gaps matter more than the detail
PROBE_NUGGET = 1e-3  # share of y's variance that is worth the probes


def add_most_informative(batch: Batch, output: Output, n: int, rng: np.random.Generator) -> None:
    """A run at c lowers the weighted squared error by Σₓ w(x) C(x, c)² / (C(c, c) + noise)."""
    probes = _probes(batch, n, rng)
    unit = np.vstack([probes, batch.domain.fill(max(N_CANDIDATES, 4 * n), rng)])
    points = batch.points(unit)
    covariance, noise = batch.process.covariance(points), batch.process.noise(points)
    if not batch.repeats:
        covariance, noise = _nugget_as_detail(batch.process, points, covariance, noise)
    size = covariance.diagonal().max() or 1.0
    # The floor keeps the updates stable once the batch has explained all that rounding allows.
    covariance, noise = covariance / size, noise / size + 1e-8
    weights = _error_weights(output, points, covariance.diagonal() * size)
    for i in range(n):
        totals = covariance.diagonal().clip(0) + noise
        gains = weights @ covariance**2 / totals
        gains[i : len(probes)] = np.inf
        best = batch.add_best(unit, gains)
        covariance -= np.outer(covariance[best], covariance[best] / totals[best])


def _probes(batch: Batch, n: int, rng: np.random.Generator) -> Array:
    """Places just beside the worst predicted runs, for up to a third of the batch.

    Only close pairs can show that a nugget is smooth detail, and an even design has none.
    """
    process, domain = batch.process, batch.domain
    moves = domain.free & ~np.isin(range(len(domain.free)), list(domain.levels))
    inside, none = np.flatnonzero(batch.inside), batch.chosen[:0]
    may_be_detail = (
        process.hyperparameters.nugget > PROBE_NUGGET * process.y.var() and not batch.repeats
    )
    if not (may_be_detail and 0 < PROBE_AFTER * moves.sum() <= len(inside)):
        return none
    unit = domain.nearest_unit(batch.runs[inside])
    gaps = KDTree(unit, balanced_tree=False).query(unit, [2])[0][:, 0]
    step = PROBE_STEP * np.median(gaps)
    paired = gaps < 2 * step
    count = np.clip(N_PROBES - paired.sum() // 2, 0, -(-n // 3))
    errors = np.abs(process.y - process.cross_validate()[0])[inside]
    worst = unit[np.lexsort([-errors, paired])[:count]]
    inwards = np.where(worst < 0.5, 1, -1) * rng.random(worst.shape) * moves
    return worst + step * inwards / np.linalg.norm(inwards, axis=1, keepdims=True)


def _nugget_as_detail(
    process: Output, points: Array, covariance: Array, noise: Array
) -> tuple[Array, Array]:
    """Covariance and noise if the nugget is detail on the scale of the gaps between the runs.

    Runs against noise gather in clusters, and would never resolve such detail. If the nugget is
    noise after all, even spacing loses little.
    """
    detail = np.minimum(noise, process.hyperparameters.nugget)
    lengths = np.maximum(process.hyperparameters.length_scale / process.inputs.width, 1)
    scaled = points / lengths
    gaps = KDTree(process.inputs.points / lengths, balanced_tree=False).query(scaled)[0]
    reach = DETAIL_REACH * np.median(gaps)
    if not (reach and detail.all()):
        return covariance, noise
    correlation = np.exp(-distance.cdist(scaled, scaled, "sqeuclidean") / (2 * reach**2))
    covariance = covariance + correlation * np.outer(np.sqrt(detail), np.sqrt(detail))
    # The detail is known at the runs, and partly so near them.
    unknown = np.sqrt(1 - detail / covariance.diagonal() * np.exp(-((gaps / reach) ** 2)))
    return covariance * np.outer(unknown, unknown), noise - detail


def _error_weights(output: Output, points: Array, variance: Array) -> Array:
    """The squared error in y's units to expect at each point, per unit of the process's variance.

    A stationary process is too sure of itself where the response is rough. The leave-one-out
    errors of the nearest rows show where that is.
    """
    process = output.latent
    held_out, spread = process.held_out(None, include_noise=True)
    squares = (process.y - held_out) ** 2 / np.maximum(spread, np.finfo(float).tiny)
    lengths = process.hyperparameters.length_scale / process.inputs.width
    tree = KDTree(process.inputs.points / lengths, balanced_tree=False)
    nearest = tree.query(points / lengths, range(1, min(N_NEIGHBOURS, len(squares)) + 1))[1]
    roughness = squares[nearest].sum(axis=1) / (squares.mean() or 1.0) + PRIOR_ROWS
    mean, step = process.mean(points), np.sqrt(variance.mean())
    slopes = output.unwarp(mean + step) - output.unwarp(mean - step)
    return roughness * (slopes / slopes.max()) ** 2 if slopes.any() else roughness
