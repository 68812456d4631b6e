"""Whole numbers, constraints and failing regions, against exact likelihoods."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skqle import SimLogLikMetamodel

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
CRITICAL = stats.chi2.isf(0.05, 1)
BOUNDS = {"a": (-5, 20), "b": (-5, 20)}


def hill(top, errors, correlation=0.0, fails=lambda theta: False):
    covariance = np.outer(errors, errors) * [[1, correlation], [correlation, 1]]
    precision = np.linalg.inv(covariance)

    def loglik(theta, rng):
        if fails(offset := np.asarray(theta)):
            raise RuntimeError("diverged")
        offset = offset - top
        return rng.normal(-offset @ precision @ offset / 2, 0.2)

    return loglik


def search(loglik, budget=200, bounds=BOUNDS, **options):
    return SimLogLikMetamodel(random_state=0).fit_simulator(loglik, bounds, budget, **options)


@pytest.fixture(scope="module")
def ordered():
    return search(hill([3.2, 3], [0.3, 0.3]), constraint=lambda p: p["a"] <= p["b"])


def test_runs_and_suggestions_meet_the_constraint(ordered):
    for table in ordered.simulations_, ordered.suggest(30), ordered.suggest(30, BOUNDS):
        assert len(table) >= 30 and (table["a"] <= table["b"]).all()


def test_the_profile_is_the_constrained_one(ordered):
    results = ordered.results_
    assert results.params["a"] <= results.params["b"]
    assert_allclose(results.params, 3.1, atol=0.05)
    assert results.converged and "edge of the constraint" in " ".join(results.warnings)
    # On the edge both means move together. Off it, the other stays at its free maximum.
    along, off = 0.3 * np.sqrt(CRITICAL / 2), np.sqrt(0.09 * CRITICAL + 0.02)
    exact = [[3.2 - off, 3.1 + along], [3.1 - along, 3 + off]]
    assert_allclose(results.conf_int(), exact, atol=0.06)  # a tenth of their distance from the top


@pytest.mark.parametrize("method", ["auto", "f"])
def test_regions_end_at_the_constraint(ordered, method):
    region = ordered.results_.confidence_region(method=method)
    assert not region.contains([3.2, 3.0])
    assert method == "f" or region.contains([3.05, 3.15])


def test_a_lambda_survives_pickling(ordered):
    copy = pickle.loads(pickle.dumps(ordered.results_))
    assert_array_equal(copy.conf_int(0.2), ordered.results_.conf_int(0.2))


def test_an_interval_ends_where_the_constraint_does():
    results = search(hill([3, 3], [0.3, 0.3]), constraint=lambda p: p["a"] < 3.2).results_
    assert 3.19 < results.conf_int().loc["a", "upper"] < 3.2
    assert not results.warnings


def test_a_derived_interval_keeps_to_the_constraint(ordered):
    gap = ordered.results_.derive(lambda p: {"gap": p["b"] - p["a"]})
    # The gap is normal around −0.2 with the variance 0.18, and is cut off at zero.
    upper = np.sqrt(0.18 * CRITICAL + 0.2**2) - 0.2
    assert_allclose(gap.conf_int().loc["gap"], [0, upper], atol=0.1 * upper)


def test_the_profile_follows_a_thin_region():
    """Within 0.05 of the diagonal. At an end, b is as near to its top as that allows."""
    thin = {"bounds": {"a": (0, 6), "b": (0, 6)}, "constraint": lambda p: abs(p.a - p.b) < 0.05}
    results = search(hill([3, 3], [0.5, 0.5]), **thin).results_
    half = 0.025 + np.sqrt(0.25 * CRITICAL / 2 - 0.025**2)
    assert_allclose(results.conf_set() - 3, [[-half, half]] * 2, rtol=0.1)


def test_two_whole_numbers_on_a_ridge():
    top, errors, correlation = np.array([7.1, 4.2]), [1.3, 2.6], 0.98
    results = search(hill(top, errors, correlation), 300, integer=["a", "b"]).results_
    grid = np.mgrid[-5:21, -5:21].reshape(2, -1).T
    z = (grid - top) / errors
    falls = (np.sum(z**2, axis=1) - 2 * correlation * z.prod(axis=1)) / (1 - correlation**2)
    assert results.params.tolist() == grid[falls.argmin()].tolist()
    for j, name in enumerate("ab"):
        exact = [falls[grid[:, j] == value].min() - falls.min() for value in range(3, 10)]
        found = [results.test({name: value}).statistic for value in range(3, 10)]
        # Twice a fall has an error of about 0.2 as far down as the runs reach.
        assert_allclose(np.minimum(found, 6), np.minimum(exact, 6), atol=4 * 0.2)


@pytest.mark.parametrize(
    ("error", "correlation", "ends"), [(0.03, 0, [7, 7]), (1.4, 0.9, [5, 9]), (1.4, 0.998, [5, 9])]
)
def test_whole_numbers(error, correlation, ends):
    model = search(hill([7, 3], [error, 0.5], correlation), 300, integer=["a"])
    results, runs = model.results_, model.simulations_["a"]
    for values in runs, model.suggest(9)["a"], results.conf_int(method="f").loc["a"]:
        assert_array_equal(values, values.round())
    assert {6, 7, 8} <= set(runs[-100:])
    assert results.converged and results.params["a"] == 7
    assert results.params["b"] == pytest.approx(3, abs=0.1)
    assert results.conf_int().loc["a"].tolist() == ends
    # On the ridge, the outermost whole values carry b's interval at least to their crests.
    crests = 3 + correlation * 0.5 / error * (np.array(ends) - 7)
    assert all(results.conf_set().loc[["b"]].eval(f"lower < {b} < upper").any() for b in crests)


@pytest.mark.parametrize(("top", "ends"), [(1.1, [1, 1]), (-5, [-np.inf, np.inf])])
def test_a_lone_whole_number_on_its_bound(top, ends):
    def loglik(theta, rng):
        return rng.normal(-30 * (theta[0] - top) ** 2, 0.5)

    results = search(loglik, 100, {"k": (1, 30)}, integer=["k"]).results_
    assert results.params["k"] == 1 and results.conf_int().loc["k"].tolist() == ends


def test_two_whole_values_are_refused_before_any_run():
    with pytest.raises(ValueError, match="at least 3 whole values of 'a'"):
        search(pytest.fail, bounds=BOUNDS | {"a": (0, 1)}, integer=["a"])


def test_a_failing_half_costs_little_and_is_no_bias():
    model = search(hill([12, 3], [0.3, 0.3], fails=lambda t: t[0] < 7.5), 300, on_error="skip")
    assert len(model.simulations_) >= 270
    assert model.results_.converged and not model.results_.warnings


def test_a_resumed_fit_is_the_same_and_warns_of_failures_nearby(tmp_path):
    loglik = hill([7, 3], [1, 0.5], fails=lambda t: t[1] < 2.5)
    options = {"integer": ["a"], "constraint": lambda p: p["a"] > 2 * p["b"], "on_error": "skip"}
    calls = []

    def interrupted(theta, rng):
        calls.append(theta)
        if len(calls) == 90:
            raise KeyboardInterrupt
        return loglik(theta, rng)

    with pytest.raises(KeyboardInterrupt):
        search(interrupted, 150, store=tmp_path / "runs.db", **options)
    resumed = search(interrupted, 150, store=tmp_path / "runs.db", **options)
    whole = search(loglik, 150, **options)
    assert_array_equal(resumed.simulations_[["a", "b"]], whole.simulations_[["a", "b"]])
    assert_array_equal(resumed.results_.params, whole.results_.params)
    assert "near the estimate failed" in " ".join(whole.results_.warnings)
