"""Quantities to derive, models to check, and wrong models that need robust errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

from .kinds import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(Model):
    quantity: Callable  # of the parameters, one by one


@dataclass(frozen=True, eq=False, kw_only=True)
class Checked(Model):
    checked: Callable  # the statistics of the predictive check
    wrong: Callable  # a simulator of data that the check should reject


@dataclass(frozen=True, eq=False, kw_only=True)
class Wrong(Model):
    """Its `truth` is what the fit would reach with unlimited data."""

    real: Callable  # draws the data, given a generator
    resampling: dict


def two_means(theta, rng):
    return theta + rng.standard_normal(2)


DOSES = np.repeat(np.linspace(0, 1, 5), 12)


def assay(theta, rng):
    deaths = rng.logistic(size=len(DOSES)) < theta[0] + theta[1] * DOSES
    return [deaths.sum(), deaths @ DOSES]


RATIOS = [
    Derived("ratio of means", two_means, [12, 2], [(-30, 30)] * 2, quantity=lambda a, b: a / b),
    Derived(
        "dose that kills 90%",
        assay,
        [-1.5, 2],
        [(-8, 8), (-10, 15)],
        quantity=lambda a, b: (np.log(9) - a) / b,
    ),
]


def gamma(theta, rng):
    return rng.gamma(*theta, size=100)


def lognormal(theta, rng):
    return rng.lognormal(1, 0.9, size=100)


def log_moments(x):
    return [np.log(x.mean()), np.log(x).mean()]


def deciles(x):
    shares = np.arange(0.05, 1, 0.1)
    return pd.Series(np.quantile(x, shares), shares)


def moving_average(theta, rng, second=0.0):
    return theta[1] * np.convolve(rng.standard_normal(202), [1, theta[0], second], "valid")


def correlations(x, lags=6):
    return [x[k:] @ x[:-k] / (x @ x) for k in range(1, lags + 1)]


def variance_and_lag(x):
    return [np.log(x.var()), *correlations(x, 1)]


def counts(theta, rng, clumping=0.0):
    return rng.poisson(theta[0] * np.exp(clumping * rng.standard_normal(80)))


def frequencies(x):
    return np.bincount(x.clip(0, 7), minlength=8)


CHECKED = [
    Checked(
        "gamma or lognormal",
        gamma,
        [2, 3],
        [(0.2, 20), (0.1, 30)],
        log_moments,
        checked=deciles,
        wrong=lognormal,
    ),
    Checked(
        "one lag or two",
        moving_average,
        [0.3, 2],
        [(-0.95, 0.95), (0.2, 20)],
        variance_and_lag,
        checked=correlations,
        wrong=partial(moving_average, second=0.4),
    ),
    Checked(
        "Poisson or clumped",
        counts,
        [2.5],
        [(0.1, 30)],
        np.mean,
        checked=frequencies,
        wrong=partial(counts, clumping=0.5),
    ),
]
GROUPS = np.repeat(np.arange(12), np.arange(6, 30, 2))


def arma(ar, ma, rng):
    return signal.lfilter([1, ma], [1, -ar], rng.standard_normal(700))[100:]


WRONG = [
    Wrong(
        "over-dispersed counts",
        lambda t, rng: rng.poisson(t[0], 300),
        [3],
        [(0.1, 20)],
        np.mean,
        real=lambda rng: rng.negative_binomial(1, 0.25, 300),
        resampling={},
    ),
    Wrong(
        "12 unequal groups",
        lambda t, rng: rng.normal(t[0], 1, len(GROUPS)),
        [0],
        [(-9, 9)],
        np.mean,
        real=lambda rng: rng.normal(rng.normal(size=12)[GROUPS]),
        resampling={"groups": GROUPS},
    ),
    Wrong(
        "AR(1) for ARMA(1, 1)",
        lambda t, rng: arma(t[0], 0, rng),
        [0.4],
        [(-0.95, 0.95)],
        lambda x: x[1:] @ x[:-1] / (x[:-1] @ x[:-1]),
        real=partial(arma, 0.8, -0.5),
        resampling={"block_size": 25},
    ),
    Wrong(
        "median of heavy tails",
        lambda t, rng: rng.normal(t[0], 1, 201),
        [0],
        [(-9, 9)],
        np.median,
        real=lambda rng: 3 * rng.standard_t(2, 201),
        resampling={},
        held_back=True,
    ),
]
