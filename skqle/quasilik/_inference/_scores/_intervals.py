"""The score test, and the intervals that come from inverting it."""

import numpy as np
from scipy import special
from scipy.optimize.elementwise import find_root

from ...._base.linalg import apply, blocks, diagonal, mahalanobis, solve
from ...._base.typing import Array
from ..._moments import Atlas
from ..._roots import Root, Score, Target, against_edge, find_roots, floored

EDGE = 0.8  # in radii of the chart
STEPS_OUT = (1.6, 2.4, 3.2, 4.5, 7, 12, 25, 100, np.inf)  # in standard errors
ACROSS_GAPS = np.arange(0.4, 4.1, 0.4)  # in standard errors; a constraint may leave gaps this near
BARRED = 40.0  # the statistic's root where the constraint allows nothing: a p-value of exactly 0


def _distance_floor(distance: Array | float, least: Array | float) -> Array:
    """A lower limit for the score statistic, at a point with this Mahalanobis distance.

    The score is also small at a root that fits badly and where the Jacobian vanishes. The margin
    over the `least` distance keeps the limit from acting near the estimate, where V changes but
    the fit is good.
    """
    return np.asarray(distance) - 2 * least - 2


def is_rival(root: Root, best: Root, alpha: float = 0.05) -> bool:
    """Whether the data fail to rule a root out in favour of the best one."""
    floor = float(_distance_floor(root.distance, best.distance))
    statistic = max(_left_at(root) - _left_at(best), floor)
    return root is not best and statistic < special.chdtri(1, alpha)


def _left_at(root: Root) -> float:
    """The quasi-deviance at a root, which is zero unless a bound or the constraint holds it."""
    return float(_deviance(root.score, root.lever_error, np.array([False]))[0])


def score_statistic(
    atlas: Atlas, root: Root, best: Root, values: Array, held: Array
) -> tuple[Array, Array]:
    """Test that the coordinates in `held` equal `values`, both (m, q), starting from one root.

    The other coordinates are re-estimated, and the statistic is the quasi-deviance there, less
    what is left of it at the best root, as on a bound. Beyond the root's chart, where runs are
    few, it is at least what it was at the chart's edge.

    Returns the square root of the statistic, and the simulation error of that.
    """
    shift = np.where(held, values - root.point, 0)
    move = apply(root.covariance, solve(_restricted(root.covariance, held), shift))
    move = np.where(held, shift, np.clip(root.point + move, 0, 1) - root.point)
    found, error = _statistic(atlas, root, best, np.where(held, values, root.point + move), held)
    reach = np.linalg.norm(move @ root.chart.window.to_local, axis=1) / EDGE
    if (far := reach > 1).any():
        edge = root.point + move[far] / reach[far, None]
        at_edge, edge_error = _statistic(atlas, root, best, edge, held[far])
        at_edge[at_edge == BARRED] = 0  # a gap on the way says nothing of what lies beyond
        surely = np.maximum(found[far] - error[far], at_edge - edge_error)
        found[far] = np.maximum(found[far], at_edge)
        error[far] = found[far] - surely
    return found, error


def _statistic(
    atlas: Atlas, root: Root, best: Root, points: Array, held: Array
) -> tuple[Array, Array]:
    target = root.target
    if not held.all():
        points = find_roots(atlas, target, points, held=held, precision=1e-5)[0]
    (found, error), at_best = np.empty((2, len(points))), _left_at(best)
    for rows in blocks(len(points), target.observed.size**2 + 100 * len(root.point)):
        score = efficient = Score(atlas, points[rows], target)
        if target.weights is not None:
            efficient = Score(atlas, points[rows], target.efficient())
        # A rival's slopes may be all but unknown, which says nothing of those near the estimate.
        near = best.chart.window.distance(points[rows]) <= 1
        lever_error = np.where(near[:, None, None], best.lever_error, root.lever_error)
        relative = _deviance(score, lever_error, held[rows]) - at_best
        found[rows] = np.maximum(relative, _distance_floor(efficient.distance, best.distance))
        error[rows] = _simulation_error(efficient)
    return _barring(target, points, np.sqrt(np.maximum(found, 0)), error)


def _barring(target: Target, points: Array, sizes: Array, error: Array) -> tuple[Array, Array]:
    if target.allows is None:
        return sizes, error
    allowed = target.allows(points)
    return np.where(allowed, sizes, BARRED), np.where(allowed, error, 0)


