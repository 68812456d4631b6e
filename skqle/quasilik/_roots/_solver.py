"""Roots of the quasi-score in the unit cube."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import optimize

from ..._base.linalg import apply, blocks, diagonal
from ..._base.typing import Array
from ..._numerics import FIRST_DAMPING, MOST_STEPS, Quadratic, bounded_step, newton, open_step
from .._moments import Window
from ._score import Score, Surrogate, Target

SOLVED = 1e-4  # a quasi-deviance this small puts the root within 1% of a standard error
PRECISE = 1e-9
AT_EDGE = 0.99  # of the window; the root lies beyond, so the chart must move
MOST_EVALUATIONS = 400  # of the last resort, which every round may call


def find_roots(
    surrogate: Surrogate,
    target: Target,
    starts: Array,
    *,
    held: Array | None = None,
    trust: Window | None = None,
    precision: float = PRECISE,
    most_steps: int = MOST_STEPS,
    unchecked: float = 0.0,
) -> tuple[Array, Array]:
    """Fisher scoring from each start, with the coordinates in `held` kept as they are.

    Returns the points, and the quasi-deviance left in the directions that they may move in.
    A point that leaves the `trust` region stops at its edge. Where the target's constraint allows
    nothing with the held coordinates, the start comes back, and the quasi-deviance is infinite.
    """
    held = np.broadcast_to(False if held is None else held, starts.shape)
    inside = None if trust is None else partial(_share_inside, trust)
    points, left = np.empty(starts.shape), np.empty(len(starts))
    for part in score_blocks(target, starts):
        points[part], left[part], _ = newton(
            partial(_expand, surrogate, target.take(part), unchecked),
            starts[part],
            held[part],
            tolerance=precision,
            allows=target.allows,
            share_inside=inside,
            most_steps=most_steps,
        )
    return points, left


def score_blocks(target: Target, points: Array) -> Iterator[slice]:
    """Slices of the points whose scores fit in memory together."""
    return blocks(len(points), target.observed.shape[1] ** 2 + 100 * points.shape[1])


def _expand(
    surrogate: Surrogate, target: Target, unchecked: float, points: Array, rows: Array
) -> Quadratic:
    return quadratic(surrogate, Score(surrogate, points, target.take(rows)), unchecked)


def quadratic(surrogate: Surrogate, score: Score, unchecked: float) -> Quadratic:
    """The problem of a scoring step, which must lower the Mahalanobis distance.

    V is frozen during a step. Q is then the distance's downhill direction, whereas the
    quasi-deviance also falls towards points where the Jacobian vanishes.

    Steps of under `unchecked` standard errors are taken as they are. That halves the work, and
    gets on where J is not quite the slope of Z, as between two charts.
    """

    def improves(trials: Array, rows: Array) -> Array:
        moves = trials - score.points[rows]
        taken = np.sum(moves * apply(score.information[rows], moves), axis=1) < unchecked**2
        if not taken.all():
            taken[~taken] = is_closer(trials[~taken], rows[~taken])
        return taken

    def is_closer(trials: Array, rows: Array) -> Array:
        target = score.target.take(rows)
        if isinstance(target.weights, str):
            after = Score(surrogate, trials, target).distance
        else:
            after = score.distance_of(target.observed - surrogate.mean(trials), rows)
        return after < score.distance_of(score.residual[rows], rows)

    return Quadratic(_direction(surrogate, score), score.information, improves)


def _direction(surrogate: Surrogate, score: Score) -> Array:
    """Minus half the criterion's gradient: Q, plus the change of V where that is minimised too."""
    if not isinstance(score.target.weights, str):
        return score.score
    direction = score.score.copy()
    sizes = 1e-3 / np.sqrt(diagonal(score.information) + 1)
    for j, unit in enumerate(np.eye(score.points.shape[1])):
        shift = sizes[:, [j]] * unit
        above = Score(surrogate, score.points + shift, score.target).distance_of(score.residual)
        below = Score(surrogate, score.points - shift, score.target).distance_of(score.residual)
        direction[:, j] -= (above - below) / (4 * sizes[:, j])
    return direction


def against_edge(score: Score, held: Array | bool = False) -> Array:
    """Mask of the points from which a scoring step would break the constraint."""
    if score.target.allows is None:
        return np.zeros(len(score.points), dtype=bool)
    step = bounded_step(score.points, score.score, _damped(score), held)
    return ~score.target.allows(np.clip(score.points + step, 0, 1))


def _damped(score: Score) -> Array:
    return score.information + FIRST_DAMPING * np.eye(score.points.shape[1])


def _share_inside(trust: Window, points: Array, step: Array) -> Array:
    """The share of each step, at most 1, that stays in the window."""
    start, move = trust.local(points), step @ trust.to_local
    a, b = np.sum(move**2, axis=1) + 1e-300, np.sum(start * move, axis=1)
    room = np.maximum(1 - np.sum(start**2, axis=1), 0)
    return np.clip((np.sqrt(b * b + a * room) - b) / a, 0, 1)


def find_root(
    surrogate: Surrogate, target: Target, trust: Window, *, thorough: bool
) -> tuple[Array, bool]:
    """One root in a window, and whether it was found.

    If scoring from the centre stalls, a thorough search restarts along the window's axes, and
    then minimises the quasi-deviance without derivatives.
    """
    precision = PRECISE if thorough else SOLVED / 2
    points, left = find_roots(
        surrogate, target, trust.centre[None], trust=trust, precision=precision
    )
    if left[0] < SOLVED or not thorough or trust.distance(points[0]) > AT_EDGE:
        return points[0], bool(left[0] < SOLVED)
    axes = np.linalg.inv(trust.to_local) / 2
    starts = np.clip(trust.centre + np.vstack([axes, -axes]), 0, 1)
    restarted, left = find_roots(surrogate, target, starts, trust=trust)
    if (left < SOLVED).any():
        distances = Score(surrogate, restarted, target).distance
        return restarted[np.where(left < SOLVED, distances, np.inf).argmin()], True
    return minimise_deviance(surrogate, target, points[0], axes / 5)


def minimise_deviance(
    surrogate: Surrogate, target: Target, start: Array, edges: Array
) -> tuple[Array, bool]:
    """Nelder-Mead on the quasi-deviance, from a simplex with the given edges."""

    def deviance(point: Array) -> float:
        if target.allows is not None and not target.allows(point[None])[0]:
            return np.inf
        score, held = Score(surrogate, point[None], target), np.zeros((1, len(point)), bool)
        slope = _direction(surrogate, score)
        return float(open_step(score.points, slope, _damped(score), held, target.allows)[1][0])

    ahead = start + edges
    corners = np.where((ahead < 0) | (ahead > 1), start - edges, ahead)
    simplex = np.vstack([start, corners.clip(0, 1)])
    settings = {
        "initial_simplex": simplex,
        "fatol": PRECISE,
        "xatol": np.inf,
        "maxfev": MOST_EVALUATIONS,
    }
    found = optimize.minimize(
        deviance, start, method="Nelder-Mead", bounds=[(0, 1)] * len(start), options=settings
    )
    return found.x, bool(found.fun < SOLVED)
