"""Data sets simulated after the fit, and the score test's view of each."""

from dataclasses import replace

import numpy as np

from ...._base.linalg import diagonal
from ...._base.typing import Array
from ....simulation import Rerun
from ..._moments import Atlas
from ..._roots import Score, Target, find_roots, score_blocks
from ..._rounds import Fit
from ._statistic import SHORT_STEP

TIE = 1e-9  # equal data sets may differ by rounding in a statistic of order one
SETTLED, FEW_STEPS = 0.05**2, 6  # the score hardly depends on the last digits of the others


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

    A full search would spend nearly all its time on the rare data sets with no root, and on the
    constraint. So it takes a few free steps, and then one projection, exact for a linear model.
    """
    points = np.tile(starts, (len(target.observed), 1)) if starts.ndim == 1 else starts
    held = np.isin(np.arange(points.shape[1]), index)
    if held.all():
        return points
    free = replace(target, allows=None)
    points = find_roots(
        atlas,
        free,
        points,
        held=held,
        precision=SETTLED,
        most_steps=FEW_STEPS,
        unchecked=SHORT_STEP,
    )[0]
    if target.allows is None:
        return points
    return find_roots(atlas, target, points, held=held, most_steps=0)[0]


def signed_scores(atlas: Atlas, target: Target, points: Array, axis: int) -> Array:
    """The step I⁻¹Q in one coordinate, in standard errors: positive if the data ask for more."""
    found = np.empty(len(points))
    for rows in score_blocks(target, points):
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
