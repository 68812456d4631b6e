"""Simulators of raw data for the automatic statistics. Rows and series have exact likelihoods."""

from functools import cache

import numpy as np
from scipy import fft, signal, special, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.innovations.arma_innovations import arma_loglike

from skqle import models
from skqle.summaries import Image, PointPattern

from .kinds import Model

SIDE = 32  # of the random fields, which are cut from a torus twice as wide
FREQUENCIES = np.hypot(*np.meshgrid(fft.rfftfreq(2 * SIDE), fft.fftfreq(2 * SIDE)))


def rows(name, simulate, loglik, truth, bounds, held_back=False):
    return Model(name, simulate, truth, bounds, "iid", loglik, held_back=held_back)


def series(name, simulate, loglik, truth, bounds, held_back=False):
    return Model(name, simulate, truth, bounds, "series", loglik, held_back=held_back)


def g_and_k(theta, z):
    a, b, g, k = theta
    return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z


def g_and_k_loglik(theta, x):
    grid = np.linspace(-7, 7, 8001)
    z = np.interp(x, g_and_k(theta, grid), grid)
    slope = (g_and_k(theta, z + 1e-5) - g_and_k(theta, z - 1e-5)) / 2e-5
    return np.sum(-z * z / 2 - np.log(slope))


def inflated(theta, rng):
    zeros, mean, size = theta
    return rng.negative_binomial(size, size / (size + mean), 500) * (rng.random(500) > zeros)


def inflated_loglik(theta, x):
    zeros, mean, size = theta
    mass = (1 - zeros) * stats.nbinom.pmf(x, size, size / (size + mean))
    return np.log(mass + zeros * (x == 0)).sum()


def pair(theta, rng):
    """A skewed and a symmetric column, which are correlated."""
    a, b = rng.standard_normal((2, 500))
    b = theta[4] * a + np.sqrt(1 - theta[4] ** 2) * b
    return np.column_stack([np.exp(theta[0] + theta[1] * a), theta[2] + theta[3] * b])


def pair_loglik(theta, x):
    a, b, r = (np.log(x[:, 0]) - theta[0]) / theta[1], (x[:, 1] - theta[2]) / theta[3], theta[4]
    squares = (a * a - 2 * r * a * b + b * b) / (1 - r * r)
    return -np.sum(squares / 2 + np.log(theta[1] * theta[3] * np.sqrt(1 - r * r)))


def contaminated(theta, rng):
    return rng.normal(np.where(rng.random(500) < theta[0], theta[1], theta[2]), theta[3])


def contaminated_loglik(theta, x):
    first, second = (stats.norm.pdf(x, mean, theta[3]) for mean in theta[1:3])
    return np.log(theta[0] * first + (1 - theta[0]) * second).sum()


ROWS = [
    rows(
        "g-and-k",
        lambda t, rng: g_and_k(t, rng.standard_normal(1000)),
        g_and_k_loglik,
        [3, 1, 2, 0.5],
        [(0, 10)] * 4,
    ),
    rows(
        "Student's t",
        lambda t, rng: t[0] + t[1] * rng.standard_t(t[2], 500),
        lambda t, x: stats.t.logpdf(x, t[2], t[0], t[1]).sum(),
        [1, 2, 2.5],
        [(-10, 10), (0.1, 10), (0.5, 20)],
    ),
    rows(
        "inflated counts", inflated, inflated_loglik, [0.3, 6, 2], [(0, 0.9), (0.1, 50), (0.1, 20)]
    ),
    rows(
        "two columns",
        pair,
        pair_loglik,
        [0.5, 0.8, 3, 2, 0.6],
        [(-5, 5), (0.1, 5), (-20, 20), (0.1, 10), (-0.99, 0.99)],
    ),
    rows(
        "mixture",
        contaminated,
        contaminated_loglik,
        [0.3, -2, 1.5, 1],
        [(0.01, 0.99), (-10, 0), (0, 10), (0.1, 10)],
        held_back=True,
    ),
    rows(
        "Weibull",
        lambda t, rng: t[1] * rng.weibull(t[0], 200),
        lambda t, x: stats.weibull_min.logpdf(x, t[0], scale=t[1]).sum(),
        [0.8, 5],
        [(0.2, 10), (0.1, 50)],
        held_back=True,
    ),
]


def garch(theta, rng):
    """GARCH(1,1), whose beta is the share theta[2] of 1 − alpha, so that all the box is valid."""
    omega, alpha, beta = float(theta[0]), float(theta[1]), float(theta[2] * (1 - theta[1]))
    variance, values = omega / (1 - alpha - beta), []
    for shock in rng.standard_normal(1000).tolist():
        values.append(variance**0.5 * shock)
        variance = omega + (alpha * shock * shock + beta) * variance
    return np.array(values)


