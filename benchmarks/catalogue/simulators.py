"""Simulators for quasi-likelihood that come with statistics of their own."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from skqle import models

from .kinds import Model

BOOLEAN_CASES = pd.read_csv(Path(__file__).parents[1] / "data" / "boolean_cases.csv")
MIXING = np.random.default_rng(0).normal(size=(3, 50, 10)) / np.sqrt(10)


def boolean(theta, rng):
    return list(models.boolean_statistics(models.boolean_image(theta, rng)).values())


def ricker(theta, rng):
    return models.ricker_statistics(models.ricker(theta, rng))


def skewed(theta, rng):
    """Raw moments and the maximum of 40 log-normal draws."""
    sample = rng.lognormal(theta[0], theta[1], 40)
    return sample.mean(), sample.var(), np.mean(1 / sample), sample.max()


def two_roots(theta, rng):
    """The sign of a shows only weakly, in the third statistic."""
    a, b = theta
    return np.array([a * a + b, a * a - b, 0.1 * a]) + 0.1 * rng.standard_normal(3)


def sharp_bend(theta, rng):
    """The slope in a grows sixfold within one standard error of a = 1."""
    a, b = theta
    bend = a + 5 * 0.02 * np.logaddexp(0, (a - 1) / 0.02)
    return np.array([bend + b, bend - b, np.tanh(4 * b)]) + 0.2 * rng.standard_normal(3)


def large(theta, rng):
    """Ten parameters; fifty curved, correlated statistics whose noise changes with them."""
    mean = MIXING[0] @ theta + np.sin(MIXING[1] @ theta)
    noise = rng.standard_normal(51)
    return mean + 0.15 * np.exp(0.3 * MIXING[2] @ theta) * (noise[1:] + 0.7 * noise[0])


def litters(theta, rng):
    """Beta-binomial deaths in 80 litters of ten, with a mean rate and a correlation."""
    rate, size = theta[0], 1 / theta[1] - 1
    deaths = rng.binomial(10, rng.beta(rate * size, (1 - rate) * size, 80))
    return deaths.mean(), deaths.std(), np.mean(deaths == 0), np.mean(deaths >= 7)


def lifetimes(theta, rng):
    """The shares of 150 log-logistic lifetimes that have ended at five inspections."""
    logs = rng.logistic(np.log(theta[0]), 1 / theta[1], 150)
    return np.mean(logs[:, None] < np.log([1, 2, 4, 8, 16]), axis=0)


def colony(theta, rng):
    """Counts at eight times along a logistic curve, whose rate varies between three colonies."""
    size, rate, middle = theta
    rates = rate * rng.lognormal(0, 0.15, (3, 1))
    return np.sqrt(rng.poisson(size * special.expit(rates * (np.arange(8) - middle))).sum(axis=0))


BOOLEAN = Model("Boolean", boolean, [(8, 25), (0.05, 0.18)], [(5, 30), (0.01, 0.2)])
SMALL = [
    BOOLEAN,
    Model("Ricker", ricker, [(3.6, 4.2), (0.25, 0.45), (8, 12)], [(3, 5), (0.05, 0.8), (4, 20)]),
    Model("skewed", skewed, [(-0.5, 0.5), (0.4, 0.8)], [(-2, 2), (0.1, 1.5)]),
    Model("two roots", two_roots, [(1, 2), (-1, 1)], [(-3, 3), (-2, 2)]),
    Model("sharp bend", sharp_bend, [(0.85, 1.1), (-0.3, 0.3)], [(-1, 3), (-2, 2)]),
    Model(
        "litters", litters, [(0.25, 0.5), (0.15, 0.3)], [(0.02, 0.98), (0.01, 0.9)], held_back=True
    ),
    Model("lifetimes", lifetimes, [(3, 6), (1, 2)], [(0.5, 20), (0.2, 5)], held_back=True),
    Model(
        "colony",
        colony,
        [(60, 120), (0.8, 1.4), (3, 4)],
        [(10, 300), (0.1, 3), (0, 7)],
        held_back=True,
    ),
]
LARGE = Model("ten parameters with 50 statistics", large, [(-1, 1)] * 10, [(-2, 2)] * 10)


def means(theta, rng):
    return theta + 0.2 * rng.standard_normal(len(theta))


def arch(theta, rng):
    """An ARCH(2) series, which has a variance only if a + b < 1 and a fourth moment on less."""
    x, shocks = [0.0, 0.0], rng.standard_normal(300).tolist()
    for shock in shocks:
        x.append(shock * (theta[0] + theta[1] * x[-1] ** 2 + theta[2] * x[-2] ** 2) ** 0.5)
    size = np.log(np.square(x[2:]) + 0.3)
    return [size.mean(), *(np.corrcoef(size[lag:], size[:-lag])[0, 1] for lag in (1, 2, 3))]


def gamma_sample(theta, rng):
    x = rng.gamma(theta[0], theta[1], 80)
    return [np.log(x.mean()), np.log(x).mean(), np.log(x.std())]


def box(names):
    return dict.fromkeys(names, (-3, 3))


MEANS = Model("two means", means, [1, 1], box("ab"))


def constrained(name, simulate, truth, bounds, constraint):
    return Model(name, simulate, truth, bounds, options={"constraint": constraint})


# Each truth lies within about a standard error of the edge.
CONSTRAINED = [
    constrained("two means in order", means, [0.5, 0.501], box("ab"), lambda p: p.a < p.b),
    constrained("outside a disc", means, [0.75, 0.75], box("ab"), lambda p: p.a**2 + p.b**2 > 1),
    constrained(
        "four means in order", means, [0, 0.1, 0.2, 1], box("abcd"), lambda p: p.a < p.b < p.c < p.d
    ),
    constrained(
        "gamma with a mean below 6",
        gamma_sample,
        [3, 1.95],
        dict.fromkeys("ab", (0.2, 10)),
        lambda p: p.a * p.b < 6,
    ),
    constrained(
        "ARCH(2)",
        arch,
        [1, 0.4, 0.25],
        {"w": (0.1, 3), "a": (0, 1), "b": (0, 1)},
        lambda p: p.a + p.b < 0.7,
    ),
]


def mean_and_spread(x):
    return [x.mean(), np.log(x.std() + 0.01)]


def binomial(theta, rng):
    return mean_and_spread(rng.binomial(int(theta[0]), theta[1], 200))


def stages(theta, rng):
    return mean_and_spread(np.log(rng.gamma(round(theta[0]), theta[1], 2000)))


def dice(theta, rng):
    return rng.integers(1, 7, (5, int(theta[0]))).sum(axis=1).mean()


def tagged(theta, rng):
    """Of a population, 60 are tagged; 80 are caught."""
    return rng.hypergeometric(60, int(theta[0]) - 60, 80)


def delayed(theta, rng):
    """A response to a smooth pulse, a whole number of steps later, with its own level and noise."""
    t = np.arange(40)
    y = theta[1] * np.exp(-(((t - 10 - int(theta[0])) / 5) ** 2)) + rng.normal(*theta[2:], 40)
    return [*y.reshape(8, 5).mean(axis=1), np.log(np.diff(y).std())]


def switch(theta, rng):
    return rng.normal([theta[1] + 0.4 * round(theta[0]), theta[1]], 0.1)


def whole(*arguments, **options):
    return Model(*arguments, options={"integer": ["theta0"], **options})


WHOLE = [
    whole("binomial n and p", binomial, [12, 0.6], [(1, 60), (0.02, 0.98)]),
    whole("stages of a wait", stages, [3, 2], [(1, 20), (0.1, 20)]),
    whole("dice", dice, [7], [(1, 100)]),
    whole("population size", tagged, [300], [(80, 10_000)], log_scale=["theta0"]),
    whole("delayed pulse", delayed, [6, 3, 1, 0.5], [(0, 20), (0, 10), (-5, 5), (0.05, 3)]),
    whole("switch", switch, [1, 0.5], [(0, 1), (-5, 5)]),
]


def failing(name, q, fails):
    def simulate(theta, rng):
        return np.nan * theta if fails(theta) else means(theta, rng)

    return Model(name, simulate, [1] * q, [(-3, 3)] * q, options={"on_error": "skip"})


# Runs fail in half of the box.
FAILING = [
    failing("one side", 2, lambda theta: theta[0] < 0),
    failing("opposite quarters", 2, lambda theta: theta[0] * theta[1] < 0),
    failing("oblique half of five parameters", 5, lambda theta: theta.sum() < 0),
]


def squared(theta, rng):
    return [rng.exponential(theta[0]) ** 2]


def epidemic(theta, rng, size=200):
    """The final size of a Reed-Frost epidemic from one case, which may die out at once."""
    susceptible, infected = size, 1
    while infected:
        infected = rng.binomial(susceptible, -np.expm1(-theta[0] * infected / size))
        susceptible -= infected
    return [size - susceptible]


def five_normals(theta, rng):
    x = rng.normal(*theta, 5)
    return [x.mean(), x.std(ddof=1)]


# Statistics that are far from normal.
NOT_NORMAL = [
    Model("squared exponential", squared, [1], [(0.01, 100)], options={"log_scale": ["theta0"]}),
    Model("final size", epidemic, [1.8], [(0.3, 6)]),
    Model(
        "five normal values",
        five_normals,
        [1, 1],
        [(-10, 10), (0.05, 10)],
        options={"log_scale": ["theta1"]},
    ),
]
