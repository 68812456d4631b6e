"""Robust errors, against statsmodels' sandwiches and closed forms."""

import pickle
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.datasets import grunfeld, randhie

from skqle import QuasiLikelihoodEstimator, QuasiLikelihoodRegressor, SkqleWarning
from skqle.quasilik._inference import take
from skqle.summaries import Regression

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

RTOL = 0.1  # over three times the error of the deals (2%) and of the surrogate's slope (2%)
N = 120
GROUPS = np.repeat(np.arange(12), 10)
Y = np.random.default_rng(0).normal(size=12)[GROUPS] + np.random.default_rng(1).normal(size=N)


def fit(simulator, bounds, statistics, data, budget=600):
    estimator = QuasiLikelihoodEstimator(
        simulator, bounds, statistics, max_simulations=budget, tol=0, random_state=0
    )
    return estimator.fit(data).results_


def shifted(theta, rng):
    return rng.normal(theta[0], theta[1], N)


def fit_location(statistic, data=Y):
    return fit(shifted, {"mean": (-3, 3), "sd": (1, 1)}, statistic, data)


@pytest.fixture(scope="module")
def location():
    return fit_location(np.mean)


def test_poisson_visits_get_the_error_of_their_mean():
    y = randhie.load_pandas().data["mdvis"].to_numpy()[::10]
    results = fit(lambda t, rng: rng.poisson(t[0], len(y)), [(0.1, 10)], np.mean, y)
    assert_allclose(results.bse, np.sqrt(y.mean() / len(y)), rtol=4 * np.sqrt(2 / 600))
    assert results.bse.iloc[0] < stats.sem(y) / 2
    assert_allclose(results.get_robustcov_results().bse, stats.sem(y), rtol=RTOL)
    assert "get_robustcov_results" in results.gof_test().note


@pytest.mark.parametrize("statistic", [np.mean, np.sum])
def test_groups_give_the_cluster_error_and_t_quantiles(statistic):
    robust = fit_location(statistic).get_robustcov_results(groups=GROUPS)
    peer = sm.OLS(Y, np.ones(N)).fit(cov_type="cluster", cov_kwds={"groups": GROUPS})
    assert_allclose(robust.bse, [peer.bse[0], 0], rtol=0.06)  # no deals here
    width = np.ptp(robust.conf_int().loc["mean"])
    assert_allclose(width, 2 * stats.t.isf(0.025, 11) * robust.bse["mean"])
    assert "12 groups" in str(robust.summary())


def test_a_median_is_resampled_like_a_mean():
    y = 3 * stats.norm.ppf(np.random.default_rng(0).permutation(N) / N + 0.5 / N)
    robust = fit_location(np.median, y).get_robustcov_results()
    assert_allclose(robust.bse["mean"], 3 * np.sqrt(np.pi / 2 / N), rtol=RTOL)


def test_blocks_give_the_hac_error_of_a_lagged_statistic():
    def walk(theta, rng):  # so persistent that one false join would swamp a block's steps
        return signal.lfilter([theta[0]], [1, -0.99], rng.standard_normal(600))

    def roughness(x):
        return np.mean(np.diff(x) ** 2)

    y = walk([1], np.random.default_rng(0))
    results = fit(walk, [(0.3, 3)], roughness, y)
    peer = sm.OLS(np.diff(y) ** 2, np.ones(599)).fit(cov_type="HAC", cov_kwds={"maxlags": 9})
    expected = peer.bse[0] / (2 * results.params.iloc[0])
    assert_allclose(results.get_robustcov_results(block_size=10).bse, expected, rtol=RTOL)


