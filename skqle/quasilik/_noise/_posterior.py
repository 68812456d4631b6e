"""The posterior on the surface of the residuals."""

from functools import partial

import numpy as np

from ..._base.typing import Array
from ...simulation import normal_in_cube
from .._rounds import CubePrior, Mixture, Population, on_lattice, probit
from ._estimate import Estimate

N_PILOT = 500


def population(
    estimate: Estimate, prior: CubePrior, n: int, rng: np.random.Generator, spread: float = 1.0
) -> Population:
    """Particles from the posterior, tempered so that it is `spread` times as wide."""
    root = np.linalg.cholesky(estimate.covariance + np.diag(1e-12 * np.diag(estimate.covariance)))
    clouds = [normal_in_cube(N_PILOT, point, root, rng) for point in estimate.optima]
    probits = [probit(cloud) for cloud in [*clouds, prior.draws]]
    shares = np.r_[np.full(len(clouds), 0.9 / len(clouds)), 0.1]
    base = Mixture.proposal([Mixture.fit(z, 1, rng) for z in probits], shares, spread)
    target = partial(_log_density, estimate, prior, spread**-2)
    if estimate.space.integer:
        target = partial(on_lattice, target, estimate.space)
    return Population(target, base, n, rng)


def _log_density(estimate: Estimate, prior: CubePrior, power: float, points: Array) -> Array:
    """−ΔD / 2, or −(ν + q) / 2 · log(1 + ΔD / ν) once a size of ν degrees is integrated out.

    The surface's error counts against a point, or extrapolation would invent modes.
    """
    surface, df, q = estimate.surface, min(estimate.df.min(), 1e9), points.shape[1]
    deviance, error = surface.deviance(points), surface.deviance_error(points)
    at_estimate = surface.deviance_error(estimate.optima[:1])[0]
    rise = np.maximum(deviance - estimate.deviance, 0) + np.maximum(error - 4 * at_estimate - 1, 0)
    return power * (
        prior.log_density(points) - (df + q) / 2 * np.log1p(rise / estimate.widening / df)
    )
