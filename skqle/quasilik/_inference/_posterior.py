"""Draws from the posterior, from the simulations already made."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..._base.exceptions import warn
from ..._base.linalg import blocks
from ..._base.typing import Array
from ...exceptions import ConvergenceWarning, MisfitWarning, SkqleWarning
from .._moments import Atlas, ample_runs, local_radius
from .._rounds import UNEVEN, CubePrior, Fit, Population, Posterior

FEWEST_PARTICLES = 2000  # however few draws are wanted, the modes' weights need these
MOST_COMPONENTS = 6  # of a mode's proposal; with many parameters the pilot can fit only few
NOTABLE = 0.05  # share of the posterior that is worth a warning
LARGE_ERROR = 0.25  # variance of the surrogate over that of the data: a posterior 12% too wide
SKEWED, HEAVY_TAILED, TWO_HUMPED = 1.0, 3.0, -1.0  # skewness, and excess kurtosis twice
WELL_MIXED = 0.9  # share of the draws that come from independent proposals
MORE_RUNS = "Raise max_simulations with warm_start=True and tol=0, and give the estimator a prior."


def sample_posterior(fit: Fit, atlas: Atlas, n: int, rng: np.random.Generator) -> Array:
    """n points in the unit cube."""
    prior = fit.prior or CubePrior.read(None, fit.space)
    # The search for modes places the windows. It is seeded, so that every call has one target.
    posterior = Posterior(fit.runs, fit.roots, prior, np.random.default_rng(0))
    if not posterior.modes:
        raise ValueError(f"No simulations lie where the prior has its mass. {MORE_RUNS}")
    posterior.learn_shapes(fit.standardiser.apply(fit.observed))
    n_components = int(np.clip(2 * MOST_COMPONENTS // fit.space.n_free, 1, MOST_COMPONENTS))
    points = draw_independent(
        lambda size: posterior.sample(size, rng, n_components, space=fit.space), n
    )
    warn(*fit.prior_warnings(), *_doubts(fit, posterior, points[:FEWEST_PARTICLES]))
    return points[:n]


def draw_independent(sample: Callable[[int], Population], n: int) -> Array:
    """At least n points."""
    population = sample(max(n, FEWEST_PARTICLES))
    if (renewed := population.renew()) < WELL_MIXED:
        warn(
            ConvergenceWarning(
                f"The posterior has a shape that is hard to sample: {1 - renewed:.0%} of the draws "
                "may depend on others. Use log_scale, or parameters that are less entangled."
            )
        )
    return population.points


def _doubts(fit: Fit, posterior: Posterior, points: Array) -> list[SkqleWarning]:
    """Why the runs may not support these draws."""
    owners, unsupported, shapes, uneven = posterior.owners(points), 0.0, [], False
    for i, mode in enumerate(posterior.modes):
        own, likelihood = points[owners == i], mode.likelihood
        if len(own) < NOTABLE * len(points) / len(posterior.modes):
            continue
        errors = [likelihood.error_share(own[rows]) for rows in blocks(len(own), 2**11)]
        sparse = _runs_among(fit, special.ndtr(mode.z)) < ample_runs(own.shape[1], 0)
        unsupported += np.sum(sparse | (np.concatenate(errors) > LARGE_ERROR)) / len(points)
        if len(own) > NOTABLE * len(points):
            shapes.append(_departure(*likelihood.missed_shape()))
            uneven |= likelihood.missed_spread(own) > UNEVEN
    found: list[SkqleWarning] = []
    if unsupported > NOTABLE:
        found.append(
            ConvergenceWarning(
                f"{unsupported:.0%} of the posterior lies where the simulations are too few, so it "
                f"may be too wide or misplaced. {MORE_RUNS}"
            )
        )
    if shape := next(filter(None, shapes), None):
        found.append(
            MisfitWarning(
                f"The statistics are {shape} beyond what could be learned from the simulations, so "
                "the posterior's shape and tails may be wrong. Transform them, for example by "
                "logarithms, or use statistics that average over more of the data."
            )
        )
    if uneven:
        found.append(
            MisfitWarning(
                "The spread of the statistics depends on the parameters in ways that the posterior "
                "does not use, so it may be far too wide or misplaced. Add statistics that measure "
                "the spread, such as log standard deviations and correlations."
            )
        )
    return found


def _runs_among(fit: Fit, points: Array) -> int:
    """How many runs lie on the scale of a mode. With few, a poor fit of Z passes for noise."""
    q, centre = points.shape[1], points.mean(axis=0)
    metric = np.linalg.pinv(np.atleast_2d(np.cov(points.T)) * len(fit.observed), hermitian=True)
    offsets = fit.runs.points - centre
    return int(np.sum(np.sum(offsets @ metric * offsets, axis=1) < local_radius(q) ** 2))


def _departure(skewness: Array, kurtosis: Array, n: float) -> str | None:
    """How the components depart from normality, by a clear margin over the sampling error."""
    margin = np.sqrt(24 / n)  # two standard errors of a skewness, one of a kurtosis
    if np.abs(skewness).max() > SKEWED + margin:
        return f"skewed (skewness {np.abs(skewness).max():.1f})"
    if kurtosis.max() > HEAVY_TAILED + margin:
        return f"heavy-tailed (excess kurtosis {kurtosis.max():.1f})"
    if kurtosis.min() < TWO_HUMPED - margin:
        return f"two-humped (excess kurtosis {kurtosis.min():.1f})"
    return None
