"""Maximising the likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import LinAlgError

from ..._base.typing import Array
from ._crossval import leave_one_out
from ._kernels import KERNELS
from ._likelihood import LENGTHS, LOG_RATIO, LOG_VARIANCE, POWER, Likelihood, Model
from ._scales import shorter_scales
from ._settings import Settings
from ._sites import Sites, sample
from ._trend import Trend

AUTO_KERNELS = ("gaussian", "matern52", "matern32", "exponential")
LONGEST = 1e4  # length scale, in ranges of the input

# The search.
SUBSET = 100  # sites on which starts are compared
N_CLIMBS = 3  # starts that are followed to an optimum
LONGEST_STEP = 2.0  # in a log hyperparameter
NEW_OPTIMUM = 2.0  # gain in log-likelihood that is more than the same optimum found again
SHARPER = 0.95  # ratio of mean absolute errors for which likelihood is given up

# What tells noise from signal that the fit has missed.
SMALLEST_NOISE = 1e-4  # share of y's variance; a smaller fitted nugget is taken for signal
MOSTLY_NOISE = 0.7  # share of the leave-one-out variance; smooth functions without noise stay below
ROUNDING = 1e-9  # share of y's variance; a smaller nugget may stand for rounding errors


def candidate_models(sites: Sites, settings: Settings) -> list[Model]:
    """The models to choose from, for settings in the sites' units."""
    n, d = sites.points.shape
    lower = np.r_[np.full(d, np.log(0.25 / n)), 0, -40, -50]
    upper = np.r_[np.full(d, np.log(LONGEST)), 0, 12, 50]
    if settings.length_scale is not None:
        lower[LENGTHS] = upper[LENGTHS] = np.log(settings.length_scale)
    if settings.variance is not None:
        lower[LOG_VARIANCE] = upper[LOG_VARIANCE] = np.log(settings.variance)
    if settings.nugget is not None:
        lower[LOG_RATIO] = upper[LOG_RATIO] = 0
    models = []
    for name in AUTO_KERNELS if settings.kernel == "auto" else [settings.kernel]:
        for lower[POWER], upper[POWER] in _power_ranges(name, settings.degree, settings.power):
            form = name, KERNELS[name], settings.degree, settings.restricted
            models.append(Model(*form, lower.copy(), upper.copy(), settings.nugget or 0.0))
    return models


def _power_ranges(name: str, degree: int, power: float | None) -> list[tuple[float, float]]:
    if power is not None:
        return [(power, power)]
    if name == "intrinsic":  # its sign changes at each even power
        return [(2 * i + 0.1, 2 * i + 1.9) for i in range(degree + 1)]
    return [(0.2, 2.0)] if name == "power_exponential" else [(1.0, 1.0)]


def best_fit(models: Sequence[Model], sites: Sites) -> Likelihood:
    """The most likely of the models, each at its best hyperparameters.

    Starts are compared on a subset of the sites, and the winner is carried through larger
    subsets to all of them. There, scales that the subsets hid are looked for.
    """
    sizes = _subset_sizes(len(sites), sites.points.shape[1], models[0].degree)
    subset = sites.take(np.sort(sample(len(sites), sizes[0])))
    n_climbs = N_CLIMBS if len(sites) > 40 else 2 * N_CLIMBS  # few sites give many optima
    fits = [climb_from_best(model, subset, _starts(model, subset), n_climbs) for model in models]
    for size in sizes[1:]:
        subset = sites.take(np.sort(sample(len(sites), size)))
        if size > 1000:  # by now the kernels are told apart, and each fit is costly
            fits = [min(fits, key=lambda fit: fit.value)]
        fits = [climb_from_best(fit.model, subset, _restarts(fit, subset), 1) for fit in fits]
    best = min(fits, key=lambda fit: fit.value)
    shorter = min(map(_shorten, fits), key=lambda fit: fit.value)
    if shorter.value < best.value - NEW_OPTIMUM:  # another kernel may do better there still
        others = [model for model in models if model is not shorter.model]
        fits = [climb_from_best(m, sites, [np.clip(shorter.phi, *m.bounds)], 1) for m in others]
        shorter = min([shorter, *fits], key=lambda fit: fit.value)
    return _sharpen(shorter)


