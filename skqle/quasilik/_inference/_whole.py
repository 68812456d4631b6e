"""Parameters that are whole numbers, declared or not.

The fit treats them as continuous, with statistics that are interpolated between whole values. Tests
at whole values are therefore valid as they stand, and only the estimate has to be rounded.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..._base.checks import quoted
from ..._base.polynomial import monomials, n_terms
from ..._base.typing import Array
from ..._numerics import ParameterSpace, nearest_whole
from ...exceptions import InputWarning, MisfitWarning, SkqleWarning
from ...simulation import Rerun
from .._moments import Window, ample_runs
from .._roots import Surrogate, Target, find_roots, floored
from .._rounds import Fit

MOST_TRIED = 20  # whole points, in the search for one that the constraint allows
NO_WHOLE_VALUE = 1e-3  # p-value
CLEAR_STEPS = 25.0  # twice the log-likelihood that steps must gain; chance seldom gives a third
FLAT_STEPS = 5  # times what a slope within the steps gains, which counts against them
ENOUGH_RUNS = 500  # more would only cost time


def whole_estimate(
    space: ParameterSpace, surrogate: Surrogate, target: Target, point: Array, covariance: Array
) -> tuple[Array, float]:
    """All parameters at the nearest whole point, and its squared distance in standard errors.

    The others are re-estimated for it, so that the model at the estimate matches the data.
    """
    whole = space.whole[space.free]
    if not whole.any():
        return space.from_unit(point), 0.0
    n = 1 if space.constraint is None else MOST_TRIED
    points, distances = nearest_whole(space, point, covariance, n)
    if not whole.all():
        points = find_roots(surrogate, target, points, held=whole)[0]
    found = space.rounded(space.from_unit(points))
    first = space.allows(found).argmax()
    return found[first], float(distances[first])


def gap_warnings(space: ParameterSpace, distance: float) -> list[SkqleWarning]:
    if distance <= special.chdtri(max(len(space.integer), 1), NO_WHOLE_VALUE):
        return []
    return [
        MisfitWarning(
            f"No whole value of {quoted(space.integer)} fits: the data point to one between, and "
            f"the nearest lies {np.sqrt(distance):.1f} standard errors away. Check the model."
        )
    ]


def step_warnings(fit: Fit, rerun: Rerun | None) -> list[SkqleWarning]:
    """Of parameters that the simulator seems to round, though they are not in `integer`."""
    space = fit.space
    stepped = [
        name
        for j, name in enumerate(space.free_names)
        if name not in space.integer and _has_steps(fit, j) and _may_be_rounded(fit, rerun, j)
    ]
    if not stepped:
        return []
    return [
        InputWarning(
            f"The statistics change in steps at whole values of {quoted(stepped)}, as if the "
            "simulator rounded it, so the estimate and its error cannot be trusted. Pass "
            f"integer={stepped}."
        )
    ]


def _may_be_rounded(fit: Fit, rerun: Rerun | None, j: int) -> bool:
    """False if, under one seed, the output responds to a change that no rounding would keep.

    A steep curve, or noise that grows with the parameter, can look like steps in the runs.
    """
    if rerun is None:
        return True
    space, point = fit.space, fit.roots[0].point
    theta = np.tile(space.to_free(point), (3, 1))
    half = np.floor(2 * theta[0, j]) / 2  # rounding, up or down, jumps only at multiples of a half
    low, high = np.clip([half, half + 0.5], *space.free_bounds[j])
    theta[:, j] = low + (high - low) * np.array([0.2, 0.8, 0.2])

    def output(row: int) -> Array:
        return rerun.statistics(space.with_fixed(theta[[row]]), fit.log.generator(2))[1]

    first = output(0)
    # A simulator that does not repeat itself under one seed cannot be asked in this way.
    return np.array_equal(first, output(1)) or not np.array_equal(first, output(2))


def _has_steps(fit: Fit, j: int) -> bool:
    """Whether a quadratic near the estimate fits clearly better if parameter j is rounded first."""
    space, best = fit.space, fit.roots[0]
    if len(fit.runs.points) < ample_runs(space.n_free + 1, fit.runs.values.shape[1]):
        return False
    # A fit that has homed in on a jump has a tiny window, which must also see the flats beside it.
    covariance = np.linalg.inv(best.metric)
    covariance[j, j] += min(0.5 / space.stretch(best.point)[j], 1) ** 2
    wide = Window.around(fit.runs, best.point, np.linalg.inv(covariance))
    # Floor and ceiling make the same steps. The middle of a step keeps a log scale finite.
    roundings = (lambda x: np.floor(x) + 0.5), (lambda x: np.round(x).clip(*space.free_bounds[j]))
    for rounding in roundings:
        gain, slope = _gains(fit, j, wide, rounding)
        if gain - FLAT_STEPS * slope > CLEAR_STEPS:
            # Steps also gain by setting a few wild runs apart. The chart's own runs show that.
            gain, slope = _gains(fit, j, best.chart.window, rounding)
            if gain > 0 or slope < CLEAR_STEPS:
                return True
    return False


def _gains(
    fit: Fit, j: int, window: Window, rounding: Callable[[Array], Array]
) -> tuple[float, float]:
    """Twice the log-likelihood gained by steps, and beyond chance by a slope within them."""
    space, runs = fit.space, fit.runs
    near = np.flatnonzero(window.distance(runs.points) <= 1)
    p = runs.values.shape[1]
    ample = ample_runs(n_terms(space.n_free, 2), p)
    near = near[:: max(len(near) // (ample + ENOUGH_RUNS), 1)]
    theta, values = space.to_free(runs.points[near]), runs.values[near]

    def misfit(column: Array, *more: Array) -> float:
        moved = np.where(np.arange(space.n_free) == j, column[:, None], theta)
        local = window.local(space.to_unit(space.with_fixed(moved)))
        basis = np.column_stack([monomials(local, 2 if len(near) >= ample else 1), *more])
        residuals = values - basis @ np.linalg.lstsq(basis, values)[0]
        return len(near) * np.linalg.slogdet(floored(residuals.T @ residuals))[1]

    given, rounded = theta[:, j], rounding(theta[:, j])
    stepped = misfit(rounded)
    return misfit(given) - stepped, max(stepped - misfit(rounded, given - rounded) - p, 0)
