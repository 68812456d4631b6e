"""Data sets simulated after the fit, and the score test's view of each."""

import numpy as np

from ...._base.linalg import blocks, diagonal, solve
from ...._base.typing import Array
from ....simulation import Rerun
from ..._moments import Atlas
from ..._roots import Score, Target, move_inside
from ..._rounds import Fit

TIE = 1e-9  # equal data sets may differ by rounding in a statistic of order one
DAMPINGS = (1, 1, 1, 1, 0.7, 0.5, 0.5)  # of the scoring steps; late ones are likely to swing
LONGEST_STEP, SETTLED = 2.5, 0.05  # in standard errors
RIDGE = 4.0  # information that keeps a step in a flat direction well inside the box


def simulate_replicates(fit: Fit, rerun: Rerun, theta: Array, rng: np.random.Generator) -> Array:
    """Standardised statistics for each row of `theta`, averaged as the observed ones are.

    A row is left out if one of its simulations failed.
    """
    repeats = fit.roots[0].target.repeats
    rows, outputs = rerun.statistics(np.repeat(theta, repeats, axis=0), rng)
    complete = np.bincount(rows // repeats, minlength=len(theta))[rows // repeats] == repeats
    if not complete.any():
        raise ValueError(
            f"All {len(theta)} simulated data sets failed near {fit.space.describe(theta[0])}. "
            "Narrow the bounds to where the simulator works."
        )
    standard = fit.standardiser.apply(outputs[complete][:, fit.order])
    return standard.reshape(-1, repeats, standard.shape[1]).mean(axis=1)


def fit_others(atlas: Atlas, target: Target, starts: Array, index: list[int]) -> Array:
    """Each data set's estimate, with the coordinates at `index` held where they start.

    A few steps of Fisher scoring are enough, as the score hardly depends on the last digits of
    the others. A full search would spend nearly all its time on the rare data sets with no root.
    """
    q = starts.shape[-1]
    points = np.tile(starts, (len(target.observed), 1)) if starts.ndim == 1 else starts.copy()
    free = np.setdiff1d(np.arange(q), index)
    for part in blocks(len(points), target.observed.shape[1] ** 2 + 100 * q) if len(free) else []:
        rows = np.arange(len(points))[part]
        for damping in DAMPINGS:
            score = Score(atlas, points[rows], target.take(rows))
            information = score.information[:, free][:, :, free] + RIDGE * np.eye(len(free))
            step = solve(information, score.score[:, free])
            length = np.sqrt(np.abs(np.sum(step * score.score[:, free], axis=1)))
            step *= damping / np.maximum(length / LONGEST_STEP, 1)[:, None]
            points[np.ix_(rows, free)] = np.clip(points[np.ix_(rows, free)] + step, 0, 1)
            if not len(rows := rows[length > SETTLED]):
                break
    return points if target.allows is None else _constrained(atlas, target, points, index)


def _constrained(atlas: Atlas, target: Target, points: Array, index: list[int]) -> Array:
    """One projection on what the constraint allows, which is exact for a linear model."""
    assert target.allows is not None
    q, out = points.shape[1], np.flatnonzero(~target.allows(points))
    for part in blocks(len(out), target.observed.shape[1] ** 2 + 100 * q):
        rows = out[part]
        metric = Score(atlas, points[rows], target.take(rows)).information + RIDGE * np.eye(q)
        held = np.tile(np.isin(np.arange(q), index), (len(rows), 1))
        points[rows] = move_inside(target.allows, points[rows], metric, held)
    return points


def signed_scores(atlas: Atlas, target: Target, points: Array, axis: int) -> Array:
    """The step I⁻¹Q in one coordinate, in standard errors: positive if the data ask for more."""
    found = np.empty(len(points))
    for rows in blocks(len(points), target.observed.shape[1] ** 2 + 100 * points.shape[1]):
        score = Score(atlas, points[rows], target.take(rows))
        found[rows] = score.step[:, axis] / np.sqrt(diagonal(score.estimate_covariance)[:, axis])
    return found


def two_sided_pvalues(observed: Array, draws: Array) -> tuple[Array, Array]:
    """Blaker's p-values, and the side of the draws (−1 or 1) on which each value lies.

    p is the share of the pool, the draws and the value itself, whose smaller tail is no larger
    than the value's. Without ties that is twice the smaller tail. With them the test keeps its
    level, and one tail takes up what an atom keeps the other from using.
    """
    pvalues, sides = np.empty((2, len(observed)))
    for i, value in enumerate(observed):
        pool = np.append(draws, value)
        ordered = np.sort(pool)
        below = np.searchsorted(ordered, pool + TIE, side="right")
        above = len(pool) - np.searchsorted(ordered, pool - TIE)
        tail = np.minimum(below, above)
        pvalues[i], sides[i] = np.mean(tail <= tail[-1]), 1 if above[-1] < below[-1] else -1
    return pvalues, sides
