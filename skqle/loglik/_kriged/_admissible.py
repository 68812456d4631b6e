"""From a surface's free maxima to its best points that are whole and meet the constraint."""

import numpy as np

from ..._base.typing import Array
from ._domain import ALMOST_HALF, Domain
from ._surface import KrigedSurface

EXCLUDED = 1e6  # the fall in log-likelihood that stands for a point outside the constraint
N_NEARBY, N_DISTANT = 12, 60  # guesses at an allowed point: high runs, then all over the box
N_HALVINGS = 12  # find the constraint's edge to a 4,000th of the way
TURNS = np.geomspace(0.8, 0.1, 6)  # angles of the moves along that edge


def admissible(
    surface: KrigedSurface, domain: Domain, points: Array, held: Array, runs: Array
) -> tuple[Array, Array]:
    """Move the free maxima `points` in the coordinates not `held`; returns them and their heights.

    Each whole coordinate in turn takes the better of its two neighbours, with the others fitted
    anew. `runs` are allowed points near the peak.
    """
    points, heights = _within_constraint(surface, domain, points, held, runs)
    held = held.copy()
    for j in np.flatnonzero(domain.whole).tolist():
        rows = np.flatnonzero(~held[:, j])
        if not len(rows):
            continue
        held[:, j], unrounded, best = True, points[rows], np.full(len(rows), -np.inf)
        for shift in (-ALMOST_HALF, ALMOST_HALF):
            starts = _moved_to(surface, unrounded, held[rows], j, domain.snap(unrounded, shift))
            side = surface.ascend(starts, held[rows], surface.max_error)[0]
            side, height = _within_constraint(surface, domain, side, held[rows], runs)
            merit = height - surface.extrapolation_penalty(side)
            better, best = merit > best, np.maximum(merit, best)
            points[rows[better]], heights[rows[better]] = side[better], height[better]
    return points, heights


def completions(domain: Domain, points: Array, held: Array, runs: Array) -> tuple[Array, Array]:
    """Allowed points that agree with `points` where `held`, and a mask of those that were found."""
    if held.all():
        return points, domain.allows(points)
    scale = runs.std(axis=0) + 1e-12
    distances = held @ ((runs / scale) ** 2).T - 2 * (held * points / scale) @ (runs / scale).T
    nearby = runs[np.argsort(distances, axis=1)[:, :N_NEARBY].T]
    # Many lie on the box's faces, where the last allowed points of a slice often are.
    rng = np.random.default_rng(0)
    distant = rng.uniform(-0.25, 1.25, (N_DISTANT, 1, points.shape[1])).clip(0, 1)
    others = np.vstack([nearby, np.broadcast_to(distant, (N_DISTANT, *points.shape))])
    return domain.first_allowed(np.where(held, points, others))


def _moved_to(surface: KrigedSurface, points: Array, held: Array, j: int, goal: Array) -> Array:
    """Coordinate j goes to the `goal`, and those not held follow the ridge."""
    shifts = np.where(np.arange(points.shape[1]) == j, goal - points, 0)
    moved = np.clip(points + surface.along_ridge(held, shifts), 0, 1)
    return np.where(held, np.where(shifts == 0, points, goal), moved)


def _within_constraint(
    surface: KrigedSurface, domain: Domain, points: Array, held: Array, runs: Array
) -> tuple[Array, Array]:
    points, excluded = points.copy(), np.zeros(len(points), dtype=bool)
    if len(rows := np.flatnonzero(~domain.allows(points))):
        inside, found = completions(domain, points[rows], held[rows], runs)
        excluded[rows[~found]], rows = True, rows[found]
        if len(rows):
            points[rows] = _slide(surface, domain, inside[found], points[rows], held[rows])
    return points, surface.mean(points) - EXCLUDED * excluded


def _slide(
    surface: KrigedSurface, domain: Domain, inside: Array, goals: Array, held: Array
) -> Array:
    """The highest points on the constraint's edge, for free maxima `goals` beyond it.

    The constraint has no gradient. So each move turns about the goal along a contour of the
    surface, and if that leads inside, goes on towards the goal until it meets the edge again.
    """
    points, rng = domain.approach(inside, goals, N_HALVINGS), np.random.default_rng(0)
    heights, tops = surface.mean(points), surface.mean(goals)
    region, n_free = surface.region, (~held).sum(axis=1)
    for turn in np.repeat(TURNS, 2 * (n_free.max() - 1)):
        move = region.axes @ rng.standard_normal(len(region.axes))
        moves = np.where(held, 0, move - surface.along_ridge(held, held * move))
        lengths = [region.distance(region.centre + step) for step in (points - goals, moves)]
        moves *= (turn * lengths[0] / (lengths[1] + 1e-300))[:, None]
        for sign in (1, -1):
            trials = points + sign * moves
            falls = np.maximum([tops - heights, tops - surface.mean(trials)], 1e-12)
            trials = goals + (trials - goals) * np.sqrt(falls[0] / falls[1]).clip(0.5, 2)[:, None]
            trials = trials.clip(0, 1)
            if len(rows := np.flatnonzero(domain.allows(trials, n_free > 1))):
                trials = domain.approach(trials[rows], goals[rows], N_HALVINGS // 2)
                better = (mean := surface.mean(trials)) > heights[rows]
                points[rows[better]], heights[rows[better]] = trials[better], mean[better]
    return points
