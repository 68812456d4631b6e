"""One output of a surrogate: fitted in standardised units, reported in the user's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.exceptions import SkqleWarning
from ..._base.polynomial import term_names, terms, to_raw_units
from ..._base.typing import Array
from .._core import (
    LOG_RATIO,
    LOG_VARIANCE,
    Hyperparameters,
    Inputs,
    Output,
    Settings,
    Sites,
    Solver,
    candidate_models,
)
from ._calibration import Calibration, student_factor
from ._noise import KnownNoise, Rows, shape_cost, with_varying_noise
from ._noise_shape import NoiseShape
from ._warnings import find_warnings


@dataclass
class Response(Output):
    """y = centre + scale · (f + noise), for the process f that the `solver` has conditioned."""

    inputs: Inputs
    y: Array
    centre: float
    scale: float
    solver: Solver
    known_noise: Array  # per row, standardised
    noise_shape: NoiseShape | None  # what multiplies the nugget

    def __post_init__(self) -> None:
        solver, n, k = self.solver, len(self.y), self.inputs.n_placed
        calibration = Calibration.of(solver, noise_varies=self.noise_shape is not None)
        self._unresolved = calibration.unresolved
        # As in a regression, k coordinates of levels fitted to n rows take up a share k / n of the
        # noise. They hide as large a share of the error, and add as much again.
        self._unexplained = self._unresolved + (solver.nugget + self.known_noise.mean()) * k / n
        self._variance_scale = (self.scale * calibration.factor) ** 2 * (n + k) / (n - k)

    def allow_for(self, n_estimated: int) -> None:
        """Widen the error bars for so many further hyperparameters, such as a warp's."""
        if n_free := int(self.solver.model.free.sum()):
            n = len(self.solver.sites)
            ratio = student_factor(n, n_free + n_estimated) / student_factor(n, n_free)
            self._variance_scale *= ratio**2

    @property
    def hyperparameters(self) -> Hyperparameters:
        """A nugget that varies is given by its mean over the distinct rows."""
        fit = self.solver
        variance, nugget = fit.variance * self.scale**2, fit.nugget * self.scale**2
        lengths = fit.length_scale * self.inputs.width
        return Hyperparameters(fit.model.name, lengths, variance, nugget, fit.kernel.power)

    @property
    def df_resid(self) -> float:
        fit = self.solver
        return len(fit.sites) - fit.trend.basis.shape[1] if fit.model.free[LOG_VARIANCE] else np.inf

    @property
    def log_likelihood(self) -> float:
        """The restricted log-likelihood of y in its own units, up to a constant of the design.

        Multiplying y by c lowers it by `solver.df` · log c. Varying noise pays for its complexity.
        """
        value = self.solver.value + self.solver.df * np.log(self.scale)
        if self.noise_shape is not None:
            value += shape_cost(self.solver, self.noise_shape, self.inputs.site)
        return -float(value)

    def warnings(self) -> list[SkqleWarning]:
        return list(find_warnings(self.solver, self.inputs))

    def facts(self) -> dict[str, str]:
        if self.noise_shape is None:
            return self.solver.facts()
        stds = np.sqrt(self.hyperparameters.nugget * self.noise_shape.at_sites)
        return self.solver.facts() | {"Noise std": f"{stds.min():.2g} to {stds.max():.2g}"}

    def mean(self, points: Array) -> Array:
        return self.centre + self.scale * self.solver.mean(points)

    def moments(self, points: Array) -> tuple[Array, Array]:
        return self._report(*self.solver.moments(points))

    def covariance(self, points: Array) -> Array:
        covariance = self.solver.covariance(points)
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
        nugget = np.maximum(self.solver.nugget * self._shape(points) - self._unresolved, 0)
        return self.scale**2 * (known + nugget)

    def gradient(self, points: Array) -> Array:
        gradient = self.scale * self.solver.gradient(points) / self.inputs.width
        return self.inputs.expand(gradient, fill=0.0)

    def cross_validate(self, fold: Array | None = None) -> tuple[Array, Array]:
        fit, site = self.solver, self.inputs.site
        _, errors, variances = fit.cross_validate(fold)
        variances = np.maximum(variances - fit.noise, 0) + fit.hyperparameter_error()
        return self._report((fit.sites.values - errors)[site], variances[site])

    def left_out_means(self) -> tuple[Array, Array]:
        sites, errors, _ = self.solver.left_out
        rows = np.flatnonzero(np.isin(self.inputs.site, sites))
        means = self.centre + self.scale * (self.solver.sites.values[sites] - errors)
        return rows, means[sites.searchsorted(self.inputs.site[rows])]

    def trend_coefficients(self) -> tuple[list[str], Array, Array]:
        fit, inputs, degree = self.solver, self.inputs, self.solver.model.degree
        to_raw = to_raw_units(inputs.centre, inputs.width, degree) @ fit.trend.transform
        to_raw *= self.scale
        coefficients, covariance = fit.trend_estimate()
        params, cov = to_raw @ coefficients, to_raw @ covariance @ to_raw.T
        params[0] += self.centre
        if not fit.kernel.sill:
            # An intrinsic process has no variance of its own for terms up to its order.
            orders = np.array([len(term) for term in terms(len(inputs.width), degree)])
            undefined = np.flatnonzero(orders <= fit.kernel.power // 2)
            cov[undefined], cov[:, undefined] = np.nan, np.nan
            cov[undefined, undefined] = np.inf
        shown = np.flatnonzero(fit.trend.estimable | (params != 0))
        names = term_names(inputs.varying_names, degree)
        return [names[i] for i in shown], params[shown], cov[np.ix_(shown, shown)]

    def _report(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The solver's mean and variance, calibrated and in y's units."""
        variance = self._variance_scale * (variance + self._unexplained)
        return self.centre + self.scale * mean, variance

    @cached_property
    def _known_surface(self) -> KnownNoise:
        return KnownNoise.fit(self.inputs.points, self.inputs.site, self.known_noise)

    def _shape(self, points: Array | None) -> Array:
        if self.noise_shape is None:
            return np.ones(len(self.y if points is None else points))
        if points is None:
            return self.noise_shape.left_out[self.inputs.site]
        return self.noise_shape.at(points, self.solver.rough_mean(points))


def twins_differ(inputs: Inputs, y: Array, known_noise: Array) -> bool:
    """Whether rows that count as replicates have outputs that only noise could reconcile."""
    values = (y - y[0]) / (np.std(y - y[0]) or 1.0)
    return Sites.from_rows(inputs.points, values, inputs.site, known_noise).scatter_df > 0


def fit_response(
    solver: type[Solver], inputs: Inputs, y: Array, known_noise: Array, settings: Settings
) -> Response:
    centre = float(y[0] + np.mean(y - y[0]))
    scale = float(np.std(y - centre) or np.sqrt(known_noise.mean()) or 1.0)
    rows = Rows(inputs.points, (y - centre) / scale, inputs.site, known_noise / scale**2)
    sites = rows.sites()
    if settings.nugget == 0 and sites.scatter_df:
        raise ValueError(
            "With nugget=0 the surrogate must pass through every row, but repeated rows of X have "
            "different y. Use nugget='auto', or give noise_var."
        )
    models = candidate_models(sites, settings.standardised(inputs, scale))
    fit, shape = solver.estimate(models, sites), None
    if settings.noise != "constant" and fit.model.free[LOG_RATIO] and not fit.trend_is_exact:
        fit, shape = with_varying_noise(fit, models, rows, force=settings.noise == "varying")
    return Response(inputs, y, centre, scale, fit, rows.known_noise, shape)
