"""Data sets drawn from the fitted model and its noise. They take no runs of the model."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._base.linalg import blocks
from ..._base.typing import Array
from .._inference import REMOVED, PredictiveCheck, envelope_test
from ._estimate import Estimate


def refits(
    estimate: Estimate, n: int, seed: int, held: Array | bool = False
) -> tuple[Array, Array]:
    """The estimates and deviances for n data sets at the estimate; a seed gives the same ones."""
    found = [estimate.refit(data, held) for data in _data(estimate, n, np.random.default_rng(seed))]
    points, deviances = map(np.concatenate, zip(*found))
    return points, deviances


def ratio_deviates(estimate: Estimate, index: list[int], n: int, seed: int) -> Array:
    """The root of the likelihood ratio at the truth, signed as the first estimate's error."""
    points, least = refits(estimate, n, seed)
    rises = refits(estimate, n, seed, np.isin(np.arange(points.shape[1]), index))[1] - least
    sizes = np.sqrt(rises.clip(0) / _scales(estimate, least))
    return np.copysign(sizes, points[:, index[0]] - estimate.point[index[0]])


def wald_deviates(estimate: Estimate, n: int, seed: int) -> Array:
    """(estimate − truth) / standard error, in the user's units."""
    space, (points, least) = estimate.space, refits(estimate, n, seed)
    variances = np.outer(_scales(estimate, least), np.diag(estimate.covariance))
    errors = np.where(estimate.unresolved, np.inf, np.sqrt(variances) * space.stretch(points))
    return np.asarray((space.to_free(points) - space.to_free(estimate.point)) / errors)


def as_normal(deviates: Array, df: Array) -> Array:
    return np.copysign(special.ndtri(special.stdtr(df, -np.abs(deviates))), deviates)


def predictive_check(
    estimate: Estimate,
    function: Callable[[Array], Array],
    index: Any,
    alpha: float,
    n: int,
    rng: np.random.Generator,
) -> PredictiveCheck:
    """From each data set's statistics is taken what its own estimates explain of them."""
    errors, mean = estimate.errors, estimate.mean
    directions = np.linalg.qr(estimate.jacobian[~estimate.unresolved].T)[0]

    def estimates(data: Array) -> Array:
        """Stand-ins for those of the parameters and of each size."""
        residuals = errors.pearson(mean, data)
        sizes = [
            np.mean(own**2, axis=1) for part, own in errors.split(residuals) if part.is_estimated
        ]
        return np.column_stack([residuals @ directions, *sizes])

    found = [([function(row) for row in data], estimates(data)) for data in _data(estimate, n, rng)]
    simulated, fitted = map(np.concatenate, zip(*found))
    basis = np.column_stack([np.ones(n), fitted - estimates(errors.layout.values[None])])
    adjusted = simulated - REMOVED * basis[:, 1:] @ np.linalg.lstsq(basis, simulated)[0][1:]
    observed = pd.Series(function(errors.layout.values), index)
    return envelope_test(observed, adjusted.clip(simulated.min(0), simulated.max(0)), alpha)


def _data(estimate: Estimate, n: int, rng: np.random.Generator) -> Iterator[Array]:
    """n data sets at the estimate, in blocks that fit in memory."""
    for block in blocks(n, len(estimate.mean)):
        yield estimate.errors.draw(np.tile(estimate.mean, (len(range(n)[block]), 1)), rng)


def _scales(estimate: Estimate, deviances: Array) -> Array:
    """The sizes that each data set would estimate, over those of the fit."""
    if not all(part.is_estimated for part in estimate.errors.parts):
        return np.ones(len(deviances))
    return deviances.clip(1e-12) / (len(estimate.errors.cells) - len(estimate.point))
