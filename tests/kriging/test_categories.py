"""Categorical inputs."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import RBF

from skqle import KrigingSurrogate
from skqle.kriging import Likelihood, Settings, Sites, Trend, _embedding, candidate_models

SHIFTS = {"ash": 0.0, "elm": 2.0, "fir": 0.1, "oak": 2.1, "yew": 1.0}


def sample(n, seed, levels=tuple(SHIFTS)):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.random(n), "wood": np.resize(levels, n), "z": rng.random(n)})
    return X, np.sin(5 * X["x"] + X["wood"].map(SHIFTS)) + X["z"] ** 2


@pytest.fixture(scope="module")
def surrogate():
    return KrigingSurrogate().fit(*sample(70, 0))


def test_given_hyperparameters_match_a_plain_computation():
    (X, y), new = sample(20, 0), sample(5, 1)[0]
    lengths = {"wood": 1.5, "x": 0.3, "z": 2.0}
    fitted = KrigingSurrogate("gaussian", length_scale=lengths, variance=1, nugget=0.01).fit(X, y)

    def kernel(a, b):
        differ = a["wood"].to_numpy()[:, None] != b["wood"].to_numpy()
        return RBF([0.3, 2.0])(a[["x", "z"]], b[["x", "z"]]) * np.exp(-0.5 * differ / 1.5**2)

    inverse = np.linalg.inv(kernel(X, X) + 0.01 * np.eye(20))
    level = inverse.sum(axis=0) @ y / inverse.sum()
    assert_allclose(fitted.predict(new), level + kernel(new, X) @ inverse @ (y - level))
    assert_allclose(fitted.length_scale_, [0.3, 1.5, 2.0])


def test_levels_that_act_alike_share_their_rows(surrogate):
    (X, y), (new, truth) = sample(70, 0), sample(500, 1)
    alone = pd.Series(0.0, new.index)
    for level, rows in new.groupby("wood"):
        own = X["wood"] == level
        fitted = KrigingSurrogate("gaussian").fit(X.loc[own, ["x", "z"]], y[own])
        alone[rows.index] = fitted.predict(rows[["x", "z"]])
    assert np.std(surrogate.predict(new) - truth) < np.std(alone - truth) / 3


def test_any_form_of_the_column_gives_the_same(surrogate):
    new = sample(5, 1)[0]
    expected = surrogate.predict(new)
    for other in (
        new[["z", "wood", "x"]],
        new.astype({"wood": pd.CategoricalDtype(["yew", "oak", "fir", "elm", "ash", "box"])}),
        pl.DataFrame(new.to_dict("list")),
    ):
        assert_allclose(surrogate.predict(other), expected)
    gradient = surrogate.predict_gradient(new)
    assert np.isnan(gradient[:, 1]).all()
    assert_allclose(gradient[:, 2], 2 * new["z"], atol=0.05)
    assert "wood" in surrogate.results_.summary().as_text()


@pytest.mark.parametrize(("value", "message"), [("box", "unseen level 'box'"), (None, "missing")])
def test_unknown_levels_are_named(surrogate, value, message):
    with pytest.raises(ValueError, match=f"{message}.* column 'wood', row 0"):
        surrogate.predict(pd.DataFrame({"x": [0.5], "wood": [value], "z": [0.5]}))


def test_numbers_as_text_stay_numbers():
    X = pd.DataFrame({"x": ["1", "2", "1,5", "4"]})
    with pytest.raises(ValueError, match="1,5"):
        KrigingSurrogate().fit(X, [1, 2, 3, 4])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("levels", [["ash"], ["ash", "elm"], ["ash", "elm", "yew"]])
def test_few_levels_with_a_trend_interpolate(levels):
    X, y = sample(30, 0, levels)
    y = y + np.sin(4 * X["z"])
    assert_allclose(KrigingSurrogate(trend="linear", nugget=0).fit(X, y).predict(X), y, atol=1e-5)


def test_the_gradient_in_the_points():
    rng = np.random.default_rng(0)
    points, values = rng.random((8, 2)), rng.normal(size=8)

    def likelihood(flat):
        sites = Sites(flat.reshape(8, 2), values, np.zeros(8), np.ones(8))
        model = candidate_models(sites, Settings("matern52", 0))[0]
        return Likelihood(model, sites, Trend(sites.points, 0), np.array([-1, -0.5, 1, -3, 0]))

    expected = approx_fprime(points.ravel(), lambda flat: likelihood(flat).value, 1e-7)
    assert_allclose(likelihood(points).point_gradient().ravel(), expected, rtol=1e-3, atol=1e-4)


def test_a_boolean_column_takes_only_its_two_values():
    X = pd.DataFrame({"a": np.linspace(0, 1, 30), "on": [False, True] * 15})
    fitted = KrigingSurrogate(random_state=0).fit(X, np.sin(2 * np.pi * X["a"]) + X["on"])
    assert fitted.sobol_indices().loc["on", "first"] == pytest.approx(0.25 / 0.75, abs=0.01)
    assert fitted.suggest(3, {"on": [True]})["on"].tolist() == [True] * 3
    assert fitted.predict(pd.DataFrame({"a": [0.5], "on": [1.0]})) == pytest.approx(1, abs=0.01)
    fitted.plot_main_effects()


@pytest.mark.parametrize("most_rows", [60, 200])
def test_error_bars_hold_for_levels_with_noisy_rows(monkeypatch, most_rows):
    monkeypatch.setattr(_embedding, "MOST_ROWS", most_rows)
    rng = np.random.default_rng(0)
    level = np.arange(200) % 8
    X = pd.DataFrame({"time": rng.random(200), "station": pd.Categorical(level)})
    truth = np.sin(6 * X["time"] + 3 * (level % 2)) + rng.normal(0, 0.2, 8)[level]
    km = KrigingSurrogate("gaussian").fit(X, truth + rng.normal(0, 0.3, 200))
    mean, std = km.predict(X, return_std=True)
    assert bool(km._inputs.n_placed) == (most_rows == 200)  # never by a sample of the rows
    assert np.mean(((mean - truth) / std) ** 2) < 2  # χ² / 25 or so, which has an sd of 0.3
