"""The default test, the search from wide bounds, and what goes wrong."""

import inspect
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from skqle import SimLogLikMetamodel, SimulationError, SkqleWarning, models
from skqle.exceptions import ConvergenceWarning, SimulatorWarning

quiet = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
THETA = np.linspace(-1, 1, 101)
RNG = np.random.default_rng(0)
Y, NOISE = RNG.normal(size=200), RNG.normal(size=(101, 200))
LOGLIK = -0.5 * (Y - THETA[:, None]) ** 2 + 0.3 * NOISE


def warned(kind, message, theta, loglik):
    with pytest.warns(SkqleWarning) as caught:
        results = SimLogLikMetamodel().fit(theta, loglik).results_
    assert [found.category for found in caught if message in str(found.message)] == [kind]
    assert message in " ".join(str(results.summary()).split())
    return results


@quiet
def test_default_holds_its_level_where_the_quadratic_fails():
    rng = np.random.default_rng(0)
    model = models.GammaPoisson(300)
    theta = np.linspace(0.4, 2.5, 150)[:, None]
    n, rejected = 300, []
    for _ in range(n):
        results = (
            SimLogLikMetamodel()
            .fit(theta, model.loglik(theta, rng, model.simulate([1], rng)))
            .results_
        )
        rejected.append([results.test([1], method=method).reject(0.1) for method in ("auto", "f")])
    default, paper = np.mean(rejected, axis=0)
    assert default == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / n))
    assert paper > 0.5


def test_summary_agrees_with_itself():
    results = SimLogLikMetamodel().fit(THETA, LOGLIK).results_
    row = results.to_frame().iloc[0]
    assert results.test(results.params).pvalue == pytest.approx(1)
    assert row["pvalues"] == results.test([0]).pvalue == results.pvalues.iloc[0]
    assert_allclose([results.test([end]).pvalue for end in row[["lower", "upper"]]], 0.05)
    assert abs(row["params"] - Y.mean()) < 4 * results.simulation_bse.iloc[0]
    sampling = np.sqrt(row["bse"] ** 2 - results.simulation_bse.iloc[0] ** 2)
    assert sampling == pytest.approx(stats.sem(Y), rel=0.1)  # the curvature is known to 2%
    assert "guarded slope" in str(results.summary()) and not results.warnings


@pytest.mark.parametrize(
    "call", ["test", "conf_int", "conf_set", "confidence_region", "summary", "to_frame", "plot"]
)
def test_options_show_in_the_signatures(call):
    method = getattr(SimLogLikMetamodel().fit(THETA, LOGLIK).results_, call)
    assert list(inspect.signature(method).parameters)[-2:] == ["method", "target"]
    with pytest.raises(TypeError, match="unexpected keyword argument 'targets'"):
        method(0.05, targets="mesle")


def test_totals_give_the_mesle_or_the_adjusted_profile():
    results = SimLogLikMetamodel().fit(THETA, LOGLIK.sum(axis=1)).results_
    assert "leave out sampling error" in " ".join(str(results.summary()).split())
    assert results.K1 is None and results.bse.equals(results.simulation_bse)
    with pytest.raises(ValueError, match="needs a log-likelihood per observation"):
        results.conf_int(target="parameter")
    information = -2 * np.polyfit(THETA, LOGLIK.sum(axis=1), 2)[0]
    half = stats.norm.isf(0.025) * np.sqrt(1 / information + results.bse.iloc[0] ** 2)
    assert_allclose(
        results.conf_int(method="mcap").iloc[0], results.params.iloc[0] + np.r_[-half, half]
    )


def test_block_size_follows_the_dependence():
    assert SimLogLikMetamodel().fit(THETA, LOGLIK).results_.block_size == 1
    y = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=10_000))
    loglik = -0.5 * (y - THETA[::5, None]) ** 2 + np.random.default_rng(1).normal(size=(21, 10_000))
    results = SimLogLikMetamodel().fit(THETA[::5], loglik).results_
    n_blocks = 10_000 / results.block_size
    assert results.K1.iloc[0, 0] == pytest.approx(1 / 0.3**2, rel=4 * np.sqrt(2 / n_blocks))


