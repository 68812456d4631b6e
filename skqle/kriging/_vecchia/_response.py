"""One output of a surrogate on many rows: fitted in standardised units, reported in the user's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.checks import quoted
from ..._base.polynomial import term_names, to_raw_units
from ..._base.typing import Array
from .._core import LOG_VARIANCE, Hyperparameters, Inputs, Model, NoiseShape, Output
from ._calibration import N_CHECKED, Calibration, choose_neighbours, sample, shared_error
from ._noise import NOISE_ROWS, BoostedVariance
from ._process import Process

NORMAL_KURTOSIS = 3.6  # 3, and five standard errors


@dataclass
class VecchiaResponse(Output):
    """The fitted process for one column of y. `variance` and `nugget` are standardised."""

    inputs: Inputs
    y: Array
    centre: float
    scale: float
    known_noise: Array  # per row, standardised
    model: Model
    variance: float
    nugget: float
    process: Process
    noise_shape: NoiseShape | None = None  # what multiplies the nugget

    def __post_init__(self) -> None:
        self.calibration = Calibration()
        self.k = choose_neighbours(self.process, self.variance, bool(self.model.free.any()))

    def calibrate(self, unresolved: float) -> None:
        """`unresolved` is the part of the nugget that is known to be signal."""
        process = self.process
        if not self.k and unresolved <= 0.5 * self.nugget and process.noise.all():
            unresolved += shared_error(process, self.variance)
        sites, errors, variances = self._checked
        noise = self.variance * process.noise[sites]
        self.calibration = Calibration.from_errors(errors**2, variances, noise, unresolved)

    @property
    def hyperparameters(self) -> Hyperparameters:
        correlation = self.process.inducing.correlation
        shape = self.shape(self.process.points[self._checked[0]]).mean()
        return Hyperparameters(
            self.model.name,
            correlation.length_scale * self.inputs.width,
            self.variance * self.scale**2,
            self.nugget * self.scale**2 * float(shape),
            correlation.kernel.power,
        )

    @property
    def df_resid(self) -> float:
        n_trend = self.process.inducing.trend.basis.shape[1]
        return len(self.process.points) - n_trend if self.model.free[LOG_VARIANCE] else np.inf

    def cross_validate_sample(self) -> tuple[Array, Array, Array]:
        """Some rows, with the mean and variance of `cross_validate` there."""
        sites, errors, variances = self._checked
        position = np.full(len(self.process.points), -1)
        position[sites] = np.arange(len(sites))
        rows = np.flatnonzero(position[self.inputs.site] >= 0)
        at = position[self.inputs.site[rows]]
        mean = self.process.values[sites] - errors
        return rows, *self._in_units(mean[at], variances[at] / self.variance)

    def facts(self) -> dict[str, str]:
        return {
            "Solver": "Vecchia",
            "Inducing points": str(len(self.process.inducing.points)),
            "Neighbours": str(self.k),
        } | ({"Noise": "varying"} if self.noise_shape else {})

    def warnings(self) -> list[str]:
        names, found = self.inputs.varying_names, []
        inducing, levels = self.process.inducing, self.inputs.of_levels
        aliased = np.array(term_names(names, self.model.degree))[~inducing.trend.estimable].tolist()
        if aliased := [term for term in aliased if not any(name in term for name in levels)]:
            found.append(
                f"The trend terms {quoted(aliased)} cannot be told from the others at these rows "
                "and were left out. Drop collinear inputs, or use a lower trend."
            )
        sites, errors, _ = self._checked
        if np.mean(errors**2) > 0.995 * self.process.values[sites].var() > 0:
            found.append(
                "New rows are likely to be predicted no better than by their mean. Try fewer "
                "inputs, or transforming the inputs or the output."
            )
        return found

    def mean(self, points: Array) -> Array:
        return self.centre + self.scale * self.process.mean(points, self.k)

    def moments(self, points: Array) -> tuple[Array, Array]:
        return self._in_units(*self.process.moments(points, self.k))

    def covariance(self, points: Array) -> Array:
        covariance = self.variance * self.process.covariance(points, self.k)
        covariance.flat[:: len(points) + 1] += self.calibration.unresolved
        return self.scale**2 * self.calibration.factor * covariance

    def noise(self, points: Array | None = None) -> Array:
        if points is None:
            points, known = self.inputs.points, self.known_noise
        elif np.ptp(self.known_noise):
            known = self._known_surface.at(points)
        else:
            known = self.known_noise[:1]
        nugget = np.maximum(self.nugget * self.shape(points) - self.calibration.unresolved, 0)
        return self.scale**2 * (known + nugget)

    def shape(self, points: Array) -> Array:
        """What multiplies the nugget. The inducing points' mean is near enough, and far quicker."""
        if self.noise_shape is None:
            return np.ones(len(points))
        return self.noise_shape.at(points, self.process.mean(points, 0))

    def gradient(self, points: Array) -> Array:
        gradient = self.scale * self.process.gradient(points, self.k) / self.inputs.width
        return self.inputs.expand(gradient, fill=0.0)

    def cross_validate(self, fold: Array | None = None) -> tuple[Array, Array]:
        process, n = self.process, len(self.process.points)
        if fold is None or fold.max() + 1 == n:
            mean, variance = process.leave_one_out(np.arange(n), self.k)
        else:
            mean, variance = np.empty((2, n))
            for out in (fold == label for label in np.unique(fold)):
                data = process.points[~out], process.values[~out], process.noise[~out]
                rest, k = Process(process.inducing, *data), min(self.k, n - out.sum())
                mean[out], variance[out] = rest.moments(process.points[out], k)
        return self._in_units(mean[self.inputs.site], variance[self.inputs.site])

    def trend_coefficients(self) -> tuple[list[str], Array, Array]:
        """The generalised least-squares trend of the process at the inducing points."""
        inputs, inducing, degree = self.inputs, self.process.inducing, self.model.degree
        system, weights = inducing.system, self.process.weights
        of_u = system.trend_weights.T @ system.draw_contrasts(np.eye(len(inducing.points)))
        of_weights = np.hstack([of_u, np.eye(len(of_u))])
        spread = weights.spread(of_weights)
        to_raw = to_raw_units(inputs.centre, inputs.width, degree) @ inducing.trend.transform
        params = self.scale * to_raw @ of_weights @ weights.mean
        params[0] += self.centre
        cov = to_raw @ (system.trend_covariance(1.0) + spread @ spread.T) @ to_raw.T
        cov *= self.variance * self.scale**2
        shown = np.flatnonzero(inducing.trend.estimable | (params != 0))
        names = term_names(inputs.varying_names, degree)
        return [names[i] for i in shown], params[shown], cov[np.ix_(shown, shown)]

    def errors_are_noise(self) -> bool:
        """Noise leaves normal errors of its own size, and a nugget that is misfit does not."""
        sites, errors, variances = self._checked
        total = variances + self.variance * self.process.noise[sites]
        squares = errors**2 / total
        is_normal = np.mean(squares**2) < NORMAL_KURTOSIS * squares.mean() ** 2
        return bool(is_normal and variances.mean() < 0.2 * total.mean())

    def _in_units(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        variance = self.variance * variance + self.calibration.unresolved
        return self.centre + self.scale * mean, self.scale**2 * self.calibration.factor * variance

    @cached_property
    def _checked(self) -> tuple[Array, Array, Array]:
        """A sample of the sites, with their leave-one-out errors and noise-free variances."""
        sites = sample(len(self.process.points), N_CHECKED)
        mean, variances = self.process.leave_one_out(sites, self.k)
        return sites, self.process.values[sites] - mean, self.variance * variances

    @cached_property
    def _known_surface(self) -> BoostedVariance:
        rows = sample(len(self.y), NOISE_ROWS)
        return BoostedVariance.fit(self.inputs.points[rows], self.known_noise[rows])