def garch_loglik(theta, x):
    omega, alpha, beta = theta[0], theta[1], theta[2] * (1 - theta[1])
    feed = np.r_[omega / (1 - alpha - beta), omega + alpha * x[:-1] ** 2]
    variances = signal.lfilter([1], [1, -beta], feed)
    return -np.sum(np.log(variances) + x * x / variances) / 2


def noisy_ar(theta, rng):
    shocks = theta[2] * rng.standard_normal(500)
    shocks[0] /= np.sqrt(1 - theta[1] ** 2)
    return rng.normal(theta[0] + signal.lfilter([1], [1, -theta[1]], shocks), theta[3])


def noisy_ar_loglik(theta, x):
    """Through the ARMA(1,1) with the same covariances."""
    mean, phi, state, noise = theta
    r = -phi * noise**2 / (state**2 + (1 + phi**2) * noise**2)
    ma = 2 * r / (1 + np.sqrt(1 - 4 * r * r))
    return arma_loglike(x - mean, [phi], [ma], (state**2 + (1 + phi**2) * noise**2) / (1 + ma**2))


def expar(theta, rng):
    """An autoregression whose coefficient changes near zero."""
    (far, near, sd), x, values = map(float, theta), 0.0, []
    for shock in rng.standard_normal(500).tolist():
        values.append(x := (far + near * 2.0 ** (-x * x)) * x + sd * shock)
    return np.array(values)


def expar_loglik(theta, x):
    last = np.r_[0, x[:-1]]
    return stats.norm.logpdf(x, (theta[0] + theta[1] * 2.0 ** -(last**2)) * last, theta[2]).sum()


def threshold(theta, rng):
    """An autoregression with one coefficient below zero and another above, and Laplace noise."""
    (below, above, scale), x, values = map(float, theta), 0.0, []
    for shock in rng.laplace(size=500).tolist():
        values.append(x := (above if x > 0 else below) * x + scale * shock)
    return np.array(values)


def threshold_loglik(theta, x):
    last = np.r_[0, x[:-1]]
    return stats.laplace.logpdf(x, np.where(last > 0, theta[1], theta[0]) * last, theta[2]).sum()


def heavy_arch(theta, rng):
    """An autoregression whose Student errors grow with the last value."""
    (phi, omega, alpha), x, values = map(float, theta), 0.0, []
    for shock in rng.standard_t(5, 600).tolist():
        values.append(x := phi * x + (omega + alpha * x * x) ** 0.5 * shock)
    return np.array(values)


def heavy_arch_loglik(theta, x):
    last = np.r_[0, x[:-1]]
    return stats.t.logpdf(x, 5, theta[0] * last, np.sqrt(theta[1] + theta[2] * last**2)).sum()


def skewed_ar(theta, rng):
    return signal.lfilter([1], [1, -theta[0], -theta[1]], rng.gumbel(0, theta[2], 400))


def skewed_ar_loglik(theta, x):
    return stats.gumbel_r.logpdf(
        signal.lfilter([1, -theta[0], -theta[1]], [1], x), 0, theta[2]
    ).sum()


def outbreak_mean(theta):
    """Daily infections of a discrete SIR epidemic among 5,000 people."""
    (beta, gamma, share), s, i, cases = map(float, theta), 4990.0, 10.0, []
    for _ in range(40):
        new = s * (1 - 2.718281828 ** (-beta * i / 5000))
        s, i = s - new, (1 - gamma) * i + new
        cases.append(0.1 + share * new)
    return cases


def moving(theta, rng):
    return signal.lfilter([1, *theta[:2]], [1], theta[2] * rng.standard_normal(302))[2:]


def two_series(theta, rng):
    """The first drives the second."""
    a, b = rng.standard_normal((2, 300))
    first = signal.lfilter([1], [1, -theta[0]], a)
    second = signal.lfilter([1], [1, -theta[1]], theta[2] * np.r_[0, first[:-1]] + theta[3] * b)
    return np.column_stack([first, second])


def two_series_loglik(theta, x):
    last = np.vstack([[0, 0], x[:-1]])
    means = last @ [[theta[0], theta[2]], [0, theta[1]]]
    return stats.norm.logpdf(x, means, [1, theta[3]]).sum()


def contagious(theta, rng):
    """Counts whose mean follows the last count and the last mean."""
    (base, echo, share), mean, counts = map(float, theta), 5.0, []
    for _ in range(300):
        counts.append(count := rng.poisson(mean))
        mean = base + echo * count + share * (1 - echo) * mean
    return np.array(counts)


def contagious_loglik(theta, x):
    feed = np.r_[5, theta[0] + theta[1] * x[:-1]]
    means = signal.lfilter([1], [1, -theta[2] * (1 - theta[1])], feed)
    return np.sum(x * np.log(means) - means)


