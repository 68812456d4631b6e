"""The particle filter against the Kalman filter, and the models against their densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from skqle import models, particle_filter


def kalman(data, transition):
    d = len(transition)
    identity = np.eye(d)
    model = KalmanFilter(
        d,
        d,
        design=identity,
        obs_cov=identity,
        transition=transition,
        selection=identity,
        state_cov=identity,
    )
    model.bind(np.ascontiguousarray(data))
    model.initialize_known(np.zeros(d), identity)
    return model.loglikeobs()


def test_each_observation_matches_the_kalman_filter():
    model = models.Autoregression(n=20, dimension=2, n_particles=5000)
    rng = np.random.default_rng(0)
    data = model.simulate([0.4], rng)
    runs = np.array([model.loglik([0.4], rng, data) for _ in range(30)])
    errors = runs.mean(axis=0) - kalman(data, np.array([[-0.3, 0.4], [0.4, -0.3]]))
    assert (np.abs(errors) < 4.5 * stats.sem(runs)).all()


def test_likelihood_is_unbiased_with_few_particles_in_a_batch():
    data, rng = np.array([0.5, -1.0, 2.0, 1.0]), np.random.default_rng(0)

    def move(x, t, rng):
        return 0.8 * x + rng.normal(size=x.shape)

    runs = particle_filter(data, np.zeros((50_000, 4)), move, stats.norm.logpdf, rng)
    ratios = np.exp(runs.sum(axis=1) - kalman(data[:, None], np.array([[0.8]])).sum())
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_an_impossible_observation_gives_minus_infinity():
    def log_density(y, x):
        return stats.uniform.logpdf(y, x)

    found = particle_filter(
        [0.5, 9, 0.5], np.zeros(10), lambda x, t, rng: x, log_density, np.random.default_rng(0)
    )
    assert found.tolist() == [0, -np.inf, 0]


def test_simulated_likelihoods_are_unbiased():
    rng, n = np.random.default_rng(0), 50_000

    def volatility(s):
        return stats.norm.pdf(s, scale=0.7) * stats.t.pdf(1.5, 5, scale=np.exp(s))

    cases = [
        (models.GammaPoisson(), [2.0], [3], stats.nbinom.pmf(3, 1, 2 / 3)),
        (models.NormalNormal(), [1.0], [[0.2]], stats.norm.pdf(0.2, 1, np.sqrt(2))),
        (
            models.StochasticVolatility(n_particles=2),
            [0.8, 0.7],
            [1.5],
            integrate.quad(volatility, -9, 9)[0],
        ),
    ]
    for model, theta, data, exact in cases:
        draws = np.exp(model.loglik(np.tile(theta, (n, 1)), rng, np.array(data)))[:, 0]
        assert draws.mean() == pytest.approx(exact, abs=4 * stats.sem(draws))


def test_seir_reports_are_a_distribution_and_cases_balance_births():
    model = models.SEIR(n=52 * 30, steps_per_week=2)
    states = np.array([[0, 0, 0, 0], [0, 0, 0, 3], [0, 0, 0, 200]])
    assert_allclose(sum(np.exp(model._log_density(y, states)) for y in range(400)), 1)
    # Nearly everyone is infected once, except the 1 in R0 who die susceptible.
    cases = model.simulate([20, 1, 45, 73], np.random.default_rng(0))
    assert cases.mean() == pytest.approx(0.5 * 0.95 * 0.02e6 * 7 / 365, rel=0.05)