def _shorten(fit: Likelihood) -> Likelihood:
    """The better of `fit` and the optima that a scan of shorter length scales leads to."""
    minima = []
    for scan in shorter_scales(fit):
        values = np.array([_value(fit.model, fit.sites, fit.trend, phi) for phi in scan])
        # The first step is the fit's own optimum.
        is_minimum = (values < np.r_[-np.inf, values[:-1]]) & (values <= np.r_[values[1:], np.inf])
        minima += [(values[i], scan[i]) for i in np.flatnonzero(is_minimum)]
    if not minima:
        return fit
    starts = [phi for _, phi in sorted(minima, key=lambda pair: pair[0])[:2]]
    return min(fit, climb_from_best(fit.model, fit.sites, starts, 2), key=lambda fit: fit.value)


def is_noise(sites: Sites, nugget: float, share: float) -> bool:
    """Whether a nugget is noise: by replicates, by its size, or by its `share` of the errors."""
    dominates = nugget > ROUNDING and share > MOSTLY_NOISE
    return bool(sites.scatter_df or nugget > SMALLEST_NOISE or dominates)


def shows_noise(fit: Likelihood) -> bool:
    share = np.mean(fit.noise * fit.system.lower_precision().diagonal())
    return is_noise(fit.sites, fit.nugget, float(share))


def _sharpen(fit: Likelihood) -> Likelihood:
    """Try a hundredth of a nugget that is too small to be noise; keep it if it predicts better.

    On a deterministic function the likelihood takes the hardest feature for noise.
    """
    can_sharpen = fit.profiled and fit.ratio > 10 * fit.jitter and fit.model.free[LENGTHS].any()
    if not can_sharpen or shows_noise(fit):
        return fit
    upper = fit.model.upper.copy()
    upper[LOG_RATIO] = max(fit.phi[LOG_RATIO] - np.log(100), fit.model.lower[LOG_RATIO] + 1)
    model = replace(fit.model, upper=upper)
    start = np.clip(fit.phi, *model.bounds)
    sharp = climb(model, fit.sites, fit.trend, start, tolerance=len(fit.sites) / 200)
    before, after = (np.abs(leave_one_out(each)[0]) for each in (fit, sharp))
    # With true noise a few errors may fall by chance, but not the typical one.
    is_worth_it = sharp.value < fit.value + 1 or after.sum() < SHARPER * before.sum()
    return sharp if is_worth_it and after @ after < before @ before else fit


