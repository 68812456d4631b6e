"""Predictions against other packages, textbook formulas and invariants."""

import json
import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from sklearn.gaussian_process.kernels import RBF, Matern

from skqle import KrigingSurrogate
from skqle.simulation._records._points import latin_hypercube

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

KERNELS = ["gaussian", "matern52", "matern32", "exponential", "power_exponential", "intrinsic"]
TRENDS = ["constant", "linear", "quadratic"]
kernels, trends, seeds = st.sampled_from(KERNELS), st.sampled_from(TRENDS), st.integers(0, 10**6)


def problem(seed, n=18, d=2):
    rng = np.random.default_rng(seed)
    X = latin_hypercube(n, d, random_state=rng)
    return X, np.sin(X @ rng.uniform(2, 6, d)) + X[:, 0] ** 2, rng.uniform(-0.1, 1.1, (7, d))


def fixed(kernel, trend="constant", **changes):
    power = {"power_exponential": 1.4, "intrinsic": 1.0 + TRENDS.index(trend)}.get(kernel)
    params = {"length_scale": 0.3, "variance": 2.0, "nugget": 0, "power": power} | changes
    return KrigingSurrogate(kernel, trend, **params)


@pytest.mark.parametrize("index", range(3))
def test_matches_dicekriging(data_dir, index):
    reference = json.loads((data_dir / "kriging_dicekriging.json").read_text())
    case = reference["cases"][index]
    km = fixed("gaussian", case["trend"], length_scale=reference["length_scale"])
    km.fit(reference["X"], reference["y"], noise_var=case.get("noise_var"))
    predicted = km.predict(reference["X_new"], return_std=True)
    assert_allclose(predicted, [case["mean"], case["std"]], rtol=1e-6)
    if "loo_mean" in case:
        assert_allclose(km.loo_predict(), [case["loo_mean"], case["loo_std"]], rtol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "reference"),
    [
        ("gaussian", RBF(0.3)),
        ("matern52", Matern(0.3, nu=2.5)),
        ("matern32", Matern(0.3, nu=1.5)),
        ("exponential", Matern(0.3, nu=0.5)),
    ],
)
def test_matches_the_bordered_kriging_equations(kernel, reference):
    X, y, new = problem(0)
    F, f = (np.column_stack([np.ones(len(x)), x]) for x in (X, new))
    K = 2 * reference(X) + 0.1 * np.eye(len(X))
    right = np.vstack([2 * reference(X, new), f.T])
    weights = np.linalg.solve(np.block([[K, F], [F.T, np.zeros((3, 3))]]), right)
    km = fixed(kernel, "linear", nugget=0.1).fit(X, y)
    mean, cov = km.predict(new, return_cov=True)
    assert_allclose(mean, y @ weights[:-3], atol=1e-10)
    assert_allclose(cov, 2 * reference(new) - right.T @ weights, atol=1e-10)
    noisy = km.predict(new, return_std=True, include_noise=True)[1]
    assert_allclose(noisy**2, np.diag(cov) + 0.1)
    trend_cov = np.linalg.inv(F.T @ np.linalg.solve(K, F))
    assert_allclose(km.results_.cov_params(), trend_cov, atol=1e-10)
    assert_allclose(km.results_.params, trend_cov @ F.T @ np.linalg.solve(K, y))
    assert list(km.results_.params.index) == ["Intercept", "x0", "x1"]


@pytest.mark.parametrize(
    ("power", "spline", "degree"),
    [(1, "linear", 0), (2, "thin_plate_spline", 1), (3, "cubic", 1), (5, "quintic", 2)],
)
def test_intrinsic_kriging_is_a_spline(power, spline, degree):
    X, y, new = problem(1)
    km = fixed("intrinsic", TRENDS[degree], power=power).fit(X, y)
    expected = RBFInterpolator(X, y, kernel=spline, degree=degree)(new)
    assert_allclose(km.predict(new), expected, atol=1e-7)
    assert np.isinf(km.results_.bse["Intercept"])


@given(kernels, trends, seeds, st.integers(1, 5), st.integers(1, 40))
@example("matern52", "quadratic", 0, 2, 12)  # its variance is 1e10 times that of y
def test_interpolates_with_zero_variance(kernel, trend, seed, d, spare_rows):
    X, y, _ = problem(seed, math.comb(d + TRENDS.index(trend), d) + spare_rows, d)
    mean, std = KrigingSurrogate(kernel, trend, nugget=0).fit(X, y).predict(X, return_std=True)
    assert_allclose(mean, y, atol=1e-7)
    assert_allclose(std, 0, atol=1e-5)


