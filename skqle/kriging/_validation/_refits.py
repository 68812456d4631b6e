"""Refits without a site and on simulated data, and the convex hull."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from ..._base.typing import Array
from .._core import LOG_RATIO, Likelihood, Predictor, Sites, leave_one_out, refit

ROUGH = 0.02  # log-likelihood that a refit on simulated data may leave unclaimed


def hull_vertices(points: Array) -> Array:
    """Mask of the points that are no convex combination of others: Kleijnen and van Beers (14)."""
    lifted = np.column_stack([points, np.ones(len(points))])
    programs = (
        linprog(np.zeros(len(points) - 1), A_eq=np.delete(lifted, i, axis=0).T, b_eq=lifted[i])
        for i in range(len(points))
    )
    return np.array([not program.success for program in programs])


def studentised(fit: Likelihood) -> tuple[Array, Array]:
    """Leave-one-out errors and variances, with a free σ² re-estimated in each fold.

    Deleting site i takes (Qy)ᵢ² / Qᵢᵢ from the residual sum of squares.
    """
    errors, variances = leave_one_out(fit)
    if not fit.profiled or fit.df < 2:
        return errors, variances
    left = np.maximum(fit.df - errors**2 / variances, 1e-12)
    return errors, variances * left / (fit.df - 1)


def refitted_fold(
    fit: Likelihood, sites: Sites, i: int, tolerance: float = 1e-3
) -> tuple[float, float]:
    """Site i's error and its variance, with all free hyperparameters re-estimated without it."""
    fold = refit(fit, sites.take(np.arange(len(sites)) != i), tolerance)
    predictor, point = Predictor(fold), sites.points[[i]]
    cross = predictor.cross(point)[1]
    noise = sites.known_noise[i] + fold.nugget * sites.nugget_share[i]
    error = sites.values[i] - predictor.mean(point, cross)[0]
    return error, predictor.variance(point, cross)[0] + noise


def simulate(fit: Likelihood, rng: np.random.Generator) -> Sites:
    """Data from the fitted process, with the same sites and replicates."""
    sites = fit.sites
    values = np.sqrt(fit.variance) * fit.system.draw_contrasts(rng.standard_normal(len(sites)))
    scatter = fit.nugget * rng.chisquare(sites.scatter_df) if sites.scatter_df else 0.0
    return replace(sites, values=values, scatter=scatter)


def refit_start(fit: Likelihood) -> Array:
    """Where a search on simulated data starts."""
    start = fit.phi.copy()
    # The likelihood is flat in a negligible nugget, so a search would never raise it.
    typical = np.median(leave_one_out(fit)[1]) / fit.variance
    start[LOG_RATIO] = max(start[LOG_RATIO], np.log(0.01 * typical))
    return np.clip(start, *fit.model.bounds)


def bootstrap_variance(fit: Likelihood, i: int, n_draws: int, rng: np.random.Generator) -> float:
    """The mean squared error at site i of refits without it: Kleijnen and van Beers (16)."""
    errors = [refitted_fold(fit, simulate(fit, rng), i, ROUGH)[0] for _ in range(n_draws)]
    return float(np.mean(np.square(errors)))
