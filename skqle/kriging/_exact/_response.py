"""One output of a surrogate: fitted in standardised units, reported in the user's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.linalg import blocks
from ..._base.polynomial import term_names, terms, to_raw_units
from ..._base.typing import Array
from .._core import (
    LOG_VARIANCE,
    Hyperparameters,
    Inputs,
    Likelihood,
    NoiseShape,
    Output,
    Predictor,
    Settings,
    Sites,
    Trend,
    best_fit,
    candidate_models,
    leave_folds_out,
    leave_one_out,
)
from ._calibration import Calibration
from ._diagnostics import find_warnings
from ._noise import KnownNoise, Rows, shape_cost, with_varying_noise


@dataclass
class Response(Output):
    """The fitted process for one column of y."""

    inputs: Inputs
    y: Array
    centre: float
    scale: float
    predictor: Predictor
    known_noise: Array  # per row, standardised
    noise_shape: NoiseShape | None  # what multiplies the nugget

    def __post_init__(self) -> None:
        is_estimated, is_noise = self.fit.model.free.any(), self.noise_shape is not None
        self.calibration = Calibration(self.predictor, is_noise) if is_estimated else None

    @property
    def fit(self) -> Likelihood:
        return self.predictor.fit

    @property
    def nugget(self) -> float:
        """Its mean over the distinct rows, if it varies."""
        return self.fit.nugget * self.scale**2

    @property
    def hyperparameters(self) -> Hyperparameters:
        fit = self.fit
        lengths, variance = fit.length_scale * self.inputs.width, fit.variance * self.scale**2
        return Hyperparameters(fit.model.name, lengths, variance, self.nugget, fit.kernel.power)

    @property
    def df_resid(self) -> float:
        fit = self.fit
        return len(fit.sites) - fit.trend.basis.shape[1] if fit.model.free[LOG_VARIANCE] else np.inf

    @property
    def log_likelihood(self) -> float:
        """The restricted log-likelihood of y in its own units, up to a constant of the design.

        Multiplying y by c lowers it by `fit.df` · log c. Varying noise pays for its complexity.
        """
        fit = self.fit
        value = fit.value + fit.df * np.log(self.scale)
        if self.noise_shape is not None:
            value += shape_cost(fit, self.noise_shape, self.inputs.site)
        return -float(value)

    def warnings(self) -> list[str]:
        return find_warnings(self.fit, self.inputs)

    def facts(self) -> dict[str, str]:
        if self.noise_shape is None:
            return {}
        stds = np.sqrt(self.nugget * self.noise_shape.at_sites)
        return {"Noise std": f"{stds.min():.2g} to {stds.max():.2g}"}

    def mean(self, points: Array) -> Array:
        return self.centre + self.scale * self.predictor.predict(points)

    def moments(self, points: Array) -> tuple[Array, Array]:
        """Mean and variance of the noise-free response."""
        mean, variance = np.empty((2, len(points)))
        exact = np.flatnonzero(self.fit.noise == 0)
        for part in blocks(len(points), len(self.fit.sites)):
            distances, cross = self.predictor.cross(points[part])
            mean[part] = self.predictor.mean(points[part], cross)
            variance[part] = self.predictor.variance(points[part], cross)
            # At long length scales σ² is huge, and would turn rounding errors into a variance.
            variance[part][(distances[:, exact] == 0).any(axis=1)] = 0
            if self.calibration is not None:
                spread = self.calibration.spread(points[part], distances, cross)
                variance[part] += np.sum(spread**2, axis=1) + self._unexplained
        return self.centre + self.scale * mean, self._variance_scale * variance

    def covariance(self, points: Array) -> Array:
        distances, cross = self.predictor.cross(points)
        covariance = self.predictor.covariance(points, cross)
        if self.calibration is not None:
            spread = self.calibration.spread(points, distances, cross)
            covariance += spread @ spread.T
            covariance.flat[:: len(points) + 1] += self._unexplained
        return self._variance_scale * covariance

    def noise(self, points: Array | None = None) -> Array:
        """Noise variance of a new run at the points, or of the training rows when left out."""
        if points is None:
            known = self.known_noise
        elif np.ptp(self.known_noise):
            known = self._known_surface.at(points)
        else:
            known = self.known_noise[:1]
        nugget = self.fit.nugget - (self.calibration.unresolved if self.calibration else 0)
        return self.scale**2 * (known + nugget * self._shape(points))

    def gradient(self, points: Array) -> Array:
        width = len(self.fit.sites) + points.shape[1] * len(self.fit.trend.estimable)
        parts = [self.predictor.gradient(points[part]) for part in blocks(len(points), width)]
        return self.inputs.expand(self.scale * np.vstack(parts) / self.inputs.width, fill=0.0)

    def cross_validate(self, fold: Array | None = None) -> tuple[Array, Array]:
        """Mean and noise-free variance at each row, with its site or its site's fold left out."""
        fit, site = self.fit, self.inputs.site
        errors, variances = leave_one_out(fit) if fold is None else leave_folds_out(fit, fold)
        variances = np.maximum(variances - fit.variance * fit.noise, 0)
        if self.calibration is not None:
            variances += self.calibration.site_extra + self._unexplained
        mean = self.centre + self.scale * (fit.sites.values - errors)
        return mean[site], self._variance_scale * variances[site]

    def trend_coefficients(self) -> tuple[list[str], Array, Array]:
        """Names, estimates and covariance of the trend's coefficients, in the user's units."""
        fit, inputs, degree = self.fit, self.inputs, self.fit.model.degree
        to_raw = to_raw_units(inputs.centre, inputs.width, degree) @ fit.trend.transform
        params = self.scale * to_raw @ self.predictor.coefficients
        params[0] += self.centre
        cov = to_raw @ fit.system.trend_covariance(fit.kernel.sill) @ to_raw.T
        cov *= fit.variance * self.scale**2
        if not fit.kernel.sill:
            # An intrinsic process has no variance of its own for terms up to its order.
            orders = np.array([len(term) for term in terms(len(inputs.width), degree)])
            undefined = np.flatnonzero(orders <= fit.kernel.power // 2)
            cov[undefined], cov[:, undefined] = np.nan, np.nan
            cov[undefined, undefined] = np.inf
        shown = np.flatnonzero(fit.trend.estimable | (params != 0))
        names = term_names(inputs.varying_names, degree)
        return [names[i] for i in shown], params[shown], cov[np.ix_(shown, shown)]

    @property
    def _unexplained(self) -> float:
        """Variance beyond the kernel's: a nugget that is signal, and noise in the levels' places.

        As in a regression, k coordinates fitted to n rows take up a share k / n of the noise.
        """
        noise = self.fit.nugget + self.known_noise.mean()
        unresolved = self.calibration.unresolved if self.calibration else 0.0
        return float(unresolved + noise * self.inputs.n_placed / len(self.y))

    @property
    def _variance_scale(self) -> float:
        # Estimating k places of levels hides a share k / n of the error, and adds as much again.
        n, k = len(self.y), self.inputs.n_placed
        factor = self.calibration.factor if self.calibration else 1
        return (self.scale * factor) ** 2 * (n + k) / (n - k)

    @cached_property
    def _known_surface(self) -> KnownNoise:
        return KnownNoise.fit(self.inputs.points, self.inputs.site, self.known_noise)

    def _shape(self, points: Array | None) -> Array:
        if self.noise_shape is None:
            return np.ones(len(self.y if points is None else points))
        if points is None:
            return self.noise_shape.left_out[self.inputs.site]
        return self.noise_shape.at(points, self.predictor.predict(points))


def twins_differ(inputs: Inputs, y: Array, known_noise: Array) -> bool:
    """Whether rows that count as replicates have outputs that only noise could reconcile."""
    values = (y - y[0]) / (np.std(y - y[0]) or 1.0)
    return Sites.from_rows(inputs.points, values, inputs.site, known_noise).scatter_df > 0


def fit_response(inputs: Inputs, y: Array, known_noise: Array, settings: Settings) -> Response:
    centre = float(y[0] + np.mean(y - y[0]))
    scale = float(np.std(y - centre) or np.sqrt(known_noise.mean()) or 1.0)
    values, known = (y - centre) / scale, known_noise / scale**2
    rows = Rows(inputs.points, values, inputs.site, known)
    sites, shape = rows.sites(), None
    if settings.nugget == 0 and sites.scatter_df:
        raise ValueError(
            "With nugget=0 the surrogate must pass through every row, but repeated rows of X have "
            "different y. Use nugget='auto', or give noise_var."
        )
    trend = Trend(sites.points, settings.degree)
    models = candidate_models(sites, settings.standardised(inputs, scale))
    residual = np.abs(trend.remove(sites.values)).max()
    if residual < 1e-12 and not sites.scatter_df and not sites.known_noise.any():
        # The trend explains everything, so the likelihood has no say on the kernel.
        phi = np.clip(np.r_[np.full(len(inputs.width), -1.0), 1, -40, -50], *models[0].bounds)
        model = replace(models[0], lower=phi.copy(), upper=phi.copy())
        model.upper[LOG_VARIANCE] = models[0].upper[LOG_VARIANCE]
        fit = Likelihood(model, sites, trend, phi)
        fit.release()
    else:
        fit = best_fit(models, sites)
        if settings.noise != "constant":
            fit, shape = with_varying_noise(fit, models, rows, force=settings.noise == "varying")
    return Response(inputs, y, centre, scale, Predictor(fit), known, shape)