@given(kernels, trends, seeds)
def test_reproduces_the_polynomials_of_its_trend(kernel, trend, seed):
    X, _, new = problem(seed)
    c = np.random.default_rng(seed).normal(size=6) * (
        np.r_[0, 1, 1, 2, 2, 2] <= TRENDS.index(trend)
    )

    def polynomial(x):
        a, b = x.T
        return c @ [a**0, a, b, a * a, a * b, b * b]

    for km in fixed(kernel, trend), KrigingSurrogate(kernel, trend):
        km.fit(10 + 3 * X, polynomial(10 + 3 * X))
        assert_allclose(km.predict(10 + 3 * new), polynomial(10 + 3 * new), atol=1e-8)
        assert_allclose(km.results_.params, c[: len(km.results_.params)], atol=1e-7)


@settings(max_examples=12)
@given(kernels, trends, seeds, st.integers(-12, 9), st.integers(-12, 9))
def test_ignores_row_order_and_units(kernel, trend, seed, x_power, y_power):
    X, y, new = problem(seed)
    mean, std = KrigingSurrogate(kernel, trend).fit(X, y).predict(new, return_std=True)
    order = np.random.default_rng(seed).permutation(len(X))
    a, b = np.array([10.0**x_power, 1]), 10.0**y_power
    other = KrigingSurrogate(kernel, trend).fit(((X + 100) * a)[order], ((y - 50) * b)[order])
    other_mean, other_std = other.predict((new + 100) * a, return_std=True)
    assert (np.abs(other_mean / b + 50 - mean) < 0.02 * std + 1e-7).all()
    assert_allclose(other_std / b, std, rtol=0.02)


@settings(max_examples=15)
@given(kernels, trends, seeds, st.sampled_from([0, 1e-12, 1e-7, 1e-4]))
def test_variance_is_finite_and_non_negative(kernel, trend, seed, gap):
    X, y, new = problem(seed)
    X, y = np.vstack([X, X[:4] + gap]), np.r_[y, y[:4]]
    km = KrigingSurrogate(kernel, trend).fit(X, y)
    std = km.predict(np.vstack([X, new]), return_std=True)[1]
    assert np.isfinite(std).all()
    cov = km.predict(new, return_cov=True)[1]
    assert np.linalg.eigvalsh(cov).min() > -1e-6 * cov.max()
    assert_allclose(np.sqrt(np.diag(cov)), std[len(X) :], rtol=1e-3, atol=1e-7)


@given(kernels, trends, seeds, st.sampled_from([0, 0.05]))
def test_leave_one_out_equals_deleting_the_row(kernel, trend, seed, nugget):
    X, y, _ = problem(seed)
    km, i = fixed(kernel, trend, nugget=nugget), seed % len(X)
    mean, std = km.fit(X, y).loo_predict()
    km.fit(np.delete(X, i, axis=0), np.delete(y, i))
    assert_allclose(km.predict(X[[i]], return_std=True), [[mean[i]], [std[i]]], atol=1e-7)


@given(kernels, trends, seeds)
def test_gradient_matches_finite_differences(kernel, trend, seed):
    X, y, new = problem(seed)
    km = fixed(kernel, trend, length_scale=[0.3, 20]).fit(X * [1, 50], y)
    new = new * [1, 50]
    steps = [(km.predict(new + h) - km.predict(new - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(km.predict_gradient(new), np.transpose(steps), atol=1e-5)


def test_samples_follow_the_predictive_distribution():
    X, y, new = problem(2)
    km = fixed("matern32").fit(X, y)
    mean, cov = km.predict(new, return_cov=True)
    n = 20_000
    whitened = np.linalg.solve(np.linalg.cholesky(cov), km.sample_y(new, n, 0) - mean[:, None])
    # Four standard errors of a mean (1/√n) and of a variance (√(2/n)).
    assert_allclose(whitened.mean(axis=1), 0, atol=4 / np.sqrt(n))
    assert_allclose(np.cov(whitened), np.eye(len(new)), atol=4 * np.sqrt(2 / n))


@pytest.mark.parametrize("kernel", ["gaussian", "matern52"])
def test_hessian_and_smoother_agree_with_the_mean(kernel):
    rng = np.random.default_rng(0)
    X, at = rng.random((30, 2)), rng.random((3, 2)) - 0.5
    km = KrigingSurrogate(kernel, "quadratic", [0.4, 0.7], 1.0, 0.01).fit(X, np.sin(5 * X).sum(1))
    predictor = km._responses["y0"].solver.predictor
    slopes = [predictor.gradient(at + h) - predictor.gradient(at - h) for h in 1e-5 * np.eye(2)]
    assert_allclose(predictor.hessian(at), np.stack(slopes, axis=2) / 2e-5, rtol=1e-5)
    assert_allclose(predictor.smoother(at) @ predictor.fit.sites.values, predictor.predict(at))
