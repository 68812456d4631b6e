"""The exact solver."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._base.linalg import blocks
from ..._base.typing import Array
from .._core import (
    LOG_VARIANCE,
    LeftOut,
    Likelihood,
    Model,
    Predictor,
    Sites,
    Solver,
    Trend,
    best_fit,
    leave_folds_out,
    leave_one_out,
    refit,
)
from ._hyperparameter_error import HyperparameterError


class ExactSolver(Solver):
    """The textbook predictor. Its variances include the error of the estimated hyperparameters."""

    def __init__(
        self, model: Model, sites: Sites, phi: Array, fit: Likelihood | None = None
    ) -> None:
        self.fit = fit = fit or Likelihood(model, sites, Trend(sites.points, model.degree), phi)
        fit.release()
        super().__init__(model, sites, fit.phi)
        self.predictor = Predictor(fit)
        self.trend, self.value, self.df, self.jitter = fit.trend, fit.value, fit.df, fit.jitter

    @classmethod
    def estimate(cls, models: list[Model], sites: Sites) -> Self:
        residuals = Trend(sites.points, models[0].degree).remove(sites.values)
        if np.abs(residuals).max() > 1e-12 or sites.has_measured_noise:
            fit = best_fit(models, sites)
            return cls(fit.model, sites, fit.phi, fit)
        # The trend explains everything, so the likelihood has no say on the kernel.
        phi = np.clip(np.r_[np.full(sites.points.shape[1], -1.0), 1, -40, -50], *models[0].bounds)
        model = replace(models[0], lower=phi.copy(), upper=phi.copy())
        model.upper[LOG_VARIANCE] = models[0].upper[LOG_VARIANCE]
        return cls(model, sites, phi)

    def reweighted(self, sites: Sites) -> Self:
        fit = refit(self.fit, sites, tolerance=0.01)
        return type(self)(fit.model, sites, fit.phi, fit)

    def mean(self, points: Array) -> Array:
        return self.predictor.predict(points)

    def moments(self, points: Array) -> tuple[Array, Array]:
        mean, variance = np.empty((2, len(points)))
        exact = np.flatnonzero(self.noise == 0)
        for part in blocks(len(points), len(self.sites)):
            distances, cross = self.predictor.cross(points[part])
            mean[part] = self.predictor.mean(points[part], cross)
            variance[part] = self.predictor.variance(points[part], cross)
            # At long length scales σ² is huge, and would turn rounding errors into a variance.
            variance[part][(distances[:, exact] == 0).any(axis=1)] = 0
            if self._error:
                spread = self._error.spread(points[part], distances, cross)
                variance[part] += np.vecdot(spread, spread)
        return mean, variance

    def covariance(self, points: Array) -> Array:
        distances, cross = self.predictor.cross(points)
        covariance = self.predictor.covariance(points, cross)
        if self._error:
            spread = self._error.spread(points, distances, cross)
            covariance += spread @ spread.T
        return covariance

    def gradient(self, points: Array) -> Array:
        width = len(self.sites) + points.shape[1] * len(self.trend.estimable)
        return np.vstack([self.predictor.gradient(points[p]) for p in blocks(len(points), width)])

    def cross_validate(self, fold: Array | None = None) -> LeftOut:
        found = leave_one_out(self.fit) if fold is None else leave_folds_out(self.fit, fold)
        return LeftOut(np.arange(len(self.sites)), *found)

    def trend_estimate(self) -> tuple[Array, Array]:
        covariance = self.fit.system.trend_covariance(self.kernel.sill)
        return self.predictor.coefficients, self.variance * covariance

    def hyperparameter_error(self) -> Array:
        if not self._error:
            return super().hyperparameter_error()
        return self._error.at_sites(self.left_out.variances)

    @cached_property
    def _error(self) -> HyperparameterError | None:
        return HyperparameterError(self.predictor) if self.model.free.any() else None
