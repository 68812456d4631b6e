"""A constraint: where the simulator is called, and what the answers keep to."""

import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from skqle import QuasiLikelihoodEstimator, SimulationError, SkqleWarning
from skqle._numerics import nearest_allowed

SD, BOUNDS, BEYOND = 0.2, {"a": (-3, 3), "b": (-3, 3)}, np.array([0.2, 0.0])
# Of a fit's numbers: three times the simulation error of 0.06 standard errors.
CLOSE = 0.2 * SD


def means(theta, rng):
    return theta + SD * rng.standard_normal(len(theta))


def ordered_means(theta, rng):
    assert theta[0] < theta[1]
    return means(theta, rng)


def estimator(simulator=ordered_means, bounds=BOUNDS, **options):
    options = {"constraint": lambda p: p["a"] < p["b"], "max_simulations": 500} | options
    return QuasiLikelihoodEstimator(simulator, bounds, random_state=0, progress=False, **options)


@pytest.fixture(scope="module")
def fitted():
    with pytest.warns(SkqleWarning, match="edge of the constraint"):
        return estimator(max_simulations=2000).fit(BEYOND)


def test_the_estimate_is_the_projection_on_the_edge(fitted):
    results = fitted.results_
    assert results.converged and results.roots["on_bound"].tolist() == [True]
    assert 0 < results.params["b"] - results.params["a"] < 1e-3
    np.testing.assert_allclose(results.params, BEYOND.mean(), atol=CLOSE)
    assert results.gof_test().df == 1


def test_intervals_are_those_of_the_constrained_likelihood_ratio(fitted):
    def excess(a):
        distance = np.sum((BEYOND - [a, max(a, BEYOND[1])]) ** 2) - np.diff(BEYOND)[0] ** 2 / 2
        return distance / SD**2 - stats.chi2.isf(0.05, 1)

    exact = [optimize.brentq(excess, 0.1, end) for end in (-1, 1)]
    ends = fitted.results_.conf_int().loc["a"]
    np.testing.assert_allclose(ends, exact, atol=CLOSE)
    assert fitted.results_.test({"a": ends["upper"]}).pvalue == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize("options", [{}, {"method": "calibrated", "n_draws": 79}])
def test_regions_hold_no_forbidden_point(fitted, options):
    region = fitted.results_.confidence_region(**options)
    assert region.contains([[0.09, 0.11], [0.11, 0.09]]).tolist() == [True, False]


def test_draws_and_new_estimates_keep_to_the_constraint(fitted):
    results = fitted.results_
    draws = results.sample_posterior(1000)
    gap = stats.truncnorm(0.2 / (SD * 2**0.5), np.inf, -0.2, SD * 2**0.5)
    assert (draws["b"] - draws["a"]).mean() == pytest.approx(gap.mean(), abs=CLOSE)
    for points in draws, fitted.suggest(50), estimator().suggest(50):
        assert len(points) >= 50 and (points["a"] < points["b"]).all()
    assert len(results.simulate(20)) == 20
    assert np.diff(results.bootstrap(40)["mean"]) > 0
    with pytest.warns(SkqleWarning, match="cannot resolve 1 of 2"):
        points = fitted.predict([[0.4, 0.0], [0.0, 0.3]])
    np.testing.assert_allclose(points, [[0.2, 0.2], [0.0, 0.3]], atol=2 * CLOSE)
    assert points[0, 0] < points[0, 1]


def test_a_lambda_survives_pickling(fitted):
    results = pickle.loads(pickle.dumps(fitted.results_))
    assert results.test({"a": 0.11, "b": 0.09}).pvalue == 0


def test_a_constraint_that_cannot_be_pickled_is_missed_aloud():
    lock = threading.Lock()
    results = estimator(constraint=lambda p: bool(lock) and p.a < p.b).fit([-1, 1]).results_
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_series_equal(loaded.params, results.params)
    with pytest.raises(ValueError, match="could not be pickled"):
        loaded.test({"a": 0})


def test_a_root_beyond_the_constraint_is_no_rival():
    def square(theta, rng):
        return means(theta**2, rng)

    results = estimator(square, {"a": (-3, 3)}, constraint=lambda p: p.a > -1).fit(4.0).results_
    assert results.params["a"] == pytest.approx(2, abs=0.02)
    assert not results.roots["rival"].any() and not results.warnings


def test_intervals_end_at_an_edge_and_leave_out_a_gap():
    rule = {"constraint": lambda p: -0.1 < p.a < 0.25 or p.a > 0.35}
    results = estimator(means, {"a": (-3, 3)}, **rule).fit(0.0).results_
    (lower, *gap, upper) = results.conf_set().to_numpy().ravel()
    assert gap == pytest.approx([0.25, 0.35], abs=0.01 * SD)
    assert -0.1 < lower < -0.099 and upper == pytest.approx(1.96 * SD, abs=CLOSE)
    assert -0.1 < results.conf_set(method="calibrated", n_draws=99)["lower"].min() < -0.099


def test_runs_planned_before_the_constraint_are_not_made(tmp_path):
    def broken(theta, rng):
        raise RuntimeError

    with pytest.raises(SimulationError):
        estimator(broken, constraint=None, store=tmp_path / "runs").fit([-1, 1])
    assert estimator(store=tmp_path / "runs").fit([-1, 1]).results_.n_simulations == 500


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ("a < b", "must be a function"),
        (lambda p: p["a"] > 4, "empty"),
        (lambda p: abs(p["a"] - p["b"]) < 3e-4, "too thin"),
        (lambda p: p["c"] > 0, "raised KeyError"),
        (lambda a, b: a < b, "as one argument"),
        (lambda p: p["a"] - p["b"], "True or False"),
        (lambda p: None, "True or False"),
        (lambda p: p > 0, "True or False"),
    ],
)
def test_a_bad_constraint_is_refused_before_any_simulation(constraint, message):
    with pytest.raises(ValueError, match=message):
        estimator(lambda theta, rng: pytest.fail("simulated"), constraint=constraint).fit([0, 0])


def test_the_constraint_may_use_a_series_in_full():
    assert (estimator(constraint=lambda p: p.sum() < 0).suggest(20).sum(axis=1) < 0).all()


@pytest.mark.parametrize(
    "margins",
    [
        lambda x: np.diff(x),  # a corner
        lambda x: 0.09 - np.sum((x - 0.5) ** 2, axis=-1, keepdims=True),  # a ball
        lambda x: np.sum((x - 0.5) ** 2, axis=-1, keepdims=True) - 0.09,  # all but a ball
    ],
)
def test_projections_match_those_of_an_optimiser_that_sees_the_formula(margins):
    rng = np.random.default_rng(0)
    metric = 100 * np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1.5]])

    def allows(points):
        return (margins(points) > 0).all(axis=1)

    goals = rng.uniform(0.1, 0.9, (60, 3))
    goals = goals[~allows(goals)][:8]
    metrics, held = np.tile(metric, (len(goals), 1, 1)), np.zeros(goals.shape, bool)
    found = nearest_allowed(allows, goals, metrics, held, goals)
    assert allows(found).all()
    for goal, point in zip(goals, found):

        def distance(x, goal=goal):
            return (x - goal) @ metric @ (x - goal)

        best = optimize.minimize(distance, point, constraints={"type": "ineq", "fun": margins})
        assert distance(point) ** 0.5 < best.fun**0.5 + 0.01
