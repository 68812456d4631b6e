"""Placing the levels of categories in a plane, so that levels that act alike lie close.

A column per level lets one level differ more than another, but cannot put levels in groups or in an
order. Places that are estimated can (Zhang, Tao, Chen and Apley 2020), if there are rows enough.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.linalg import LinAlgError

from .._base.typing import Array
from ._core import (
    LENGTHS,
    LOG_RATIO,
    Encoder,
    Inputs,
    Likelihood,
    Predictor,
    Settings,
    Sites,
    best_fit,
    candidate_models,
    sample,
    shows_noise,
)

PLANE = 2
MOST_ROWS = 400  # from which places are estimated, at a small cost
ROWS_PER_PLACE = 3  # per coordinate; with fewer the places follow the noise
N_PROFILE, MOST_STEPS = 100, 150


def place_levels(encoder: Encoder, codes: Array, y: Array, settings: Settings) -> Encoder | None:
    """The encoder with estimated places, if Schwarz's criterion prefers those."""
    if settings.degree or settings.length_scale is not None or settings.kernel == "intrinsic":
        return None  # a trend's coefficients and a given length scale refer to the levels
    kernel = settings.kernel
    chosen = [j for j, category in encoder.categories.items() if len(category.levels) > PLANE]
    sizes = np.array([len(encoder.categories[j].levels) for j in chosen])
    n, rows = len(y), sample(len(y), MOST_ROWS)
    codes, y = codes[rows], y[rows]
    all_seen = all(len(np.unique(codes[:, j])) == size for j, size in zip(chosen, sizes))
    if not (chosen and all_seen and np.ptp(y)) or len(y) < ROWS_PER_PLACE * PLANE * sizes.sum():
        return None
    values = (y - y.mean()) / y.std()
    inputs, apart = _fit(encoder, codes, values, kernel)
    if n > len(rows) and shows_noise(apart):
        return None  # the places would keep the sample's noise, where the error bars cannot see it
    placed = encoder.with_places({j: _start(encoder, j, codes, inputs, apart) for j in chosen})
    placed = _climb(placed, chosen, codes, *_fit(placed, codes, values, apart.model.name))
    together = _fit(placed, codes, values, kernel)[1]
    n_more = placed.n_placed - sizes.sum()
    return placed if together.value + n_more * np.log(len(y)) / 2 < apart.value else None


def _fit(encoder: Encoder, codes: Array, values: Array, kernel: str) -> tuple[Inputs, Likelihood]:
    inputs = Inputs.from_rows(encoder.encode(codes), encoder.column_names)
    sites = Sites.from_rows(inputs.points, values, inputs.site, np.zeros(len(values)))
    return inputs, best_fit(candidate_models(sites, Settings(kernel, 0)), sites)


def _start(encoder: Encoder, j: int, codes: Array, inputs: Inputs, fit: Likelihood) -> Array:
    """The principal components of the levels' predictions at the same other inputs."""
    others, predictor = codes[:N_PROFILE].copy(), Predictor(fit)
    profiles = []
    for level in range(len(encoder.categories[j].levels)):
        others[:, j] = level
        profiles.append(predictor.predict(inputs.standardise(encoder.encode(others))))
    return np.linalg.svd(profiles - np.mean(profiles, axis=0))[0][:, :PLANE]


def _climb(
    encoder: Encoder, chosen: list[int], codes: Array, inputs: Inputs, fit: Likelihood
) -> Encoder:
    """Maximise the likelihood in the places, with the length scales and the nugget."""
    first = np.unique(inputs.site, return_index=True)[1]
    levels = [codes[first, j].astype(int) for j in chosen]
    columns = [encoder.source[inputs.varying] == j for j in chosen]
    starts = [encoder.categories[j].places / inputs.width[at] for j, at in zip(chosen, columns)]
    cuts = np.cumsum([len(fit.phi), *(start.size for start in starts)])[:-1]

    def loss(vector: Array) -> tuple[float, Array]:
        phi, *places = np.split(vector, cuts)
        points = fit.sites.points.copy()
        for place, level, at in zip(places, levels, columns):
            points[:, at] = place.reshape(-1, PLANE)[level]
        try:
            trial = Likelihood(fit.model, replace(fit.sites, points=points), fit.trend, phi)
        except LinAlgError:
            return 1e10, 0 * vector
        by_points = trial.point_gradient()
        by_places = [
            np.eye(len(s))[level].T @ by_points[:, at]
            for s, level, at in zip(starts, levels, columns)
        ]
        return trial.value, np.concatenate([trial.gradient(), *(g.ravel() for g in by_places)])

    # The start's errors have passed for noise or for no effect, which the search must undo.
    phi, n_places = fit.phi.copy(), sum(start.size for start in starts)
    phi[LENGTHS] = np.minimum(phi[LENGTHS], phi[LENGTHS].min() + 3)
    phi[LOG_RATIO] = max(phi[LOG_RATIO], np.log(1e-6))
    bounds = [np.r_[ends, np.full(n_places, far)] for ends, far in zip(fit.model.bounds, (-2, 2))]
    found = optimize.minimize(
        loss,
        np.concatenate([phi, *(start.ravel() for start in starts)]),
        jac=True,
        bounds=optimize.Bounds(*bounds),
        options={"maxiter": MOST_STEPS, "maxcor": 30},
    )
    places = np.split(found.x, cuts)[1:]
    return encoder.with_places({j: p.reshape(-1, PLANE) for j, p in zip(chosen, places)})
