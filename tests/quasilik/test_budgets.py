"""Fits with few runs for each parameter, against maximum likelihood."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from skqle import QuasiLikelihoodEstimator, SkqleWarning
from skqle.exceptions import ConvergenceWarning, IdentificationWarning, InputWarning
from skqle.quasilik._inference import _unknown_noise
from skqle.quasilik._moments import Chart, Options, Runs, Window
from skqle.quasilik._moments._covariance import fit_scales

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


def test_a_batch_as_large_as_the_budget_is_warned_of():
    with pytest.warns(InputWarning, match="all 30 runs are made in one round.*to 10 or less"):
        results = against_glm([4, 0.5], 30, 0, batch_size=50)[0]
    assert any("one round" in text for text in results.warnings)


def test_a_log_link_keeps_the_variance_of_a_lognormal_statistic():
    """Against the runs' own variance. The link's slope alone gives two thirds of it."""
    noise, ratios = stats.lognorm(1).ppf(np.arange(0.5, 200) / 200), []
    for seed in range(8):
        points, centre = np.random.default_rng(seed).random((200, 8)), np.full(8, 0.5)
        runs = Runs(points, np.exp(points[:, :1] - 0.5) * noise[:, None])
        chart = Chart(runs, Window.around(runs, centre, np.eye(8)), Options())
        ratios.append(chart.moments(centre[None]).covariance.item() / noise.var())
    assert np.mean(ratios) == pytest.approx(1, abs=3 * 0.2 / np.sqrt(8))  # one fit errs by 20%


SLOPES = np.random.default_rng(0).normal(size=(5, 3))


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
def test_weak_slopes_get_wide_errors_or_ask_for_more_runs():
    """The exact errors are 11 to 24% of the box. Slopes that pass for real are the lucky ones."""
    exact, ratios = 0.2 * np.linalg.norm(np.linalg.pinv(SLOPES), axis=1), []
    for seed in range(8):
        estimator = QuasiLikelihoodEstimator(
            lambda theta, rng: rng.normal(SLOPES @ theta, 0.2),
            [(-1, 1)] * 3,
            max_simulations=30,
            random_state=seed,
        )
        results = estimator.fit(np.random.default_rng(1000 + seed).normal(0, 0.2, 5)).results_
        assert not any("Not identified" in text for text in results.warnings)
        assert results.converged == np.isfinite(results.bse).all()
        ratios.append(np.median(results.bse / exact))
    assert min(ratios) > 0.5  # a V and a slope from 25 runs err by about 30%


def test_a_change_of_noise_within_its_error_is_not_reported(monkeypatch):
    """From 30 runs a standard error may seem to change by 70%, but not by a factor of four."""
    estimator = QuasiLikelihoodEstimator(weak, [(-2, 2)] * 2, max_simulations=30, random_state=0)
    with pytest.warns(SkqleWarning, match="'theta1'"):
        results = estimator.fit(weak([0.5, 0], np.random.default_rng(1))).results_
    here = results._root.score.moments.covariance
    for ratio, expected in (1.7, False), (4, True):
        monkeypatch.setattr(_unknown_noise, "_covariances_along", lambda *_, r=ratio: r**2 * here)
        assert _unknown_noise.unknown_noise(results._atlas, results._root)[0][1] == expected


def test_a_fitted_variance_stays_finite_at_runs_that_hardly_count():
    rng = np.random.default_rng(0)
    points = np.r_[rng.normal(size=200), 1000][:, None]
    residuals = np.exp(points.clip(max=3)) * rng.normal(size=points.shape)
    scales = fit_scales(points, residuals, np.r_[np.ones(200), 1e-300], 1)
    assert scales.at(points).max() <= 1.001 * np.abs(residuals).max()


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