def test_a_misfit_changes_the_slope_of_the_score():
    def moments(x):
        return np.array([x.mean(), np.mean(x**2)])

    y = np.random.default_rng(0).normal(0, 2, N)
    results = fit(lambda t, rng: rng.normal(t[0], t[0], N), [(0.5, 8)], moments, y, 4000)
    theta = results.params.iloc[0]  # solves mean(y² − θy − θ²) = 0
    simulation = 3 * theta * results.simulation_bse.iloc[0]  # the model's slope is 3θ
    expected = np.hypot(stats.sem(y**2 - theta * y), simulation) / (2 * theta + y.mean())
    robust = results.get_robustcov_results()
    # With I in place of the slope, the error would be a third smaller.
    assert_allclose(robust.bse, expected, rtol=0.2)
    assert "get_robustcov_results" in results.gof_test().note
    assert "get_robustcov_results" in results.warnings[0]
    assert not any("Poor fit" in text for text in robust.warnings)


def test_regression_matches_the_poisson_sandwich():
    data = randhie.load_pandas().data[::20]
    X, y = data[["disea"]] / 30, data["mdvis"]

    def counts(theta, X, rng):
        return rng.poisson(np.exp(theta[0] + theta[1] * X["disea"].to_numpy()))

    regressor = QuasiLikelihoodRegressor(
        counts, [(-2, 3)] * 2, max_simulations=1500, random_state=0
    )
    with pytest.warns(SkqleWarning, match="get_robustcov_results"):
        results = regressor.fit(X, y).results_
    peer = sm.Poisson(y, sm.add_constant(X)).fit(cov_type="HC0", disp=0)
    assert_allclose(results.get_robustcov_results().bse, peer.bse, rtol=RTOL)


def test_regression_with_own_statistics_matches_the_cluster_sandwich():
    firms = grunfeld.load_pandas().data
    X, y = np.log(firms["value"].to_numpy()) - 6, np.log(firms["invest"].to_numpy())
    results = (
        QuasiLikelihoodRegressor(
            lambda t, x, rng: rng.normal(t[0] + t[1] * x),
            [(-9, 9)] * 2,
            lambda x, y: [y.sum(), x @ y],
            max_simulations=1500,
            random_state=0,
        )
        .fit(X, y)
        .results_
    )
    codes = firms["firm"].factorize()[0]
    peer = sm.OLS(y, sm.add_constant(X)).fit(cov_type="cluster", cov_kwds={"groups": codes})
    assert_allclose(results.get_robustcov_results(groups=firms["firm"]).bse, peer.bse, rtol=RTOL)


def test_regression_statistics_follow_their_rows():
    rng = np.random.default_rng(0)
    summary = Regression(pd.DataFrame({"x": rng.normal(size=N)}), GROUPS, 4).fit(Y)
    rows = rng.permutation(N)
    assert_allclose(summary.at_rows(rows).transform(Y[rows]), summary.transform(Y), atol=1e-9)
    assert np.isfinite(summary.at_rows(np.arange(30, N)).transform(Y[30:])).all()


def test_repeats_of_statistics_are_rows():
    results = fit(lambda t, rng: rng.normal(t[0]), [(-9, 9)], None, 3 * Y[::10, None])
    assert_allclose(results.get_robustcov_results().bse, stats.sem(3 * Y[::10]), rtol=RTOL)


@pytest.mark.parametrize(
    "wrap", [pd.DataFrame, dict, lambda d: (d["a"], d["b"]), lambda d: np.c_[d["a"], d["b"]]]
)
def test_rows_keep_their_container(wrap):
    columns, rows = {"a": Y[:5], "b": Y[5:10]}, np.array([3, 1])
    found, expected = take(wrap(columns), rows), wrap({k: v[rows] for k, v in columns.items()})
    assert repr(found) == repr(expected)


def test_results_repeat_pickle_and_derive(location):
    robust = location.get_robustcov_results(n_draws=50)
    assert robust.bse.equals(location.get_robustcov_results(n_draws=50).bse)
    assert robust.params.equals(location.params)
    doubled = pickle.loads(pickle.dumps(robust)).derive(lambda p: 2 * p["mean"])
    assert_allclose(doubled.bse, 2 * robust.bse["mean"], rtol=1e-4)


