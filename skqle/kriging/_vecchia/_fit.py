"""The steps of a fit: hyperparameters, what the nugget stands for, and calibration."""

import numpy as np

from ..._base.typing import Array
from .._core import (
    CLEAR_GAIN,
    LENGTHS,
    SMALLEST_NOISE,
    Errors,
    Inputs,
    Model,
    NoiseShape,
    Settings,
    Sites,
    candidate_models,
)
from ._calibration import NEIGHBOURS, sample
from ._estimation import Composite, estimate, fit_sample, sharpen
from ._inducing import MOST_POINTS, Inducing, choose_points
from ._noise import NOISE_ROWS
from ._process import Process
from ._response import VecchiaResponse

TRIAL_SITES, TRIAL_POINTS = 100_000, 400  # of the quick fits that compare hyperparameters
N_TRIED = 400  # sites at which they are compared
SITES_PER_POINT = 5  # with fewer, sites fix the weights and leave-one-out errors flatter
NOISE_NEIGHBOURS = 10  # enough to take the signal out of the errors


def fit_vecchia(
    inputs: Inputs, y: Array, known_noise: Array, settings: Settings
) -> VecchiaResponse:
    centre = float(y[0] + np.mean(y - y[0]))
    scale = float(np.std(y - centre) or np.sqrt(known_noise.mean()) or 1.0)
    values, known = (y - centre) / scale, known_noise / scale**2
    sites = Sites.from_rows(inputs.points, values, inputs.site, known)
    if settings.nugget == 0 and sites.scatter_df:
        raise ValueError(
            "With nugget=0 the surrogate must pass through every row, but repeated rows of X have "
            "different y. Use nugget='auto', or give noise_var."
        )
    models = candidate_models(sites, settings.standardised(inputs, scale))

    def weighted(shape: NoiseShape, fit: VecchiaResponse) -> Sites:
        at_sites = shape.at(sites.points, fit.process.mean(sites.points, 0))
        return Sites.from_rows(inputs.points, values, inputs.site, known, at_sites)

    def respond(found: Composite, sites: Sites, shape: NoiseShape | None) -> VecchiaResponse:
        fitted = found.model, found.variance, found.nugget, _process(found, sites), shape
        return VecchiaResponse(inputs, y, centre, scale, known, *fitted)

    found = estimate(models, sites)
    is_noisy = sites.scatter_df or known.any() or settings.nugget or found.nugget > SMALLEST_NOISE
    if not is_noisy and found.model.free[LENGTHS].any() and found.variance > 1e-24:
        found = _most_accurate(found, models, sites)
    response = even = respond(found, sites, None)
    force = settings.noise == "varying"
    has_noise = np.median(even.process.noise) > 100 * even.process.inducing.jitter
    if force or (settings.noise == "auto" and has_noise):
        errors = _noise_errors(even, sites, values)
        if force or _shows_varying_noise(errors):
            # The first errors, of a fit that weighs all rows alike, overstate the quiet noise.
            sites = weighted(shape := NoiseShape(errors), even)
            response = respond(found, sites, shape)
            sites = weighted(shape := NoiseShape(_noise_errors(response, sites, values)), response)
            response = respond(estimate(models, sites), sites, shape)
    unresolved = 0.0
    if not (is_noisy or force or response.errors_are_noise()):
        response, unresolved = even, even.nugget
    if response.model.free.any():
        response.calibrate(unresolved)
    return response


def _process(found: Composite, sites: Sites, most: int = MOST_POINTS) -> Process:
    noise = (sites.known_noise + found.nugget * sites.nugget_share) / found.variance
    most = min(most, MOST_POINTS, max(len(sites) // SITES_PER_POINT, 100))
    correlation, degree = found.correlation, found.model.degree
    points = choose_points(sites.points, correlation, degree, float(np.median(noise)), most)
    return Process(Inducing(points, correlation, degree), sites.points, sites.values, noise)


def _most_accurate(found: Composite, models: list[Model], sites: Sites) -> Composite:
    """These hyperparameters, sharper ones or a large sample's, whichever predict best."""
    trial = sites.take(sample(len(sites), TRIAL_SITES))
    most = int(np.sqrt(TRIAL_SITES / len(trial)) * TRIAL_POINTS)  # at the same cost
    plain = _process(found, trial, most)
    errors = trial.values - plain.mean(trial.points, 0)
    rivals = found, sharpen(found, trial, errors), fit_sample(models, trial)
    # A few sites hold most of the squared error, so they are sampled by importance.
    chances = errors**2 + np.mean(errors**2) + 1e-300
    size = min(N_TRIED, len(trial) // 5)
    held = np.random.default_rng(0).choice(len(trial), size, p=chances / chances.sum())
    rest = trial.take(np.setdiff1d(np.arange(len(trial)), held))
    k, weights = min(NEIGHBOURS[-1], len(rest)), chances.min() / chances[held]

    def loss(fit: Composite) -> float:
        means = _process(fit, rest, most).mean(trial.points[held], k)
        return float(weights @ (means - trial.values[held]) ** 2)

    return min(rivals, key=loss)


def _noise_errors(response: VecchiaResponse, sites: Sites, values: Array) -> Errors:
    """The errors of a sample of the `sites`, from which the noise's shape is estimated."""
    process, site, nugget = response.process, response.inputs.site, response.nugget
    chosen = np.sort(sample(len(sites), NOISE_ROWS))
    part = sites.take(chosen)
    mean, variance = process.leave_one_out(chosen, min(response.k, NOISE_NEIGHBOURS))
    total = response.variance * (variance + process.noise[chosen] + process.inducing.jitter)
    errors = Errors.left_out(part, nugget, response.shape(part.points), part.values - mean, total)
    if not sites.scatter_df:
        return errors
    rows = np.isin(site, chosen)
    deviations = values[rows] - sites.values[site[rows]]
    return errors.with_replicates(deviations, np.searchsorted(chosen, site[rows]), nugget)


def _shows_varying_noise(errors: Errors) -> bool:
    """Where errors are mostly the mean's, their pattern may be that of a rough response."""
    noise_share = np.mean(errors.slope / (errors.offset + errors.slope))
    return bool(noise_share > 0.5 and errors.evidence() > CLEAR_GAIN)
