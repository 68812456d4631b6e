"""Designs whose optimum is known exactly, and logistic models that acebayes has solved."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from .kinds import recipes

LOGIT = 1.543404638  # the root of c tanh(c / 2) = 1


def scale(rng, low, high):
    return 10 ** rng.uniform(low, high)


def emax_parts(rng):
    top = scale(rng, 0, 4)
    ed50 = top * scale(rng, -6, 0)

    def gradient(x):
        return np.column_stack([x / (ed50 + x), x / (ed50 + x) ** 2])

    return gradient, (0, top), [0, ed50 * top / (2 * ed50 + top), top]


def logistic_parts(rng):
    centre, width = rng.uniform(200, 800), scale(rng, -1.5, 1.5)

    def gradient(x):
        z = (x - centre) / width
        return np.column_stack([z**0, z]) * np.sqrt(special.expit(z) * special.expit(-z))[:, None]

    return gradient, (0, 1000), centre + width * np.array([-LOGIT, LOGIT]), centre, width


# Each kind gives the arguments, the optimum with equal weights, and the rows of the information.


def as_callable(rows, factors, optimum, **options):
    arguments = {"model": lambda runs: rows(runs.to_numpy()), "factors": factors} | options
    return arguments, np.array(optimum).reshape(-1, len(factors)), rows


def emax(rng):
    gradient, bounds, optimum = emax_parts(rng)
    return as_callable(lambda x: np.c_[np.ones(len(x)), gradient(x[:, 0])], {"x": bounds}, optimum)


def emax_in_two_drugs(rng):
    """The product of the two optima is optimal for an additive model (Schwabe 1996)."""
    (f, first, a), (g, second, b) = emax_parts(rng), emax_parts(rng)

    def rows(x):
        return np.c_[np.ones(len(x)), f(x[:, 0]), g(x[:, 1])]

    return as_callable(rows, {"a": first, "b": second}, list(product(a, b)))


def decay(rng):
    life = scale(rng, -1, 2.5)
    return as_callable(lambda t: np.exp(-t / life) * np.c_[t**0, t], {"t": (0, 1000)}, [0, life])


def michaelis_menten_on_a_log_scale(rng):
    k = scale(rng, -6, 3)

    def rows(x):
        return np.c_[x / (k + x), x / (k + x) ** 2]

    return as_callable(rows, {"x": (1e-9, 1e3)}, [k * 1e3 / (2 * k + 1e3), 1e3], log_scale=["x"])


def steep_logistic(rng):
    gradient, bounds, optimum, centre, width = logistic_parts(rng)
    prior = [-centre / width, 1 / width]
    arguments = {"model": "x", "factors": {"x": bounds}, "family": "binomial", "prior": prior}
    return arguments, optimum[:, None], lambda x: gradient(x[:, 0])


def oblique_logistic(rng):
    """All factors but one at their ends, and the predictor at ±c (Yang, Zhang and Huang 2011)."""
    k, slope = int(rng.integers(2, 5)), scale(rng, 1, 3.5)
    beta = slope * np.r_[rng.uniform(-0.2, 0.2, k), 1]
    c = {2: 1.222907, 3: 1.043627, 4: 0.925402}[k]  # the roots of c tanh(c / 2) = 2 / (k + 1)
    runs = np.array(list(product(*[[-1, 1]] * (k - 1), [-c, c])))
    runs[:, -1] = (runs[:, -1] - beta[0] - runs[:, :-1] @ beta[1:-1]) / slope

    def rows(x):
        eta = beta[0] + x @ beta[1:]
        root = np.sqrt(special.expit(eta) * special.expit(-eta))
        return root[:, None] * np.c_[np.ones(len(x)), x[:, :-1], eta]

    factors = dict.fromkeys("abcd"[:k], (-1, 1))
    return {"model": "linear", "factors": factors, "family": "binomial", "prior": beta}, runs, rows


def steep_poisson(rng):
    """The best corner, and a step of 2 / |β| from it in each factor (Russell et al. 2009)."""
    k = int(rng.integers(1, 5))
    slopes = -(10 ** rng.uniform(0.5, 4, k))
    arguments = {"model": "linear", "factors": dict.fromkeys("abcd"[:k], (0, 1))}

    def rows(x):
        return np.exp(x @ slopes / 2)[:, None] * np.c_[np.ones(len(x)), x * slopes]

    optimum = np.vstack([np.zeros(k), np.diag(-2 / slopes)])
    return arguments | {"family": "poisson", "prior": np.r_[0, slopes]}, optimum, rows


def mixture_with_lower_bounds(rng):
    """Scheffé's {q, 2} lattice, in the smaller simplex that the bounds leave (Kiefer 1961)."""
    q = int(rng.integers(3, 7))
    lows, names = rng.dirichlet(np.ones(q + 1))[:q], "abcdef"[:q]
    lattice = np.array([*np.eye(q), *((a + b) / 2 for a, b in combinations(np.eye(q), 2))])
    bounds = [f"{name} >= {low}" for name, low in zip(names, lows)]
    arguments = {"model": "quadratic", "factors": dict.fromkeys(names, (0, 1))}

    def rows(x):
        x = (x - lows) / (1 - lows.sum())
        return np.column_stack([*x.T, *(a * b for a, b in combinations(x.T, 2))])

    arguments["constraints"] = [" + ".join(names) + " == 1", *bounds]
    return arguments, lows + (1 - lows.sum()) * lattice, rows


