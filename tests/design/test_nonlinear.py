"""Designs for nonlinear means, against closed forms and hand-written gradients."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skqle import RobustDesign
from skqle.design._region._arithmetic import FUNCTIONS, differentiate, evaluate, parse, translate

MENTEN, DOSES, GUESS = "V * x / (K + x)", {"x": (0, 10)}, {"V": 1, "K": 2}
RUNS = pd.DataFrame({"x": [0.0, 0.5, 2, 5, 10]})


def fit(*args, **params):
    return RobustDesign(*args, random_state=0, progress=False, **params).fit()


def given(model, runs=RUNS, factors=DOSES, **params):
    """An estimator whose design is `runs`, which takes no search."""
    return RobustDesign(model, factors, n_runs=len(runs), **params).fit(runs)


def menten(runs, p):
    return p["V"] * runs["x"] / (p["K"] + runs["x"])


def menten_gradients(x, V, K):
    return np.stack(np.broadcast_arrays(x / (K + x), -V * x / (K + x) ** 2), axis=-1)


@pytest.mark.parametrize("model", [MENTEN, menten])
@pytest.mark.parametrize(("V", "unit"), [(1, 1), (1e9, 1e-12)])
def test_michaelis_menten_in_any_units(model, V, unit):
    rd = fit(model, {"x": (0, 10 * unit)}, prior={"K": 2 * unit, "V": V})
    np.testing.assert_allclose(rd.design_["x"] / unit, [2 * 10 / (2 * 2 + 10), 10], rtol=1e-3)
    assert rd.results_.efficiency_bound > 0.999


def test_emax_with_a_small_ed50():
    rd = fit("y ~ e + m * x / (d + x)", {"x": (0, 1000)}, prior={"e": 0, "m": 1, "d": 0.01})
    np.testing.assert_allclose(rd.design_["x"], [0, 10 / 1000.02, 1000], rtol=2e-3, atol=1e-6)


def test_a_curve_that_rises_in_a_millionth_of_the_range():
    model, prior = "1 / (1 + exp(-b * (x - c)))", {"b": 1, "c": 1234}
    rd = fit(model, {"x": (-1e6, 1e6)}, "binomial", prior)
    np.testing.assert_allclose(rd.design_["x"] - 1234, [-1.5434, 1.5434], atol=0.01)


def test_compartmental_model_of_atkinson():
    prior = {"a": 0.05884, "b": 4.298, "c": 21.8}
    rd = fit("c * (exp(-a * t) - exp(-b * t))", {"t": (0, 48)}, prior=prior)
    np.testing.assert_allclose(rd.design_["t"], [0.229, 1.389, 18.42], rtol=2e-3)
    assert pickle.loads(pickle.dumps(rd)).score(rd.design_) == rd.score(rd.design_)


@pytest.mark.filterwarnings("ignore:The expected standard errors")
@pytest.mark.parametrize(
    "model",
    [
        MENTEN,
        menten,
        lambda runs, p: p.V * runs.x.to_numpy() / (p.K + runs.x.to_numpy()),
        lambda runs, p: math.exp(math.log(p[0])) * runs["x"] / (p[1] + runs["x"]),
        lambda runs, p: float(p.V) * (1 - p.K / (p.K + runs["x"].to_numpy())),
    ],
)
def test_score_and_errors_under_a_prior_of_many_decades(model):
    draws = pd.DataFrame(10 ** np.random.default_rng(0).uniform(-2, 2, (12, 2)), columns=["V", "K"])
    draws["V"] **= 4
    rows = menten_gradients(RUNS["x"].to_numpy(), *draws.to_numpy().T[:, :, None])
    covariances, rd = np.linalg.inv(rows.mT @ rows), given(model, prior=draws)
    assert rd.score(RUNS) == pytest.approx(-np.linalg.slogdet(covariances)[1].mean(), abs=1e-5)
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)).mean(axis=0)
    np.testing.assert_allclose(rd.results_.bse, errors, rtol=1e-5)
    variances = np.sum(rows @ covariances * rows, axis=2).mean(axis=0)
    np.testing.assert_allclose(rd.predict(RUNS), variances, rtol=1e-5)


def test_criteria_a_and_i():
    rows, grid = (menten_gradients(x, 1, 2) for x in (RUNS["x"], np.linspace(0, 10, 9999)))
    covariance = np.linalg.inv(rows.T @ rows)
    for criterion, target in ("A", np.eye(2)), ("I", grid.T @ grid / len(grid)):
        score = given(MENTEN, prior=GUESS, criterion=criterion).score(RUNS)
        assert score == pytest.approx(-np.sum(covariance * target), rel=1e-3)


@pytest.mark.parametrize(
    ("family", "mean"),
    [("binomial", "1 / (1 + exp(-a - b * x))")]
    + [
        (f, "exp(a + b * x)") for f in ("poisson", "gamma", "inverse_gaussian", "negative_binomial")
    ],
)
def test_a_glm_written_as_a_nonlinear_mean(family, mean):
    a, b = stats.norm(-1, 0.3), stats.uniform(0.2, 0.1)
    glm = given("x", family=family, prior=[a, b])
    nonlinear = given(mean, family=family, prior={"a": a, "b": b})
    assert nonlinear.score(RUNS) == pytest.approx(glm.score(RUNS), abs=1e-6)
    np.testing.assert_allclose(nonlinear.results_.bse, glm.results_.bse, rtol=1e-6)


@pytest.mark.parametrize("h", [0.5, 3])
def test_hill_curve_at_dose_zero(h):
    def hill(runs, p):
        return p.e + p.m * runs.x**p.h / (p.d**p.h + runs.x**p.h)

    prior = {"e": 0, "m": 1, "d": 2, "h": h}
    expected = given(hill, prior=prior).score(RUNS)
    for curve in "x**h / (d**h + x**h)", "1 / (1 + (d / x)**h)", "(1 - 1 / (1 + (x / d)**h))":
        assert given(f"e + m * {curve}", prior=prior).score(RUNS) == pytest.approx(expected)


def test_steps_suit_a_date_and_a_parameter_near_zero():
    def peak(runs, p):
        return p.base + np.exp(-((runs.x - p.date) ** 2))

    runs, params = 1e6 + RUNS / 5, {"factors": {"x": (1e6 - 3, 1e6 + 3)}}
    params["prior"] = {"base": 1e-14, "date": 1e6 + 0.3}
    exact = given("base + exp(-(x - date)**2)", runs, **params)
    np.testing.assert_allclose(given(peak, runs, **params).results_.bse, exact.results_.bse, 1e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_its_derivative(name):
    expression = translate(parse(f"-{name}(+a * b) / b**a - a", "ab"), "ab".index)
    point, step = np.array([0.7, 1.3]), 1e-6 * np.eye(2)
    above, below = (evaluate(expression, (point + s).T) for s in (step, -step))
    slopes = (above - below) / 2e-6
    np.testing.assert_allclose(differentiate(expression, point, 2)[1], slopes, rtol=1e-6)


def test_simulated_power_of_a_line_is_that_of_its_t_tests():
    line = given("a + b * x", prior={"a": 1, "b": 0.3}).results_
    # Four standard errors of a share among 4000 experiments.
    np.testing.assert_allclose(line.power(method="simulated"), line.power(), atol=0.032)


def test_linear_models_keep_their_meaning():
    expected = given("x + I(x**2)").score(RUNS)
    prior = {"Intercept": 1, "x": 2, "I(x**2)": 3}
    assert given("x + I(x**2)", prior=prior).score(RUNS) == pytest.approx(expected)
    score = given(lambda runs, degree=2: np.vander(runs["x"], degree + 1)).score(RUNS)
    assert score == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        (MENTEN, {"prior": None}, "prior as a dict that holds 'V', 'K'"),
        (MENTEN, {"prior": {"V": 1}}, "names 'K', which is neither"),
        (MENTEN, {"prior": GUESS | {"z": 1}}, "'z' have no effect"),
        (MENTEN, {"prior": GUESS | {"V": 0}}, "'K' have no effect"),
        (MENTEN, {"prior": GUESS | {"x": 1}}, "both a factor"),
        (MENTEN, {"prior": GUESS | {"V": 3}, "family": "binomial"}, "Binomial family's range"),
        (MENTEN, {"family": "gamma"}, "is 0 at x = 0 .* Gamma family's range"),
        ("V + K * x", {"prior": {"V": 0, "K": 1}, "family": "poisson"}, "Poisson family's range"),
        ("V * K * x", {}, "'K' change the mean only as"),
        (lambda runs, p: p.V * p.K * runs.x, {}, "'K' change the mean only as"),
        ("V * log(x - K)", {}, "not finite at x = "),
        ("V * x^K", {}, r"power with \*\*"),
        ("V * K * open('x')", {}, "not allowed"),
        (menten, {"prior": None}, "give a prior"),
        (menten, {"prior": [1, 2]}, "KeyError.*'theta0'"),
        (lambda runs, p: [p.V, p.K], {}, "a number for each run"),
        (lambda runs, p: p.V * np.exp(p.K * (runs.x - runs.x.mean())), {}, "other runs"),
        (MENTEN, {"n_runs": 1}, "Too few runs"),
    ],
)
def test_errors_name_the_cause(model, params, message):
    with pytest.raises(ValueError, match=message):
        fit(model, DOSES, **{"prior": GUESS} | params)


def test_a_singular_design_is_refused():
    with pytest.raises(ValueError, match="cannot estimate 'V', 'K'"):
        given(MENTEN, prior=GUESS).score(pd.DataFrame({"x": [0, 3, 3]}))
