"""Whether a nugget is noise, whether that noise varies, and given noise at new points."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._base.typing import Array
from .._core import (
    LENGTHS,
    LOG_RATIO,
    SMALLEST_NOISE,
    Model,
    Predictor,
    Settings,
    Sites,
    Solver,
    best_fit,
    candidate_models,
    is_noise,
    sample,
)
from ._noise_shape import Errors, NoiseShape

# The rounds that fit the mean and the noise in turn.
MOST_ROUNDS = 5
SETTLED = 0.002  # change in log-likelihood per site that ends them; a change below 1 always does
CLEAR_GAIN = 2.0  # in log-likelihood after the shape's complexity, for which noise varies
CLEAR_RATIO = 0.8  # of squared errors; following pure noise makes them 1.5 times too large

# A fit that interpolates may be following noise if it is rough and inaccurate,
FEWEST = 50  # sites
SHORT = 0.05  # length scale, in ranges of the input
INACCURATE = 1e-3  # squared leave-one-out error, as a share of y's variance
# but it is given up only on stronger evidence.
HIDDEN_EVIDENCE = 5.0  # log Bayes factor

PROOF_SITES = 500  # with fewer errors, misfit too often passes for normal noise
KNOWN_SITES = 1000  # from which given noise variances are kriged


@dataclass(frozen=True)
class Rows:
    """The standardised data, before replicates are averaged."""

    points: Array
    values: Array
    site: Array
    known_noise: Array

    def sites(self, shape: Array | None = None) -> Sites:
        return Sites.from_rows(self.points, self.values, self.site, self.known_noise, shape)

    def errors(self, fit: Solver, shape: Array) -> Errors:
        """Of a fit to these rows whose noise has this `shape` at the sites."""
        sites, *left_out = fit.rough_errors()
        errors = Errors.left_out(fit.sites.take(sites), fit.nugget, shape[sites], *left_out)
        if not fit.sites.scatter_df:
            return errors
        rows = np.isin(self.site, sites)
        deviations = self.values[rows] - fit.sites.values[self.site[rows]]
        return errors.with_replicates(deviations, sites.searchsorted(self.site[rows]), fit.nugget)


def with_varying_noise(
    constant: Solver, models: list[Model], rows: Rows, force: bool
) -> tuple[Solver, NoiseShape | None]:
    """A fit with varying noise and its shape, if that beats constant noise or if `force`."""
    is_hidden = not _shows_noise(constant)
    if is_hidden and not force and not _may_hide_noise(constant):
        return constant, None
    start = _smoothed(constant) if is_hidden else constant
    errors = rows.errors(start, np.ones(len(start.sites)))
    if not force and errors.evidence() < (HIDDEN_EVIDENCE if is_hidden else CLEAR_GAIN):
        return constant, None
    fit, shape = _alternate(start, errors, rows)
    other = fit.estimate(models, fit.sites)  # the weights may favour another kernel or scale
    allowed = np.inf if force else _allowed_error(constant, is_hidden)
    if other.value < fit.value - 1:
        if _squared_error(other) > max(allowed, _squared_error(constant)):
            return constant, None  # more rounds would not make up for that
        fit, shape = _alternate(other, rows.errors(other, shape.at_sites), rows)
    is_better = fit.value + shape_cost(fit, shape, rows.site) < constant.value - CLEAR_GAIN
    is_better &= _squared_error(fit) < allowed
    if not (is_hidden or constant.sites.has_measured_noise) and constant.nugget < SMALLEST_NOISE:
        is_better &= _errors_are_normal(fit)
    return (fit, shape) if force or is_better else (constant, None)


def shape_cost(fit: Solver, shape: NoiseShape, site: Array) -> float:
    """What `fit.value` leaves out: the shape's complexity, and its share of the scatter's term."""
    repeats = np.bincount(site) - 1
    return shape.complexity + (repeats @ np.log(shape.at_sites) / 2 if fit.sites.scatter_df else 0)


def errors_prove_noise(fit: Solver) -> bool:
    """Noise leaves normal errors of its own size, and a nugget that is misfit does not."""
    return len(fit.sites) > PROOF_SITES and _shows_noise(fit) and _errors_are_normal(fit)


def _allowed_error(constant: Solver, is_hidden: bool) -> float:
    """The squared error that varying noise must stay below.

    Noise is also a likely account of a sharp feature, but predicts it no better, or worse.
    """
    if is_hidden:
        return CLEAR_RATIO * _squared_error(constant)
    if constant.sites.has_measured_noise or _noise_share(constant) > 0.5:
        return np.inf
    return _squared_error(constant) / CLEAR_RATIO


def _shows_noise(fit: Solver) -> bool:
    return is_noise(fit.sites, fit.nugget, _noise_share(fit))


def _noise_share(fit: Solver) -> float:
    return float(np.mean(fit.noise[fit.left_out.sites] / fit.left_out.variances))


def _errors_are_normal(fit: Solver) -> bool:
    """Whether their kurtosis is less than five standard errors, √(24 / n), above 3."""
    squares = fit.left_out.errors**2 / fit.left_out.variances
    return bool(np.mean(squares**2) < (3 + 5 * np.sqrt(24 / len(squares))) * squares.mean() ** 2)


def _squared_error(fit: Solver) -> float:
    return float(np.mean(fit.left_out.errors**2))


def _may_hide_noise(fit: Solver) -> bool:
    """Quiet sites rule out a large constant nugget, and a rough kernel then stands in for it."""
    is_rough = fit.model.name in ("exponential", "matern32") or fit.length_scale.min() < SHORT
    return bool(is_rough and len(fit.sites) >= FEWEST and _squared_error(fit) > INACCURATE)


def _smoothed(fit: Solver) -> Solver:
    """The fit with longer scales, and with its errors taken for noise."""
    phi = fit.phi.copy()
    phi[LENGTHS] += 1
    phi[LOG_RATIO] = np.log(max(_squared_error(fit) / fit.variance, 1e-12))
    return type(fit)(fit.model, fit.sites, np.clip(phi, *fit.model.bounds))


def _alternate(fit: Solver, errors: Errors, rows: Rows) -> tuple[Solver, NoiseShape]:
    """Fit the shape to the mean's errors and the mean with the shape's weights, in turn."""
    points = fit.sites.points
    for _ in range(MOST_ROUNDS):
        shape, before = NoiseShape(errors), fit.value
        if len(shape.at_sites) < len(points):  # among so many, no site sways its own noise
            shape.at_sites = shape.left_out = shape.at(points, fit.rough_mean(points))
        fit = fit.reweighted(rows.sites(shape.at_sites))
        if abs(fit.value - before) < max(SETTLED * len(points), 1):
            break
        errors = rows.errors(fit, shape.at_sites)
    return fit, shape


@dataclass(frozen=True)
class KnownNoise:
    """Given noise variances at new points: their kriged logarithm, held within their range.

    `factor` restores their mean, which smoothing the logarithms of erratic variances lowers.
    """

    predictor: Predictor
    factor: float = 1.0

    @classmethod
    def fit(cls, points: Array, site: Array, known: Array) -> Self:
        means = Sites.from_rows(points, known, site, np.zeros(len(known)))
        means = means.take(np.sort(sample(len(means), KNOWN_SITES)))
        logs = np.log(np.maximum(means.values, 1e-6 * known.max()))
        sites = Sites(means.points, logs, np.zeros(len(logs)), np.ones(len(logs)))
        predictor = Predictor(best_fit(candidate_models(sites, Settings("matern52", 0)), sites))
        return cls(predictor, np.exp(logs).mean() / cls(predictor).at(sites.points).mean())

    def at(self, points: Array) -> Array:
        logs = self.predictor.fit.sites.values
        return self.factor * np.exp(np.clip(self.predictor.predict(points), logs.min(), logs.max()))
