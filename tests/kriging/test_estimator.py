"""Fitting, noise, honest errors, scikit-learn's conventions, and input as people bring it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skqle import KrigingSurrogate, SkqleWarning, latin_hypercube
from skqle.exceptions import IdentificationWarning, InputWarning, MisfitWarning
from skqle.kriging._core._likelihood import Likelihood
from skqle.kriging._core._predictor import Predictor

X = latin_hypercube(30, 2, random_state=0)
NEW = latin_hypercube(200, 2, random_state=1)
quiet = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")


def smooth(x):
    return np.sin(4 * x[:, 0]) * np.exp(x[:, 1])


Y = smooth(X)


@quiet
@parametrize_with_checks([KrigingSurrogate("matern52")])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_works_in_meta_estimators():
    pipeline = make_pipeline(StandardScaler(), KrigingSurrogate())
    grid = {"krigingsurrogate__kernel": ["exponential", "gaussian"]}
    assert GridSearchCV(pipeline, grid, cv=3).fit(X, Y).best_index_ == 1
    logged = TransformedTargetRegressor(
        KrigingSurrogate("gaussian"), func=np.log, inverse_func=np.exp
    )
    assert cross_val_score(logged, X, np.exp(Y), cv=3).min() > 0.98


def test_auto_follows_the_smoothness():
    x = np.linspace(0, 1, 80)[:, None]
    walk = np.random.default_rng(0).normal(size=80).cumsum()
    assert KrigingSurrogate(nugget=0).fit(x, walk).kernel_ == "exponential"
    assert KrigingSurrogate().fit(X, Y).kernel_ == "gaussian"


def test_ishigami_is_no_trap():
    def ishigami(u):
        a, b, c = (np.pi * (2 * u - 1)).T
        return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2

    new, scores, hits = latin_hypercube(1000, 3, random_state=9), [], []
    for seed in range(5):
        design = latin_hypercube(200, 3, random_state=seed)
        km = KrigingSurrogate().fit(design, ishigami(design))
        mean, std = km.predict(new, return_std=True)
        scores.append(km.score(new, ishigami(new)))
        hits.append(np.mean(np.abs(mean - ishigami(new)) < 1.96 * std))
    assert min(scores) > 0.97
    assert np.mean(hits) == pytest.approx(0.95, abs=4 * np.std(hits, ddof=1) / np.sqrt(5))


@pytest.mark.parametrize(("kernel", "noise_var"), [("matern52", None), ("power_exponential", 0.01)])
def test_hyperparameter_term_is_the_means_derivative(kernel, noise_var):
    y = Y + 0.2 * np.random.default_rng(0).normal(size=30)
    solver = KrigingSurrogate(kernel).fit(X, y, noise_var)._responses["y0"].solver
    fit, points = solver.fit, NEW[:5] - 0.5

    def mean(phi):
        return Predictor(Likelihood(fit.model, fit.sites, fit.trend, phi)).predict(points)

    slopes = np.transpose(
        [(mean(fit.phi + h) - mean(fit.phi - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    )
    spread = solver._error.spread(points, *solver.predictor.cross(points))
    assert_allclose(spread, np.sqrt(2) * slopes @ solver._error._root, atol=1e-6)


def test_estimated_hyperparameters_widen_std():
    km = KrigingSurrogate("gaussian").fit(X, Y)
    known = KrigingSurrogate("gaussian", "constant", km.length_scale_, km.variance_, km.nugget_)
    (mean, std), (same, textbook) = (m.predict(NEW, return_std=True) for m in (km, known.fit(X, Y)))
    assert_allclose(mean, same, atol=1e-6)
    assert (std > textbook).all()


def test_replicates_cost_their_distinct_rows_and_give_the_noise():
    rows = np.repeat(X, 2000, axis=0)
    y = smooth(rows) + 0.5 * np.random.default_rng(0).normal(size=len(rows))
    km = KrigingSurrogate().fit(rows, y)
    assert km.nugget_ == pytest.approx(0.25, rel=4 * np.sqrt(2 / len(rows)))
    assert km.predict(X, return_std=True)[1].max() < 2 * 0.5 / np.sqrt(2000)


def test_noise_that_changes_with_the_input():
    rows = np.repeat(X, 20, axis=0)
    y = smooth(rows) + 0.03 * np.exp(3 * rows[:, 0]) * np.random.default_rng(0).normal(size=600)
    points = np.array([[0.2, 0.5], [0.8, 0.5]])
    expected = 0.03 * np.exp(3 * points[:, 0])
    for fit in (
        KrigingSurrogate().fit(rows, y),
        KrigingSurrogate(nugget=0).fit(rows, y, noise_var=(0.03 * np.exp(3 * rows[:, 0])) ** 2),
    ):
        clean, noisy = (fit.predict(points, True, include_noise=n)[1] for n in (False, True))
        # At least 100 replicates lie near each point.
        assert_allclose(np.sqrt(noisy**2 - clean**2), expected, rtol=4 / np.sqrt(200))
    with pytest.raises(ValueError, match="repeated rows of X have different y"):
        KrigingSurrogate(nugget=0).fit(rows, y)


def test_several_outputs_are_fitted_each_on_its_own():
    outputs = pd.DataFrame({"u": Y, "v": 1e6 * np.hypot(*X.T)})
    both, one = (KrigingSurrogate("matern52").fit(X, y) for y in (outputs, outputs["v"]))
    assert_allclose(np.array(both.predict(NEW, True))[..., 1], one.predict(NEW, True))
    assert both.predict(NEW[:3], return_cov=True)[1].shape == (3, 3, 2)
    assert both.sample_y(NEW[:3], 5).shape == (3, 2, 5)
    assert both.predict_gradient(NEW[:3]).shape == (3, 2, 2)
    assert both.score(X, outputs[["v", "u"]]) > 0.999
    assert list(both.results_.params.index) == ["u: Intercept", "v: Intercept"]
    tests = both.loo_test(output="v", n_draws=1), one.loo_test(n_draws=1)
    assert tests[0].table["error"].tolist() == pytest.approx(
        tests[1].table["error"].tolist(), abs=1e-4
    )


def test_columns_are_aligned_by_name():
    frame, new = (pd.DataFrame(x, columns=["a", "b"]) for x in (X, NEW))
    km = KrigingSurrogate(length_scale={"b": 2, "a": 0.5}).fit(frame, Y)
    assert km.length_scale_ == pytest.approx([0.5, 2])
    assert_allclose(km.predict(new[["b", "a"]]), km.predict(new))
    assert_allclose(km.predict(new.iloc[0][::-1].to_dict()), km.predict(new[:1]))
    with pytest.raises(ValueError, match="lacks 'b' and has the unknown name 'c'"):
        km.predict(new.rename(columns={"b": "c"}))


def test_constant_column_constant_output_and_one_row():
    plain = KrigingSurrogate(trend="linear").fit(X, Y).predict(NEW, return_std=True)
    km = KrigingSurrogate(trend="linear").fit(np.insert(X, 1, 7.0, axis=1), Y)
    assert_allclose(km.predict(np.insert(NEW, 1, 7.0, axis=1), return_std=True), plain)
    km = KrigingSurrogate().fit(X, np.full(30, 0.1))
    assert_allclose(km.predict(NEW, return_std=True), np.outer([0.1, 0], np.ones(200)), atol=1e-15)
    assert "0.1000" in str(km.results_.summary()) and not km.loo_test(n_draws=19).reject()
    with pytest.raises(ValueError, match="only one distinct row"):
        KrigingSurrogate().fit([[1, 2]], [3])


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7])
def test_a_twin_does_not_flatter_leave_one_out(gap):
    doubled = np.vstack([X, X + gap])
    alone = KrigingSurrogate("gaussian").fit(X, Y).loo_predict()
    twins = KrigingSurrogate("gaussian").fit(doubled, smooth(doubled)).loo_predict()
    assert_allclose(np.array(twins)[:, :30], alone, rtol=0.02, atol=1e-4)


@quiet
def test_warnings_say_what_to_try():
    with pytest.warns(MisfitWarning, match="no better than by their mean. Try"):
        KrigingSurrogate(nugget=0).fit(np.arange(30.0)[:, None], (-1) ** np.arange(30))
    noise = np.random.default_rng(1).normal(size=40)
    with pytest.warns(MisfitWarning, match="no better than by their mean"):
        KrigingSurrogate("gaussian").fit(latin_hypercube(40, 15, random_state=1), noise)
    with pytest.warns(MisfitWarning, match="too smooth to pass through"):
        KrigingSurrogate("gaussian", length_scale=0.5, nugget=0).fit(
            np.linspace(0, 1, 40)[:, None], noise
        )
    with pytest.warns(InputWarning, match="crowded.*logarithm"):
        KrigingSurrogate().fit(np.logspace(-8, 0, 60)[:, None], np.arange(60))
    with pytest.warns(IdentificationWarning, match="'x1' is at its upper bound"):
        km = KrigingSurrogate().fit(X, np.sin(9 * X[:, 0]))
    assert "upper bound" in str(km.results_.summary())
    with pytest.warns(IdentificationWarning, match="trend terms 'x2'"):
        KrigingSurrogate(trend="linear").fit(np.column_stack([X, X.sum(axis=1)]), Y)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"kernel": "rbf"}, "kernel must be one of"),
        ({"length_scale": [1, 2, 3]}, "one per input"),
        ({"length_scale": -1}, "must be positive"),
        ({"variance": np.nan}, "variance must be a finite number"),
        ({"kernel": "intrinsic", "power": 3}, "needs a trend of degree 1"),
        ({"kernel": "intrinsic", "method": "ml"}, "only a restricted likelihood"),
        ({"power": 1}, "applies only to"),
    ],
)
def test_bad_arguments(params, message):
    with pytest.raises(ValueError, match=message):
        KrigingSurrogate(**params).fit(X, Y)


def test_too_large_is_refused():
    large = np.random.default_rng(0).random((50_000, 2))
    with pytest.raises(ValueError, match="distinct rows are too many.* GB"):
        KrigingSurrogate(solver="exact").fit(large, large[:, 0])
    with pytest.raises(ValueError, match="joint prediction are too many"):
        KrigingSurrogate().fit(X, Y).sample_y(large)


def test_constant_noise_is_seldom_taken_for_varying():
    rows, rng = np.repeat(X, 2, axis=0), np.random.default_rng(0)
    fits = (
        KrigingSurrogate("gaussian").fit(rows, smooth(rows) + rng.normal(0, 0.2, 60))
        for _ in range(20)
    )
    # At a rate of 2%, more than 3 in 20 has a probability of 0.0006.
    assert sum(km._responses["y0"].noise_shape is not None for km in fits) <= 3


def test_an_exact_fit_passes_every_test():
    km = KrigingSurrogate(trend="linear").fit(X, X.sum(axis=1))
    assert [km.loo_test(m).pvalue for m in ("calibrated", "bonferroni", "bootstrap")] == [1, 1, 1]


def test_interpolation_of_inputs_that_span_many_orders_of_magnitude():
    x, y = np.logspace(-8, 0, 30)[:, None], np.arange(30.0)
    with pytest.warns(SkqleWarning):
        km = KrigingSurrogate(nugget=0).fit(x, y)
    assert_allclose(km.predict(x), y, atol=1e-3)
    with pytest.raises(ValueError, match="repeated rows"):
        KrigingSurrogate(nugget=0).fit(np.vstack([x, x[-1:]]), np.r_[y, 0])
    with pytest.raises(ValueError, match="less than 1e-15 of its range. Take the logarithm"):
        KrigingSurrogate(nugget=0).fit(x**3, y)