SERIES = [
    series("GARCH(1,1)", garch, garch_loglik, [0.2, 0.2, 0.8], [(0.01, 2), (0.01, 0.9), (0, 0.99)]),
    series(
        "AR(1) plus noise",
        noisy_ar,
        noisy_ar_loglik,
        [2, 0.8, 1, 1],
        [(-10, 10), (-0.99, 0.99), (0.1, 10), (0.1, 10)],
    ),
    series("nonlinear AR", expar, expar_loglik, [0.6, -1.5, 1], [(-0.95, 0.95), (-5, 5), (0.1, 5)]),
    series(
        "threshold AR",
        threshold,
        threshold_loglik,
        [-0.4, 0.7, 1],
        [(-0.95, 0.95), (-0.95, 0.95), (0.1, 10)],
    ),
    series(
        "epidemic curve",
        lambda t, rng: rng.poisson(outbreak_mean(t)),
        lambda t, x: np.sum(special.xlogy(x, outbreak_mean(t)) - outbreak_mean(t)),
        [0.6, 0.25, 0.3],
        [(0.1, 2), (0.05, 0.9), (0.05, 1)],
    ),
    series(
        "MA(2)",
        moving,
        lambda t, x: arma_loglike(x, None, t[:2], t[2] ** 2),
        [0.6, 0.2, 1],
        [(-0.99, 0.99), (0, 0.99), (0.1, 10)],
    ),
    series(
        "two series",
        two_series,
        two_series_loglik,
        [0.7, 0.4, 0.5, 0.8],
        [(-0.99, 0.99), (-0.99, 0.99), (-5, 5), (0.1, 10)],
        held_back=True,
    ),
    series(
        "contagious counts",
        contagious,
        contagious_loglik,
        [1.5, 0.4, 0.5],
        [(0.1, 20), (0, 0.95), (0, 0.95)],
        held_back=True,
    ),
    series(
        "AR with ARCH and heavy tails",
        heavy_arch,
        heavy_arch_loglik,
        [0.4, 0.5, 0.15],
        [(-0.7, 0.7), (0.01, 10), (0, 0.4)],
        held_back=True,
    ),
    series(
        "AR(2) with Gumbel noise",
        skewed_ar,
        skewed_ar_loglik,
        [0.5, -0.3, 2],
        [(-0.9, 0.9), (-0.9, 0.05), (0.1, 20)],
        held_back=True,
    ),
]


def thomas(theta, rng):
    """Gaussian clusters in the unit square."""
    kappa, sigma, mu = theta
    side = 1 + 8 * sigma
    parents = side * rng.random((rng.poisson(kappa * side**2), 2)) - 4 * sigma
    points = rng.normal(np.repeat(parents, rng.poisson(mu, len(parents)), axis=0), sigma)
    return points[((points > 0) & (points < 1)).all(axis=1)]


def unit_field(length, rng):
    spectrum = (1 + (2 * np.pi * length * FREQUENCIES) ** 2) ** -1.0
    variance = fft.irfft2(spectrum**2)[0, 0]
    noise = fft.rfft2(rng.standard_normal((2 * SIDE, 2 * SIDE)))
    return fft.irfft2(noise * spectrum)[:SIDE, :SIDE] / np.sqrt(variance)


def thresholded_field(theta, rng):
    length, level = theta
    return unit_field(length, rng) > level


SPATIAL = [
    Model(
        "Matérn cluster",
        models.matern_cluster,
        [25, 0.08, 4],
        [(5, 100), (0.01, 0.3), (0.5, 15)],
        PointPattern(),
    ),
    Model("Boolean image", models.boolean_image, [15, 0.1], [(1, 60), (0.01, 0.3)], Image()),
    Model(
        "Thomas process",
        thomas,
        [30, 0.03, 6],
        [(5, 100), (0.005, 0.15), (0.5, 15)],
        PointPattern(),
        held_back=True,
    ),
    Model(
        "thresholded field",
        thresholded_field,
        [2, 0.5],
        [(0.3, 10), (-2, 2)],
        Image(),
        held_back=True,
    ),
]
WITH_LIKELIHOOD = {model.name: model for model in ROWS + SERIES}


@cache
def cramer_rao(name):
    """The smallest standard errors, from the score's variance over 300 data sets."""
    model, rng = WITH_LIKELIHOOD[name], np.random.default_rng(0)
    truth = np.array(model.truth, dtype=float)
    data = (model.simulate(truth, rng) for _ in range(300))
    scores = [approx_fprime(truth, model.loglik, 1e-4, (x,), centered=True) for x in data]
    return np.sqrt(np.diag(np.linalg.inv(np.cov(np.transpose(scores)))))
