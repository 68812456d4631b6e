"""Where a fit with stated noise spends its runs."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from skqle import Noise, QuasiLikelihoodEstimator

T = np.linspace(0, 4, 25)
DESIGN = sm.add_constant(T)


def fit(model, bounds, data, noise, budget, seed=0):
    options = {"max_simulations": budget, "random_state": seed, "progress": False}
    return QuasiLikelihoodEstimator(model, bounds, noise=noise, **options).fit(data).results_


def test_a_fit_no_better_than_a_constant_is_still_finished():
    data = np.random.default_rng(0).normal(3, 1, 25)
    data -= (np.polyfit(T, data, 1)[0] - 0.05) * T
    exact = sm.OLS(np.log(data + 5), DESIGN).fit()
    assert abs(exact.tvalues[1]) < 1
    results = fit(lambda b: np.exp(DESIGN @ b), [(-5, 5), (-1, 1)], data + 5, "lognormal", 60)
    assert results.converged
    assert_allclose((results.params - exact.params) / exact.bse, 0, atol=0.05)
    assert_allclose(results.bse, exact.bse, rtol=0.02)


@pytest.mark.filterwarnings("ignore::skqle.exceptions.SkqleWarning")
def test_a_random_model_spends_a_small_budget_on_averaging():
    """Of 60 runs, 40 near the estimate leave about √(1/40) of a standard error at best."""

    def model(theta, rng):
        return rng.normal(theta[0] * np.exp(-theta[1] * T), 0.3)

    results = fit(model, [(1, 10), (0.1, 2)], 5 * np.exp(-0.6 * T), Noise(sd=0.3), 60)
    slopes = np.exp(-0.6 * T) * [np.ones(25), -5 * T] / 0.3
    exact = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    assert (results.simulation_bse < 0.3 * exact).all()
    assert_allclose(results.bse, exact, rtol=0.25)


@pytest.mark.filterwarnings("ignore::skqle.exceptions.SkqleWarning")
def test_a_hopeless_fit_searches_to_the_end_and_says_so():
    def model(theta):
        return theta[0] * np.exp(-(((T - theta[1]) / 0.3) ** 2))

    data = -1 - np.sin(T) ** 2  # no positive peak comes near
    with pytest.warns(UserWarning, match="streaks"):
        results = fit(model, [(0, 5), (6, 9)], data, "normal", 40)
    assert results.stop_reason == "max_simulations"
    assert "check" not in {step.phase for step in results._fit.rounds}
