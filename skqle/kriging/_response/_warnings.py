"""What could be wrong with a fitted surrogate."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from ..._base.checks import quoted
from ..._base.polynomial import term_names
from ..._base.typing import Array
from ...exceptions import IdentificationWarning, InputWarning, MisfitWarning, SkqleWarning
from .._core import LENGTHS, LOG_VARIANCE, Inputs, Solver, Trend

AMPLE = 100  # sites per length scale, beyond which fitting those cannot flatter the errors


def find_warnings(fit: Solver, inputs: Inputs) -> Iterator[SkqleWarning]:
    names = inputs.varying_names
    aliased = np.array(term_names(names, fit.model.degree))[~fit.trend.estimable].tolist()
    # A column for every level is one more than a trend can use.
    if aliased := [term for term in aliased if not any(name in term for name in inputs.of_levels)]:
        yield IdentificationWarning(
            f"The trend terms {quoted(aliased)} cannot be told from the others at these rows and "
            "were left out. Drop collinear inputs, or use a lower trend."
        )
    if not inputs.of_levels and _is_crowded(fit):
        yield InputWarning(
            "Many rows are crowded together without being replicates, which flatters leave-one-out "
            "errors. Round near copies so that they agree, or take the logarithm of an input that "
            "spans orders of magnitude."
        )
    if fit.trend_is_exact:
        return
    if not fit.noise.any() and _largest_residual(fit) > 1e-3:
        yield MisfitWarning(
            "The kernel is too smooth to pass through these rows, so nugget=0 does not hold. Use "
            "nugget='auto' for noisy data, or a rougher kernel."
        )
    if _explains_nothing(fit):
        yield MisfitWarning(
            "New rows are likely to be predicted no better than by their mean. Try more rows, "
            "fewer inputs, replicates for noisy data, or transforming the inputs or the output."
        )
    elif fit.kernel.sill:  # an intrinsic kernel's length scales matter only through their ratios
        yield from _bound_warnings(fit, np.array(names), ~np.isin(names, inputs.of_levels))


def _bound_warnings(fit: Solver, names: Array, is_number: Array) -> Iterator[SkqleWarning]:
    free = fit.model.free[LENGTHS] & is_number
    if (short := free & (fit.phi <= fit.model.lower)[LENGTHS]).any():
        yield IdentificationWarning(
            f"The length scale of {quoted(names[short])} is at its lower bound: the rows are too "
            "far apart to follow the response. Try more rows, or nugget='auto' for noise."
        )
    if (long := free & (fit.phi >= fit.model.upper)[LENGTHS]).any():
        meaning = "no effect was found. Try the fit without it."
        if fit.model.degree:
            meaning = "it acts through the trend alone. Drop it if its coefficients are zero."
        yield IdentificationWarning(
            f"The length scale of {quoted(names[long])} is at its upper bound: {meaning}"
        )


def _is_crowded(fit: Solver) -> bool:
    """Whether a quarter of the sites have a neighbour within 1% of an even design's spacing."""
    points, (n, d) = fit.sites.points, fit.sites.points.shape
    tree, close = KDTree(points, balanced_tree=False), 0.01 * n ** (-1 / d)
    gaps = tree.query(points[fit.left_out.sites], [2], distance_upper_bound=close)[0]
    return bool(n > 8 and np.mean(gaps < close) > 0.25)


def _largest_residual(fit: Solver) -> float:
    """The jitter acts as noise, and so takes its share of each leave-one-out error."""
    _, errors, variances = fit.left_out
    return float(np.abs(fit.jitter * fit.variance / variances * errors).max())


def _explains_nothing(fit: Solver) -> bool:
    """By leave-one-out errors, or by the likelihood if many hyperparameters flatter those."""
    model, sites = fit.model, fit.sites
    if np.mean(fit.left_out.errors**2) > 0.98 * sites.values[fit.left_out.sites].var():
        return True
    n_lengths = model.free[LENGTHS].sum()
    is_profiled = model.free[LOG_VARIANCE] and not (model.fixed_nugget or sites.has_measured_noise)
    if not is_profiled or len(sites) > AMPLE * n_lengths:
        return False
    white_variance = np.sum(Trend(sites.points, model.degree).remove(sites.values) ** 2) / fit.df
    gain = fit.df * (np.log(2 * np.pi * white_variance) + 1) / 2 - fit.value
    return bool(white_variance > 0.8 * sites.values.var() and gain < 1.2 * n_lengths)
