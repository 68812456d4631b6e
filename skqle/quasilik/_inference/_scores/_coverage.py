"""How often the intervals cover, if the estimate is the truth."""

from dataclasses import replace

import numpy as np
from scipy import stats

from ...._base.linalg import diagonal
from ...._base.typing import Array
from ....inference import CoverageCheck, counted, coverage_of
from ....simulation import Rerun
from ..._roots import Score, reestimate, score_blocks
from ..._rounds import Fit
from ._replicates import fit_others, signed_scores, simulate_replicates, two_sided_pvalues
from ._statistic import ScoreTest


def check_coverage(
    fit: Fit,
    test: ScoreTest,
    rerun: Rerun,
    method: str,
    alpha: float,
    n: int,
    rng: np.random.Generator,
) -> CoverageCheck:
    """An interval covers if its test accepts the truth, so no interval need be found.

    The data sets are new, since the surrogate would flatter those that it was fitted to.
    """
    theta = np.tile(fit.space.from_unit(test.roots[0].point), (n, 1))
    data, names = simulate_replicates(fit, rerun, theta, rng), fit.space.free_names
    if method == "calibrated":
        return coverage_of(_calibrated(fit, test, data, rerun, rng), names, method, alpha, 2)
    deviates = _wald(fit, test, data) if method == "wald" else _score(test, data)
    return coverage_of(deviates, names, method, alpha)


def _wald(fit: Fit, test: ScoreTest, data: Array) -> Array:
    """(estimate − truth) / standard error, in the user's units."""
    root, space = test.roots[0], fit.space
    points, target = reestimate(test.atlas, root, data)
    scores = (Score(test.atlas, points[p], target.take(p)) for p in score_blocks(target, points))
    variances = np.vstack([diagonal(s.estimate_covariance + root.lever_error) for s in scores])
    errors = np.where(root.unresolved, np.inf, np.sqrt(variances) * space.stretch(points))
    return (space.to_free(points) - space.to_free(root.point)) / errors


def _score(test: ScoreTest, data: Array) -> Array:
    """The root of the statistic that `conf_int` inverts, with the sign of the estimate's error."""
    test, estimates = test.for_data(data)
    truth = np.tile(test.roots[0].point, (len(data), 1))
    axes = counted(np.eye(truth.shape[1], dtype=bool), "Coverage", test.progress)
    sizes = [test(truth, np.tile(held, (len(data), 1))).shifted() for held in axes]
    return np.copysign(np.transpose(sizes), estimates - truth)


def _calibrated(
    fit: Fit, test: ScoreTest, data: Array, rerun: Rerun, rng: np.random.Generator
) -> Array:
    """Deviates with the calibrated p-values, by the fast double bootstrap.

    Each data set would be calibrated at its own estimates of the other parameters. One data set
    is simulated at each of those, and all together stand in for the reference distributions.
    """
    atlas, target = test.atlas, replace(test.target, observed=data)
    truth, columns = test.roots[0].point, []
    for axis in counted(range(len(truth)), "Coverage", test.progress):
        points = fit_others(atlas, target, truth, [axis])
        data = simulate_replicates(fit, rerun, fit.space.from_unit(points), rng)
        second = replace(target, observed=data)
        draws = signed_scores(atlas, second, fit_others(atlas, second, truth, [axis]), axis)
        pvalues, sides = two_sided_pvalues(signed_scores(atlas, target, points, axis), draws)
        columns.append(sides * stats.norm.isf(pvalues / 2))
    return np.column_stack(columns)
