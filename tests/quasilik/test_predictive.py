"""Simulating from a fit, and checking the model, against a normal sample's closed forms."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from skqle import QuasiLikelihoodEstimator, QuasiLikelihoodRegressor, SimulationError
from skqle.quasilik._inference._envelope import envelope_test

N = 25
DATA = 3 + stats.norm.ppf(np.arange(0.5, N) / N)


def sample(theta, rng):
    return theta[0] + rng.standard_normal(N)


def fit(data=DATA, simulator=sample, **options):
    estimator = QuasiLikelihoodEstimator(
        simulator, {"mean": (-10, 10)}, np.mean, max_simulations=1000, random_state=0, **options
    )
    return estimator.fit(data).results_


@pytest.fixture(scope="module")
def results():
    return fit()


@pytest.fixture
def threads():
    with joblib.parallel_config("threading"):
        yield


def test_simulations_hold_the_parameters_uncertainty(results):
    """A new mean varies by 1 / N about the true one, and that by 1 / N about the estimate."""
    means = np.mean(results.simulate(3000), axis=1)
    assert means.var() == pytest.approx(2 / N, rel=0.12)  # 3 × √(2 / 3000 + 2 / 1000 / 4)
    assert means.mean() == pytest.approx(3, abs=0.03)


def test_a_forecast_needs_no_simulator_in_the_fit():
    stored = pickle.loads(pickle.dumps(fit(simulator=lambda theta, rng: sample(theta, rng))))
    with pytest.raises(ValueError, match="simulate needs the simulator"):
        stored.simulate()
    with pytest.raises(ValueError, match="predictive_check needs the simulator"):
        stored.predictive_check()
    forecasts = stored.simulate(50, simulator=lambda theta, rng: {"twice": 2 * theta[0]})
    assert np.mean([f["twice"] for f in forecasts]) == pytest.approx(6, abs=0.2)


@pytest.mark.usefixtures("threads")
def test_calls_repeat_on_any_workers_and_leave_the_fit_alone(results):
    before, parallel = results.summary().as_text(), fit(n_jobs=2)
    assert_allclose(results.simulate(5, random_state=1), parallel.simulate(5, random_state=1))
    assert not np.allclose(results.simulate(5, random_state=1), results.simulate(5, random_state=2))
    tables = [r.predictive_check(np.std, n_draws=39).table for r in (results, parallel)]
    assert_allclose(*tables)
    assert results.summary().as_text() == before


def test_the_check_allows_for_the_fitting(results):
    """Given the mean of all, that of the first 20 values has the variance 1 / 20 − 1 / 25."""
    row = results.predictive_check(lambda x: x[:20].mean(), n_draws=3999).table.iloc[0]
    assert (row["upper"] - row["lower"]) / 2 == pytest.approx(1.96 * 0.1, rel=0.08)


def test_a_statistic_that_the_fit_cannot_move_keeps_its_spread():
    """x₀ − x₁ follows the error of a fit to x₀, but its mean is zero whatever the estimate."""
    estimator = QuasiLikelihoodEstimator(
        sample, {"mean": (-10, 10)}, lambda x: x[0], max_simulations=500, random_state=0
    )
    check = estimator.fit(DATA).results_.predictive_check(lambda x: x[0] - x[1], n_draws=3999)
    row = check.table.iloc[0]
    assert (row["upper"] - row["lower"]) / 2 == pytest.approx(1.96 * 2**0.5, rel=0.08)


def test_a_fitted_statistic_passes_and_an_unfitted_one_can_fail():
    wide = fit(3 * DATA - 6)
    assert wide.predictive_check().pvalue > 0.2
    check = wide.predictive_check(lambda x: {"mean": x.mean(), "$std": x.std()})
    assert check.pvalue == check.table.loc["$std", "pvalue"] == 0.001
    assert check.table.loc["mean", "pvalue"] > 0.2
    check.plot().figure.canvas.draw()


def test_curves_and_automatic_statistics(results):
    shares = pd.Index([0.1, 0.5, 0.9], name="share")
    check = results.predictive_check(lambda x: pd.Series(np.quantile(x, shares), shares))
    assert check.plot().get_xlabel() == "share"
    assert results.predictive_check("iid", n_draws=99).pvalue > 0.05


@given(st.integers(0, 1000), st.sampled_from([0.05, 0.2]))
def test_the_envelope_is_exact_for_exchangeable_rows(seed, alpha):
    """Of 40 rows, each in turn the observed one, at most a share alpha is rejected."""
    rng = np.random.default_rng(seed)
    rows = np.c_[rng.lognormal(size=40), rng.poisson(0.3, 40), np.ones(40)]
    checks = [envelope_test(pd.Series(rows[i]), np.delete(rows, i, 0), alpha) for i in range(40)]
    assert np.mean([check.pvalue <= alpha for check in checks]) <= alpha
    for check in checks:
        observed, _, lower, upper, pvalue = check.table.to_numpy().T
        assert (((observed < lower - 1e-9) | (observed > upper + 1e-9)) == (pvalue <= alpha)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"statistics": lambda x: np.nan}, "for the observed data"),
        ({"statistics": lambda x: None}, "is None"),
        ({"statistics": lambda x: x[x > 3]}, "for the observed data"),
        ({"alpha": 0.001, "n_draws": 99}, "n_draws of at least 1000"),
    ],
)
def test_bad_checks(results, arguments, message):
    with pytest.raises((ValueError, SimulationError), match=message):
        results.predictive_check(**arguments)


def test_a_regression_is_checked_with_its_covariates():
    X = np.linspace(-1, 1, 40)[:, None]
    y = X[:, 0] + 3 * (X[:, 0] ** 2 - 1 / 3) + np.random.default_rng(0).standard_normal(40)
    regressor = QuasiLikelihoodRegressor(
        lambda theta, X, rng: rng.normal(theta[0] * X[:, 0]),
        {"slope": (-5, 5)},
        lambda X, y: X[:, 0] @ y,
        max_simulations=300,
        random_state=0,
    )
    results = regressor.fit(X, y).results_
    check = results.predictive_check(lambda X, y: {"bend": (X[:, 0] ** 2 - 1 / 3) @ y}, n_draws=199)
    assert check.table.loc["bend", "pvalue"] == 0.005
