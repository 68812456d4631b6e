"""The highest points of the sensitivity. The certificate is true only if none is missed.

Runs are scattered over the region, and ever closer to its walls. Lines through the best of them and
through the design's points are scanned at every scale. The local maxima are then climbed.
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from ..._base.typing import Array
from .._model import Design, Objective, Sensitivity
from .._region import Region, snapped
from ._ascent import FeasibleSet, climb_each
from ._scales import widths

NEAR = 0.01  # in widths
SCAN_WORK = 2e6  # points times draws times parameters, for each of the scatter and the lines
EVEN = np.linspace(0, 1, 33)  # shares of a line
TO_ENDS = 3.0 ** -np.arange(4, 27)  # likewise; a peak as wide as its distance from the end shows
AROUND = 2.0 ** np.arange(-4, 6)  # widths on each side of the point that a line goes through
PEAKS_PER_LINE = 4


def highest_points(
    objective: Objective, design: Design, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Local maxima of the sensitivity and their heights, the highest first."""
    region, sensitivity = objective.response.region, objective.sensitivity(design)
    n_seeds = 2 * _n_parameters(objective) + 20
    points = scatter(objective, rng)
    points = points[np.argsort(-sensitivity(points))[:n_seeds]]
    if len(region.continuous):
        anchors = np.vstack([design.points, points[:4], region.sample(4, rng, corners=1)])
        found = _line_maxima(sensitivity, np.unique(anchors, axis=0), rng)[:n_seeds]
        seeds = np.vstack([points[: n_seeds // 2], found, design.points])
        points = climb(sensitivity, np.unique(seeds, axis=0))
    # The design's own mean height is `size`, less the share of its information that is only the
    # ridge. All of that share may lie in one direction, whose heights are then too low by as much.
    mean = np.average(sensitivity(design.points), weights=design.weights)
    heights = sensitivity(points) / np.clip(1 - (objective.size - mean), 1e-6, 1)
    points, heights = points[order := np.argsort(-heights)], heights[order]
    first = np.sort(np.unique(groups(objective, points), return_index=True)[1])
    return points[first], heights[first]


def scatter(objective: Objective, rng: np.random.Generator) -> Array:
    """Runs all over the region, on its walls, and at every distance from them."""
    region = objective.response.region
    if not len(region.continuous):
        return np.unique(region.cover(20_000), axis=0)
    n = _affordable(objective) // 4
    points = region.cover(2 * n), region.sample(n, rng, corners=0.8), region.near_walls(n, rng)
    return np.unique(np.vstack(points), axis=0)


def climb(sensitivity: Sensitivity, points: Array) -> Array:
    """Each point to the top of its peak. The logarithm keeps the far tails of a peak steep."""
    region, points = sensitivity.objective.response.region, points.copy()

    def log_height(runs: Array, settings: Array) -> tuple[Array, Array]:
        moved = points[runs]
        moved[:, region.continuous] = settings
        values, gradients = sensitivity.with_gradient(moved)
        values = np.maximum(values, 1e-200)
        return np.log(values), np.nan_to_num(gradients / values[:, None], posinf=0, neginf=0)

    start, scales = points[:, region.continuous], widths(sensitivity.objective, points)
    feasible = feasible_set(region, points)
    points[:, region.continuous] = climb_each(log_height, feasible, start, scales)
    return points


def feasible_set(region: Region, points: Array) -> FeasibleSet:
    """For the continuous settings of runs whose discrete ones stay."""
    normals, limits = region.walls
    discrete = np.setdiff1d(np.arange(points.shape[1]), region.continuous)
    left = limits - points[:, discrete] @ normals[:, discrete].T
    return FeasibleSet(normals[:, region.continuous], left)


def groups(objective: Objective, points: Array, near: float = NEAR) -> Array:
    """Labels from 0 that join near points with the same discrete settings."""
    if len(points) == 1:
        return np.zeros(1, dtype=int)
    scales = np.full(points.shape, 1e-12)
    scales[:, objective.response.region.continuous] = widths(objective, points)
    gaps = np.zeros((len(points), len(points)))
    for x, scale in zip(points.T, scales.T):
        gaps = np.maximum(gaps, np.abs(x - x[:, None]) / np.minimum(scale, scale[:, None]))
    return fcluster(linkage(squareform(gaps, checks=False), "complete"), near, "distance") - 1


def _n_parameters(objective: Objective) -> int:
    return max(objective.size, len(objective.response.terms.names))


def _affordable(objective: Objective) -> int:
    """A number of points to scan, as a power of two."""
    n = SCAN_WORK / (len(objective.draws.weights) * _n_parameters(objective))
    return int(np.clip(2 ** np.round(np.log2(n)), 1024, 8192))


def _line_maxima(sensitivity: Sensitivity, anchors: Array, rng: np.random.Generator) -> Array:
    """The highest local maxima on lines through the anchors; the lines of finest detail if many."""
    objective, region = sensitivity.objective, sensitivity.objective.response.region
    if not len(directions := region.directions):
        return anchors
    shares = np.r_[EVEN, TO_ENDS, 1 - TO_ENDS]
    scales = 1 / np.max(
        np.abs(directions[:, region.continuous]) / widths(objective, anchors)[:, None], 2
    )
    n_lines = _affordable(objective) // (len(shares) + 2 * len(AROUND))
    chosen = np.lexsort([rng.random(scales.size), np.minimum(scales.ravel(), 1)])[:n_lines]
    lines = np.unravel_index(chosen, scales.shape)
    back, forth = (ends[lines][:, None] for ends in region.chords(anchors))
    around = np.outer(scales[lines], np.r_[-AROUND, AROUND]).clip(back, forth)
    steps = np.sort(np.hstack([back + (forth - back) * shares, around]))
    points = snapped(anchors[lines[0], None] + steps[..., None] * directions[lines[1], None])
    heights = sensitivity(np.concatenate(points)).reshape(steps.shape)
    # Rounded, or the noise on a plateau would pass for peaks.
    padded = np.pad(
        np.log(heights.clip(1e-300)).round(7), [(0, 0), (1, 1)], constant_values=-np.inf
    )
    is_peak = (padded[:, 1:-1] > padded[:, :-2]) & (padded[:, 1:-1] >= padded[:, 2:])
    is_peak &= np.argsort(np.argsort(-heights * is_peak)) < PEAKS_PER_LINE
    points, first = np.unique(points[is_peak], axis=0, return_index=True)
    return points[np.argsort(-heights[is_peak][first])]
