"""Hyperparameters from a sample of blocks of sites, at a cost that does not grow with the data."""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from ..._base.linalg import blocks
from ..._base.typing import Array
from .._core import (
    KERNELS,
    LENGTHS,
    LOG_RATIO,
    LOG_VARIANCE,
    POWER,
    Likelihood,
    Model,
    Predictor,
    Sites,
    Trend,
    best_fit,
    reactivated,
    sample,
)
from ._inducing import Correlation, Inducing, choose_points
from ._process import Weights

PILOT = 300  # sites of the exact fit from which the search starts
BLOCK = 200  # sites in a block, unless the inputs or the trend need more
DEPTHS = (0, 0, 0.25, 0.5, 0.75, 1, 1, 1, 1, 1, 1, 1)  # 0 spans the design, 1 is nearest neighbours
N_SUMMARY = 500  # points at which noisy data are summarised
NOISY = 0.5  # share of the pilot's errors that is noise, above which they are summarised
N_EXACT = 1500  # sites that the exact solver fits in a few seconds
N_HARD = 600  # worst-predicted sites, among which a sharper fit is sought
N_WIDE = 1000  # random sites that join them
SHARP_LOG_RATIO = -30  # of nugget to variance: no more than rounding
TOLERANCE = 1.0  # in log-likelihood, of some thousand sites


class Composite:
    """The sum of the blocks' likelihoods, with σ² at its common optimum if it scales them all."""

    def __init__(self, model: Model, parts: list[Sites], phi: Array) -> None:
        self.model, self.phi = model, phi.copy()
        held = replace(model, upper=np.r_[model.upper[:-1], model.lower[-1]])
        self.fits = [
            Likelihood(held, part, Trend(part.points, model.degree), phi) for part in parts
        ]
        absolute = model.fixed_nugget or any(part.known_noise.any() for part in parts)
        if model.free[LOG_VARIANCE] and not absolute:
            total = sum(fit.sum_of_squares for fit in self.fits)
            self.phi[LOG_VARIANCE] = np.log(total / sum(fit.df for fit in self.fits))
        self.variance = float(np.exp(self.phi[LOG_VARIANCE]))
        self.value = 0.0
        for fit in self.fits:
            change = fit.sum_of_squares * (1 / self.variance - 1 / fit.variance)
            self.value += fit.value + (change + fit.df * np.log(self.variance / fit.variance)) / 2
            fit.variance = self.variance

    @property
    def nugget(self) -> float:
        return self.fits[0].nugget


def estimate(models: list[Model], sites: Sites) -> Composite:
    """The best of the models, which are in order of smoothness."""
    d, degree = sites.points.shape[1], models[0].degree
    size = max(BLOCK, 10 * d, 2 * d**degree)
    pilot = best_fit(models, _take(sites, sample(len(sites), max(PILOT, size))))
    start = reactivated(pilot.phi)
    lengths = np.exp(np.clip(start, *pilot.model.bounds)[LENGTHS])
    parts = _sample_blocks(sites, lengths, size)
    if len(sites) > 4 * N_SUMMARY and (summary := _summarise(sites, pilot)):
        parts[:2] = [summary]
    first = [model.name for model in models].index(pilot.model.name)
    best = _climb(models[first], parts, start)
    for others in models[first + 1 :], models[:first][::-1]:  # rougher, then smoother
        for model in others:
            trial = _climb(model, parts, best.phi, to_beat=best.value)
            if trial.value >= best.value:
                break
            best = trial
    return best


def fit_sample(models: list[Model], sites: Sites) -> Composite:
    """The exact solver's choice for a large sample.

    Small blocks do not show how far a smooth function of many inputs can be extrapolated.
    """
    part = _take(sites, sample(len(sites), N_EXACT))
    fit = best_fit(models, part)
    return Composite(fit.model, [part], fit.phi)


