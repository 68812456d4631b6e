"""Rival models, against likelihoods that are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skqle import (
    Noise,
    QuasiLikelihoodEstimator,
    QuasiLikelihoodRegressor,
    SimLogLikMetamodel,
    StoreError,
    compare,
)
from skqle.exceptions import MisfitWarning

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

T = np.linspace(-1, 1, 30)
LINE = {"a": (-3, 3), "b": (0, 3)}


def estimator(simulator, bounds, n=150, **options):
    return QuasiLikelihoodEstimator(simulator, bounds, max_simulations=n, random_state=0, **options)


def lines(noise, **options):
    return {
        name: estimator(lambda t: t[0] + t[1] * T, LINE | own, noise=noise, **options)
        for name, own in {"flat": {"b": (0, 0)}, "rising": {}}.items()
    }


def line_data(z):
    """The slope's estimate is z standard errors."""
    errors = np.random.default_rng(0).standard_normal(len(T))
    return errors - (errors @ T) * T / (T @ T) + z * T / np.sqrt(T @ T)


def test_a_parameter_on_its_bound_has_half_the_chi_square_tail():
    z, n = 1.3, 799
    found = compare(lines(Noise(sd=1), prior={"a": stats.uniform(-3, 6)}), line_data(z))
    lead = found.table.loc["flat"] - found.table.loc["rising"]
    assert_allclose(lead["aic"], z**2 - 2, atol=0.01)
    factor = np.sqrt(2 * np.pi / (T @ T)) / 3 * np.exp(z**2 / 2) * stats.norm.cdf(z)
    assert_allclose(-lead["log_evidence"], np.log(factor), atol=0.1)
    assert_allclose(found.table["weight"].iloc[0], 1 / (1 + np.exp(lead["aic"] / 2)))
    assert abs(found.test("flat", n_draws=n).pvalue - stats.norm.sf(z)) < 3 * np.sqrt(0.09 / n)
    expected = [stats.norm.sf(np.sqrt(2)), stats.norm.sf(np.sqrt(2) - z)]
    assert_allclose(found.recovery(n)["rising"], expected, atol=3 * np.sqrt(0.25 / n))
    assert "cannot be told apart" in str(found.summary())
    assert [label.get_text() for label in found.plot().get_yticklabels()] == ["flat", "rising"]


def test_an_estimated_size_is_estimated_anew_for_each_data_set():
    y, n = line_data(1.2), 599
    t = stats.linregress(T, y)
    pvalue = compare(lines("normal"), y).test("flat", n_draws=n).pvalue
    assert abs(pvalue - t.pvalue / 2) < 3 * np.sqrt(0.1 / n)


def test_it_warns_if_the_best_does_not_fit():
    with pytest.warns(MisfitWarning, match="Even the best model, 'rising'"):
        compare(lines(Noise(sd=0.3)), line_data(3))


def test_simulated_statistics_count_in_their_own_units():
    """The models differ in V and in the range of their runs."""
    y, units = np.array([0.5, 1.5, -1.0]), np.array([1e-3, 1, 1e4])
    models, exact = {}, {}
    for name, sd, reach in [("narrow", 1, 4), ("wide", 3, 40)]:
        models[name] = estimator(
            lambda t, rng, sd=sd: units * rng.normal(t[0], sd, 3),
            {"a": (-reach, reach)},
            250,
            prior={"a": stats.norm(0, 1)},
        )
        evidence = stats.multivariate_normal(cov=sd**2 * np.eye(3) + 1).logpdf(y)
        llf = stats.norm.logpdf(y, y.mean(), sd).sum()
        exact[name] = np.array([llf, evidence]) - np.log(units).sum()
    found = compare(models, units * y)
    for name, row in found.table.iterrows():
        assert 0.05 < row["aic_error"] < 0.6
        assert abs(row["aic"] - (2 - 2 * exact[name][0])) < 3 * row["aic_error"]
        assert abs(row["log_evidence"] - exact[name][1]) < 1.5 * row["aic_error"]
    # "wide" wins if the sum of squares S has S (1 − 1/9) > 3 log 9; a slope of V blurs that.
    expected = stats.chi2.sf(3 * np.log(9) * 9 / 8 / np.array([1, 9]), 2)
    assert_allclose(found.recovery(300)["wide"], expected, atol=3 * np.sqrt(0.25 / 300))
    assert not hasattr(models["wide"], "results_")


