"""Families of rival models whose exact likelihoods are known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal, special, stats

N = 200
X = np.random.default_rng(0).uniform(-1, 1, (N, 2))
TIMES = np.linspace(0, 5, 40)


class Model(NamedTuple):
    """`truth` generates data. Each prior is flat within the bounds."""

    simulator: Callable
    loglik: Callable
    bounds: dict
    truth: tuple

    def exact(self, data):
        """The AIC, and the log evidence by importance sampling around the maximum."""
        low, high = np.array(list(self.bounds.values()), float).T
        best = optimize.minimize(
            lambda theta: -self.loglik(theta, data), self.truth, bounds=list(zip(low, high))
        )
        points, spread, rng = best.x, np.diag((high - low) ** 2 / 100), np.random.default_rng(0)
        for n in (300, 300, 1000):
            proposal = stats.multivariate_t(points, spread, df=5)
            draws = proposal.rvs(n, random_state=rng).reshape(n, -1)
            draws = draws[((draws > low) & (draws < high)).all(axis=1)]
            logs = np.array([self.loglik(theta, data) for theta in draws]) - proposal.logpdf(draws)
            weights = 0.99 * special.softmax(logs) + 0.01 / len(logs)
            points, spread = weights @ draws, np.cov(draws.T, aweights=weights, ddof=0)
        evidence = special.logsumexp(logs) - np.log(n * np.prod(high - low))
        return 2 * (best.fun + len(low)), evidence


@dataclass(frozen=True)
class Family:
    """The first model is the null of the test. `options` go to each estimator."""

    name: str
    models: dict
    options: dict
    is_regression: bool = False
    held_back: bool = False


def sample(draw, logpdf, bounds, truth):
    return Model(draw, lambda theta, y: logpdf(y, *theta).sum(), bounds, truth)


def arma(bounds, truth, ar, ma):
    """Started from rest, so that the innovations can be recovered exactly."""

    def simulator(theta, rng):
        return signal.lfilter(ma(theta), ar(theta), theta[0] * rng.standard_normal(N))

    def loglik(theta, y):
        return normal(signal.lfilter(ar(theta), ma(theta), y), theta[0])

    return Model(simulator, loglik, {"sd": (0.5, 2)} | bounds, (1, *truth))


def normal(errors, sd):
    return -np.sum((errors / sd) ** 2) / 2 - len(errors) * np.log(np.sqrt(2 * np.pi) * sd)


def counts(truth):
    def rate(theta):
        return np.exp(theta[0] + X[:, : len(truth) - 1] @ theta[1:])

    return Model(
        lambda theta, _, rng: rng.poisson(rate(np.asarray(theta))),
        lambda theta, y: np.sum(y * np.log(rate(theta)) - rate(theta) - special.gammaln(y + 1)),
        dict(zip("abc", [(0, 2), (-1, 1), (-1, 1)][: len(truth)])),
        truth,
    )


def curve(mean, bounds, truth):
    return Model(mean, lambda theta, y: normal(y - mean(theta), 0.1), bounds, truth)


SHAPE = {"shape": (1, 8), "scale": (0.3, 5)}
FAMILIES = [
    Family(
        "Gamma, lognormal, Weibull",
        {
            "gamma": sample(
                lambda t, rng: rng.gamma(*t, N),
                lambda y, a, s: (a - 1) * np.log(y) - y / s - a * np.log(s) - special.gammaln(a),
                SHAPE,
                (4, 1),
            ),
            "lognormal": sample(
                lambda t, rng: rng.lognormal(*t, N),
                lambda y, m, s: (
                    -(((np.log(y) - m) / s) ** 2) / 2 - np.log(y * s * (2 * np.pi) ** 0.5)
                ),
                {"mean": (0, 2), "sd": (0.2, 1)},
                (1.2, 0.45),
            ),
            "Weibull": sample(
                lambda t, rng: t[1] * rng.weibull(t[0], N),
                lambda y, k, s: np.log(k / s) + (k - 1) * np.log(y / s) - (y / s) ** k,
                {"shape": (1, 5), "scale": (2, 7)},
                (2.3, 4),
            ),
        },
        {"statistics": "iid"},
    ),
    Family(
        "Poisson within negative binomial",
        {
            "Poisson": sample(
                lambda t, rng: rng.poisson(t[0], N), stats.poisson.logpmf, {"mean": (2, 8)}, (4,)
            ),
            "negative binomial": sample(
                lambda t, rng: rng.poisson(rng.gamma(1 / t[1], t[0] * t[1], N)),
                lambda y, m, d: stats.nbinom.logpmf(y, 1 / d, 1 / (1 + m * d)),
                {"mean": (2, 8), "dispersion": (1e-4, 0.5)},
                (4, 0.08),
            ),
        },
        {"statistics": "iid"},
    ),
    Family(
        "Series: AR(1), MA(1)",
        {
            "AR": arma({"a": (-0.9, 0.9)}, [0.45], lambda t: [1, -t[1]], lambda t: [1]),
            "MA": arma({"b": (-0.9, 0.9)}, [0.45], lambda t: [1], lambda t: [1, t[1]]),
        },
        {"statistics": "series"},
    ),
    Family(
        "Regression: one covariate or two",
        {"one": counts((1, 0.5)), "two": counts((1, 0.5, 0.2))},
        {},
        is_regression=True,
    ),
    Family(
        "Stated noise: decay, with a floor, or hyperbolic",
        {
            "decay": curve(
                lambda t: t[0] * np.exp(-t[1] * TIMES), {"a": (0.5, 4), "k": (0.1, 2)}, (2, 0.6)
            ),
            "floor": curve(
                lambda t: t[0] * np.exp(-t[1] * TIMES) + t[2],
                {"a": (0.5, 4), "k": (0.1, 2), "c": (0, 1)},
                (2, 0.7, 0.1),
            ),
            "hyperbolic": curve(
                lambda t: t[0] / (1 + t[1] * TIMES) ** 2, {"a": (0.5, 4), "k": (0.1, 2)}, (2, 0.4)
            ),
        },
        {"noise": 0.1},
    ),
]