def test_doubtful_plans_warn(location):
    with pytest.warns(SkqleWarning, match="Neighbouring rows"):
        location.get_robustcov_results(n_draws=20)
    with pytest.warns(SkqleWarning, match="Raise block_size"):
        location.get_robustcov_results(block_size=2)
    with pytest.warns(SkqleWarning, match="3.0 degrees of freedom"):
        location.get_robustcov_results(groups=GROUPS // 3)


def test_failures_give_no_finite_interval(location):
    unsolved = copy(location)
    unsolved._root = replace(location._root, solved=False)
    tied = fit_location(np.median, np.sign(Y) * (np.abs(Y) > 1.5))
    for results in unsolved, tied:
        with pytest.warns(SkqleWarning, match="No robust error"):
            assert np.isinf(results.get_robustcov_results(n_draws=20).conf_int().loc["mean"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block_size": 0}, "block_size must be"),
        ({"block_size": 50}, "at least 4 blocks"),
        ({"block_size": 5, "groups": GROUPS}, "not both"),
        ({"groups": GROUPS[1:]}, "each of the 120 rows"),
        ({"groups": GROUPS // 6}, "at least 4 groups"),
        ({"n_draws": 3}, "n_draws must be"),
    ],
)
def test_bad_options_are_named(location, options, message):
    with pytest.raises(ValueError, match=message):
        location.get_robustcov_results(**options)


@pytest.mark.parametrize(
    ("simulator", "statistics", "message"),
    [
        (lambda t, rng: rng.normal(t[0]), None, "only its statistics"),
        (lambda t, rng: rng.normal(t[0], 1, N), "series", "Give a block_size"),
        (lambda t, rng: rng.normal(t[0], 1, 20), "series", "short"),
        (lambda t, rng: rng.normal(t[0], 1, (16, 16)), "image", "an image"),
        (lambda t, rng: rng.normal(t[0], 1, N), lambda x: x @ GROUPS, "must be a column"),
    ],
)
def test_data_that_cannot_be_resampled_say_why(simulator, statistics, message):
    results = fit(simulator, [(-2, 2)], statistics, simulator([0], np.random.default_rng(0)), 100)
    with pytest.raises(ValueError, match=message):
        results.get_robustcov_results()


@pytest.mark.parametrize(
    ("cov_type", "theirs", "ours"),
    [
        ("HC1", {}, {}),
        ("hc3", {}, {}),
        ("cluster", {"groups": GROUPS, "use_correction": True}, {"groups": GROUPS}),
        ("HAC", {"maxlags": 9}, {"block_size": 10}),
        (10, {}, {"block_size": 10}),
    ],
)
def test_statsmodels_names_give_the_same_errors(location, cov_type, theirs, ours):
    found = location.get_robustcov_results(cov_type, n_draws=100, **theirs).to_frame()
    assert found.equals(location.get_robustcov_results(n_draws=100, **ours).to_frame())


def test_use_t_false_gives_normal_quantiles(location):
    robust = location.get_robustcov_results("cluster", groups=GROUPS, use_t=False)
    assert_allclose(np.ptp(robust.conf_int().loc["mean"]), 3.92 * robust.bse["mean"], rtol=1e-4)


@pytest.mark.parametrize(
    ("cov_type", "options", "message"),
    [
        ("hac-panel", {}, "must be one of"),
        ("HAC", {}, "needs maxlags"),
        ("cluster", {}, "needs groups"),
        ("HC1", {"groups": GROUPS}, "takes no groups"),
        ("HC1", {"maxlags": 3}, "takes no maxlags"),
        (5, {"maxlags": 3}, "once"),
    ],
)
def test_arguments_that_contradict_the_cov_type_are_refused(location, cov_type, options, message):
    with pytest.raises(ValueError, match=message):
        location.get_robustcov_results(cov_type, **options)
