"""Fits with few runs for each parameter, against maximum likelihood."""

import numpy as np
import pytest
import statsmodels.api as sm

from skqle import QuasiLikelihoodEstimator
from skqle.exceptions import ConvergenceWarning, IdentificationWarning

X = np.linspace(-1, 1, 30)
TERMS = np.column_stack([X**0, X, np.cos(3 * X), np.sin(5 * X), np.cos(7 * X)])


def counts(theta, rng):
    return rng.poisson(np.exp(TERMS[:, : len(theta)] @ theta))


def against_glm(truth, runs, seed, **options):
    y = counts(np.array(truth), np.random.default_rng([1, seed]))
    exact = sm.GLM(y, TERMS[:, : len(truth)], sm.families.Poisson()).fit()
    bounds = [(value - 2.3, value + 1.7) for value in truth]
    estimator = QuasiLikelihoodEstimator(
        counts, bounds, max_simulations=runs, random_state=seed, **options
    )
    results = estimator.fit(y).results_
    return results, (results.params.to_numpy() - exact.params) / exact.bse, results.bse / exact.bse


@pytest.mark.parametrize("seed", range(2))
def test_ten_runs_for_each_parameter_come_within_a_standard_error(seed):
    results, gaps, ratios = against_glm([4, 0.5, 0.3, -0.4, 0.2], 50, seed)
    assert results.converged and not results.warnings
    assert np.sqrt(np.mean(gaps**2)) < 1
    assert ratios.between(0.7, 2).all()
    assert "More runs would cut std err by" in str(results.summary(method="wald"))


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
def test_a_log_link_does_not_bias_small_counts():
    """The mean of log(1 + y) would put the level a whole standard error too high."""
    levels = [against_glm([0.3, 0.5, 0.3], 75, seed)[1][0] for seed in range(6)]
    assert abs(np.mean(levels)) < 3.5 * 0.4 / np.sqrt(6)  # a fit's simulation error is about 0.4


def test_batch_size_is_the_least_size_of_a_round():
    results = against_glm([4, 0.5], 100, 0, batch_size=25)[0]
    assert results.history["n_simulations"].tolist() == [25, 50, 75, 100]


def weak(theta, rng):
    return rng.normal([theta[0], 2 * theta[0], 0, 0, 0, 0, 0, 0], 0.1)


@pytest.mark.parametrize(
    ("runs", "kind", "message"),
    [(12, ConvergenceWarning, "Too few runs to tell"), (400, IdentificationWarning, "Not identif")],
)
def test_too_few_runs_are_not_taken_for_no_effect(runs, kind, message):
    estimator = QuasiLikelihoodEstimator(weak, [(-2, 2)] * 2, max_simulations=runs, random_state=0)
    with pytest.warns(kind, match=f"{message}.* 'theta1'"):
        results = estimator.fit(weak([0.5, 0], np.random.default_rng(1))).results_
    assert np.isinf(results.bse["theta1"])
    assert results.converged == (kind is IdentificationWarning)


def test_a_budget_that_is_too_small_says_what_would_do():
    with pytest.raises(ValueError, match="at least 14 to start, and about 60"):
        QuasiLikelihoodEstimator(counts, [(0, 1)] * 5, max_simulations=13).fit(np.ones(30))