def emax_in_a_mixture(rng):
    ed50 = scale(rng, -5, 0)

    def rows(x):
        return np.c_[np.ones(len(x)), x[:, 0] / (ed50 + x[:, 0]), x[:, 0] / (ed50 + x[:, 0]) ** 2]

    optimum = [(a, 1 - a, 0) for a in (0, ed50 / (2 * ed50 + 1), 1)]
    return as_callable(rows, dict.fromkeys("abc", (0, 1)), optimum, constraints="a + b + c == 1")


def emax_by_formula(rng):
    ed50 = scale(rng, -2, 3)
    prior = {"E0": 0, "Emax": 1, "ED50": ed50}
    arguments = {"model": "E0 + Emax * x / (ED50 + x)", "factors": {"x": (0, 1000)}, "prior": prior}

    def rows(x):
        return np.c_[x**0, x / (ed50 + x), x / (ed50 + x) ** 2]

    return arguments, np.c_[[0, ed50 * 1000 / (2 * ed50 + 1000), 1000]], rows


KNOWN = recipes(
    emax,
    emax_by_formula,
    emax_in_two_drugs,
    decay,
    michaelis_menten_on_a_log_scale,
    steep_logistic,
    oblique_logistic,
    steep_poisson,
    mixture_with_lower_bounds,
    emax_in_a_mixture,
)


class Logistic(NamedTuple):
    """A logistic model on [−1, 1]^k, with uniform priors from `low` to `high`."""

    name: str
    k: int
    model: str
    low: list
    high: list
    n_runs: int
    held_back: bool = False

    def arguments(self):
        prior = [stats.uniform(a, b - a) for a, b in zip(self.low, self.high)]
        factors = {f"x{j + 1}": (-1, 1) for j in range(self.k)}
        return {"model": self.model, "factors": factors, "family": "binomial", "prior": prior}

    def score(self, runs):
        """The prior mean of log det F'PF on 65,536 Sobol draws, without the package's help."""
        first, second = np.triu_indices(self.k if self.model == "interactions" else 0, 1)
        F = np.column_stack([np.ones(len(runs)), runs, runs[:, first] * runs[:, second]])
        unit = qmc.Sobol(len(self.low), rng=1).random(2**16)
        p = special.expit(qmc.scale(unit, self.low, self.high) @ F.T)
        information = np.einsum("mi,ij,ik->mjk", p * (1 - p), F, F, optimize=True)
        return np.linalg.slogdet(information)[1].mean()


WOODS = 4, "linear", [-3, 4, 5, -6, -2.5], [3, 10, 11, 0, 3.5]
PAIRWISE = 3, "interactions", [-1, 1, 1, -3, -1, -1, -1], [1, 3, 3, -1, 1, 1, 1]
LOGISTIC = [
    Logistic("four factors in 16 runs", *WOODS, 16),
    Logistic("four factors in 48 runs", *WOODS, 48),
    Logistic("three factors with interactions in 16 runs", *PAIRWISE, 16),
]
