"""Simulators with raw covariates and wide bounds, and their maximum likelihood estimates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

from .kinds import Recipe

N_ROWS, N_GROUPS = 400, 50
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


class Regression(NamedTuple):
    simulate: Callable
    bounds: list
    data: tuple  # the arguments of `fit`
    mle: np.ndarray
    bse: np.ndarray
    truth: list | None = None


def index(theta, X):
    return theta[0] + X @ theta[1 : X.shape[1] + 1]


def logit(theta, X, rng):
    return index(theta, X) + rng.logistic(size=len(X)) > 0


def probit(theta, X, rng):
    return index(theta, X) + rng.normal(size=len(X)) > 0


def poisson(theta, X, rng):
    return rng.poisson(np.exp(np.minimum(index(theta, X), 30)))


def real(source, columns, step, simulate, rng):
    """Every `step`-th row of one of statsmodels' data sets, with statsmodels' fit."""
    data = getattr(sm.datasets, source).load_pandas()
    y = data.data["vote"] if source == "anes96" else data.endog
    X, y = data.data[columns].to_numpy()[::step], y.to_numpy()[::step]
    y = y if simulate is poisson else 1.0 * (y > 0)
    peer = {logit: sm.Logit, probit: sm.Probit, poisson: sm.Poisson}[simulate]
    exact = peer(y, sm.add_constant(X)).fit(disp=0, maxiter=200)
    # A standard deviation of any covariate may move the linear predictor by up to 5.
    bounds = [(-30, 30), *((-5 / sd, 5 / sd) for sd in X.std(axis=0))]
    return Regression(simulate, bounds, (X, y), exact.params, exact.bse)


REAL = [
    Recipe(source, partial(real, source, *rest))
    for source, *rest in [
        ("spector", ["GPA", "TUCE", "PSI"], 1, probit),
        ("anes96", ["selfLR", "age", "educ", "income"], 1, logit),
        ("fair", ["rate_marriage", "age", "yrs_married", "religious"], 4, probit),
        ("cpunish", ["INCOME", "PERPOVERTY", "SOUTH"], 1, poisson),
        ("randhie", ["lncoins", "idp", "physlm", "disea"], 20, poisson),
    ]
]


def rate(theta, X):
    return np.exp(np.minimum(index(theta, X), 30))


def inflated(t, X, rng):
    return rng.poisson(rate(t, X)) * (rng.random(len(X)) > t[3])


def inflated_loglik(t, X, y):
    return np.log(t[3] * (y == 0) + (1 - t[3]) * stats.poisson.pmf(y, rate(t, X)))


def tobit(t, X, rng):
    return np.maximum(rng.normal(index(t, X), t[3]), 0)


def tobit_loglik(t, X, y):
    law = stats.norm(index(t, X), t[3])
    return np.where(y > 0, law.logpdf(y), law.logcdf(0))


def mixed(t, X, rng):
    effects = t[3] * rng.normal(size=N_GROUPS)[X[:, 2].astype(int)]
    return index(t, X[:, :2]) + effects + rng.logistic(size=len(X)) > 0


def mixed_loglik(t, X, y):
    rows = special.log_expit((2 * y - 1)[:, None] * (index(t, X[:, :2])[:, None] + t[3] * NODES))
    return special.logsumexp(pd.DataFrame(rows).groupby(X[:, 2]).sum(), b=WEIGHTS, axis=1)


def shares(t, X):
    mean = special.expit(np.clip(index(t, X), -20, 20))
    return mean * t[3], (1 - mean) * t[3]


def of_law(family, arguments):
    """The simulator and log-likelihood of a SciPy distribution."""
    density = getattr(family, "logpmf", None) or family.logpdf
    return (
        lambda t, X, rng: family.rvs(*arguments(t, X), random_state=rng),
        lambda t, X, y: density(y, *arguments(t, X)),
    )


LINEAR = [(-10, 10), (-0.3, 0.3), (-3, 3)]
# Each has a simulator, a log-likelihood, the true parameters and the bounds.
MODELS = {
    "negative binomial": (
        *of_law(stats.nbinom, lambda t, X: (1 / t[3], 1 / (1 + t[3] * rate(t, X)))),
        [-0.5, 0.03, 0.5, 0.6],
        [*LINEAR, (0.01, 5)],
    ),
    "zero-inflated": (inflated, inflated_loglik, [-0.5, 0.03, 0.5, 0.3], [*LINEAR, (0, 0.9)]),
    "Student errors": (
        *of_law(stats.t, lambda t, X: (3, index(t, X), t[3])),
        [1, 0.05, -1, 1],
        [*LINEAR, (0.05, 10)],
    ),
    "unequal spread": (
        *of_law(stats.norm, lambda t, X: (index(t, X), t[3] * np.exp(t[4] * X[:, 1]))),
        [1, 0.05, -1, 0.5, 0.7],
        [*LINEAR, (0.05, 10), (-2, 2)],
    ),
    "saturating mean": (
        *of_law(stats.norm, lambda t, X: (t[0] * X[:, 1] / (t[1] + X[:, 1]), t[2])),
        [10, 0.3, 1],
        [(0, 50), (0.01, 5), (0.05, 10)],
    ),
    "mixed logit": (mixed, mixed_loglik, [-2, 0.03, 0.7, 1.2], [*LINEAR, (0, 5)]),
    "tobit": (tobit, tobit_loglik, [-2, 0.03, 1, 1], [*LINEAR, (0.05, 10)]),
    "beta": (*of_law(stats.beta, shares), [-2, 0.03, 0.7, 10], [*LINEAR, (1, 100)]),
}


def simulated(simulate, loglik, truth, bounds, rng):
    X, groups = rng.uniform([20, 0], [70, 2], (N_ROWS, 2)), None
    if simulate is mixed:
        X = np.column_stack([X, groups := rng.integers(N_GROUPS, size=N_ROWS)])
    y = simulate(np.array(truth), X, rng).astype(float)

    def loss(theta):
        return -loglik(theta, X, y).sum()

    best = optimize.minimize(loss, truth, method="Nelder-Mead", bounds=bounds, tol=1e-5).x
    bse = np.sqrt(np.diag(np.linalg.inv(approx_hess(best, loss))))
    return Regression(simulate, bounds, (X, y, groups), best, bse, truth)


SIMULATED = [
    Recipe(name, partial(simulated, *parts), held_back=name in ("tobit", "beta"))
    for name, parts in MODELS.items()
]