def test_second_order_mesle_undoes_the_jensen_bias():
    theta = np.linspace(-1, 1, 401)[:, None]
    variance = 0.6 + 0.5 * theta
    noise = np.sqrt(variance) * np.random.default_rng(0).normal(size=(401, 200)) - variance / 2
    results = warned(
        SimulatorWarning, "noise variance changes", theta, -0.5 * (Y - theta) ** 2 + noise
    )
    first, second = results.params.iloc[0], results.second_order_mesle().iloc[0]
    assert abs(first - (Y.mean() - 0.25)) < 4 * results.simulation_bse.iloc[0]
    assert abs(second["params"] - Y.mean()) < 4 * second["simulation_bse"] < 0.1


def test_each_fault_is_named():
    assert np.isinf(warned(ConvergenceWarning, "convex", THETA, -LOGLIK).bse).all()
    outside = warned(
        ConvergenceWarning,
        "outside the sampled range of 'theta0'",
        THETA[:30],
        LOGLIK[:30] - 0.29 * NOISE[:30],
    )
    assert np.isinf(outside.bse).all()
    warned(
        SimulatorWarning,
        "3 of 101 simulations have a log-likelihood of -inf",
        THETA,
        np.where(np.arange(101)[:, None] < 3, -np.inf, LOGLIK),
    )
    floor = np.sort(LOGLIK, axis=None)[24]
    warned(
        SimulatorWarning,
        "25 log-likelihoods equal the lowest value",
        THETA,
        np.maximum(LOGLIK, floor),
    )
    common = -0.5 * THETA[:, None] ** 2 + 0.1 * NOISE[:, :1] + Y
    assert warned(ConvergenceWarning, "K1 is indefinite", THETA, common).K1.iloc[0, 0] == 0


@pytest.mark.parametrize(
    ("theta", "loglik", "message"),
    [
        (THETA[:3], LOGLIK[:3], "Too few points"),
        (np.sign(THETA + 0.001), LOGLIK, r"'theta0\^2' cannot be estimated"),
        (THETA, LOGLIK.T, "a row per simulation"),
        (THETA, np.full(101, -np.inf), "All 101 simulations"),
        (THETA, np.where(THETA == 0, np.nan, 1), "NaN in row 50"),
    ],
)
def test_errors(theta, loglik, message):
    with pytest.raises(ValueError, match=message):
        SimLogLikMetamodel().fit(theta, loglik)


def test_constant_column_names_and_zero_weights():
    plain = SimLogLikMetamodel().fit(THETA[5:], LOGLIK[5:])
    frame = pd.DataFrame({"fixed": 3.0, "mu": THETA})
    mm = SimLogLikMetamodel().fit(frame, LOGLIK, np.arange(101) >= 5)
    assert_allclose(mm.results_.to_frame().loc["mu"], plain.results_.to_frame().iloc[0])
    assert_allclose(mm.predict(frame[["mu", "fixed"]]), plain.predict(THETA))
    assert mm.score(frame, LOGLIK) > 0.95


@quiet
@pytest.mark.parametrize(("bounds", "log_scale"), [((0.2, 20), ()), ((1e-4, 1e4), ["rate"])])
def test_search_from_wide_bounds(bounds, log_scale):
    model, calls = models.GammaPoisson(), []
    data = model.simulate([1.0], np.random.default_rng(0))

    def loglik(theta, rng):
        calls.append(theta)
        return model.loglik(theta, rng, data)

    mm = SimLogLikMetamodel(random_state=0).fit_simulator(
        loglik, {"rate": bounds}, log_scale=log_scale
    )
    results = mm.results_
    assert len(calls) == results.n_simulations == len(mm.simulations_) == 500
    assert abs(results.params["rate"] - 1 / data.mean()) < 4 * results.simulation_bse["rate"]
    # Sampling alone gives √(2 / n). The error scales with the fitted curvature, known to about 20%.
    expected = np.hypot(np.sqrt(2 / 1000), results.simulation_bse["rate"])
    assert abs(np.log(results.bse["rate"] / expected)) < 3 * 0.2
    assert mm.suggest(50)["rate"].between(0.3, 4).all()
    ax = results.plot()
    assert (ax.get_xlabel(), ax.get_xscale()) == ("rate", "log" if log_scale else "linear")


