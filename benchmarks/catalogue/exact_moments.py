"""Models whose statistics have a known mean and covariance, so that the ideal estimate is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from .kinds import Model


@dataclass(frozen=True, eq=False)
class Exact(Model):
    mean: Callable | None = None
    covariance: Callable | None = None
    ridge: bool = False  # whether the estimates lie along a long, curved ridge

    def root(self, observed, start):
        """The root of the quasi-score for the exact moments, and its standard errors."""
        point, bounds = start, np.transpose(self.bounds)
        for _ in range(5):
            whitener = np.linalg.inv(np.linalg.cholesky(self.covariance(point)))
            found = optimize.least_squares(
                lambda theta, whitener=whitener: whitener @ (self.mean(theta) - observed),
                point,
                bounds=bounds,
                x_scale=np.ptp(bounds, axis=0),
            )
            point = found.x
        return point, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def poisson(name, mean, truth, bounds, **marks):
    def simulate(theta, rng):
        return rng.poisson(mean(theta))

    def covariance(theta):
        return np.diag(mean(theta))

    return Exact(name, simulate, truth, bounds, mean=mean, covariance=covariance, **marks)


def measured(name, mean, sd, truth, bounds, **marks):
    """Independent normal errors, whose `sd` is a function of the mean."""

    def simulate(theta, rng):
        expected = mean(theta)
        return rng.normal(expected, sd(expected))

    def covariance(theta):
        return np.diag(sd(expected := mean(theta)) ** 2 + 0 * expected)

    return Exact(name, simulate, truth, bounds, mean=mean, covariance=covariance, **marks)


def counts(q):
    """3q counts, each of which follows a few of the parameters, and saturates."""
    rng = np.random.default_rng(q)
    mixing = rng.normal(size=(3 * q, q)) * (rng.random((3 * q, q)) < 3 / q)
    mixing[np.arange(3 * q), np.arange(3 * q) % q] += 1
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)

    def mean(theta):
        return 300 * np.exp(1.05 * np.tanh(mixing @ np.log(theta) / 1.5))

    return poisson(f"counts, {q} parameters", mean, [(0.6, 1.8)] * q, [(0.2, 5)] * q)


def growth(theta):
    """Three cultures that grow from one start; the first two feed the third."""
    start, a, b, c, feed = theta
    t = np.array([1.0, 2, 4, 6, 8])
    first, second = start * np.exp(a * t), start * np.exp(b * t)
    return np.r_[first, second, start * np.exp(c * t) + feed * (first + second)]


def factor_model(n=400):
    """The sample covariances of four measures of one factor: four loadings, four variances."""
    i, j = np.tril_indices(4)

    def matrix(theta):
        return np.outer(theta[:4], theta[:4]) + np.diag(theta[4:])

    def simulate(theta, rng):
        x = rng.standard_normal((n, 4)) @ np.linalg.cholesky(matrix(theta)).T
        return (x.T @ x / n)[i, j]

    def covariance(theta):
        s = matrix(theta)
        return (s[np.ix_(i, i)] * s[np.ix_(j, j)] + s[np.ix_(i, j)] * s[np.ix_(j, i)]) / n

    truth, bounds = [(0.8, 1.4)] * 4 + [(0.5, 1.2)] * 4, [(0.1, 3)] * 8
    moments = {"mean": lambda theta: matrix(theta)[i, j], "covariance": covariance}
    return Exact("one factor", simulate, truth, bounds, **moments)


def two_peaks(theta):
    x = np.linspace(0, 10, 25)[:, None]
    return 20 + np.exp(-(((x - theta[2:4]) / theta[4:]) ** 2) / 2) @ theta[:2]


def two_decays(theta):
    t = np.geomspace(0.1, 20, 16)[:, None]
    return theta[4] + np.exp(-t * theta[2:4]) @ theta[:2]


def weekly_flows(contact, onset, recovery, seeds, n_weeks):
    """New cases and recoveries in an SEIR model of 100,000 people; `contact` follows the day."""
    s, e, i, flows = 1e5, seeds, seeds, []
    for day in range(7 * n_weeks):
        infected = -s * np.expm1(-contact(day) * i / 1e5)
        fell_ill, recovered = -e * np.expm1(-onset), -i * np.expm1(-recovery)
        s, e, i = s - infected, e + infected - fell_ill, i + fell_ill - recovered
        flows.append((fell_ill, recovered))
    return np.reshape(flows, (n_weeks, 7, 2)).sum(axis=1).T


def small_epidemic(theta):
    contact, recovery, reported = theta
    return 1 + reported * weekly_flows(lambda day: contact, 0.3, recovery, 20, 16)[0]


def epidemic(theta):
    """Contacts fall after five weeks. Shares of the cases and of the recoveries are counted."""
    contact, fall, onset, recovery, seeds, reported, admitted, background = theta
    flows = weekly_flows(lambda day: contact * (1 - fall * (day >= 35)), onset, recovery, seeds, 12)
    return np.r_[background + reported * flows[0], 1 + admitted * flows[1]]


def dose_responses(theta):
    """Three drugs with their own potency and steepness, and one floor and ceiling."""
    doses = np.log(np.geomspace(0.1, 30, 7))[:, None]
    return (theta[6] + theta[7] * special.expit(theta[3:6] * (doses - np.log(theta[:3])))).ravel()


def recaptures(theta):
    """Of 2,000 animals marked each year, the numbers first seen again in each later year."""
    survival, seen = theta[:4], np.r_[theta[4:], 0.5]
    return np.array(
        [
            2000 * survival[i : j + 1].prod() * (1 - seen[i:j]).prod() * seen[j]
            for i in range(4)
            for j in range(i, 4)
        ]
    )


SMOOTH = [
    counts(5),
    counts(10),
    counts(20),
    measured(
        "exploding growth",
        growth,
        lambda mean: 0.1 * mean,
        [(5, 20), (0.2, 0.4), (0.4, 0.6), (0.6, 0.8), (0.3, 0.8)],
        [(1, 50), (0, 1.5), (0, 1.5), (0, 1.5), (0.05, 2)],
    ),
    factor_model(),
    poisson(
        "two peaks",
        two_peaks,
        [(100, 200), (100, 200), (2.5, 3.5), (6.5, 7.5), (0.8, 1.2), (0.8, 1.2)],
        [(20, 400), (20, 400), (1, 5), (5, 9), (0.3, 2.5), (0.3, 2.5)],
    ),
    measured(
        "dose responses",
        dose_responses,
        lambda mean: 3,
        [(1, 4)] * 3 + [(1, 2)] * 3 + [(5, 15), (70, 100)],
        [(0.2, 15)] * 3 + [(0.3, 4)] * 3 + [(0, 40), (30, 200)],
        held_back=True,
    ),
    poisson("recaptures", recaptures, [(0.5, 0.8)] * 7, [(0.1, 0.99)] * 7, held_back=True),
]
RIDGES = [
    measured(
        "two decays",
        two_decays,
        lambda mean: 0.05,
        [(3, 6), (3, 6), (1.5, 2.5), (0.15, 0.3), (0.5, 1.5)],
        [(0.5, 12), (0.5, 12), (0.6, 6), (0.02, 0.6), (0, 3)],
        ridge=True,
    ),
    poisson(
        "small epidemic",
        small_epidemic,
        [(0.45, 0.6), (0.18, 0.25), (0.01, 0.03)],
        [(0.2, 1.2), (0.05, 0.5), (0.002, 0.1)],
        ridge=True,
    ),
    poisson(
        "epidemic",
        epidemic,
        np.outer([0.62, 0.42, 0.32, 0.21, 45, 0.3, 0.06, 20], [0.85, 1.15]).tolist(),
        [(0.3, 1.2), (0, 0.9), (0.1, 0.8), (0.1, 0.5), (5, 150), (0.05, 0.8), (0.01, 0.2), (1, 60)],
        ridge=True,
    ),
]
HUNDRED = counts(100)
