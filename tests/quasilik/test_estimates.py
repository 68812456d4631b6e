"""Estimates and inference against closed forms.

An estimate is held to four of its simulation errors. A standard error rests on a variance and a
slope from about n effective runs, each with a relative error near 1/√n, and is held to 4 √(2/n).
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skqle import QuasiLikelihoodEstimator, SkqleWarning, models

A = np.array([[1.0, 0.5], [0.0, 1.0], [1.0, -1.0], [0.3, 0.2]])
ROOT = 0.1 * np.array([[1, 0, 0, 0], [0.5, 1, 0, 0], [0, 0.3, 2, 0], [0.2, 0, 0, 0.5]])
W = np.linalg.inv(ROOT @ ROOT.T)
Y = A @ [0.4, -0.3] + ROOT @ [0.5, -1, 1, 0.8]
COV = np.linalg.inv(A.T @ W @ A)
GLS = COV @ A.T @ W @ Y
BOUNDS = {"a": (-2, 2), "b": (-2, 2)}


def linear(theta, rng):
    return A @ theta + ROOT @ rng.standard_normal(4)


def fit(simulator=linear, bounds=BOUNDS, observed=Y, **params):
    params = {"max_simulations": 1500, "tol": 0, "random_state": 0} | params
    return QuasiLikelihoodEstimator(simulator, bounds, **params).fit(observed)


def assert_close(results, params, bse):
    assert (np.abs(results.params - params) < 4 * results.simulation_bse).all()
    assert_allclose(results.bse, bse, rtol=4 * np.sqrt(2 / (0.6 * results.n_simulations)))


@pytest.fixture(scope="module")
def fitted():
    return fit(max_simulations=5000)


def test_mm1_queue():
    results = fit(models.mm1_queue, {"rho": (0.05, 0.95)}, 1.0, max_simulations=5000).results_
    assert_close(results, 0.5, 0.0707)
    assert results.converged and not results.warnings
    assert np.isnan(results.gof_test().pvalue) and "nothing to test" in results.gof_test().note
    # The exact score interval solves 25 (1 − 2ρ)² = 3.84 ρ; its ends are less precise than ρ̂.
    ends = np.sort(np.roots([100, -100 - stats.chi2.isf(0.05, 1), 25]))
    assert_allclose(results.conf_int().iloc[0], ends, atol=8 * results.simulation_bse.iloc[0])


def test_normal_example_of_the_vignette():
    bounds, observed = {"mu": (0.5, 8), "sigma": (0.1, 5)}, {"mad": 1, "median": 2}
    results = fit(models.normal_median_mad, bounds, observed).results_
    draws = np.random.default_rng(0).normal(size=(200_000, 10))
    mads = stats.median_abs_deviation(draws, axis=1, scale="normal")
    sigma = 1 / mads.mean()
    errors = sigma * np.median(draws, axis=1).std(), sigma**2 * mads.std()
    assert_close(results, [2, sigma], errors)


def test_redwood_lands_on_the_near_exact_root():
    bounds = {"kappa": (10, 60), "R": (0.01, 0.25), "mu": (1, 5)}
    arguments = models.matern_cluster, bounds, models.load_redwood()
    results = fit(*arguments, statistics=models.pattern_statistics, max_simulations=5000).results_
    assert (np.abs(results.params - [16, 0.087, 3.9]) < np.array([7, 0.018, 1.8]) / 2).all()


def test_linear_model_is_generalised_least_squares(fitted):
    results = fitted.results_
    assert_close(results, GLS, np.sqrt(np.diag(COV)))
    # Quadratic forms in estimated V and Z: their roots err by a few times 1/√n ≈ 0.02.
    residual = Y - A @ GLS
    test = results.gof_test()
    assert test.df == 2
    assert np.sqrt(test.statistic) == pytest.approx(np.sqrt(residual @ W @ residual), abs=0.12)
    assert fitted.score(Y) == pytest.approx(-test.statistic)
    null = GLS + np.array([0.1, -0.1])
    wald = (null - GLS) @ np.linalg.solve(COV, null - GLS)
    assert np.sqrt(results.test(null).statistic) == pytest.approx(np.sqrt(wald), abs=0.2)
    subset = results.test({"b": null[1]})
    assert subset.df == 1
    assert np.sqrt(subset.statistic) == pytest.approx(0.1 / np.sqrt(COV[1, 1]), abs=0.2)


def test_diagnostic_tables_match_their_definitions(fitted):
    results = fitted.results_
    units = np.outer(np.diag(COV) ** -0.5, np.diag(W) ** -0.5)  # in which errors are about 1/√n
    assert_allclose(
        units * results.sensitivity, units * (COV @ A.T @ W), atol=4 * np.sqrt(2 / 3000)
    )
    assert_allclose(results.statistics["expected"], A @ GLS, atol=0.02)
    for j, row in enumerate(results.statistics.itertuples()):
        rest = np.arange(4) != j
        information = A[rest].T @ np.linalg.solve((ROOT @ ROOT.T)[np.ix_(rest, rest)], A[rest])
        lost = 1 - np.linalg.eigvals(COV @ information).real.min()
        assert row.information_lost == pytest.approx(lost, abs=0.06)
    assert_allclose(results.validate_design()["ascve"], 1, atol=4 * np.sqrt(2 / 3000))
    (root,) = results.roots.itertuples()
    assert root.positive_definite and root.max_check < 0.2 and root.deviance < 1e-6


def test_interval_ends_are_where_the_test_turns(fitted):
    for name, ends in fitted.results_.conf_int(0.1).iterrows():
        assert_allclose([fitted.results_.test({name: e}).pvalue for e in ends], 0.1, rtol=0.01)


def test_bootstrap_and_monte_carlo_test(fitted):
    table = fitted.results_.bootstrap(800)
    assert_allclose(table["rmse"], np.sqrt(np.diag(COV)), rtol=4 / np.sqrt(2 * 800))
    assert (table["bias"].abs() < 4 * table["std"] * np.sqrt(1 / 800 + 1 / 1000)).all()
    exact = fitted.results_.gof_test("chi2").pvalue
    simulated = fitted.results_.gof_test("monte_carlo", n_draws=999).pvalue
    assert simulated == pytest.approx(exact, abs=4 * 0.5 / np.sqrt(999))


def test_predict_near_and_far(fitted):
    thetas = np.array([GLS + 0.05, GLS - 0.1, [-1.2, 1.0]])
    assert_allclose(fitted.predict_statistics(thetas)[:2], (thetas @ A.T)[:2], atol=0.03)
    assert_allclose(fitted.predict(thetas[:2] @ A.T), thetas[:2], atol=0.02)
    assert_allclose(fitted.predict(Y)[0], fitted.results_.params, atol=1e-4)
    with pytest.warns(SkqleWarning, match="cannot resolve 1 of 2 rows"):
        fitted.predict([Y, A @ [9, 9]])


def test_repeats_divide_the_covariance():
    results = fit(observed=[Y + 0.1, Y - 0.1, Y + 0.3, Y - 0.3]).results_
    assert_close(results, GLS, np.sqrt(np.diag(COV) / 4))


def test_reported_simulation_error_is_the_spread_over_seeds():
    runs = [fit(max_simulations=300, random_state=seed).results_ for seed in range(12)]
    ratios = np.array([(r.params - GLS) / r.simulation_bse for r in runs])
    assert np.sqrt(np.mean(ratios**2)) == pytest.approx(1, abs=4 / np.sqrt(2 * ratios.size))


@pytest.fixture(scope="module")
def short():
    return fit(max_simulations=200)


@settings(max_examples=4, phases=[Phase.generate])  # shrinking would take a fit for each step
@given(st.integers(-12, 9), st.integers(-12, 9), st.sampled_from([1e6, 0]))
def test_units_and_offsets_do_not_matter(short, theta_power, y_power, offset):
    """The same runs give the same fit. Rounds amplify rounding, as each places the next runs."""
    a, b = 10.0**theta_power, 10.0**y_power
    bounds = dict.fromkeys("ab", ((offset - 2) * a, (offset + 2) * a))
    plain = short.results_
    scaled = fit(
        lambda theta, rng: (linear(theta / a - offset, rng) + offset) * b,
        bounds,
        (Y + offset) * b,
        max_simulations=200,
    ).results_
    # Fits from unrelated runs would differ by 1.4 simulation errors, and by 10% in bse.
    assert (np.abs(scaled.params / a - offset - plain.params) < plain.simulation_bse / 4).all()
    assert_allclose(scaled.bse / a, plain.bse, rtol=0.02)
    runs = short.simulations_.reset_index(drop=True)
    once, again = (
        QuasiLikelihoodEstimator(None, box).fit(y, simulations=table).results_
        for box, y, table in [
            (BOUNDS, Y, runs),
            (bounds, (Y + offset) * b, (runs + offset) * [a, a, b, b, b, b]),
        ]
    )
    assert_allclose(again.params / a - offset, once.params, atol=1e-4)
    assert_allclose(again.bse / a, once.bse, rtol=1e-3)


def test_log_scale_and_fixed_parameters_report_in_user_units():
    def simulator(theta, rng):
        return np.log(theta[1]) + theta[0] + 0.1 * rng.normal()

    bounds = {"shift": (2, 2), "rate": (1e-6, 1e6)}
    results = fit(simulator, bounds, np.log(50) + 2, log_scale=["rate"]).results_
    assert results.params["shift"] == 2
    assert abs(results.params["rate"] - 50) < 4 * results.simulation_bse["rate"]
    assert results.bse["rate"] == pytest.approx(5, rel=4 * np.sqrt(2 / 900))


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": None},
        {"kernel": "intrinsic"},
        {"kernel": "gaussian"},
        {"criterion": "mahalanobis"},
        {"criterion": "mahalanobis", "weights": "varying"},
        {"criterion": "mahalanobis", "weights": 1e9 * W},
        *({"covariance": c} for c in ["kriged_cholesky", "cholesky_mean", "log_mean"]),
        *({"covariance": c} for c in ["weighted_cholesky_mean", "weighted_log_mean"]),
        *({"surrogate_error": e} for e in ["jackknife", "cross_validation", "max"]),
        {"sampling": "score"},
        {"sampling": "score", "sampling_weights": [0.1, 0.5]},
        {"sampling": "trace"},
    ],
    ids=str,
)
def test_every_option_finds_the_root(options):
    results = fit(max_simulations=800, **options).results_
    assert (np.abs(results.params - GLS) < 4 * results.simulation_bse).all()
    # The kernel-weighted means rest on as few as 125 runs.
    assert_allclose(results.bse, np.sqrt(np.diag(COV)), rtol=4 / np.sqrt(2 * 125))
    assert results.converged


def test_given_weights_give_least_squares_with_the_sandwich():
    results = fit(criterion="mahalanobis", weights=np.ones(4)).results_
    lever = np.linalg.pinv(A)
    assert_close(results, lever @ Y, np.linalg.norm(lever @ ROOT, axis=1))
    interval = results.conf_int()
    assert ((interval["lower"] < results.params) & (results.params < interval["upper"])).all()


@pytest.mark.filterwarnings("ignore:Poor fit")
@pytest.mark.parametrize("repeats", [1, 4])
def test_given_weights_are_followed_far_from_the_efficient_root(repeats):
    """That root is 0.02, which is twelve of its standard errors from the mean of y."""
    results = fit(
        lambda theta, rng: rng.normal(theta[0], [0.1, 1]),
        {"a": (-10, 10)},
        [[0, 2.4]] * repeats,
        criterion="mahalanobis",
        weights=[1, 1],
        max_simulations=400,
    ).results_
    assert results.converged
    assert_close(results, 1.2, np.hypot(np.sqrt(1.01 / repeats) / 2, results.simulation_bse))


def test_varying_weights_minimise_the_distance_and_the_quasi_score_does_not():
    def simulator(theta, rng):
        return theta[0] + 0.2 * np.exp(theta[0]) * rng.standard_normal(2)

    y = np.array([-0.3, 0.3])
    exact = optimize.minimize_scalar(lambda t: np.sum((y - t) ** 2) / np.exp(2 * t), (-0.1, 0.2)).x
    for options, expected in ({}, 0), ({"criterion": "mahalanobis", "weights": "varying"}, exact):
        results = fit(simulator, {"t": (-1, 0.6)}, y, max_simulations=5000, **options).results_
        assert abs(results.params["t"] - expected) < 4 * results.simulation_bse["t"] < exact / 2


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"tol": 0.1}, "tol"),
        ({"stop_when": {"score_error": 1.0}}, "score_error"),
        ({"stop_when": {"score": 1e-2}, "patience": 2}, "score"),
        ({"stop_when": {"deviance": 1e-6}}, "deviance"),
        ({"stop_when": {"bootstrap": 0.1}}, "bootstrap"),
    ],
)
def test_stopping_rules(options, reason):
    results = fit(max_simulations=4000, **options).results_
    assert (results.stop_reason, results.converged) == (reason, True)
    assert results.n_simulations == results.history["n_simulations"].iloc[-1] < 4000
    assert (results.simulation_bse / results.bse < (options.get("tol") or 1)).all()


def test_batch_by_batch_without_a_simulator():
    rng, runs = np.random.default_rng(0), []
    est = QuasiLikelihoodEstimator(None, BOUNDS, random_state=0)
    for _ in range(4):
        points = est.suggest(250)
        values = pd.DataFrame(
            [linear(theta, rng) for theta in points.to_numpy()], columns=list("wxyz")
        )
        runs.append(pd.concat([values[list("zyxw")], points[["b", "a"]]], axis=1))
        est.fit(dict(zip("wxyz", Y)), simulations=pd.concat(runs))
    assert_close(est.results_, GLS, np.sqrt(np.diag(COV)))
    assert (np.abs(points - GLS).median() < 2 * np.sqrt(np.diag(COV))).all()
    rmse = est.results_.bootstrap(400)["rmse"]
    assert_allclose(rmse, est.results_.bse, rtol=4 / np.sqrt(2 * 400))


def test_warm_start_reuses_simulations():
    calls = []
    est = fit(
        lambda t, rng: calls.append(t) or linear(t, rng), max_simulations=300, warm_start=True
    )
    first = est.simulations_
    est.set_params(max_simulations=900).fit(Y)
    assert est.results_.n_simulations == 900
    assert 900 <= len(calls) <= 910  # a few runs are repeated, to see that the model is the same
    assert est.simulations_[:300].equals(first)
