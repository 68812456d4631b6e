"""The next runs of a search from one leader: a Gauss-Newton step, or runs that tell the slopes."""

from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from ..._base.linalg import apply
from ..._base.points import reflected
from ..._base.polynomial import n_terms
from ..._base.typing import Array
from ..._numerics import ParameterSpace, Quadratic, Solution, nearest_whole, newton
from .._roots import floored
from ._chart import TaylorChart
from ._runs import Runs

SETTLED = 2e-3  # of the deviance: a gain that moves the estimate by 5% of a standard error
ROUGHLY_SETTLED = 0.05  # however rough a model without random numbers looks
STALLED = 6  # runs for each parameter that gain no more than that, as at a pole or a jump
DAMPINGS = np.r_[0, np.geomspace(1e-3, 1e4, 8)]  # times the deviance, for a step across the box
MOST_STEPS = 12  # on the chart, for each step of the model
CAUTION = 0.5  # standard deviations of the chart's error, which count against a step
PATIENCE = 0.03  # a step must promise this share of what better slopes might gain
PROBE_LENGTHS = 0.3, 1.0, 3.0  # times the distance of the runs that the slopes now rest on


class Residuals(Protocol):
    def mean(self, points: Array) -> Array: ...

    def slopes(self, points: Array) -> Array: ...


def least_squares(
    model: Residuals,
    space: ParameterSpace,
    starts: Array,
    held: Array | bool = False,
    *,
    shifts: Array | None = None,
    dampings: Array | None = None,
    most_steps: int = 40,
    tolerance: float = 1e-5,
) -> Solution:
    """The least of |r(x) + shift|² + damping |x − start|², for each start."""
    shifts = np.zeros((len(starts), 1)) if shifts is None else shifts
    dampings = np.zeros(len(starts)) if dampings is None else dampings

    def value(points: Array, rows: Array) -> tuple[Array, Array]:
        residuals, moves = model.mean(points) + shifts[rows], points - starts[rows]
        return residuals, np.sum(residuals**2, 1) + dampings[rows] * np.sum(moves**2, 1)

    def expand(points: Array, rows: Array) -> Quadratic:
        (residuals, before), slopes = value(points, rows), model.slopes(points)
        pull = -apply(slopes, residuals) - dampings[rows, None] * (points - starts[rows])
        curvature = floored(slopes @ slopes.mT) + dampings[rows, None, None] * np.eye(space.n_free)
        return Quadratic(
            pull, curvature, lambda trials, which: value(trials, rows[which])[1] < before[which]
        )

    allows = None if space.constraint is None else space.allows_unit
    return newton(expand, starts, held, tolerance=tolerance, allows=allows, most_steps=most_steps)


def next_runs(runs: Runs, row: int, n: int, slack: float = 0.0) -> Array:
    """Up to n points that a search from this run wants, the best first; none once it has ended.

    It steps if the chart promises a gain in spite of its own error. An error δJ in the slopes could
    hide a gain of e′δJ H⁻¹ δJ′e, for the residuals e, and other runs reduce that. Gains
    below the share `slack` of the deviance are let go.
    """
    q, errors = runs.space.n_free, runs.errors.at_best(runs.mean_output(row))[0]
    is_near = np.abs(runs.points - runs.points[row]).max(axis=1) <= runs.radius
    first = np.argmax(is_near & (runs.deviance < runs.deviance[row] + ROUGHLY_SETTLED))
    if is_near[first:].sum() > STALLED * (q + 1):
        return runs.points[:0]
    near = runs.around(row, (n_terms(q, 2) + 2 * q) * (1 + runs.is_random))
    chart = TaylorChart(runs.residuals(near, errors)[0], runs.most_noise(row, errors))
    residual, slopes = chart.mean(chart.centre[None])[0], chart.slopes(chart.centre[None])[0]
    deviance, lever = residual @ residual, residual @ chart.covariance @ residual
    # A gain is not worth a run if the model's own scatter would hide it.
    least = min(np.sqrt(chart.noise * lever), np.inf if runs.is_random else ROUGHLY_SETTLED)
    least += SETTLED * max(deviance / len(errors.cells), 1)
    least += slack * deviance
    step, gain, damping = _best_step(runs, row, chart, np.delete(near, chart.rows), least)
    if not runs.is_leader[row]:
        return runs.points[:0]
    information = floored(slopes @ slopes.T, 1 + damping * (gain > least))
    # A parameter that is clearly pushed against a bound stays there, whatever its exact slope.
    outward = slopes @ residual * np.sign(0.5 - chart.centre) * (np.abs(chart.centre - 0.5) >= 0.5)
    is_stuck = outward > 3 * np.sqrt(lever * np.diag(chart.slope_variance))
    weights = np.linalg.inv(information + np.diag(1e6 * is_stuck * np.diag(information)))
    # Where the model meets the data exactly there is no lever, but the slopes still matter.
    doubt = (lever + SETTLED * np.trace(chart.covariance)) * np.sum(weights * chart.slope_variance)
    steps = step[None][: int(gain > least)]
    if max(gain, doubt) < least:  # only replicates tell scatter from curvature for sure
        return chart.centre[None][: int(runs.is_random and not chart.sites.scatter.any())]
    if n == len(steps) and gain > PATIENCE * doubt:
        return steps
    others = probes(runs, chart, weights, min(n, q))
    return np.vstack([steps, others] if gain > PATIENCE * doubt else [others, steps])[:n]