def sharpen(found: Composite, sites: Sites, errors: Array) -> Composite:
    """The same kernel without a nugget, fitted where the `errors` are largest.

    The likelihood of a sample takes a deterministic function's rare hard feature for noise.
    """
    upper, phi = found.model.upper.copy(), found.phi.copy()
    upper[LOG_RATIO] = max(SHARP_LOG_RATIO, found.model.lower[LOG_RATIO])
    phi[LENGTHS] = np.minimum(phi[LENGTHS], phi[LENGTHS].min() + 1)
    size, scaled = len(found.fits[-1].sites), sites.points / np.exp(phi[LENGTHS])
    hard = np.argsort(-np.abs(errors))[:N_HARD]
    order = sample(len(sites), max(N_WIDE, size))
    local = [
        sites.take(np.argsort(np.sum((scaled - centre) ** 2, axis=1))[:size])
        for centre in scaled[hard[:: N_HARD // 4]]
    ]
    model = replace(found.model, upper=upper)
    for n_others in size, max(N_WIDE, size):  # the small block gives the large one a start
        found = _climb(model, [sites.take(np.union1d(hard[::3], order[:n_others])), *local], phi)
        phi = found.phi
    return found


def _take(sites: Sites, rows: Array) -> Sites:
    """With a share of the replicates' scatter, which would otherwise count once per block."""
    df = -(-sites.scatter_df * len(rows) // len(sites))
    scatter = sites.scatter * df / max(sites.scatter_df, 1)
    return replace(sites.take(rows), scatter=scatter, scatter_df=df)


def _sample_blocks(sites: Sites, lengths: Array, size: int) -> list[Sites]:
    """The nearest sites to a random one, among ever more of them: a block for each scale."""
    n, rng = len(sites), np.random.default_rng(1)
    if n <= 3 * size:
        return [sites]
    scaled, parts = sites.points / lengths, []
    for depth in DEPTHS:
        pool = rng.choice(n, round(size * (n / size) ** depth), replace=False)
        distances = np.sum((scaled[pool] - scaled[pool[0]]) ** 2, axis=1)
        parts.append(_take(sites, pool[np.argsort(distances)[:size]]))
    return parts


def _summarise(sites: Sites, pilot: Likelihood) -> Sites | None:
    """Noisy data as a few precise sites, or None if noise is not what limits the pilot.

    Weak effects show only in all the rows together. The pilot's errors are regressed on a flexible
    basis, without shrinkage, and the fitted values stand for the data.
    """
    noise = sites.known_noise + pilot.nugget * sites.nugget_share
    predictor, step = Predictor(pilot), len(sites) // 2000 + 1
    squares = (sites.values[::step] - predictor.predict(sites.points[::step])) ** 2
    if noise.min() <= 0 or np.mean(noise[::step]) < NOISY * squares.mean():
        return None
    errors = sites.values - predictor.predict(sites.points)
    correlation = Correlation(KERNELS["matern52"], np.minimum(pilot.length_scale, 2.0))
    inducing = Inducing(choose_points(sites.points, correlation, 0, 0, N_SUMMARY), correlation, 0)
    rows = (
        np.column_stack([inducing.features(sites.points[part]).basis, errors[part]])
        / np.sqrt(noise[part, None])
        for part in blocks(len(sites), 4 * inducing.n_features)
    )
    weights = Weights(rows, np.full(inducing.n_features, 1e-6))
    points = inducing.points
    basis = inducing.features(points).basis
    # In units of the nugget where that is all the noise, so that σ² can still be profiled.
    variances = np.sum(weights.spread(basis) ** 2, axis=1)
    values = predictor.predict(points) + basis @ weights.mean
    if sites.known_noise.any():
        return Sites(points, values, variances, 0 * variances)
    return Sites(points, values, 0 * variances, variances / pilot.nugget)


def _climb(model: Model, parts: list[Sites], phi: Array, to_beat: float = np.inf) -> Composite:
    """Damped Fisher scoring, given up once it is plain that it will not reach `to_beat`."""
    phi = phi.copy()
    phi[POWER] = phi[POWER] if model.free[POWER] else model.lower[POWER]
    fit, damping = Composite(model, parts, np.clip(phi, *model.bounds)), 0.1
    for _ in range(40 if model.free.any() else 0):
        gradient = np.sum([block.gradient() for block in fit.fits], axis=0)
        information = np.sum([block.information() for block in fit.fits], axis=0)
        moving = model.free & np.where(gradient > 0, fit.phi > model.lower, fit.phi < model.upper)
        slope, curvature = gradient[moving], information[np.ix_(moving, moving)]
        gain, step = 0.0, np.zeros(len(phi))
        for _ in range(5):
            ridge = np.diag(damping + np.abs(slope) / 4 * min(damping, 1))
            step[moving] = -np.linalg.solve(curvature + ridge, slope)
            step /= max(1.0, np.abs(step[:LOG_VARIANCE]).max() / 2)
            try:
                trial = Composite(model, parts, np.clip(fit.phi + step, *model.bounds))
            except LinAlgError:
                trial = fit
            if trial.value < fit.value:
                fit, gain, damping = trial, fit.value - trial.value, damping / 3
                break
            damping = max(10 * damping, 1.0)
        if gain < TOLERANCE or fit.value - 10 * gain > to_beat:
            break
    return fit
