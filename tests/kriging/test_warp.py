"""Warped kriging, against the same transform made by hand."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skqle import KrigingSurrogate, latin_hypercube
from skqle.exceptions import MisfitWarning
from skqle.kriging import _warp
from skqle.kriging._transforms import Warp

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

X, NEW = latin_hypercube(40, 2, random_state=0), np.random.default_rng(0).random((200, 2))


def waves(X):
    return 2.5 * np.sin(4 * X[:, 0]) * np.cos(5 * X[:, 1]) + 2 * X[:, 1]


Y = np.exp(waves(X))


def fit(y, warp="auto", noise_var=None, **params):
    return KrigingSurrogate("matern52", warp=warp, **params).fit(X, y, noise_var)


def summary(km):
    return " ".join(str(km.results_.summary()).split())


@pytest.fixture(scope="module")
def logged():
    return fit(Y, "log", nugget=0)


@given(st.sampled_from([1, -1]), st.floats(-100, 100), st.sampled_from([0, 0.1, 0.5, 2 / 3]))
def test_warps_rise_invert_and_match_their_formula(sign, origin, power):
    y = np.sort(origin + sign * np.geomspace(0.01, 1e4, 9))
    warp = Warp.of(y, sign, origin, power)
    z = warp.forward(y)
    assert (np.diff(z) > 0).all()
    assert_allclose(warp.inverse(z), y, rtol=1e-10, atol=1e-10)
    slope = (warp.inverse(z + 1e-5) - warp.inverse(z - 1e-5)) / 2e-5
    assert_allclose(warp.stretch(z), slope, rtol=1e-5)
    assert np.isfinite(warp.inverse(np.array([-1e100, 1e100])) ** 2).all()
    printed = eval(warp.formula.replace("^", "**"), {"y": y, "log": np.log})
    assert_allclose(printed, z, rtol=0.04, atol=0.02)


def test_log_equals_kriging_the_logarithm(logged):
    manual = fit(np.log(Y), None, nugget=0)
    assert_allclose(logged.predict(NEW), np.exp(manual.predict(NEW)))
    assert_allclose(logged.predict_interval(NEW, 0.2), np.exp(manual.predict_interval(NEW, 0.2)))
    assert_allclose(logged.sample_y(NEW[:5], 3, 0), np.exp(manual.sample_y(NEW[:5], 3, 0)))
    assert_allclose(logged.loo_predict()[0], np.exp(manual.loo_predict()[0]))
    assert logged.variance_ == manual.variance_ and "describe log(y)" in summary(logged)
    ours, theirs = (km.loo_test(n_draws=3, random_state=0) for km in (logged, manual))
    assert ours.statistic == theirs.statistic and "warped" in ours.note


def test_std_and_covariance_agree_with_the_interval_and_the_draws(logged):
    points = NEW[:4]
    std, cov = logged.predict(points, True)[1], logged.predict(points, return_cov=True)[1]
    assert_allclose(std, np.diff(logged.predict_interval(points)).ravel() / 3.92, rtol=1e-4)
    assert_allclose(np.sqrt(cov.diagonal()), std, rtol=1e-5)
    sampled = np.cov(logged.sample_y(points, 20_000, 0))
    assert np.abs((sampled - cov) / np.outer(std, std)).max() < 4 * np.sqrt(2 / 20_000)


def test_interpolation_gradient_and_far_points(logged):
    mean, std = logged.predict(X, return_std=True)
    assert_allclose(mean, Y, rtol=1e-8)
    assert (std < 1e-6 * Y).all()
    steps = [logged.predict(NEW + h) - logged.predict(NEW - h) for h in 1e-5 * np.eye(2)]
    assert_allclose(logged.predict_gradient(NEW), np.transpose(steps) / 2e-5, rtol=1e-3, atol=1e-4)
    wild, far = fit(Y, "log", trend="quadratic"), 1e3 * (NEW - 0.5)
    for values in *wild.predict(far, True), wild.predict_interval(far), wild.sample_y(far[:5]):
        assert np.isfinite(values).all() and (values >= 0).all()


def test_auto_ignores_units_and_keeps_a_positive_response_positive():
    km, scaled = fit(Y), fit(1e-9 * Y)
    assert km.score(NEW, np.exp(waves(NEW))) > 0.95
    assert (km.predict_interval(3 * NEW - 1, 1e-6) > 0).all()
    assert_allclose(1e9 * scaled.predict_interval(NEW), km.predict_interval(NEW), rtol=1e-3)


def test_auto_ignores_offsets_and_mirrors_a_left_skew():
    right, left = fit(Y - 3), fit(10 - Y)
    assert "shifted" in summary(right)
    mirrored = 10 - left.predict_interval(NEW)[:, ::-1]
    assert_allclose(mirrored, right.predict_interval(NEW) + 3, rtol=1e-2, atol=1e-3)
    errors = [np.abs(km.predict(NEW) + 3 - np.exp(waves(NEW))) for km in (right, fit(Y - 3, None))]
    assert np.median(errors[0]) < np.median(errors[1]) / 2


@pytest.mark.parametrize("y", [waves(X) + 9, np.ones(40), (Y > 3) * 1.0, X[:, 0]])
def test_auto_leaves_alone_what_needs_no_warp(y):
    km = fit(y, trend="linear")
    assert_allclose(km.predict(NEW), fit(y, None, trend="linear").predict(NEW))
    assert "no transform" in summary(km)


def test_a_warp_chosen_on_a_subset_takes_every_row(monkeypatch):
    monkeypatch.setattr(_warp, "MOST_SITES", 30)
    km = fit(Y - 3, nugget=0)
    assert "Warp" in summary(km)
    assert_allclose(km.predict(X), Y - 3, atol=1e-6)


def test_default_advises_a_warp_only_where_it_helps():
    with pytest.warns(MisfitWarning, match="warp='auto'"):
        fit(Y, None)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*warp")
        fit(waves(X) + 30 * (np.arange(40) == 7), None)  # skewed by one wild row
        fit(np.maximum(waves(X) - 1.5, 0), None)  # by many zeros


def test_known_noise_is_converted():
    km, manual = fit(Y, "log", (0.1 * Y) ** 2), fit(np.log(Y), None, 0.01)
    assert_allclose(km.predict(NEW), np.exp(manual.predict(NEW)), rtol=1e-5)
    assert "Warp" in summary(fit(Y, "auto", (0.1 * Y) ** 2))


def test_bad_input_names_the_remedy():
    with pytest.raises(ValueError, match=r"row 7 .* has 0\. Use warp='auto'"):
        fit(Y * (np.arange(40) != 7), "log")
    for name in "variance", "nugget":
        with pytest.raises(ValueError, match=f"A fixed {name} .* transform y yourself"):
            fit(Y, **{name: 1.0})


def test_vecchia_takes_a_warp_but_no_loo_test():
    many = np.random.default_rng(1).random((600, 2))
    km = KrigingSurrogate("matern52", length_scale=1.0, nugget=0, warp="log", solver="vecchia")
    km.fit(many, np.exp(waves(many)))
    assert np.median(np.abs(np.log(km.predict(NEW)) - waves(NEW))) < 0.02
    assert float(re.search(r"RMSE: +(\S+)", summary(km))[1]) < 0.1
    with pytest.raises(ValueError, match="solver='exact'"):
        km.loo_test()


def test_known_noise_that_grows_with_the_mean_gives_no_bias():
    rng = np.random.default_rng(0)
    x = rng.random((200, 1))
    median = np.exp(3 * x[:, 0])
    y = median * rng.lognormal(0, 0.3, 200)
    fitted = KrigingSurrogate("gaussian", warp="log").fit(x, y, (0.3 * median) ** 2)
    # Three standard errors of the mean of 200 rows.
    assert np.mean(np.log(fitted.predict(x) / median)) == pytest.approx(0, abs=0.064)