def probes(runs: Runs, chart: TaylorChart, weights: Array, n: int) -> Array:
    """Runs along the n directions that add most to tr(weights S), for the slopes' variance S."""
    space, centre, q = runs.space, chart.centre, len(weights)
    root = np.linalg.cholesky(floored(chart.slope_variance, 0))
    directions = (root @ np.linalg.eigh(root.T @ weights @ root)[1][:, ::-1]).T
    distances = np.sort(np.linalg.norm(chart.sites.points[1:] - centre, axis=1))
    lengths = np.minimum(np.multiply(PROBE_LENGTHS, distances[:q][-1]), 0.99 * runs.radius)
    chosen = []
    for direction in directions[:n] / np.linalg.norm(directions[:n], axis=1, keepdims=True):
        moves = np.outer(np.r_[lengths, -lengths], direction)
        steps = space.steps(centre) * (np.abs(direction) > 0.5 * np.abs(direction).max())
        moves = np.where(np.abs(moves) < steps, np.sign(moves) * steps, moves)
        points = space.snap(reflected(centre + moves))
        if len(points := points[runs.is_new(points) & space.allows_unit(points)]):
            gains = chart.slope_gains(points)
            chosen.append(points[np.sum(gains @ weights * gains, axis=1).argmax()])
    return np.reshape(chosen, (-1, q))


def made_whole(model: Residuals, space: ParameterSpace, point: Array, n: int) -> Array:
    """Up to n near whole points, with the other parameters at their best for each."""
    slopes = model.slopes(point[None])[0]
    near = nearest_whole(space, point, np.linalg.inv(floored(slopes @ slopes.T, 1)), n)[0]
    return least_squares(model, space, near, space.whole[space.free]).points


def _best_step(
    runs: Runs, row: int, chart: TaylorChart, wild: Array, least: float
) -> tuple[Array, float, float]:
    """Of Levenberg's steps, that with the most gain that can be expected; and its damping."""
    space, centre = runs.space, chart.centre
    dampings = DAMPINGS * max(np.sum(chart.sites.values[0] ** 2), 1)
    starts = np.tile(centre, (len(dampings), 1))
    found = least_squares(
        chart, space, starts, dampings=dampings, most_steps=MOST_STEPS, tolerance=least / 10
    )
    moves = found.points - centre
    ends = centre + moves / np.maximum(np.abs(moves).max(1, keepdims=True) / runs.radius / 0.99, 1)
    if space.integer:
        ends = np.vstack([made_whole(chart, space, end, 2) for end in [centre, *ends[::3]]])
        dampings = np.zeros(len(ends))

    def expected(points: Array) -> Array:
        residuals, variance = chart.mean(points), chart.variance(points)
        lever = np.sum(residuals @ chart.covariance * residuals, axis=1).clip(0)
        squares = np.sum(residuals**2, axis=1) + variance * np.trace(chart.covariance)
        return squares + CAUTION * 2 * np.sqrt(variance * lever)

    # With noise, the best run may only have been lucky.
    tried = chart.sites.points[(np.abs(chart.sites.points - 0.5) <= 0.5).all(axis=1)]
    tried = tried[space.allows_unit(tried) & (np.abs(tried - centre).max(axis=1) <= runs.radius)]
    before = expected(np.vstack([centre, tried])).min()
    # If the chart is sure of a way down to a better run, this search would repeat another.
    is_sure = (
        before - expected(found.points) > (before - np.sum(chart.mean(found.points) ** 2, 1)) / 2
    )
    better = runs.points[runs.deviance < runs.deviance[row]]
    if (cdist(found.points[is_sure], better, "chebyshev") < runs.radius / 2).any():
        runs.is_leader[row] = False
    gains = before - expected(ends)
    gains[~(runs.is_new(ends, wild) & space.allows_unit(ends))] = -np.inf
    return ends[gains.argmax()], gains.max(), dampings[gains.argmax()]
