"""Standard errors and regions where the runs say little."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skqle import QuasiLikelihoodEstimator

pytestmark = pytest.mark.filterwarnings("ignore:Dropped, as constant")

DAYS = np.arange(10)
DECAY_BOUNDS = {"size": (50, 2000), "rate": (0.5, 4)}


@pytest.mark.parametrize("blur", [0, 0.003])
@pytest.mark.parametrize("seed", range(2))
def test_counts_that_are_nearly_always_zero_do_not_shrink_the_errors(seed, blur):
    def counts(theta, rng):
        return rng.poisson(theta[0] * np.exp(-theta[1] * DAYS)) + blur * rng.normal(size=10)

    est = QuasiLikelihoodEstimator(
        counts, DECAY_BOUNDS, log_scale=["size"], max_simulations=1000, random_state=seed
    )
    results = est.fit([300, 50, 8, 1, 0, 0, 0, 0, 0, 0]).results_
    size, rate = results.params
    slopes = np.array([np.full(10, 1 / size), -DAYS])
    information = slopes * size * np.exp(-rate * DAYS) @ slopes.T
    # A variance and a slope from about 600 runs, each with a relative error near 1/√600.
    assert_allclose(results.bse, np.diag(np.linalg.inv(information)) ** 0.5, rtol=4 / np.sqrt(300))


def banana(theta):
    return np.stack([theta[..., 0], theta[..., 1] - 0.15 * theta[..., 0] ** 2], axis=-1)


@pytest.fixture(scope="module")
def curved():
    def simulator(theta, rng):
        return banana(theta) + np.exp(0.15 * theta[0]) * rng.normal(size=2)

    bounds = {"a": (-15, 15), "b": (-15, 15)}
    est = QuasiLikelihoodEstimator(simulator, bounds, max_simulations=3000, tol=0, random_state=0)
    return est.fit([0, 0]).results_


def test_a_region_is_right_wherever_it_claims_to_be_resolved(curved):
    points = np.random.default_rng(0).uniform([-4, -5], [6, 8], (2000, 2))
    statistic = np.sum(banana(points) ** 2, axis=1) / np.exp(0.3 * points[:, 0])
    exact, region = statistic < stats.chi2.isf(0.05, 2), curved.confidence_region()
    wrong, resolved = region.contains(points) != exact, region.resolved(points)
    # Two errors on each side miss the true edge 5% of the time, and then by little.
    assert np.sum(wrong & resolved) <= 0.05 * np.sum(~resolved)
    assert np.sum(exact & resolved) > np.sum(exact) / 2


def test_the_test_has_no_jumps_between_charts(curved):
    line = np.linspace([0, 0], [9, 3], 3000)
    sizes = np.sqrt(curved._test_points([0, 1], line).statistic)
    # The exact statistic's root changes by at most 0.004 a step.
    assert np.abs(np.diff(sizes)).max() < 0.02


def test_a_test_at_the_edge_says_that_it_is_unresolved(curved):
    assert "cannot resolve" in curved.test({"a": curved.conf_int().loc["a", "upper"]}).note
    assert not curved.test(curved.params).note


def test_the_plot_holds_the_whole_region(curved):
    region = curved.confidence_region(alpha=0.001)
    ax = region.plot()
    x, y = np.meshgrid(np.linspace(*ax.get_xlim(), 21), np.linspace(*ax.get_ylim(), 21))
    frame = np.pad(np.zeros((19, 19), bool), 1, constant_values=True)
    border = np.column_stack([x[frame], y[frame]])
    assert not region.contains(border[np.abs(border).max(axis=1) < 15]).any()
    assert "not resolved" in ax.get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_end_of_a_log_scale_is_no_rival(seed):
    """At 0.01 the observed mean of 1 lies 4.4 standard errors away."""
    estimator = QuasiLikelihoodEstimator(
        lambda theta, rng: rng.normal(theta[0], 1, 20).mean(),
        {"mean": (0.01, 100)},
        log_scale=["mean"],
        max_simulations=700,
        random_state=seed,
    )
    results = estimator.fit([1.0]).results_
    assert not results.roots["rival"].any()
    assert len(results.conf_set()) == 1
    assert results.test(0.01).pvalue < 0.01