def joint_scores(
    atlas: Atlas,
    target: Target,
    best: Root,
    points: Array,
    index: list[int],
    least: Array | float,
    left: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The score statistic of each data set, at points that are its best given those at `index`.

    `least` and `left` are the distance and the quasi-deviance at the data sets' own estimates.
    Returns the square root of the statistic, and the simulation error of that.
    """
    distance, deviance, error = _measure(atlas, target, best, points, index)
    sizes = np.sqrt(np.maximum(deviance - left, _distance_floor(distance, least)).clip(0))
    return _barring(target, points, sizes, error)


def left_at_estimates(atlas: Atlas, target: Target, best: Root, estimates: Array) -> Array:
    """Each data set's distance and quasi-deviance at its own estimate, in two rows."""
    return _measure(atlas, target, best, estimates, [])[:2]


def _measure(atlas: Atlas, target: Target, best: Root, points: Array, index: list[int]) -> Array:
    found, held = np.empty((3, len(points))), np.isin(np.arange(points.shape[1]), index)
    for rows in blocks(len(points), target.observed.shape[1] ** 2 + 100 * len(held)):
        score = efficient = Score(atlas, points[rows], target.take(rows))
        if target.weights is not None:
            efficient = Score(atlas, points[rows], score.target.efficient())
        deviance = _deviance(score, best.lever_error, held)
        found[:, rows] = efficient.distance, deviance, _simulation_error(efficient)
    return found


def _simulation_error(score: Score) -> Array:
    """Of the statistic's square root: √(e (1 + D / 2)), at a Mahalanobis distance D.

    e is the share of the variance that is the surrogate's error, about one over the number of
    runs that speak for the point. Z errs by √e standard deviations. V rests on the same runs,
    so a standard deviation errs by a share √(e / 2), which multiplies a residual of length √D.
    """
    share = diagonal(score.weights @ score.moments.error).mean(axis=1)
    return np.sqrt(share * (1 + score.distance / 2))


def _deviance(score: Score, lever_error: Array, held: Array) -> Array:
    """d_A' Cov(d_A)⁻¹ d_A, for the step d = I⁻¹Q in the coordinates A that cannot move.

    With the weights V⁻¹ this is Q'I⁻¹Q, widened by the simulation error in J and V. On the edge
    of a constraint A is all of them, as the score is zero along the edge anyway.
    """
    stuck = held | (score.points <= 0) | (score.points >= 1) | against_edge(score, held)[:, None]
    covariance = _restricted(score.estimate_covariance + lever_error, stuck)
    return mahalanobis(np.where(stuck, score.step, 0), covariance)


def _restricted(matrices: Array, mask: Array) -> Array:
    """The masked rows and columns, with the identity elsewhere."""
    both = mask[:, :, None] & mask[:, None, :]
    return np.where(both, floored(matrices, 0), np.eye(mask.shape[1]))


def score_intervals(atlas: Atlas, root: Root, best: Root, critical: float) -> Array:
    """For each coordinate, the stretch around a root where the statistic is below `critical`.

    Returns (q, 2) ends, cut off at the unit cube and the constraint. They span any small gap.
    """
    q = len(root.point)
    axis, sign = np.repeat(np.arange(q), 2), np.tile([-1, 1], q)
    error = np.sqrt(np.diag(root.covariance))[axis]

    def ends(steps: Array, lines: Array) -> Array:
        return np.clip(root.point[axis[lines]] + sign[lines] * steps * error[lines], 0, 1)

    def overshoot(steps: Array, lines: Array) -> Array:
        held = np.eye(q, dtype=bool)[axis[lines]]
        values = held * ends(steps, lines)[:, None]
        return score_statistic(atlas, root, best, values, held)[0] - np.sqrt(critical)

    room = np.where(sign > 0, 1 - root.point[axis], root.point[axis]) / error
    barred = BARRED - np.sqrt(critical)
    inside, outside = np.zeros(2 * q), np.full(2 * q, np.nan)
    for reach in STEPS_OUT:
        lines = np.flatnonzero(np.isnan(outside) & (inside < np.minimum(room, reach)))
        if not len(lines):
            continue
        trial = np.minimum(reach, room[lines])
        over = overshoot(trial, lines)
        rejected = over > 0
        outside[lines[rejected]], inside[lines[~rejected]] = trial[rejected], trial[~rejected]
        for line in lines[over == barred]:
            trials = np.minimum(ACROSS_GAPS, room[line])
            accepted = trials[overshoot(trials, np.full(len(trials), line)) <= 0]
            inside[line] = accepted.max(initial=inside[line])
            if inside[line] > outside[line]:
                outside[line] = np.nan
    steps, lines = np.full(2 * q, np.inf), np.flatnonzero(~np.isnan(outside))
    if len(lines):
        bracket = inside[lines], outside[lines]
        tolerances = {"xatol": 1e-4, "fatol": 1e-5}
        found = find_root(overshoot, bracket, args=(lines,), tolerances=tolerances)
        steps[lines] = np.where(np.isnan(found.x), outside[lines], found.x)
        at_edge = found.f_bracket[1] == barred
        steps[lines[at_edge]] = found.bracket[0][at_edge]
    return ends(steps, np.arange(2 * q)).reshape(q, 2)
