"""Test functions of computer experiments, on the unit cube, and data sets for kriging."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import qmc
from sklearn.datasets import load_diabetes
from statsmodels import datasets

from skqle import models

from .kinds import Recipe

N_TEST = 2000


@dataclass(frozen=True, eq=False)
class Function:
    name: str
    mean: Callable
    n_inputs: int
    n_rows: int
    noise: Callable | None = None  # the standard deviation at the inputs
    held_back: bool = False

    def run(self, X, rng):
        return self.mean(X) if self.noise is None else rng.normal(self.mean(X), self.noise(X))

    def make(self, rng):
        """Runs on a Latin hypercube, and new runs at uniform points: X, y, new X, new y."""
        X = qmc.LatinHypercube(self.n_inputs, rng=rng).random(self.n_rows)
        new = rng.random((N_TEST, self.n_inputs))
        return X, self.run(X, rng), new, self.run(new, rng)


def scaled(unit, bounds):
    low, high = np.transpose(list(bounds))
    return low + unit * (high - low)


def borehole(u):
    return models.borehole(scaled(u, models.BOREHOLE_BOUNDS.values()))


def ishigami(u):
    a, b, c = (np.pi * (2 * u - 1)).T
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def piston(u):
    bounds = [
        (30, 60),
        (0.005, 0.02),
        (0.002, 0.01),
        (1e3, 5e3),
        (9e4, 11e4),
        (290, 296),
        (340, 360),
    ]
    mass, area, volume, k, pressure, ambient, gas = scaled(u, bounds).T
    force = pressure * area + 19.62 * mass - k * volume / area
    energy = pressure * volume * ambient / gas
    v = area / (2 * k) * (np.sqrt(force**2 + 4 * k * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (k + area**2 * energy / v**2))


def robot_arm(u):
    return np.abs(np.sum(u[:, :4] * np.exp(2j * np.pi * np.cumsum(u[:, 4:], axis=1)), axis=1))


def currin(u):
    a, b = u.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return -np.expm1(-0.5 / b) * ratio


def sobol_g(u):
    a = np.array([0, 1, 4.5, 9])
    return np.prod((np.abs(4 * u - 2) + a) / (1 + a), axis=1)


def circuit(u):
    """The midpoint voltage of a push-pull circuit without a transformer."""
    bounds = [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]
    b1, b2, f, c1, c2, beta = scaled(u, bounds).T
    gain = beta * (c2 + 9)
    return ((12 * b2 / (b1 + b2) + 0.74) * gain + 11.35 * f + 0.74 * f * gain / c1) / (gain + f)


def friedman(u):
    a, b, c, d, e = u.T
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


BOREHOLE = Function("borehole", borehole, 8, 80)
SMOOTH = [
    BOREHOLE,
    Function("Ishigami", ishigami, 3, 200),
    Function("robot arm", robot_arm, 8, 200),
    Function("Sobol's g", sobol_g, 4, 120),
    Function("piston", piston, 7, 100, held_back=True),
    Function("Currin", currin, 2, 30, held_back=True),
    Function("circuit", circuit, 6, 60, held_back=True),
    Function("Friedman", friedman, 5, 60, held_back=True),
]
NOISY_ISHIGAMI = Function("noisy Ishigami", ishigami, 3, 4000, lambda x: 1)


def wave(x):
    return np.sin(6 * x[:, 0])


def hills(x):
    return np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1]) + x[:, -1]


def ramp(x):
    return 0.05 + x[:, 0] ** 2


def bump(x):
    return 0.05 + 0.6 * np.exp(-np.sum((x - [0.7, 0.3]) ** 2, axis=1) / 0.06)


def growth(x):
    return np.exp(2 * x[:, 0] + x[:, 1] - x[:, 2] * x[:, 3])


VARYING = [
    Function("ramp", wave, 1, 300, ramp),
    Function("short ramp", wave, 1, 60, ramp),
    Function("step", wave, 1, 200, lambda x: np.where(x[:, 0] > 0.6, 0.5, 0.1)),
    Function("bump", hills, 2, 300, bump),
    Function("proportional noise", growth, 4, 200, lambda x: 0.2 * growth(x)),
]


def split(X, y, rng):
    """Four fifths of the rows to fit, and the rest to test."""
    test = rng.permutation(len(y)) % 5 == 0
    return X[~test], y[~test], X[test], y[test]


def bundled(source, inputs, output, rng):
    table = getattr(datasets, source).load_pandas().data.dropna()
    return split(table[inputs].to_numpy(float), table[output].to_numpy(float), rng)


def diabetes(rng):
    X, y = load_diabetes(return_X_y=True)
    return split(X[:, [2, 3, 6, 8]], y, rng)


REAL = [
    Recipe("engel", partial(bundled, "engel", ["income"], "foodexp")),
    Recipe("cancer", partial(bundled, "cancer", ["population"], "cancer")),
    Recipe("sunspots", partial(bundled, "sunspots", ["YEAR"], "SUNACTIVITY")),
    Recipe("grunfeld", partial(bundled, "grunfeld", ["value", "capital"], "invest")),
    Recipe("diabetes", diabetes),
]


def goldstein_price(X):
    a, b = (4 * X - 2).T
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def waves(X):
    return 3 * np.sin(5 * X[:, 0]) * np.cos(7 * X[:, 1]) + 2 * X[:, 1]


def queue(X):
    """The mean wait of a single server (Kingman's formula), at loads from 0.2 to 0.97."""
    load = 0.2 + 0.77 * X[:, 0]
    return load / (1 - load) * (0.2 + X[:, 1] ** 2) * (1 + X[:, 2])


def well(X):
    return -1 / (0.03 + np.sum((X - 0.4) ** 2, axis=1))


SKEWED = [
    Function("Goldstein-Price", goldstein_price, 2, 40),
    Function("shifted Goldstein-Price", lambda X: goldstein_price(X) - 5e4, 2, 40),
    Function("left-skewed waves", lambda X: 20 - np.exp(waves(X)), 2, 50),
    Function("queue", queue, 3, 40, held_back=True),
    Function("narrow well", well, 3, 50, held_back=True),
]
A = np.random.default_rng(5).normal(size=(8, 3))  # three random effects for each level


def shifted_copies(x, z, level):
    return np.sin(5 * x) * z + 2 * A[level, 0]


def two_groups(x, z, level):
    return np.where(level % 2, np.sin(6 * x), np.cos(4 * z + x)) * (1 + A[level, 0] / 10)


def unrelated(x, z, level):
    return np.sin(3 * A[level, 0] * x + 2 * A[level, 1] * z + A[level, 2])


def with_category(function, n_levels, rng):
    """90 runs without noise, of two numeric inputs and a category."""

    def sample(n):
        x, z, level = *rng.random((2, n)), rng.permutation(n) % n_levels
        return pd.DataFrame({"x": x, "z": z, "c": pd.Categorical(level)}), function(x, z, level)

    return *sample(90), *sample(N_TEST)


CATEGORIES = [
    Recipe("eight shifted copies", partial(with_category, shifted_copies, 8)),
    Recipe("six levels in two groups", partial(with_category, two_groups, 6)),
    Recipe("four unrelated levels", partial(with_category, unrelated, 4)),
]


def gramacy(u):
    return models.gramacy(4 * u - 2)


def spike(u):
    """Flat but for one corner (Gramacy and Lee 2008)."""
    x = 8 * u - 2
    return x[:, 0] * np.exp(-np.sum(x**2, axis=1))


def branin(u):
    """Less its minimum, as is the next."""
    a, b = 15 * u[:, 0] - 5, 15 * u[:, 1]
    valley = b - 5.1 * (a / (2 * np.pi)) ** 2 + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * (np.cos(a) + 1)


def camel(u):
    a, b = 6 * u[:, 0] - 3, 4 * u[:, 1] - 2
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2 + 1.0316285


TO_LEARN = [
    Function("Gramacy", gramacy, 2, 100),
    Function("spike", spike, 2, 80),
    BOREHOLE,
    Function("Currin", currin, 2, 40, held_back=True),
]
TO_MINIMISE = [Function("Branin", branin, 2, 35), Function("camel", camel, 2, 35)]


def ishigami_indices():
    """The exact first and total Sobol' indices: (3, 2)."""
    a, b, ac = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
    return np.array([[a, a + ac], [b, b], [0, ac]]) / (a + b + ac)


TO_ANALYSE = [Function(f"Ishigami at {n} rows", ishigami, 3, n) for n in (30, 100)]


def gaussian_process(rng):
    """24 runs of a process with unit variance, for which kriging is the true model."""
    X = qmc.LatinHypercube(2, rng=rng).random(24)
    correlation = np.exp(-np.sum(((X[:, None] - X) / [0.25, 0.4]) ** 2, axis=2) / 2)
    return X, np.linalg.cholesky(correlation + 1e-10 * np.eye(24)) @ rng.standard_normal(24)


PROCESS = [Recipe("Gaussian process", gaussian_process)]
