"""Damped Newton steps in the unit cube, for many points at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.linalg import apply
from .._base.typing import Array
from ._held import solve_free
from ._projection import Allows, move_inside, nearest_allowed

FIRST_DAMPING = 0.1  # times the metric; keeps a step in a flat direction to about one unit of it
DAMPING_GROWTH, STUCK = 6, 1e7  # nine failed steps in a row end the search
MOST_STEPS = 40  # Newton's method converges in a few steps, or else hardly at all
STEP_LENGTHS = 0.3 ** np.arange(6)  # below these, more damping does better
SWING = 0.6  # a step that reverses the last one should end near their middle
EDGE_PRECISION = 5e-5  # of the decrement; the edge of a constraint is known no better


class Quadratic(NamedTuple):
    """A criterion near m points, where a step d gains about g'd − d'Hd / 2.

    `slope` g is (m, q), and `curvature` H is (m, q, q) and positive semidefinite: the score and
    information of a log-likelihood. `improves(trials, which)` says whether each trial is better
    than its point, for the positions `which` among the m. It may refuse a trial for any reason.
    """

    slope: Array
    curvature: Array
    improves: Callable[[Array, Array], Array]


class Solution(NamedTuple):
    """The `decrement` g'H⁻¹g is twice the gain that is left in the directions that are open.

    Where the constraint allows nothing with the held coordinates, a row is not `feasible`. Its
    point is then the start, and its decrement is infinite.
    """

    points: Array
    decrement: Array
    feasible: Array


def newton(
    expand: Callable[[Array, Array], Quadratic],
    starts: Array,
    held: Array | bool = False,
    *,
    tolerance: float,
    metric: Array | None = None,
    allows: Allows | None = None,
    longest: float = np.inf,
    share_inside: Callable[[Array, Array], Array] | None = None,
    most_steps: int = MOST_STEPS,
) -> Solution:
    """Improve each start by steps (H + λM)⁻¹g, with backtracking and an adaptive damping λ.

    Parameters
    ----------
    expand : callable
        ``expand(points, rows)`` is the `Quadratic` at the current points of some rows of `starts`.
        A feasible row ends on the last point that it was expanded at.
    starts, held : arrays of shape (m, q)
    tolerance : float
        Of the decrement, which for a log-likelihood is a squared distance in standard errors.
    metric : array of shape (q, q), optional
        M, in which a long step has length one. By default that of the cube.
    allows : callable, optional
        A constraint, from points to a mask. Starts and steps are projected on it.
    longest : float
        Of a step, in the metric.
    share_inside : callable, optional
        From points and steps to the share of each step that stays in a trust region. A point
        that reaches the edge of that region stops there.
    """
    m, q = starts.shape
    points, held = starts.copy(), np.broadcast_to(held, starts.shape)
    metric = np.eye(q) if metric is None else metric
    ridge, feasible = FIRST_DAMPING * metric, np.ones(m, dtype=bool)
    if allows is not None and len(out := np.flatnonzero(~allows(points))):
        curvature = expand(points[out], out).curvature + ridge
        points[out] = move_inside(allows, points[out], curvature, held[out])
        feasible[out] = allows(points[out])
    decrement, damping = np.full(m, np.inf), np.full(m, FIRST_DAMPING)
    previous, stopped = np.zeros((m, q)), np.zeros(m, dtype=bool)
    rows = np.flatnonzero(feasible)
    for steps_left in range(most_steps, -1, -1):
        if not len(rows):
            break
        here, fixed, local = points[rows], held[rows], expand(points[rows], rows)
        curvature = local.curvature + ridge
        full, decrement[rows], blocked = open_step(here, local.slope, curvature, fixed, allows)
        moving = (decrement[rows] > tolerance) & ~stopped[rows]
        if not (steps_left and moving.any()):
            break
        damped = local.curvature + np.multiply.outer(damping[rows], metric)
        step = bounded_step(here, local.slope, damped, fixed)
        if blocked.any():  # damping shortens a step along the constraint as it would the free one
            free = bounded_step(here, local.slope, curvature, fixed)
            ratio = _dot(local.slope, step) / _dot(local.slope, free).clip(1e-300)
            step[blocked] = (full * ratio.clip(0, 1)[:, None])[blocked]
        # A criterion that moves with the point can make full steps swing back and forth.
        swings = _dot(step, apply(local.curvature, previous[rows])) < 0
        step[swings] *= SWING
        step /= np.maximum(np.sqrt(_dot(step, step @ metric).clip(0)) / longest, 1)[:, None]
        share = np.ones(len(rows)) if share_inside is None else share_inside(here, step)
        step *= share[:, None]
        points[rows], length = _backtrack(local, here, step, moving, fixed, curvature, allows)
        previous[rows] = points[rows] - here
        failed = (length < 1) | swings
        damping[rows] = np.where(failed, DAMPING_GROWTH * damping[rows] + 1, damping[rows] / 2)
        stopped[rows] = ((share < 1) & (length == 1)) | (damping[rows] >= STUCK)
        rows = rows[moving]
    return Solution(points, decrement, feasible)


def bounded_step(points: Array, slope: Array, curvature: Array, held: Array | bool) -> Array:
    """H⁻¹g in the coordinates that are neither held nor pushed against a bound."""

    def outward(vector: Array) -> Array:
        return ((points <= 0) & (vector < 0)) | ((points >= 1) & (vector > 0))

    stuck = held | outward(slope)
    step = solve_free(curvature, slope, stuck)
    return solve_free(curvature, slope, stuck | outward(step)) if outward(step).any() else step


def open_step(
    points: Array, slope: Array, curvature: Array, held: Array, allows: Allows | None
) -> tuple[Array, Array, Array]:
    """The full step within bounds and constraint, its decrement, and if the constraint cut it."""
    step = bounded_step(points, slope, curvature, held)
    decrement = _dot(slope, step)
    if allows is None or not (out := ~allows(np.clip(points + step, 0, 1))).any():
        return step, decrement, np.zeros(len(points), dtype=bool)
    points, slope, curvature, held = points[out], slope[out], curvature[out], held[out]
    goals = points + solve_free(curvature, slope, held)
    step[out] = move = nearest_allowed(allows, goals, curvature, held, points) - points
    length = _dot(move, apply(curvature, move))
    gain = np.minimum(2 * _dot(move, slope) - length, length)
    decrement[out] = np.where(gain > EDGE_PRECISION, gain, 0)
    return step, decrement, out


def _backtrack(
    local: Quadratic,
    points: Array,
    step: Array,
    moving: Array,
    held: Array,
    curvature: Array,
    allows: Allows | None,
) -> tuple[Array, Array]:
    """The first better point on each projected step, and the share of the step that led there."""
    moved, lengths, rows = points.copy(), np.zeros(len(step)), np.flatnonzero(moving)
    for length in STEP_LENGTHS:
        if not len(rows):
            break
        trials = np.clip(points[rows] + length * step[rows], 0, 1)
        if allows is None:
            better = local.improves(trials, rows)
        else:
            trials = move_inside(allows, trials, curvature[rows], held[rows])
            better = local.improves(trials, rows) & allows(trials)
        moved[rows[better]], lengths[rows[better]] = trials[better], length
        rows = rows[~better]
    return moved, lengths


def _dot(a: Array, b: Array) -> Array:
    return np.sum(a * b, axis=1)