def _subset_sizes(n: int, d: int, degree: int) -> list[int]:
    first = max(SUBSET, 10 * d, 2 * d**degree)
    if n <= 1.5 * first:
        return [n]
    return [first, n] if n < 8 * first else [first, min(n // 3, 8 * first), n]


def _starts(model: Model, sites: Sites) -> list[Array]:
    """Isotropic length scales from short to long, then uneven ones; with and without noise."""
    n, d = sites.points.shape
    rng = np.random.default_rng(0)
    levels = np.log(np.geomspace(0.7 * n ** (-1 / d), 1.5, 4) * np.sqrt(d) / 2)
    lengths = [np.full(d, level) for level in levels]
    lengths += [levels[1] + 0.5 + rng.normal(size=d) for _ in range(2 * (d > 1))]
    if 1 < d <= 4:  # one input alone may explain the data, at a scale too short for the others
        lengths += [np.where(np.arange(d) == j, levels[0] - 0.5, 1.0) for j in range(d)]
    power = (model.lower[POWER] + model.upper[POWER]) / 2
    starts = [np.r_[ell, power, np.log(ratio), 0] for ell in lengths for ratio in (1e-6, 3e-2)]
    return list(np.unique(np.clip(starts, *model.bounds), axis=0))


def reactivated(phi: Array) -> Array:
    """A subset's optimum, with what looked inert or like noise there made active again.

    More sites resolve weaker effects, but the likelihood is too flat at very long length scales
    and tiny nuggets to lead the search back from them.
    """
    phi = phi.copy()
    phi[LENGTHS] = np.minimum(phi[LENGTHS], phi[LENGTHS].min() + 3.5)
    phi[LOG_RATIO] = max(phi[LOG_RATIO], np.log(1e-10))
    return phi


def _restarts(fit: Likelihood, sites: Sites) -> list[Array]:
    starts, spacing = [reactivated(fit.phi)], len(fit.sites) ** (-1 / len(fit.length_scale))
    if fit.nugget > 0.01 or fit.length_scale.min() < spacing / 2:
        starts += _starts(fit.model, sites)  # the subset resolved too little to be trusted
    return [np.clip(start, *fit.model.bounds) for start in starts]


def climb_from_best(
    model: Model, sites: Sites, starts: list[Array], n_climbs: int, tolerance: float | None = None
) -> Likelihood:
    trend = Trend(sites.points, model.degree)
    if len(starts) > n_climbs:
        starts = sorted(starts, key=lambda phi: _value(model, sites, trend, phi))[:n_climbs]
    tolerance = tolerance or 1e-3 * max(1, len(sites) / 100) ** 2
    fits = [climb(model, sites, trend, phi, tolerance) for phi in starts]
    return min(fits, key=lambda fit: fit.value)


def _value(model: Model, sites: Sites, trend: Trend, phi: Array) -> float:
    fit = _evaluate(model, sites, trend, phi)
    return np.inf if fit is None else fit.value


def _evaluate(model: Model, sites: Sites, trend: Trend, phi: Array) -> Likelihood | None:
    try:
        return Likelihood(model, sites, trend, phi)
    except LinAlgError:
        return None


def climb(model: Model, sites: Sites, trend: Trend, phi: Array, tolerance: float) -> Likelihood:
    """Levenberg-Marquardt steps on the average information, to the nearest optimum."""
    fit = Likelihood(model, sites, trend, phi)
    damping, path = 0.1, []
    for _ in range(60 if model.free.any() else 0):
        gradient = fit.gradient()
        path.append((fit.phi, gradient))
        information = _with_secants(fit.information(), path[-4:])
        fit.release()
        blocked = np.where(gradient > 0, fit.phi <= model.lower, fit.phi >= model.upper)
        if fit.profiled:
            blocked[LOG_VARIANCE] = False
        moving = model.free & ~blocked
        for attempt in range(6):
            step = _damped_step(gradient, information, moving, damping)
            expected = -gradient @ step - step @ information @ step / 2
            if expected < tolerance:
                return fit
            trial = _evaluate(model, sites, trend, np.clip(fit.phi + step, *model.bounds))
            gain = -np.inf if trial is None else fit.value - trial.value
            if gain > 0.5 * expected:
                damping /= 4
            elif gain < 0.2 * expected:
                damping = max(5 * damping, 0.5)
            if trial is not None and gain > 0:
                fit = trial
                break
            if attempt:  # in steep directions damping alone would hardly shorten the step
                information = 3 * information
        else:
            break
        if gain < tolerance:
            break
    fit.release()
    return fit


def _with_secants(information: Array, path: list[tuple[Array, Array]]) -> Array:
    """BFGS updates along the last steps, with Powell's damping.

    The average information overstates the curvature where the kernel is not the true one, and
    steps would then be many and short.
    """
    for (start, first), (end, second) in pairwise(path):
        step, change = end - start, second - first
        pushed = information @ step
        assumed, found = step @ pushed, step @ change
        if assumed > 1e-9 and found < assumed:
            mix = 0.8 * assumed / (assumed - found) if found < 0.2 * assumed else 1.0
            change = mix * change + (1 - mix) * pushed
            information = information + np.outer(change, change) / (step @ change)
            information -= np.outer(pushed, pushed) / assumed
    return information


def _damped_step(gradient: Array, information: Array, moving: Array, damping: float) -> Array:
    """Each coordinate is damped enough on its own not to step much past `LONGEST_STEP`."""
    step = np.zeros(len(gradient))
    slope = gradient[moving]
    ridge = damping + np.abs(slope) / LONGEST_STEP + 1e-6
    step[moving] = -np.linalg.solve(information[np.ix_(moving, moving)] + np.diag(ridge), slope)
    return step / max(1.0, np.abs(step[:LOG_VARIANCE]).max() / LONGEST_STEP)


def refit(
    fit: Likelihood, sites: Sites, tolerance: float, start: Array | None = None
) -> Likelihood:
    """Re-estimate on other data, by default starting from `fit`."""
    trend = fit.trend if sites.points is fit.sites.points else Trend(sites.points, fit.model.degree)
    return climb(fit.model, sites, trend, fit.phi if start is None else start, tolerance)
