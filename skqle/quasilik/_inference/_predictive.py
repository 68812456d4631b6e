"""Comparing the observed data with data simulated at the estimate.

The fit has pulled the model towards the observed data, so these look more typical than simulated
data do, and a plain comparison rejects too seldom. The cure is to compare like with like: from each
simulation is taken what a fit to it would have explained.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._base.exceptions import SimulationError
from ..._base.input import as_floats, private_copy, read
from ..._base.labels import fields, positions
from ..._base.polynomial import monomials, n_terms
from ..._base.typing import Array
from ...simulation import Rerun, as_vector, normal_in_cube
from ...summaries import fit_statistics
from .._moments import SPREAD
from .._rounds import Fit
from ._envelope import PredictiveCheck, envelope_test
from ._observed import Observed

SLOPE_SHARE = 0.5  # of n_draws, in further runs; their error then adds under 1% to a variance
RUNS_PER_TERM = 20  # of the regression for the slopes
MOST_AUTOMATIC = 20  # statistics of a summary that is named for a check
# The share of the fit's effect that is taken out. A statistic that the fit matches exactly
# keeps a little spread, without which the fit's own simulation error would reject it.
REMOVED = 0.9


def check_fitted(
    fit: Fit, rerun: Rerun, theta: Array, alpha: float, rng: np.random.Generator
) -> PredictiveCheck:
    """On the statistics of the fit. `theta` has a row per simulation."""
    repeats = len(fit.observed)
    outputs = rerun.statistics(theta.repeat(repeats, axis=0), rng)[1][:, fit.order]
    means = (
        outputs[: len(outputs) // repeats * repeats].reshape(-1, repeats, len(fit.names)).mean(1)
    )
    observed = pd.Series(fit.observed.mean(axis=0), fit.names)
    root, standardiser = fit.roots[0], fit.standardiser
    slopes = np.zeros((len(root.point), len(fit.names)))
    kept = standardiser.kept
    slopes[:, kept] = root.score.moments.jacobian[0].T * standardiser.scale[kept]
    return _compare(fit, means, observed, means, slopes, alpha)


def check_others(
    fit: Fit,
    rerun: Rerun,
    theta: Array,
    alpha: float,
    rng: np.random.Generator,
    statistics: Any,
    data: Observed | None,
) -> PredictiveCheck:
    """On other statistics of what the simulator returns."""
    if data is None:
        raise ValueError(
            "Checking other statistics needs the observed data, which pickling left behind with "
            "a lambda or local function. Fit again."
        )
    if len(fit.observed) > 1:
        raise ValueError(
            f"The fit has {len(fit.observed)} rows of statistics, and the simulator returns one. "
            "To check other statistics, fit raw data of the kind that the simulator returns."
        )
    if data.covariates is not None:
        parts = data.covariates.bind(statistics)
        statistics = parts[0] if callable(statistics) else parts  # a lone curve keeps its labels
    function = fit_statistics(statistics, data.data, 1, MOST_AUTOMATIC)
    output = read(function(private_copy(data.data)), "The output of statistics")
    values, names = _as_statistics(output, None, "the observed data")
    checked = partial(_apply, function, names, len(values))
    outputs, simulated = rerun.statistics_and(checked, theta, rng)
    slopes = _slopes(fit, rerun, checked, len(theta), rng)
    if isinstance(output, pd.Series):
        index = output.index
    else:
        index = pd.Index(list(fields(output) or names or range(len(values))))
    observed = pd.Series(values, index)
    return _compare(fit, outputs[:, fit.order], observed, np.array(simulated), slopes, alpha)


def _slopes(
    fit: Fit, rerun: Rerun, checked: Callable[[Any], Array], n_draws: int, rng: np.random.Generator
) -> Array:
    """(q, k): how the means of the checked statistics change with the parameters, in the cube."""
    root, space, q = fit.roots[0], fit.space, fit.space.n_free
    n = max(int(SLOPE_SHARE * n_draws), RUNS_PER_TERM * (q + 1))
    axes = SPREAD * root.target.zoom * np.linalg.cholesky(np.linalg.inv(root.metric))
    theta = space.rounded(space.from_unit(normal_in_cube(n, root.point, axes, rng)))
    rows, values = rerun.data(theta, rng, then=checked)
    offsets = np.linalg.solve(axes, (space.to_unit(theta[rows]) - root.point).T).T
    basis = monomials(offsets, 2 if len(rows) >= RUNS_PER_TERM * n_terms(q, 2) else 1)
    return np.linalg.solve(axes.T, np.linalg.lstsq(basis, np.array(values))[0][1 : q + 1])


def _apply(function: Callable[[Any], Any], names: list[str] | None, size: int, data: Any) -> Array:
    values = _as_statistics(function(data), names, "simulated data")[0]
    if len(values) != size:
        raise ValueError(f"statistics gave {len(values)} values, but {size} for the observed data")
    return values


def _as_statistics(
    output: Any, expected: list[str] | None, of: str
) -> tuple[Array, list[str] | None]:
    what = f"The output of statistics for {of}"
    if output is None:
        raise ValueError(f"{what} is None; return a number, a vector, a dict or a Series.")
    values, names = as_vector(output)
    if names and expected and names != expected:
        values, names = values[positions(names, expected, what)], expected
    return as_floats(pd.Series(values, names), what), names


def _compare(
    fit: Fit, fitted: Array, observed: pd.Series, simulated: Array, slopes: Array, alpha: float
) -> PredictiveCheck:
    """t* = t − slopes′ (θ* − θ̂), where θ* is one scoring step towards the simulation's estimate."""
    if alpha * (len(simulated) + 1) < 1:
        raise SimulationError(f"Only {len(simulated)} simulations finished. Raise n_draws.")
    root = fit.roots[0]
    # A parameter that a bound holds, or that has no effect, has not followed the data.
    free = ~root.on_bound & ~root.unresolved
    residuals = fit.standardiser.apply(fitted) - root.target.observed
    information = root.score.information[0][np.ix_(free, free)]
    steps = np.linalg.solve(information, root.score.lever[0, free] @ residuals.T).T
    adjusted = simulated - REMOVED * steps @ slopes[free]
    return envelope_test(observed, adjusted.clip(simulated.min(0), simulated.max(0)), alpha)
