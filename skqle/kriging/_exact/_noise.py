"""Noise variance that changes with the input."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._base.typing import Array
from .._core import (
    CLEAR_GAIN,
    LENGTHS,
    LOG_RATIO,
    Errors,
    Likelihood,
    Model,
    NoiseShape,
    Predictor,
    Settings,
    Sites,
    best_fit,
    candidate_models,
    leave_one_out,
    refit,
    shows_noise,
)

SETTLED = 1.0  # change in log-likelihood that ends the rounds
MOST_ROUNDS = 5
# A fit that interpolates is given up only on stronger evidence.
HIDDEN_EVIDENCE = 5.0  # log Bayes factor
HIDDEN_GAIN = 0.8  # ratio of squared errors; following pure noise makes them 1.5 times too large
FEWEST = 50  # sites
SHORT = 0.05  # length scale, in ranges of the input
INACCURATE = 1e-3  # squared leave-one-out error, as a share of y's variance


@dataclass(frozen=True)
class Rows:
    """The standardised data, before replicates are averaged."""

    points: Array
    values: Array
    site: Array
    known_noise: Array

    def sites(self, shape: Array | None = None) -> Sites:
        return Sites.from_rows(self.points, self.values, self.site, self.known_noise, shape)

    def errors(self, fit: Likelihood, shape: Array) -> Errors:
        """Of a fit to these rows whose noise has this `shape` at the sites."""
        errors = Errors.left_out(fit.sites, fit.nugget, shape, *leave_one_out(fit))
        if not fit.scatter_df:
            return errors
        deviations = self.values - fit.sites.values[self.site]
        return errors.with_replicates(deviations, self.site, fit.nugget)


def with_varying_noise(
    constant: Likelihood, models: Sequence[Model], rows: Rows, force: bool
) -> tuple[Likelihood, NoiseShape | None]:
    """A fit with varying noise and its shape, if that beats constant noise or if `force`."""
    is_hidden = not shows_noise(constant)
    if is_hidden and not force and not _may_hide_noise(constant):
        return constant, None
    start = _smoothed(constant) if is_hidden else constant
    errors = rows.errors(start, np.ones(len(start.sites)))
    if not force and errors.evidence() < (HIDDEN_EVIDENCE if is_hidden else CLEAR_GAIN):
        return constant, None
    fit, shape = _alternate(start, errors, rows)
    other = best_fit(models, fit.sites)  # the weights may favour another kernel or scale
    if other.value < fit.value - SETTLED:
        errors = rows.errors(other, shape.at_sites)
        fit, shape = _alternate(other, errors, rows)
    is_better = fit.value + shape_cost(fit, shape, rows.site) < constant.value - CLEAR_GAIN
    if is_hidden:  # noise is also a likely account of a sharp feature, but predicts it no better
        is_better &= _squared_error(fit) < HIDDEN_GAIN * _squared_error(constant)
    return (fit, shape) if force or is_better else (constant, None)


def _squared_error(fit: Likelihood) -> float:
    return float(np.mean(leave_one_out(fit)[0] ** 2))


def _may_hide_noise(fit: Likelihood) -> bool:
    """Whether a fit without noise is rough and inaccurate enough to be following some.

    Quiet sites rule out a large constant nugget, and a rough kernel then stands in for it.
    """
    is_rough = fit.model.name in ("exponential", "matern32") or fit.length_scale.min() < SHORT
    return bool(is_rough and len(fit.sites) >= FEWEST and _squared_error(fit) > INACCURATE)


def _smoothed(fit: Likelihood) -> Likelihood:
    """The fit with longer scales, and with its errors taken for noise."""
    phi = fit.phi.copy()
    phi[LENGTHS] += 1
    phi[LOG_RATIO] = np.log(max(_squared_error(fit) / fit.variance, 1e-12))
    return Likelihood(fit.model, fit.sites, fit.trend, np.clip(phi, *fit.model.bounds))


def _alternate(fit: Likelihood, errors: Errors, rows: Rows) -> tuple[Likelihood, NoiseShape]:
    """Fit the shape to the mean's errors and the mean with the shape's weights, in turn."""
    for _ in range(MOST_ROUNDS):
        shape, before = NoiseShape(errors), fit.value
        fit = refit(fit, rows.sites(shape.at_sites), tolerance=0.01)
        if abs(fit.value - before) < SETTLED:
            break
        errors = rows.errors(fit, shape.at_sites)
    return fit, shape


def shape_cost(fit: Likelihood, shape: NoiseShape, site: Array) -> float:
    """What `fit.value` leaves out: the shape's complexity, and its share of the scatter's term."""
    repeats = np.bincount(site) - 1
    return shape.complexity + (repeats @ np.log(shape.at_sites) / 2 if fit.scatter_df else 0.0)


@dataclass(frozen=True)
class KnownNoise:
    """Given noise variances at new points: their kriged logarithm, held within their range."""

    predictor: Predictor

    @classmethod
    def fit(cls, points: Array, site: Array, known: Array) -> Self:
        means = Sites.from_rows(points, known, site, np.zeros(len(known)))
        logs = np.log(np.maximum(means.values, 1e-6 * known.max()))
        sites = Sites(means.points, logs, np.zeros(len(logs)), np.ones(len(logs)))
        return cls(Predictor(best_fit(candidate_models(sites, Settings("matern52", 0)), sites)))

    def at(self, points: Array) -> Array:
        values = self.predictor.fit.sites.values
        return np.exp(np.clip(self.predictor.predict(points), values.min(), values.max()))
