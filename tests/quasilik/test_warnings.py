"""Fits that must not end in a confident number."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from skqle import QuasiLikelihoodEstimator, SkqleWarning
from skqle.exceptions import ConvergenceWarning, IdentificationWarning, InputWarning, MisfitWarning


def fit(mean, observed, bounds=None, **params):
    def simulator(theta, rng):
        values = np.array(mean(*theta))
        return values + 0.1 * rng.standard_normal(values.shape)

    params = {"max_simulations": 800, "random_state": 0} | params
    bounds = bounds or {"a": (-2, 2), "b": (-2, 2)}
    return QuasiLikelihoodEstimator(simulator, bounds, **params).fit(observed).results_


def warned(kind, message, *args, **kwargs):
    with pytest.warns(SkqleWarning) as caught:
        results = fit(*args, **kwargs)
    assert [warning.category for warning in caught if message in str(warning.message)] == [kind]
    assert caught[0].filename == __file__
    assert message in " ".join(str(results.summary()).split())
    return results


def test_estimate_on_a_bound():
    results = warned(IdentificationWarning, "'a' is on a bound", lambda a, b: (a, b), [2.1, 0])
    lower, upper = results.conf_int().loc["a"]
    assert results.params["a"] == upper == 2
    assert 1.8 < lower < 1.95


@pytest.mark.parametrize("seed", range(2))
def test_parameter_without_effect(seed):
    results = warned(
        IdentificationWarning,
        "Not identified: 'b'",
        lambda a, b: (a, 2 * a),
        [0.5, 1],
        random_state=seed,
    )
    assert results.bse["b"] > 4
    assert results.conf_int().loc["b"].tolist() == [-2, 2]
    assert results.bse["a"] == pytest.approx(0.1 / np.sqrt(5), rel=4 * np.sqrt(2 / 500))
    assert results.conf_int().loc["a"].diff().iloc[1] < 0.3


def test_parameters_that_act_only_together():
    results = warned(
        IdentificationWarning,
        "Not identified: 'a', 'b'",
        lambda a, b: (a + b, 2 * (a + b)),
        [0.5, 1],
    )
    assert (results.bse > 1).all()


@pytest.mark.parametrize("seed", range(2))
def test_rival_roots_give_a_set_in_two_pieces(seed):
    results = warned(
        IdentificationWarning, "rival root", lambda a, b: (a * a, b), [1, 0], random_state=seed
    )
    assert_allclose(np.sort(results.roots["a"]), [-1, 1], atol=0.05)
    assert_allclose(results.conf_set().loc["a"], [[-1.094, -0.897], [0.897, 1.094]], atol=0.05)
    region = results.confidence_region()
    assert region.contains([[-1, 0], [1, 0], [0, 0]]).tolist() == [True, True, False]
    for end in results.conf_set().loc["a"].to_numpy().ravel():
        assert results.test({"a": end}).pvalue == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize("seed", range(2))
def test_the_better_of_two_distant_roots_wins(seed):
    results = fit(lambda a, b: (a * a, b, 0.3 * a), [1, 0, -0.3], random_state=seed)
    assert results.params["a"] == pytest.approx(-1, abs=0.03)
    assert not results.warnings


def test_poor_fit_names_the_statistic():
    results = warned(
        MisfitWarning, "least of all 's3'", lambda a, b: (a, b, a + b, a - b, a), [0, 0, 0, 1.5, 0]
    )
    assert results.gof_test().reject(1e-3)
    assert (results.history["phase"].iloc[-3:] == "global").all()


def test_budget_that_runs_out():
    results = warned(
        ConvergenceWarning,
        "budget ran out",
        lambda a, b: (a, b),
        [0, 0],
        max_simulations=200,
        tol=0.01,
    )
    assert (results.converged, results.stop_reason) == (False, "max_simulations")


def test_constant_and_dependent_statistics_are_dropped():
    def simulator(theta, rng):
        x = theta[0] + 0.1 * rng.normal()
        return {"x": x, "one": 1, "twice": 2 * x + 3}

    est = QuasiLikelihoodEstimator(simulator, {"a": (-1, 1)}, max_simulations=300, random_state=0)
    with pytest.warns(SkqleWarning) as caught:
        est.fit({"x": 0.2, "one": 1, "twice": 3.4})
    assert [str(w.message).split()[-1] for w in caught] == ["'one'.", "'twice'."]
    assert_allclose(est.predict_statistics(est.results_.params), [0.2, 1, 3.4], atol=1e-4)
    with pytest.raises(ValueError, match="1 informative statistics.*'one', 'twice'"):
        est.set_params(bounds={"a": (-1, 1), "b": (0, 1)}).fit([0.2, 1, 3.4])


def test_heavy_tails_switch_the_test_to_the_simulations():
    def simulator(theta, rng):
        return [theta[0] + 0.1 * rng.normal(), rng.exponential() ** 2]

    est = QuasiLikelihoodEstimator(simulator, {"a": (-1, 1)}, tol=0, random_state=0)
    test = est.fit([0, 16]).results_.gof_test()
    exact = np.exp(-4)  # χ² would give 0.002
    assert test.pvalue == pytest.approx(exact, abs=4 * np.sqrt(exact / 2000))


@pytest.mark.parametrize(
    ("observed", "params", "message"),
    [
        ([0], {}, "1 statistics cannot determine the 2 parameters"),
        ([0, np.nan], {}, "NaN in column 1, row 0|NaN in row 1"),
        ({"x": "1,5", "y": 1}, {}, "text '1,5' in column 'x'"),
        ([0, 0], {"max_simulations": 5}, "too few"),
        ([0, 0], {"max_simulations": 10**9}, "GB of memory"),
        ([0, 0], {"tol": np.nan}, "tol must be"),
        ([0, 0], {"weights": "varying"}, "only to criterion='mahalanobis'"),
        ([0, 0], {"criterion": "mahalanobis", "weights": [[1, 2], [2, 1]]}, "positive definite"),
        ([0, 0], {"covariance": "mean"}, "must be one of"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(observed, params, message):
    with pytest.raises(ValueError, match=message):
        fit(lambda a, b: pytest.fail("simulated"), observed, **params)


def test_mismatched_names():
    est = QuasiLikelihoodEstimator(lambda t, rng: {"x": rng.normal()}, {"a": (0, 1)})
    with pytest.raises(ValueError, match="lacks 'y' and has the unknown name 'x'"):
        est.fit({"y": 1})


def fit_simulator(simulator, bounds, observed, **params):
    return (
        QuasiLikelihoodEstimator(simulator, bounds, random_state=0, **params).fit(observed).results_
    )


def test_a_noise_free_statistic_leaves_the_error_of_the_noisy_one():
    def simulator(theta, rng):
        return theta[0] + theta[1] ** 2, theta[0] + 0.1 * rng.normal()

    results = fit_simulator(simulator, {"a": (0, 3), "b": (0, 1.5)}, [2, 1])
    assert_allclose(results.bse, [0.1, 0.05], rtol=4 * np.sqrt(2 / 2000))
    assert not results.warnings


@pytest.mark.parametrize("hinge", [1.2, 2])
def test_a_statistic_that_is_constant_near_the_root_adds_nothing(hinge):
    def simulator(theta, rng):
        return theta[0] + 0.1 * rng.normal(), rng.poisson(5 * max(theta[0] - hinge, 0))

    results = fit_simulator(simulator, {"a": (0, 3)}, [1, 0])
    assert results.bse["a"] == pytest.approx(0.1, rel=4 * np.sqrt(2 / 2000))
    assert not results.warnings


def test_a_lopsided_score_interval_in_a_wide_box():
    results = fit_simulator(lambda theta, rng: rng.poisson(theta[0]), {"mean": (0, 1000)}, 1)
    # The upper end rests on about 100 runs, so V there is known to 14%.
    assert_allclose(results.conf_int().iloc[0], [0.177, 5.66], rtol=4 * 0.14)
    assert results.test([15]).reject(0.01)


def test_a_fold_is_no_poor_fit():
    results = warned(
        IdentificationWarning, "Not identified", lambda a: [a * a], [-0.05], {"a": (-1, 1)}
    )
    assert results.gof_test().pvalue > 0.4


def test_a_coarse_replicated_grid_asks_for_more():
    rng = np.random.default_rng(0)
    a = np.repeat(np.linspace(-2, 2, 5), 200)
    runs = {"a": a, "x": np.exp(2 * a) + 0.05 * rng.normal(size=len(a))}
    with pytest.warns(SkqleWarning, match="more points from suggest"):
        est = QuasiLikelihoodEstimator(None, {"a": (-2, 2)}).fit([np.e], simulations=runs)
    assert not est.results_.converged


def test_the_order_and_naming_of_statistics_do_not_matter():
    def simulator(theta, rng):
        return theta[0] * np.array([1, 2, 0.5]) + rng.gamma(3, 0.1, 3).cumsum()

    y, order = np.array([0.5, 1.2, 1.0]), [2, 0, 1]
    plain = fit_simulator(simulator, {"a": (-1, 1)}, y, max_simulations=300)
    named = fit_simulator(
        lambda theta, rng: dict(zip("abc", simulator(theta, rng))),
        {"a": (-1, 1)},
        {"abc"[j]: y[j] for j in order},
        max_simulations=300,
    )
    assert_allclose(named.to_frame(), plain.to_frame(), rtol=1e-7)
    assert pickle.loads(pickle.dumps(named)).params.equals(named.params)


def test_the_summary_says_when_the_p_value_and_the_interval_disagree():
    def convex(theta, rng):
        return np.exp(2 * theta) + rng.normal(size=1)

    # At a = 0 the mean is 1, so the exact test has z = 1.7. Wald's, with the slope at the
    # estimate, has z = 2.7 log(2.7) = 2.68.
    results = QuasiLikelihoodEstimator(convex, {"a": (-1, 2)}, random_state=0).fit(2.7).results_
    assert results.pvalues["a"] < 0.05 < results.test([0]).pvalue
    assert "disagree about zero" in str(results.summary())
    assert "disagree" not in str(results.summary(method="wald"))


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
@pytest.mark.parametrize("seed", [4, 5])
def test_a_flat_tail_that_ends_on_a_bound_does_not_widen_the_other_end(seed):
    def convex(theta, rng):
        return np.exp(2 * theta) + rng.normal(size=1)

    est = QuasiLikelihoodEstimator(convex, {"a": (-1, 2)}, random_state=seed).fit(2.7)
    # There the mean and 1.96 std err by about 0.05 each, and the slope is 9.3: 0.008 in all.
    upper = est.results_.conf_set()["upper"].max()
    assert upper == pytest.approx(np.log(2.7 + 1.96) / 2, abs=3 * 0.008)


def test_a_smooth_model_with_one_root_gives_no_false_alarm():
    def noisy_ar(theta, rng):
        mean, phi, state, noise = theta
        shocks = state * rng.standard_normal(500)
        shocks[0] /= np.sqrt(1 - phi**2)
        return rng.normal(mean + signal.lfilter([1], [1, -phi], shocks), noise)

    data = noisy_ar([2, 0.8, 1, 1], np.random.default_rng([12, 3]))
    bounds = [(-10, 10), (-0.99, 0.99), (0.1, 10), (0.1, 10)]
    estimator = QuasiLikelihoodEstimator(
        noisy_ar, bounds, "series", max_simulations=1500, random_state=3
    )
    warnings = estimator.fit(data).results_.warnings
    assert not any("in steps" in text or "rival root" in text for text in warnings)


@pytest.mark.parametrize("seed", range(2))
def test_an_unknown_noise_level_gives_the_errors_of_the_noisiest_value(seed):
    def means(theta, rng):
        return rng.normal(theta[0], theta[1] / 5, 2)

    bounds = {"mean": (-4, 4), "sd": (0.2, 3)}
    est = QuasiLikelihoodEstimator(means, bounds, max_simulations=800, random_state=seed)
    with pytest.warns(SkqleWarning, match="depend on 'sd', which sets the noise") as caught:
        results = est.fit([1, 1.02]).results_
    assert len(caught) == 1
    # V at the far bound rests on some 50 runs, so a standard error there is known to 10%.
    assert results.bse["mean"] == pytest.approx(3 / 5 / np.sqrt(2), rel=0.3)


def test_a_rival_does_not_explain_data_that_nothing_explains():
    results = warned(IdentificationWarning, "fits no worse", lambda a, b: (a * a, b, b), [1, 0, 1])
    assert results.warnings[0].startswith("Poor fit")
    assert not any("also explains" in text for text in results.warnings)


def test_steps_are_confirmed_by_the_simulator(monkeypatch):
    monkeypatch.setattr("skqle.quasilik._inference._whole._has_steps", lambda fit, j: True)
    results = warned(
        InputWarning, "integer=['b']", lambda a, b: (a, np.floor(b), a + np.floor(b)), [0.5, 1, 1.5]
    )
    assert not any("'a'" in text for text in results.warnings if "steps" in text)


def test_raw_data_and_statistics_that_do_not_go_together_get_a_remedy():
    with pytest.raises(TypeError, match="pass as statistics="):
        QuasiLikelihoodEstimator(lambda t, rng: object(), {"a": (0, 1)}).fit(object())
    with pytest.raises(AttributeError, match="leave statistics= out"):
        QuasiLikelihoodEstimator(lambda t, rng: t, {"a": (0, 1)}, lambda x: x.sum()).fit({"s": 1})