@quiet
def test_search_in_two_parameters_with_workers_and_impossible_points():
    model = models.NormalNormal(300)
    data = model.simulate([1.0, -2.0], np.random.default_rng(0))

    def loglik(theta, rng):
        return model.loglik(theta, rng, data) - (np.inf if theta[0] > 10 else 0)

    bounds = {"a": (-20, 20), "b": (-20, 20)}
    with joblib.parallel_config(backend="threading"):
        one, two = (
            SimLogLikMetamodel(random_state=0).fit_simulator(loglik, bounds, 300, n_jobs=n).results_
            for n in (1, 2)
        )
    assert one.params.equals(two.params)
    assert (np.abs(one.params - data.mean(axis=0)) < 4 * one.simulation_bse).all()
    region = one.confidence_region()
    assert region.bounded and region.contains(data.mean(axis=0))
    assert region.plot().get_ylabel() == "b"


@quiet
def test_suggest_leads_runs_made_elsewhere_to_the_maximum():
    rng, model = np.random.default_rng(0), models.NormalNormal(300)
    loglik = partial(model.loglik, rng=rng, data=(data := model.simulate([5.0], rng)))
    mm, theta = SimLogLikMetamodel(random_state=0), pd.DataFrame({"mu": np.linspace(1, 4, 40)})
    values = loglik(theta.to_numpy())
    for _ in range(5):
        new = mm.fit(theta, values, localize=True).suggest(60)
        theta, values = pd.concat([theta, new]), np.vstack([values, loglik(new.to_numpy())])
    results = mm.fit(theta, values, localize=True).results_
    assert abs(results.params["mu"] - data.mean()) < 4 * results.simulation_bse["mu"] < 0.15
    assert mm.suggest(20, bounds={"mu": (0, 5)})["mu"].max() <= 5


def test_a_simulator_that_returns_none():
    with pytest.raises(SimulationError, match="say which with constraint="):
        SimLogLikMetamodel().fit_simulator(lambda theta, rng: None, {"a": (0, 1)})


def latent_normal(theta, rng):
    return -0.5 * (Y - rng.normal(theta[0], size=len(Y))) ** 2


@quiet
def test_a_maximum_beyond_the_bounds_gives_no_interval():
    results = (
        SimLogLikMetamodel(random_state=0).fit_simulator(latent_normal, {"a": (1, 4)}).results_
    )
    assert not results.converged and np.isinf(results.conf_int()).all(axis=None)
    assert results.test([Y.mean()]).pvalue > 0.01


@quiet
@pytest.mark.parametrize("seed", range(2))
def test_search_survives_values_that_explode_at_a_bound(seed):
    def loglik(theta, rng):
        return stats.norm.logpdf(Y, *theta) + 0.1 * rng.normal(size=len(Y))

    bounds = {"mean": (-5, 5), "std": (0.01, 100)}
    results = SimLogLikMetamodel(random_state=seed).fit_simulator(loglik, bounds, 300).results_
    assert (np.abs(results.params - [Y.mean(), Y.std()]) < 4 * results.simulation_bse).all()
    assert (results.bse < 0.15).all()


@quiet
@pytest.mark.parametrize("early", [-np.inf, np.full(200, -np.inf), np.full(200, -1e300)])
def test_returning_early_is_no_fault(early):
    def loglik(theta, rng):
        return latent_normal(theta, rng) if abs(theta[0]) < 1.5 else early

    results = SimLogLikMetamodel(random_state=0).fit_simulator(loglik, {"a": (-10, 10)}).results_
    assert abs(results.params["a"] - Y.mean()) < 4 * results.simulation_bse["a"] < 0.2


@pytest.mark.parametrize("seed", range(2))
def test_a_parameter_without_effect_is_named(seed):
    with pytest.warns(SkqleWarning) as caught:
        SimLogLikMetamodel(random_state=seed).fit_simulator(
            latent_normal, {"a": (-5, 5), "b": (0, 1)}
        )
    assert any("'b'" in str(warning.message) for warning in caught)


def test_exact_discrete_log_likelihoods_give_no_false_warning():
    p = np.linspace(0.35, 0.65, 40)[:, None]
    assert not SimLogLikMetamodel().fit(p, stats.bernoulli.logpmf(Y > 0, p)).results_.warnings
