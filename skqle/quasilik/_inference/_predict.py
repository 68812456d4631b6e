"""Estimates for other statistics, from the simulations already made."""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from ..._base.linalg import blocks, diagonal
from ..._base.typing import Array
from .._moments import Atlas
from .._roots import SOLVED, Score, Target, against_edge, find_roots, noise_scale
from .._rounds import Fit
from ._whole import whole_estimate

ROUGHLY_SOLVED = 100 * SOLVED  # a tenth of a standard error, as the atlas is coarse
RESOLVED = 0.5  # simulation error, as a share of the standard error
NO_FIT = 1e-6  # small, since one call may hold a great many rows


def estimate_rows(fit: Fit, atlas: Atlas, rows: Array) -> tuple[Array, Array]:
    """For each row of statistics: the root, and whether to trust it."""
    best, scale = fit.roots[0], noise_scale(fit.runs)
    tree = KDTree(fit.runs.values / scale)
    parts = []
    for part in blocks(len(rows), 4 * rows.shape[1] ** 2 + 100 * fit.space.n_free):
        observed = fit.standardiser.apply(rows[part])
        target = replace(best.target, observed=observed, repeats=1)
        points, distance, resolved = _solve(atlas, target, np.tile(best.point, (len(observed), 1)))
        again = np.flatnonzero(~resolved | (best.chart.window.distance(points) > 1))
        if len(again):
            starts = np.clip(fit.runs.points[tree.query(observed[again] / scale)[1]], 0, 1)
            others = _solve(atlas, target.take(again), starts)
            better = (others[1] < distance[again]) & fit.space.allows_unit(others[0])
            for mine, other in zip((points, distance, resolved), others):
                mine[again[better]] = other[better]
        if fit.space.integer:
            points = _made_whole(fit, atlas, target, points)
        parts.append((points, resolved))
    points, resolved = (np.concatenate(arrays) for arrays in zip(*parts))
    return points, resolved


def _made_whole(fit: Fit, atlas: Atlas, target: Target, points: Array) -> Array:
    covariances = Score(atlas, points, target).estimate_covariance
    rows = [
        whole_estimate(fit.space, atlas, target.take(slice(i, i + 1)), point, covariance)[0]
        for i, (point, covariance) in enumerate(zip(points, covariances))
    ]
    return fit.space.to_unit(np.array(rows))


def _solve(atlas: Atlas, target: Target, starts: Array) -> tuple[Array, Array, Array]:
    points, left = find_roots(atlas, target, starts)
    score = Score(atlas, points, target.efficient())
    noise = diagonal(score.sensitivity @ score.moments.error @ score.sensitivity.mT)
    resolved = (
        (left < ROUGHLY_SOLVED)
        & ((points > 0) & (points < 1)).all(axis=1)
        & ~against_edge(score)
        & (noise < RESOLVED**2 * diagonal(score.estimate_covariance)).all(axis=1)
        & (score.distance < stats.chi2.isf(NO_FIT, target.observed.shape[1]))
    )
    return points, score.distance, resolved


def expected_statistics(atlas: Atlas, points: Array, p: int) -> tuple[Array, Array]:
    """The mean at each point, and whether its error is below one simulation's noise."""
    means, resolved = [], []
    for part in blocks(len(points), p * p + 200 * points.shape[1]):
        moments = atlas.moments(points[part])
        means.append(moments.mean)
        resolved.append((diagonal(moments.error) < diagonal(moments.covariance)).all(axis=1))
    return np.vstack(means), np.concatenate(resolved)
