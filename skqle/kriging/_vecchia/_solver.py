"""Vecchia's solver."""

from functools import cached_property
from typing import Self

import numpy as np

from ..._base.typing import Array
from .._core import LENGTHS, NO_VARIANCE, SMALLEST_NOISE, LeftOut, Model, Sites, Solver, sample
from ._estimation import Composite, estimate, fit_sample, sharpen
from ._inducing import MOST_POINTS, Correlation, Inducing, choose_points
from ._neighbours import NEIGHBOURS, choose_neighbours, shared_error
from ._process import Process

SITES_PER_POINT = 5  # with fewer, sites fix the weights and leave-one-out errors flatter
N_CHECKED = 1500  # sites, which tell a coverage of 95% with a standard error of 0.6%
N_ROUGH, ROUGH_NEIGHBOURS = 30_000, 10  # sites that show the noise, and what removes their signal
TRIAL_SITES, TRIAL_POINTS = 100_000, 400  # of the quick fits that compare hyperparameters
N_TRIED = 400  # sites at which those are compared


class VecchiaSolver(Solver):
    """A `Process` with at most `most` inducing points, and `k` neighbours for each prediction.

    Its sites are so many that the error of the estimated hyperparameters is left out.
    """

    def __init__(self, model: Model, sites: Sites, phi: Array, most: int = MOST_POINTS) -> None:
        super().__init__(model, sites, phi)
        correlation, noise = Correlation(self.kernel, self.length_scale), self.noise / self.variance
        most = min(most, MOST_POINTS, max(len(sites) // SITES_PER_POINT, 100))
        points = choose_points(sites.points, correlation, model.degree, np.median(noise), most)
        inducing = Inducing(points, correlation, model.degree)
        self.process = Process(inducing, sites.points, sites.values, noise)
        self.trend, self.jitter = inducing.trend, inducing.jitter
        self.df = len(sites) - self.trend.basis.shape[1]
        self.value = self.process.deviance(self.variance) / 2
        if sites.scatter_df:
            self.df += sites.scatter_df
            self.value += sites.scatter_df * np.log(2 * np.pi * self.nugget) / 2
            self.value += sites.scatter / self.nugget / 2

    @classmethod
    def estimate(cls, models: list[Model], sites: Sites) -> Self:
        found = estimate(models, sites)
        model = found.model
        is_noisy = sites.has_measured_noise or model.fixed_nugget or found.nugget > SMALLEST_NOISE
        if not is_noisy and model.free[LENGTHS].any() and found.variance > NO_VARIANCE:
            found = _most_accurate(found, models, sites)
        return cls(found.model, sites, found.phi)

    def reweighted(self, sites: Sites) -> Self:
        return type(self)(self.model, sites, self.phi)

    @cached_property
    def k(self) -> int:
        return choose_neighbours(self.process, self.variance, bool(self.model.free.any()))

    def mean(self, points: Array) -> Array:
        return self.process.mean(points, self.k)

    def moments(self, points: Array) -> tuple[Array, Array]:
        mean, variance = self.process.moments(points, self.k)
        return mean, self.variance * variance

    def covariance(self, points: Array) -> Array:
        return self.variance * self.process.covariance(points, self.k)

    def gradient(self, points: Array) -> Array:
        return self.process.gradient(points, self.k)

    def cross_validate(self, fold: Array | None = None) -> LeftOut:
        process, n = self.process, len(self.sites)
        if fold is None or fold.max() + 1 == n:
            return self._leave_one_out(n, self.k)
        mean, variance = np.empty((2, n))
        for out in (fold == label for label in np.unique(fold)):
            data = process.points[~out], process.values[~out], process.noise[~out]
            rest, k = Process(process.inducing, *data), min(self.k, n - out.sum())
            mean[out], variance[out] = rest.moments(process.points[out], k)
        return self._errors(np.arange(n), mean, variance)

    def trend_estimate(self) -> tuple[Array, Array]:
        """The generalised least-squares trend of the process at the inducing points."""
        system, weights = self.process.inducing.system, self.process.weights
        of_u = system.trend_weights.T @ system.draw_contrasts(np.eye(len(self.trend.basis)))
        of_weights = np.hstack([of_u, np.eye(len(of_u))])
        spread = weights.spread(of_weights)
        covariance = system.trend_covariance(1.0) + spread @ spread.T
        return of_weights @ weights.mean, self.variance * covariance

    @cached_property
    def left_out(self) -> LeftOut:
        return self._leave_one_out(N_CHECKED, self.k)

    def rough_errors(self) -> LeftOut:
        return self._leave_one_out(N_ROUGH, min(self.k, ROUGH_NEIGHBOURS))

    def rough_mean(self, points: Array) -> Array:
        return self.process.mean(points, 0)

    def approximation_error(self) -> float:
        return 0.0 if self.k else shared_error(self.process, self.variance)

    def facts(self) -> dict[str, str]:
        n_points = len(self.process.inducing.points)
        return {"Solver": "Vecchia", "Inducing points": str(n_points), "Neighbours": str(self.k)}

    def _leave_one_out(self, size: int, k: int) -> LeftOut:
        sites = np.sort(sample(len(self.sites), size, seed=2))
        return self._errors(sites, *self.process.leave_one_out(sites, k))

    def _errors(self, sites: Array, mean: Array, variance: Array) -> LeftOut:
        variance = self.variance * np.maximum(variance, self.jitter) + self.noise[sites]
        return LeftOut(sites, self.sites.values[sites] - mean, variance)


def _most_accurate(found: Composite, models: list[Model], sites: Sites) -> Composite:
    """These hyperparameters, sharper ones or a large sample's, whichever predict best."""
    trial = sites.take(sample(len(sites), TRIAL_SITES, seed=2))
    most = int(np.sqrt(TRIAL_SITES / len(trial)) * TRIAL_POINTS)  # at the same cost
    plain = VecchiaSolver(found.model, trial, found.phi, most)
    errors = trial.values - plain.rough_mean(trial.points)
    rivals = found, sharpen(found, trial, errors), fit_sample(models, trial)
    # A few sites hold most of the squared error, so they are sampled by importance.
    chances = errors**2 + np.mean(errors**2) + 1e-300
    size = min(N_TRIED, len(trial) // 5)
    held = np.random.default_rng(0).choice(len(trial), size, p=chances / chances.sum())
    rest = trial.take(np.setdiff1d(np.arange(len(trial)), held))
    k, weights = min(NEIGHBOURS[-1], len(rest)), chances.min() / chances[held]

    def loss(fit: Composite) -> float:
        means = VecchiaSolver(fit.model, rest, fit.phi, most).process.mean(trial.points[held], k)
        return float(weights @ (means - trial.values[held]) ** 2)

    return min(rivals, key=loss)