@pytest.mark.parametrize(("zeros", "winner"), [(0, "never"), (3, "often")])
def test_a_statistic_that_one_model_holds_constant_still_counts(zeros, winner):
    def model(rate):
        def simulator(theta, rng):
            return {"mean": rng.normal(theta[0]), "zeros": rng.poisson(rate)}

        return estimator(simulator, {"a": (-5, 5)}, 100)

    found = compare({"never": model(0), "often": model(3)}, {"mean": 0, "zeros": zeros})
    assert found.table.index[0] == winner
    assert np.isinf(found.table.loc["never", "aic"]) == bool(zeros)
    assert ("'never' cannot produce the observed 'zeros'" in str(found)) == bool(zeros)


def test_automatic_statistics_are_shared_and_stores_carry_on(tmp_path):
    def models(n):
        return {
            name: estimator(
                lambda t, rng: t[0] + t[1] * rng.standard_normal(50),
                {"a": (-2, 2), "b": b},
                n,
                statistics="iid",
                store=tmp_path / name,
            )
            for name, b in {"fixed": (1, 1), "free": (0.5, 4)}.items()
        }

    data = np.random.default_rng(0).normal(0, 2, 50)
    for n in (24, 30):
        found = compare(models(n), data)
        fixed, free = (list(own.statistics.index) for own in found.results.values())
        assert fixed == free and found.table.index[0] == "free"


def test_regressors_share_general_statistics_at_a_budget_that_would_learn_them():
    models = {
        name: QuasiLikelihoodRegressor(
            lambda t, X, rng: rng.normal(t[0] + t[1] * X),
            LINE | own,
            max_simulations=1000,
            tol=0.5,
            random_state=0,
        )
        for name, own in {"flat": {"b": (0, 0)}, "rising": {}}.items()
    }
    found = compare(models, T, line_data(5))
    flat, rising = (list(own.statistics.index) for own in found.results.values())
    assert flat == rising and found.table.index[0] == "rising"


def test_faults_are_refused_before_any_simulation(tmp_path):
    def never(theta, rng):
        pytest.fail("It simulated.")

    def model(**options):
        return estimator(never, {"a": (0, 1)}, **options)

    regressor = QuasiLikelihoodRegressor(never, LINE)
    for first, second, message in [
        (model(), regressor, "must all be"),
        (model(), model(noise="normal"), "Only 'b' has noise"),
        (model(statistics=np.mean), model(statistics=np.median), "statistics of 'b' differ"),
        (model(statistics="iid"), model(statistics="series"), "statistics of 'b' differ"),
        (regressor, QuasiLikelihoodRegressor(never, LINE, np.dot), "statistics of 'b' differ"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare({"a": first, "b": second}, line_data(0))
    with pytest.raises(ValueError, match="at least two"):
        compare({"a": model()}, T)
    with pytest.raises(StoreError, match="share a store"):
        compare({"a": model(store=tmp_path / "s"), "b": model(store=f"{tmp_path}/./s")}, T)


@pytest.mark.parametrize("searches", [False, True])
def test_the_metamodel_gives_the_height_of_its_peak(searches):
    def loglik(theta, rng):
        return -40 - 8 * theta[0] ** 2 + 0.3 * rng.standard_normal()

    model, rng = SimLogLikMetamodel(random_state=0), np.random.default_rng(0)
    if searches:
        model.fit_simulator(loglik, {"a": (-1, 1)}, 60)
    else:
        model.fit(T[:, None], [loglik([a], rng) for a in T])
    results = model.results_
    assert 0.3 / np.sqrt(60) / 2 < results.llf_error < 0.3
    assert abs(results.aic - 82) < 3 * results.aic_error


def test_the_scatter_of_repeats_counts():
    y = np.random.default_rng(3).normal(1, 3, (50, 1))
    models = {
        str(sd): estimator(lambda t, rng, sd=sd: rng.normal(t, sd), {"mu": (-4, 4)}, 400, tol=0)
        for sd in (2, 3)
    }
    found = compare(models, y)
    exact = [2 - 2 * stats.norm.logpdf(y, y.mean(), int(sd)).sum() for sd in found.table.index]
    assert found.table.index[0] == "3"
    assert (np.abs(found.table["aic"] - exact) < 0.5 + 3 * found.table["aic_error"]).all()
    assert found.test("2", n_draws=39).pvalue < 0.05


def test_a_refit_of_counts_estimates_their_dispersion_anew():
    rng, bounds = np.random.default_rng(0), {"rate": (1, 30)}
    models = {k: estimator(lambda t: t * T**0, bounds, 20, noise=k) for k in ("poisson", "counts")}
    first = rng.poisson(rng.gamma(2, 5, 30))
    sums = first[::2] + first[1::2]
    second = np.r_[sums // 2, sums - sums // 2]  # the same mean, and half the variance
    refitted = compare(models, first)._rivals["counts"].refit(second[None] * 1.0)[0]
    assert_allclose(refitted, compare(models, second).table.loc["counts", "aic"], atol=0.05)
