"""From finished runs to results: screen them, fit the surfaces, and judge the peak."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._base.polynomial import n_terms
from .._base.typing import Array
from ..exceptions import ConvergenceWarning, SkqleWarning
from ..simulation import SimulationLog, failure_warning
from ._convergence import peak_warnings, why_no_maximum, why_not_found, why_region_is_wrong
from ._diagnostics import fit_warnings
from ._kriged import KrigedProfile, Runs, Search
from ._kriged_results import KrigedResults
from ._polynomial import Localizer, Metamodel, Region, is_finite, totals_of
from ._results import MetamodelResults
from ._screening import count_replicates, screen, sign_hint, unrepeatable_warning

NEAR = 1.5  # radii of a peak's region, within which failed runs could move the intervals
NOT_FOUND = "The peak was not found, so the estimate is only the best point seen."
Data = tuple[Array, Array, Array]  # parameters, log-likelihoods and weights


def conclude(
    localizer: Localizer,
    search: Search | None,
    data: Data,
    log: SimulationLog | None,
    seed: int,
    of_runs: Sequence[SkqleWarning],
) -> MetamodelResults:
    """`search` and `log` are None for runs made elsewhere. `of_runs` are the runner's warnings."""
    (theta, loglik, weights), space = data, localizer.space
    points, names = space.search_scale(theta), space.free_names
    peaks = search.peaks if search else []
    if search and (outliers := np.isin(totals_of(loglik), search.outliers)).any():
        data = theta, loglik, weights * ~outliers
        of_runs = [*of_runs, unrepeatable_warning(np.flatnonzero(outliers), search.outliers[0])]
    usable, rows, faults = _screened(localizer, data)
    n_copies, of_copies = count_replicates(points[rows], loglik[rows])
    loglik = loglik.mean(axis=1) if n_copies > 1 else loglik
    settings = localizer.degree, localizer.block_size
    wide = localizer.region is not None
    model = Metamodel(points[rows], loglik[rows], weights[rows], names, *settings, wide=wide)
    runs = Runs(space, space.to_unit(theta), np.where(usable, totals_of(loglik), -np.inf))
    region = localizer.region or Region(np.full(len(names), 0.5), np.eye(len(names)))

    if search and peaks:
        profile = KrigedProfile(search.runs, loglik, localizer.block_size, region, peaks, n_copies)
        failure, method = why_not_found(search, profile, names), "profile"
        found = [] if failure else peak_warnings(profile)
    else:
        profile = KrigedProfile(runs, loglik, localizer.block_size, region)
        found = fit_warnings(model, names)
        failure = why_no_maximum(model, names)
        failure = failure or (why_region_is_wrong(runs, model) if search else None)
        method = "mcap" if n_copies > 1 and not failure else "auto"
    if log is not None:
        kriged = [peak.surface.region for peak in peaks] or [region]
        of_runs = [*of_runs, *failure_warning(space, log, partial(_is_near, kriged))]
    warnings = [*of_runs, *faults, *of_copies, *found]
    if failure:
        hint = sign_hint(points[usable], runs.totals[usable])
        warnings.insert(0, ConvergenceWarning(f"{NOT_FOUND} {failure} {hint}".rstrip()))
    return (KrigedResults if peaks else MetamodelResults)(
        model,
        profile,
        has_bounds=search is not None,
        n_simulations=len(theta) if log is None else log.n_calls,
        seed=seed,
        warnings=warnings,
        converged=not failure,
        default_method=method,
    )


def _is_near(regions: list[Region], points: Array) -> Array:
    return np.min([region.distance(points) for region in regions], axis=0) < NEAR


def _screened(localizer: Localizer, data: Data) -> tuple[Array, Array | slice, list[SkqleWarning]]:
    """Mask of the usable runs, the rows of those in the region, and warnings about the others."""
    theta, loglik, weights = data
    if not (finite := is_finite(loglik)).any():
        raise ValueError(
            f"All {len(finite)} simulations have a log-likelihood of -inf. Use more particles, "
            "or other bounds."
        )
    if not finite.all() and finite.sum() <= n_terms(localizer.space.n_free, localizer.degree):
        raise ValueError(
            f"Too few points: {np.sum(~finite)} of {len(finite)} simulations have a log-likelihood "
            "of -inf. Narrow the bounds around the others, or use more particles."
        )
    usable = finite & (weights > 0)
    near = localizer.near(theta, usable) & (weights > 0)
    rows = _rows(near)
    points = localizer.space.search_scale(theta[rows])
    usable[near], faults = screen(
        points, loglik[rows], weights[rows], finite[rows], np.flatnonzero(near)
    )
    return usable, _rows(near & usable), faults


def _rows(mask: Array) -> Array | slice:
    """A slice spares a copy of a large table."""
    return slice(None) if mask.all() else mask
