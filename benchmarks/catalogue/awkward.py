"""Simulators whose statistics are awkward: those of published studies, and heavy-tailed ones.

The Ricker, blowfly and stable examples have the statistics, sizes and true values of the R package
synlik, by Fasiolo and Wood. The first two come from Wood (2010).
"""

import math

import numpy as np
from scipy import stats

from skqle import models

from .kinds import Model
from .raw_data import g_and_k, garch


def regression(y, columns):
    """Least squares without an intercept, scaled because the columns are powers of large counts."""
    design = np.column_stack(columns)
    sizes = np.maximum(np.linalg.norm(design, axis=0), 1)
    return np.linalg.lstsq(design / sizes, y)[0] / sizes


def ordered_differences(x, observed):
    """The cubic regression of the sorted differences on those of the observed series."""
    own, reference = (np.sort(d - d.mean()) for d in (np.diff(x), np.diff(observed)))
    return regression(own, [reference, reference**2, reference**3])


def autoregression(x, lags, powers):
    x, first = x - x.mean(), max(lags)
    return regression(x[first:], [x[first - lag : -lag] ** k for lag, k in zip(lags, powers)])


def autocovariances(x, last):
    x = x - x.mean()
    return [x[lag:] @ x[: len(x) - lag] / (len(x) - lag) for lag in range(last + 1)]


def ricker_statistics(x, observed):
    return np.r_[
        ordered_differences(x, observed),
        autoregression(x**0.3, [1, 1], [1, 2]),
        x.mean(),
        np.sum(x == 0),
        autocovariances(x, 5),
    ]


def blowflies(theta, rng):
    """Adults on 200 days, after 200 more. A delay between whole days is interpolated."""
    death, fecundity, capacity, birth_variance, delay, death_variance = map(float, theta)
    fecundities = fecundity * rng.gamma(1 / birth_variance, birth_variance, 400)
    survivals = np.exp(-death * rng.gamma(1 / death_variance, death_variance, 400))
    days, part = int(delay), delay % 1
    adults = [180] * (days + 2)
    for eggs, survival in zip(fecundities.tolist(), survivals.tolist()):
        parents = (1 - part) * adults[-1 - days] + part * adults[-2 - days]
        born = rng.poisson(eggs * parents * math.exp(-parents / capacity))
        adults.append(born + rng.binomial(adults[-1], survival))
    return np.array(adults[-200:], dtype=float)


def blowfly_statistics(x, observed):
    return np.r_[
        ordered_differences(x, observed),
        autoregression(x, [6, 6, 6, 1, 1], [1, 2, 3, 1, 2]),
        x.mean(),
        x.mean() - np.median(x),
        autocovariances(x, 11),
        np.abs(np.diff(np.sign(np.diff(x)))).sum() / 2,  # turning points
    ]


def octile_measures(x, observed):
    """Location, scale, skewness and kurtosis, as in Drovandi and Pettitt (2011)."""
    e1, e2, e3, e4, e5, e6, e7 = np.quantile(x, np.arange(1, 8) / 8)
    return [e4, e6 - e2, (e6 + e2 - 2 * e4) / (e6 - e2), (e7 - e5 + e3 - e1) / (e6 - e2)]


def stable(theta, rng):
    return stats.levy_stable.rvs(*theta, size=1000, random_state=rng)


# Their statistics take the observed data as a second argument.
PUBLISHED = [
    Model(
        "Wood's Ricker",
        lambda theta, rng: models.ricker(theta, rng, 50),
        [3.8, 0.3, 10],
        [(3, 5), (0.05, 0.8), (4, 20)],
        ricker_statistics,
    ),
    Model(
        "g-and-k by octiles",
        lambda theta, rng: g_and_k(theta, rng.standard_normal(1000)),
        [3, 1, 2, 0.5],
        [(0, 10)] * 4,
        octile_measures,
    ),
    Model(
        "alpha-stable",
        stable,
        [1.5, 0.1, 2, 1],
        [(1.1, 2), (-1, 1), (-10, 10), (0.1, 10)],
        lambda x, observed: np.quantile(x, np.linspace(0.1, 0.9, 10)),
    ),
    Model(
        "blowflies",
        blowflies,
        [0.16, 6.5, 400, 0.1, 14, 0.1],
        [(0.05, 0.5), (2, 20), (150, 1000), (0.01, 1), (8, 20), (0.01, 1)],
        blowfly_statistics,
    ),
]


def garch_moments(theta, rng):
    squares = garch(theta, rng) ** 2
    products = [np.mean(squares[lag:] * squares[: len(squares) - lag]) for lag in (0, 1, 2, 5)]
    return [squares.mean(), *products]


def queue_extremes(theta, rng):
    """The times between 100 departures from a queue with Poisson arrivals and uniform service."""
    shortest, width, rate = theta
    service = shortest + width * rng.random(100)
    arrivals, work = rng.exponential(1 / rate, 100).cumsum(), service.cumsum()
    gaps = np.diff(work + np.maximum.accumulate(arrivals - work + service), prepend=0)
    return [gaps.min(), np.median(gaps), gaps.mean(), gaps.max()]


def across_the_box(name, simulate, bounds):
    """The truth lies anywhere but in the outer twentieth of each range."""
    return Model(name, simulate, (np.array(bounds) @ [[0.95, 0.05], [0.05, 0.95]]).tolist(), bounds)


HEAVY_TAILED = [
    across_the_box("GARCH's raw moments", garch_moments, [(0.01, 2), (0.01, 0.9), (0, 0.99)]),
    across_the_box("a queue's extremes", queue_extremes, [(0, 10), (0, 10), (0.01, 1 / 3)]),
]
