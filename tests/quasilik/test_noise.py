"""Fits with stated noise, against closed forms, SciPy and statsmodels."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.base import clone

from skqle import (
    Command,
    Noise,
    QuasiLikelihoodEstimator,
    QuasiLikelihoodRegressor,
    SimulationError,
    Simulator,
)
from skqle.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    InputWarning,
    MisfitWarning,
)

T = np.linspace(0, 4, 25)
DESIGN = sm.add_constant(T)
LINE = {"a": (-20, 20), "b": (-20, 20)}
DECAY = {"a": (0, 50), "k": (0, 5)}


def line(theta):
    return DESIGN @ theta


def decay(theta):
    return theta[0] * np.exp(-theta[1] * T)


def noisy(mean, sd, seed=0):
    return mean + sd * np.random.default_rng(seed).standard_normal(np.shape(mean))


Y_LINE, Y_DECAY = noisy(line([1, 2]), 0.5), noisy(decay([10, 0.8]), 1.0)


def estimator(model, bounds, noise="normal", **options):
    options = {"max_simulations": 30, "random_state": 0} | options
    return QuasiLikelihoodEstimator(model, bounds, noise=noise, **options)


def fit(model, bounds, data, noise="normal", **options):
    return estimator(model, bounds, noise, **options).fit(data).results_


def agree(results, params, bse, gap=0.02, ratio=0.02):
    assert_allclose((results.params - params) / bse, 0, atol=gap)
    assert_allclose(results.bse, bse, rtol=ratio)


@pytest.fixture(scope="module")
def linear():
    return estimator(line, LINE, max_simulations=5000).fit(Y_LINE), sm.OLS(Y_LINE, DESIGN).fit()


@pytest.fixture(scope="module")
def curved():
    params, cov = optimize.curve_fit(lambda _, *b: decay(b), T, Y_DECAY, [10, 1])
    return fit(decay, DECAY, Y_DECAY, max_simulations=5000), params, np.sqrt(np.diag(cov))


def test_a_line_is_ordinary_least_squares_and_the_search_stops(linear):
    results, ols = linear[0].results_, linear[1]
    agree(results, ols.params, ols.bse)
    assert results.converged and results.stop_reason == "tol" and results.n_simulations < 150
    assert_allclose(results.conf_int(), ols.conf_int(), atol=0.02 * ols.bse.min())
    assert_allclose(results.pvalues, ols.pvalues, rtol=0.05)
    assert_allclose([results.scale, results.llf], [ols.scale, ols.llf], rtol=1e-4)
    assert_allclose(results.aic, ols.aic + 2, rtol=1e-4)  # statsmodels leaves out the scale
    assert_allclose(results.resid, ols.resid, atol=1e-3)
    assert_allclose(results.fittedvalues, line(results.params.to_numpy()), rtol=1e-8)
    assert_allclose(results.sensitivity, np.linalg.pinv(DESIGN), atol=1e-3)
    ours, theirs = results.test([1, 2.1]), ols.f_test((np.eye(2), [1, 2.1]))
    assert_allclose([ours.statistic, ours.pvalue], [theirs.fvalue, theirs.pvalue], rtol=0.02)
    expected = ols.get_influence().resid_studentized_internal
    assert_allclose(results.statistics["residual"], expected, atol=1e-2)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("HC3", {}), ("HAC", {"maxlags": 2}), ("cluster", {"groups": np.arange(25) // 3})],
)
def test_robust_errors_are_statsmodels(linear, kind, options):
    corrected = options and options | {"use_correction": True}
    theirs = linear[1].get_robustcov_results(kind, **corrected)
    assert_allclose(linear[0].results_.get_robustcov_results(kind, **options).bse, theirs.bse, 0.01)


def test_the_values_of_a_row_may_share_an_error():
    data = pd.DataFrame({"u": Y_LINE, "v": noisy(Y_LINE, 0.2, 1)})
    results = quick(lambda b: np.c_[line(b), line(b)], data).results_
    ols = sm.OLS(np.ravel(data), DESIGN.repeat(2, axis=0))
    theirs = ols.fit(cov_type="cluster", cov_kwds={"groups": np.arange(25).repeat(2)})
    assert_allclose(results.get_robustcov_results(groups=data.index).bse, theirs.bse, rtol=0.01)


def test_draws_follow_the_closed_forms(linear):
    (est, ols), results = linear, linear[0].results_
    # Sampling errors: 1.2% of a standard deviation from 4,000 draws, and 0.7% of a coverage.
    assert_allclose(results.sample_posterior().std(), ols.bse * np.sqrt(23 / 21), rtol=0.05)
    assert_allclose(results.bootstrap(4000)["std"], ols.bse, rtol=0.05)
    for method in "profile", "wald":
        assert_allclose(results.check_coverage(method=method).table["coverage"], 0.95, atol=0.028)
    calibrated = results.conf_int(method="calibrated", n_draws=4000)
    assert_allclose((calibrated - ols.conf_int()).T / ols.bse, 0, atol=0.15)
    forecasts = results.simulate(2000, simulator=lambda theta: [theta[0] + 9 * theta[1]])
    variance = ols.scale + np.array([1, 9]) @ ols.cov_params() @ [1, 9]
    assert np.std(forecasts) == pytest.approx(np.sqrt(variance * 23 / 21), rel=0.07)
    other = Y_LINE + 0.1 * np.sin(3 * T)
    assert_allclose(est.predict([other])[0], sm.OLS(other, DESIGN).fit().params, atol=1e-3)
    assert_allclose(est.predict_statistics([1.1, 2]), line([1.1, 2]), atol=1e-3)
    assert est.score(Y_LINE) == pytest.approx(-23, abs=0.01)
    assert results.predictive_check().pvalue > 0.01
    assert results.predictive_check(lambda y: {"peak": y.max()}).table.index == ["peak"]


def test_intervals_profile_the_sum_of_squares_and_are_run(curved):
    results, params, bse = curved
    agree(results, params, bse)
    least = np.sum((Y_DECAY - decay(params)) ** 2)
    runs = results._fit.log.theta
    for k in results.conf_int().loc["k"]:
        profile = sm.OLS(Y_DECAY, np.exp(-k * T)).fit().ssr
        assert np.sqrt(23 * (profile / least - 1)) == pytest.approx(stats.t.isf(0.025, 23), 0.01)
        assert np.abs(runs[:, 1] - k).min() < 0.35 * bse[1]
    halves = results.derive(lambda p: {"half": np.log(2) / p["k"]}).conf_int().iloc[0]
    assert_allclose(halves, np.log(2) / results.conf_int().loc["k"][::-1], rtol=0.01)


def test_results_pickle_plot_and_print(curved):
    plt = pytest.importorskip("matplotlib.pyplot")
    results = pickle.loads(pickle.dumps(curved[0]))
    assert str(results.summary()) == str(curved[0].summary()) and "P>|t|" in str(results.summary())
    drawn = [line.get_ydata() for line in results.plot_fit().lines]
    assert_allclose(drawn, [results.fittedvalues, Y_DECAY])
    for plot in results.plot_deviance, results.plot_convergence, results.plot_residuals:
        assert plot().has_data()
    plt.close("all")
    assert results.history["deviance"].is_monotonic_decreasing
    assert results.validate_design()["mse"].max() < 0.01


@pytest.mark.parametrize("kind", ["poisson", "counts"])
def test_counts_are_a_generalised_linear_model(kind):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=80)})
    y = rng.poisson(
        np.exp(0.3 + 0.8 * X["x"]) * (1 if kind == "poisson" else rng.gamma(2, 0.5, 80))
    )
    glm = sm.GLM(y, sm.add_constant(X), sm.families.Poisson())
    glm = glm.fit(scale=None if kind == "poisson" else "X2")
    regressor = QuasiLikelihoodRegressor(
        lambda b, X: np.exp(b[0] + b[1] * X["x"]),
        {"const": (-5, 5), "x": (-3, 3)},
        noise=kind,
        max_simulations=40,
        random_state=0,
    ).fit(X, y)
    agree(regressor.results_, glm.params, glm.bse)
    assert regressor.results_.scale == pytest.approx(glm.scale, rel=0.01)
    assert_allclose(regressor.predict(X[:3]), glm.mu[:3], rtol=0.01)
    draws = regressor.sample_y(X[:1], 1000)
    assert (draws % 1 == 0).all() and draws.var() == pytest.approx(glm.scale * glm.mu[0], rel=0.35)
    if kind == "poisson":
        assert regressor.results_.llf == pytest.approx(glm.llf, abs=0.01)
    else:
        nb1 = sm.NegativeBinomial(y, sm.add_constant(X), loglike_method="nb1")
        llf = nb1.loglike(np.r_[glm.params, np.log(glm.scale - 1)])
        assert regressor.results_.llf == pytest.approx(llf, abs=0.02)
        with pytest.warns(MisfitWarning, match="noise='counts'"):
            clone(regressor).set_params(noise="poisson").fit(X, y)


def test_lognormal_noise_with_missing_values():
    y = np.exp(noisy(np.log(decay([10, 0.8])), 0.2))
    y[[3, 7]] = np.nan
    ols = sm.OLS(np.log(y), DESIGN * [1, -1], missing="drop").fit()
    results = fit(lambda b: np.exp(b[0] - b[1] * T), LINE, y, "lognormal")
    agree(results, ols.params, ols.bse)
    assert results.nobs == 23 and np.isnan(results.resid[3]) and results.fittedvalues[3] > 0
    assert results.llf == pytest.approx(ols.llf - np.nansum(np.log(y)), abs=1e-3)


def test_a_known_covariance_is_aligned_by_name():
    names, cov = [f"t{i}" for i in range(25)], 0.25 * 0.5 ** np.abs(T[:, None] - T) + np.diag(T + 1)
    gls = sm.GLS(Y_LINE, DESIGN, cov).fit(cov_type="fixed scale")
    shuffled = pd.DataFrame(cov, names, names).iloc[::-1, ::-1]

    def model(theta):
        return dict(reversed(list(zip(names, line(theta)))))

    results = fit(model, LINE, dict(zip(names, Y_LINE)), Noise(cov=shuffled))
    agree(results, gls.params, gls.bse)
    assert results.gof_test().pvalue == pytest.approx(stats.chi2.sf(gls.ssr, 23), abs=1e-3)
    assert results.fittedvalues.index.tolist() == names


def test_each_part_has_its_own_noise():
    data = {"fine": Y_LINE, "coarse": noisy(1000 * line([1, 2]), 3000, 1), "total": 3.2}

    def model(theta):
        return {"total": sum(theta), "coarse": 1000 * line(theta), "fine": line(theta)}

    noise = {"fine": "normal", "coarse": "normal", "total": Noise(sd=0.1)}
    results = fit(model, LINE, data, noise)
    variances = np.r_[np.repeat(results.scale[["fine", "coarse"]], 25), 0.01]
    X, y = np.vstack([DESIGN, 1000 * DESIGN, [1, 1]]), np.r_[Y_LINE, data["coarse"], 3.2]
    wls = sm.WLS(y, X, 1 / variances).fit(cov_type="fixed scale")
    agree(results, wls.params, wls.bse)
    assert_allclose(results.scale[["fine", "coarse"]] ** 0.5, [0.5, 3000], rtol=0.45)  # 3 errors
    assert results.simulate(2)[0].keys() == data.keys()


def test_streaks_are_noticed_or_allowed_for():
    t = np.linspace(0, 4, 150)
    X, cov = sm.add_constant(t), 0.7 ** np.abs(np.subtract.outer(range(150), range(150)))
    y = X @ [1, 2] + np.linalg.cholesky(cov) @ noisy(0 * t, 1)
    with pytest.warns(MisfitWarning, match="streaks"):
        fit(lambda b: X @ b, LINE, y)
    y[40:43] = np.nan
    results, seen = fit(lambda b: X @ b, LINE, y, Noise(correlated=True)), ~np.isnan(y)

    def given(rho):
        cov = rho ** np.abs(np.subtract.outer(range(150), range(150)))[np.ix_(seen, seen)]
        gls = sm.GLS(y[seen], X[seen], cov).fit()
        volume = np.linalg.slogdet(cov)[1] - np.linalg.slogdet(gls.normalized_cov_params)[1]
        return 145 * np.log(gls.ssr) + volume, gls

    rho = optimize.minimize_scalar(lambda rho: given(rho)[0], bounds=(0.1, 0.95)).x  # restricted
    assert results.rho == pytest.approx(rho, abs=0.005)
    agree(results, given(rho)[1].params, given(rho)[1].bse)


def test_resampled_moments_take_a_simulated_sample_of_any_size():
    rows = np.random.default_rng(0).gamma(4, 1, 400)

    def moments(x):
        return {"mean": x.mean(), "variance": x.var()}

    results = fit(
        lambda b, rng: rng.normal(b[0], np.sqrt(b[1]), 20_000),
        {"mean": (0, 20), "variance": (0.1, 30)},
        rows,
        "resample",
        statistics=moments,
        max_simulations=100,
    )
    bse = np.array([rows.std(), ((rows - rows.mean()) ** 2).std()]) / 20
    agree(results, list(moments(rows).values()), bse, gap=0.1, ratio=0.08)


@pytest.mark.parametrize(
    "model",
    [
        lambda theta: [float(f"{value:.4g}") for value in decay(theta)],
        lambda theta, rng: decay(theta) + 0.3 * rng.standard_normal(25),
    ],
)
def test_rough_and_noisy_models(model, curved):
    results = fit(model, DECAY, Y_DECAY, max_simulations=250)
    agree(
        results, *curved[1:], gap=0.03 + 4 * (results.simulation_bse / curved[2]).max(), ratio=0.08
    )
    assert results.converged and (results.simulation_bse < 0.15 * results.bse).all()


def test_rival_optima_are_reported_and_split_the_set():
    with pytest.warns(IdentificationWarning, match="rival"):
        results = fit(
            lambda b: line([b[0], b[1] ** 2]),
            {"a": (-5, 5), "b": (-3, 4)},
            Y_LINE,
            max_simulations=45,
        )
    assert_allclose(np.sort(results.roots["b"][:2]), [-np.sqrt(2), np.sqrt(2)], atol=0.1)
    assert len(results.conf_set().loc["b"]) == 2


def test_a_product_is_not_identified_but_the_rest_is(linear):
    bounds = {"a": (-5, 5), "b": (0.5, 4), "c": (0.5, 4)}
    with pytest.warns(IdentificationWarning, match="Not identified: 'b', 'c'"):
        results = fit(lambda b: line([b[0], b[1] * b[2]]), bounds, Y_LINE, max_simulations=80)
    assert np.isinf(results.bse[["b", "c"]]).all()
    assert results.bse["a"] == pytest.approx(linear[1].bse[0], rel=0.05)


def test_failures_whole_numbers_and_constraints(curved):
    def fragile(theta):
        return decay(theta) * (np.nan if theta[1] > 1.5 else 1)

    agree(fit(fragile, DECAY, Y_DECAY, on_error="skip", max_simulations=36), *curved[1:])
    whole = fit(decay, DECAY, Y_DECAY, integer=["a"], max_simulations=45)
    assert whole.params["a"] == round(curved[1][0]) and whole.converged
    with pytest.warns(IdentificationWarning, match="edge of the constraint"):
        held = fit(line, LINE, Y_LINE, constraint=lambda p: p["a"] + p["b"] < 2.9)
    slope = sm.OLS(Y_LINE - 2.9, T - 1).fit().params[0]
    assert_allclose(held.params, [2.9 - slope, slope], atol=0.01)


def test_an_unfinished_search_gives_no_error_bars():
    with pytest.warns(ConvergenceWarning):
        results = fit(decay, DECAY, decay([10, 0.8]) + noisy(0 * T, 1e-3), max_simulations=8)
    assert not results.converged and np.isinf(results.bse).all()


@pytest.mark.parametrize(("unit", "offset"), [(1e-12, 1e6), (1e9, 0)])
def test_units_and_offsets_do_not_matter(curved, unit, offset):
    bounds = {"a": (0, 50 * unit), "k": (offset, offset + 5)}
    results = fit(lambda b: decay([b[0], b[1] - offset]), bounds, unit * Y_DECAY)
    agree(results, curved[1] * [unit, 1] + [0, offset], curved[2] * [unit, 1])


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
def test_runs_by_hand_and_from_a_store(tmp_path, curved):
    by_hand, runs = estimator(None, DECAY), pd.DataFrame()
    for n in [6] + [3] * 9:
        points = by_hand.suggest(n).round(8)
        outputs = pd.DataFrame([decay(row) for row in points.to_numpy()])
        runs = pd.concat([runs, pd.concat([points, outputs], axis=1)])
        by_hand.fit(Y_DECAY, simulations=runs)
    agree(by_hand.results_, *curved[1:], gap=0.05)

    def interrupted(theta):
        if len(calls) == 17:
            raise KeyboardInterrupt
        calls.append(theta)
        return decay(theta)

    calls, store = [], tmp_path / "runs.db"
    with pytest.raises(KeyboardInterrupt):
        fit(interrupted, DECAY, Y_DECAY, store=store)
    resumed, direct = fit(decay, DECAY, Y_DECAY, store=store), fit(decay, DECAY, Y_DECAY)
    assert resumed.params.equals(direct.params) and resumed.bse.equals(direct.bse)
    agree(fit(None, DECAY, Y_DECAY, store=store), *curved[1:])


def test_a_program_reads_a_template(tmp_path):
    (tmp_path / "model.tpl").write_text('{"rate": {rate.max}, "name": "{other}"}')
    code = "import json; x = json.load(open('in/x.json'))['rate']; print(x, 2 * x, 3 * x)"
    command = Command([sys.executable, "-c", code], templates={"in/x.json": tmp_path / "model.tpl"})
    results = fit(command, {"rate.max": (0, 9)}, [2, 4, 6], Noise(sd=1), max_simulations=12)
    agree(results, 2, 14**-0.5)
    with pytest.raises(ValueError, match="within the run's folder"):
        Command(["model"], templates={"../x": "{a}"})


def test_keywords_need_no_rng(linear):
    model = Simulator(lambda a, b: a + b * T, keywords=True)
    agree(fit(model, LINE, Y_LINE, batch_size=4), linear[1].params, linear[1].bse)


TABLE = pd.DataFrame({"hare": [1.0, 2, 3, 4], "lynx": [2.0, 0, -1, 3]}, range(1900, 1904))


@pytest.mark.parametrize(
    ("noise", "data", "message"),
    [
        (Noise(sd=[1, 0, 1]), [1, 2, 3], "sd is 0 in row 1"),
        ({"x": Noise(sd=[1, -1]), "y": "poisson"}, {"x": [1, 2], "y": [1]}, "'x' is -1 in row 1"),
        (Noise(cov=np.ones((3, 3))), [1, 2, 3], "not positive definite.*row 1"),
        (Noise(cov=np.eye(2)), [1, 2, 3], r"3 values need \(3, 3\)"),
        ("poisson", TABLE, "-1 in column 'lynx', row 1902"),
        ("lognormal", {"a": [1, 2, 3], "b": [1, 0, 2]}, "0 in part 'b', row 1"),
        ({"hare": "normal"}, TABLE, "noise lacks 'lynx'"),
        ("normal", [1, 2], "cannot determine"),
        ("normal", np.ones(100_001), "too many"),
        ({"x": "resample"}, {"x": [1, 2, 3]}, "all the statistics together"),
        ("gaussian", [1, 2, 3], "must be one of"),
        (0.5, [1, 2, 3], r"Noise\(sd="),
    ],
)
def test_bad_noise_is_refused_before_any_run(noise, data, message):
    with pytest.raises(ValueError, match=message):
        fit(lambda theta: pytest.fail("ran"), LINE, data, noise)


def test_faults_of_the_model_are_named():
    with pytest.raises(SimulationError, match=r"expects -?\d.* for row \d+, under which 'poisson'"):
        fit(line, LINE, np.ones(25), "poisson")
    with pytest.raises(SimulationError, match="Transpose"):
        fit(lambda theta: np.ones((2, 4)), LINE, TABLE)
    for model in line, lambda theta, rng: line(theta)[:3]:
        with pytest.raises(SimulationError, match='noise="normal"'):
            fit(model, LINE, Y_LINE[:3], None)
    with pytest.raises(SimulationError, match="a number where data are missing"):
        fit(lambda b: np.r_[np.nan, line(b)], LINE, np.r_[np.nan, Y_LINE])


def test_a_model_fits_its_own_output_without_a_warning():
    results = fit(decay, DECAY, decay([10, 0.8]), Noise(sd=0.01), max_simulations=45)
    assert_allclose(results.params, [10, 0.8], rtol=1e-4)
    assert not results.warnings


def test_doubtful_data_draw_a_warning():
    with pytest.warns(MisfitWarning, match="matches 't' exactly"):
        fit(lambda b: {"t": T, "y": line(b)}, LINE, pd.DataFrame({"t": T, "y": Y_LINE}))
    with pytest.warns(InputWarning, match="2.5 in row 1, which is no count"):
        fit(lambda b: np.repeat(b, 3), {"m": (1, 9)}, [3, 2.5, 5], "poisson", max_simulations=12)


def test_a_model_may_give_resampled_statistics_by_name_and_constant_ones_are_dropped():
    rows = pd.DataFrame({"x": Y_LINE, "one": 1.0})
    with pytest.warns(InputWarning, match="Dropped.*'one'"):
        results = fit(lambda b: {"x": b[0], "one": 1}, {"m": (0, 9)}, rows, "resample")
    agree(results, Y_LINE.mean(), stats.sem(Y_LINE), ratio=0.05)


def quick(model, data, noise="normal", bounds=LINE, **options):
    """For a model that is linear, and so needs few runs."""
    return estimator(model, bounds, noise, max_simulations=20, **options).fit(data)


SERIES = pd.Series(Y_LINE, T.round(3), name="y")


@pytest.mark.parametrize(
    ("data", "label"),
    [
        (SERIES, lambda y: pd.Series(y, T)),
        (SERIES.to_frame(), lambda y: pd.Series(y, SERIES.index).iloc[::-1]),
        (SERIES, lambda y: pd.DataFrame({"y": y}, SERIES.index).iloc[::-1]),
    ],
)
def test_rows_are_matched_by_label(linear, data, label):
    agree(quick(lambda b: label(line(b)), data).results_, linear[1].params, linear[1].bse)


def test_errors_given_by_row_stay_with_their_rows():
    table = pd.DataFrame({"t": T, "y": Y_LINE, "sd": 0.4 + T})
    wls = sm.WLS(Y_LINE, DESIGN, table["sd"] ** -2).fit(cov_type="fixed scale")
    rows = table.sample(frac=1, random_state=0)
    regressor = QuasiLikelihoodRegressor(
        lambda b, X: b[0] + b[1] * X["t"],
        LINE,
        noise=Noise(sd=table["sd"]),
        max_simulations=20,
        random_state=0,
    )
    with pytest.warns(InputWarning, match="matched to it by label"):
        regressor.fit(rows[["t"]], rows["y"])
    agree(regressor.results_, wls.params, wls.bse)
    variance = table["sd"] ** 2 + np.diag(DESIGN @ wls.cov_params() @ DESIGN.T)
    spread = regressor.sample_y(rows[["t"]], 200).std(axis=1)
    assert_allclose(spread, variance[rows.index] ** 0.5, rtol=0.2)  # 4 sampling errors
    with pytest.raises(ValueError, match="value by value"):
        regressor.sample_y(table[["t"]])
    gappy = table["y"].mask(table["t"] > 3)
    regressor.set_params(noise="normal").fit(table[["t"]], gappy)
    assert np.isfinite(regressor.sample_y(table[["t"]])).all()
    assert regressor.score(table[["t"]], gappy) == pytest.approx(
        regressor.score(table[["t"]][:19], gappy[:19])
    )


def test_two_sizes_give_welchs_interval_and_parts_are_forecast_alone():
    data = {"x": noisy(np.zeros(5), 3), "y": noisy(np.ones(12), 1, 1)}
    est = quick(lambda b: {"x": [b[0]] * 5, "y": [b[0] + b[1]] * 12}, data)
    results, welch = est.results_, stats.ttest_ind(data["y"], data["x"], equal_var=False)
    ends = results.conf_int(method="wald").loc["b"]
    assert_allclose(ends, welch.confidence_interval(), atol=0.01 * results.bse["b"])
    assert_allclose(est.predict([data, data]), [results.params] * 2, atol=1e-3)
    forecasts = results.simulate(200, simulator=lambda b: {"y": np.zeros(50)})
    spread = np.median([one["y"].std() for one in forecasts])
    assert spread == pytest.approx(data["y"].std(ddof=1), rel=0.25)  # the least df widens it
    with pytest.raises(ValueError, match="known for the parts 'x', 'y'"):
        results.simulate(2, simulator=lambda b: {"z": [1, 2]})


def test_resampling_a_common_mean_is_a_growth_curve_model():
    """Its exact inference is a regression of one column on the differences from the others."""
    rows = noisy(np.ones((16, 3)), 1) @ [[1, 0.5, 0], [0, 1, 0.5], [0, 0, 2]] + [0.5, 0, -1]
    ols = sm.OLS(rows[:, 0], sm.add_constant(rows[:, 1:] - rows[:, :1])).fit()
    results = quick(lambda b: np.full((1, 3), b), rows, "resample", {"m": (-9, 9)}).results_
    # 2,000 random deletions err by up to 3% in a variance, and 0.03 errors in the estimate.
    agree(results, ols.params[0], ols.bse[0], gap=0.09, ratio=0.05)
    width = np.ptp(results.conf_int().to_numpy()) / results.bse["m"]
    assert width == pytest.approx(2 * stats.t.isf(0.025, ols.df_resid), rel=0.005)
    hotelling = sm.stats.test_mvmean(rows[:, 1:] - rows[:, :1])
    assert results.gof_test().statistic == pytest.approx(hotelling.t2, rel=0.09)
    f = results.gof_test().statistic * hotelling.statistic / hotelling.t2
    assert results.gof_test().pvalue == pytest.approx(stats.f.sf(f, *hotelling.df), rel=0.005)


def test_correlated_errors_against_the_full_covariance():
    y, seen = Y_LINE + np.sin(3 * T), np.arange(25) % 7 != 3
    results = quick(line, np.where(seen, y, np.nan), Noise(sd=0.8, correlated=True)).results_

    def cov(rho):
        return 0.64 * rho ** np.abs(np.subtract.outer(range(25), range(25)))[np.ix_(seen, seen)]

    weighted = np.linalg.solve(cov(results.rho), DESIGN[seen]).T
    levers = np.linalg.solve(weighted @ DESIGN[seen], weighted)
    assert_allclose(results.sensitivity.loc[:, seen], levers, atol=1e-4)
    best = optimize.minimize_scalar(
        lambda rho: -stats.multivariate_normal.logpdf(results.resid[seen], cov=cov(rho)),
        bounds=(0, 0.95),
    )
    assert results.llf == pytest.approx(-best.fun, abs=1e-4)
    errors = results._estimate.errors
    draws = errors.draw(np.zeros((20_000, 25)), np.random.default_rng(0))[:, seen]
    assert_allclose(np.cov(draws.T), cov(results.rho), atol=0.03)  # 4.7 sampling errors


def test_many_values_are_checked_and_drawn():
    plt = pytest.importorskip("matplotlib.pyplot")
    data = {"level": noisy(np.ones(2000), 1), "slope": 2.0}
    noise = {"level": "normal", "slope": Noise(sd=0.5)}
    results = quick(lambda b: {"level": np.full(2000, b[0]), "slope": b[1]}, data, noise).results_
    assert len(results.plot_residuals().patches) == 31  # with the band
    _, single = results.plot_fit()
    assert_allclose(np.ptp(single.collections[1].get_segments()[0][:, 1]), 1.96, rtol=0.01)
    single.figure.draw_without_rendering()
    for ax in single.figure.axes:  # no label is cut off
        assert min(ax.get_tightbbox().min) >= 0
    plt.close("all")
