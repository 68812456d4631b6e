"""The summaries of rows and of series, against exact likelihoods and on awkward data."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import signal, stats
from sklearn import config_context
from sklearn.pipeline import make_pipeline

from skqle import QuasiLikelihoodEstimator, SkqleWarning, StoreError
from skqle.summaries import IID, TimeSeries
from skqle.summaries._dynamics import ShapedScore

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "size": np.where(RNG.random(200) < 0.1, np.nan, RNG.lognormal(size=200)),
        "visits": RNG.poisson(3, 200) * (RNG.random(200) < 0.7),
        "kind": RNG.choice(["a", "b", "<c>"], 200),
    }
)
DAYS = pd.date_range("2020", periods=20)
kinds = pytest.mark.parametrize("kind", [IID, TimeSeries])


def autoregression(rng):
    return signal.lfilter([1], [1, -0.7], rng.normal(size=400))


def arch(rng):
    x = np.zeros(401)
    for t, shock in enumerate(rng.normal(size=400)):
        x[t + 1] = np.sqrt(1 + 0.4 * x[t] ** 2) * shock
    return x[1:]


def arch_score(x):
    past = x[:-1] ** 2 / (1 + 0.4 * x[:-1] ** 2)
    return past @ (x[1:] ** 2 / (1 + 0.4 * x[:-1] ** 2) - 1)


CURVE = 100 * np.exp(-(((np.arange(25) - 10) / 5) ** 2))


@pytest.mark.parametrize(
    ("kind", "draw", "score"),
    [
        (IID, lambda rng: rng.gamma(0.5, size=400), lambda x: np.log(x).sum()),
        (IID, lambda rng: rng.standard_cauchy(400), lambda x: np.sum(x / (1 + x * x))),
        (IID, lambda rng: rng.poisson(4, 400) * (rng.random(400) < 0.7), lambda x: np.sum(x == 0)),
        (IID, lambda rng: rng.choice(list("abc"), 400), lambda x: np.sum(x == "b")),
        (IID, lambda rng: rng.normal(size=(400, 2)), lambda x: x[:, 0] @ x[:, 1]),
        (TimeSeries, autoregression, lambda x: x[:-1] @ (x[1:] - 0.7 * x[:-1])),
        (TimeSeries, arch, arch_score),
        (TimeSeries, lambda rng: rng.poisson(CURVE), lambda x: x @ np.arange(25)),
    ],
)
def test_the_statistics_nearly_span_the_true_score(kind, draw, score):
    """A gap of g standard errors from the MLE leaves g² / (1 + g²) of the score unexplained."""
    rng, n = np.random.default_rng(1), 400
    summary, data = kind().fit(draw(rng)), [draw(rng) for _ in range(n)]
    design = np.column_stack([np.ones(n), [summary.transform(x) for x in data]])
    scores = np.array([score(x) for x in data], dtype=float)
    left = np.var(scores - design @ np.linalg.lstsq(design, scores)[0], ddof=design.shape[1])
    gap = 0.3 if kind is IID else 0.5
    assert left / scores.var() < gap**2 / (1 + gap**2)


@pytest.mark.parametrize(
    ("law", "score"), [(stats.laplace, np.sign), (stats.gumbel_r, lambda e: 1 - np.exp(-e))]
)
def test_a_shaped_score_follows_the_errors_density(law, score):
    """The errors themselves correlate with these scores by 0.71 and 0.78."""
    errors = law.rvs(size=4000, random_state=np.random.default_rng(0))
    u, ones = stats.zscore(errors), np.ones((1, len(errors)))
    shaped = ShapedScore.of(u, ones, np.array([True]), 3.0)(u, ones)
    assert np.corrcoef(shaped, score(errors))[0, 1] > 0.93


def test_normal_errors_seldom_get_a_shaped_score():
    """At a rate of 2%, five or more of 40 have a chance of 0.001."""
    ones, samples = np.ones((1, 300)), np.random.default_rng(0).normal(size=(40, 300))
    found = [ShapedScore.of(stats.zscore(u), ones, np.array([True]), 14.0) for u in samples]
    assert sum(score is not None for score in found) < 5


def gamma(theta, rng):
    return rng.gamma(*theta, 200)


def estimator(simulator=gamma, statistics="iid", **params):
    params = {"max_simulations": 400, "random_state": 0} | params
    return QuasiLikelihoodEstimator(
        simulator, {"a": (0.5, 10), "s": (0.1, 10)}, statistics, **params
    )


DATA = gamma([3, 2], np.random.default_rng(1))


def test_wild_runs_far_away_leave_the_intervals_alone():
    def g_and_k(theta, rng):
        (a, b, g, k), z = theta, rng.standard_normal(1000)
        return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z

    est = QuasiLikelihoodEstimator(
        g_and_k, [(0, 10)] * 4, "iid", max_simulations=3000, random_state=0
    )
    results = est.fit(g_and_k([3, 1, 2, 0.5], np.random.default_rng(0))).results_
    # At this size the score interval is Wald's, but for a simulation error of about 7%.
    assert_allclose(results.conf_int().diff(axis=1)["upper"], 3.92 * results.bse, rtol=4 * 0.07)


def test_a_fit_lands_on_the_maximum_likelihood_estimate():
    results = estimator(max_simulations=3000).fit(DATA).results_
    shape, _, scale = stats.gamma.fit(DATA, floc=0)
    assert (np.abs(results.params - [shape, scale]) < 0.3 * results.bse).all()
    assert "x: location" in results.statistics.index and not results.warnings


@kinds
@given(arrays(float, st.tuples(st.integers(0, 40), st.just(2))))
def test_wild_simulations_give_finite_statistics(kind, wild):
    summary = kind().fit(FRAME[["size", "visits"]])
    assert np.isfinite(summary.transform(wild)).all()


@kinds
@given(st.integers(-12, 9))
def test_units_do_not_matter(kind, power):
    other, unit = gamma([2, 3], np.random.default_rng(2)), 10.0**power
    scaled = kind().fit(DATA * unit).transform(other * unit)
    assert_allclose(scaled, kind().fit(DATA).transform(other), atol=1e-3)


@kinds
def test_statistics_keep_growing_far_from_the_data(kind):
    summary = kind().fit(DATA)
    sizes = [summary.transform(DATA * factor).abs().max() for factor in (1e2, 1e4, 1e8)]
    assert (np.diff(sizes) > 0.1).all()


@kinds
def test_columns_are_matched_by_name_in_any_container(kind):
    summary = kind().fit(FRAME)
    turned = FRAME.iloc[:, ::-1]
    for same in turned, pl.from_pandas(turned), turned.to_dict("list"), FRAME.to_numpy():
        assert_allclose(summary.transform(same), summary.transform(FRAME))
    assert {"size: share missing", "kind: share of a"} & set(summary.get_feature_names_out())
    with pytest.raises(ValueError, match="lacks 'kind'"):
        summary.transform(FRAME.rename(columns={"kind": "sort"}))


@kinds
def test_text_is_read_as_the_observed_column_was(kind):
    summary = kind().fit(DATA)
    assert_allclose(summary.transform(DATA.astype(str)), summary.transform(DATA))
    with pytest.raises(ValueError, match="a number in each cell of column 'x'"):
        summary.transform(FRAME["kind"].to_numpy(dtype=str))
    with pytest.raises(ValueError, match="same labels"):
        kind().fit(FRAME["kind"]).transform(FRAME["visits"].to_numpy())


@kinds
def test_an_empty_list_is_a_table_without_rows(kind):
    assert np.isfinite(kind().fit(FRAME).transform([])).all()


@kinds
def test_values_near_underflow_give_finite_statistics(kind):
    observed = np.random.default_rng(0).gamma(0.005, size=500)
    assert np.isfinite(kind().fit(observed).transform(DATA * 1e90)).all()


def test_categories_that_print_alike_keep_their_own_shares():
    observed = pd.Series([1, "1", "1", "b", "b", "b"] * 10, dtype="category")
    found = IID().fit(observed).transform(observed).to_dict()
    assert found == pytest.approx({"x: share of '1'": 1 / 3, "x: share of 1": 1 / 6})


def test_the_time_and_a_constant_do_not_crowd_out_a_series():
    frame = pd.DataFrame({"t": np.arange(200) / 10, "c": 0.1, "x": DATA})
    names = set(TimeSeries(11).fit(frame).get_feature_names_out())
    assert names == {"c: share of 0.1", *TimeSeries(10).fit(DATA).get_feature_names_out()}


def test_rounding_gives_a_constant_series_no_scale():
    found = [TimeSeries().fit(np.full(60, c)).transform(c + DATA[:60]) for c in (0.1, 1)]
    assert_allclose(*found, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The budget ran out")
def test_a_repeated_automatic_statistic_is_dropped_without_a_warning():
    results = estimator(statistics=["iid", "iid"]).fit(DATA).results_
    assert not any("Dropped" in str(warning) for warning in results.warnings)


def test_masked_cells_are_missing():
    summary, gaps = IID().fit(FRAME["size"]), FRAME["size"].isna()
    masked = np.ma.array(FRAME["size"].fillna(-999), mask=gaps)
    assert summary.transform(masked)["size: share missing"] == pytest.approx(gaps.mean())


@pytest.mark.parametrize("kind", ["iid", "series"])
@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (3.0, "needs raw data"),
        (np.ones((5, 5, 5)), "needs raw data"),
        (np.ones((2, 100)), "Transpose"),
        (np.ones((100, 100)), "100 columns are too many"),
        (pd.DataFrame({"x": ["1,5", "2,5", "3", "4,1"]}), "decimal=','"),
        ([1, 2, 3, np.inf], "infinite"),
        (np.empty((9, 0)), "needs raw data"),
        ([[1, 2], [3], [4, 5], [6, 7]], "same length"),
        (pd.DataFrame({"day": DAYS.date}), "make it the index"),
        (pd.DataFrame({"day": DAYS.to_period()}), "make it the index"),
        (pd.DataFrame({"day": DAYS.astype(str)}), "make it the index"),
    ],
)
def test_wrong_data_are_refused_before_any_simulation(kind, observed, message):
    with pytest.raises(ValueError, match=message):
        estimator(lambda theta, rng: pytest.fail("simulated"), kind).fit(observed)


@pytest.mark.filterwarnings("ignore:The budget ran out")
def test_runs_serve_only_the_data_that_their_statistics_were_fitted_to(tmp_path):
    first = estimator(store=tmp_path / "runs.db", warm_start=True).fit(DATA)
    larger = estimator(store=tmp_path / "runs.db", max_simulations=700).fit(DATA)
    assert larger.simulations_[:400].equals(first.simulations_) and first.simulations_.shape[1] == 9
    with pytest.raises(StoreError, match="fitted to other data"):
        estimator(store=tmp_path / "runs.db").fit(DATA * 1.0001)
    with pytest.raises(ValueError, match="fitted to other data"):
        first.set_params(store=None).fit(DATA * 1.0001)


@pytest.mark.filterwarnings("ignore:The budget ran out")
def test_a_list_joins_summaries_and_functions():
    est = estimator(statistics=[IID(max_statistics=2), np.max, lambda x: {"mean": x.mean()}])
    table = est.fit(DATA).results_.statistics
    assert table["observed"].iloc[2:].to_dict() == {"max": DATA.max(), "mean": DATA.mean()}


@pytest.mark.parametrize("padding", [" ", [" ", ""] * 100], ids=["all", "some"])
def test_spaces_around_a_level_do_not_count(padding):
    padded, expected = FRAME.assign(kind=padding + FRAME["kind"]), IID().fit_transform(FRAME)
    assert_allclose(IID().fit(padded).transform(FRAME), expected)
    assert_allclose(IID().fit(FRAME).transform(padded), expected)


@kinds
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_scikit_learns_output_setting_changes_nothing(kind, output):
    expected = kind().fit(FRAME).transform(FRAME)
    with config_context(transform_output=output):
        pd.testing.assert_series_equal(make_pipeline(kind()).fit_transform(FRAME), expected)
    pipeline = make_pipeline(kind()).set_output(transform=output)
    pd.testing.assert_series_equal(pipeline.fit_transform(FRAME), expected)


GAPPED = DAYS.delete(5)


@pytest.mark.parametrize(
    "index",
    [GAPPED, DAYS[::-1], GAPPED.date, GAPPED.astype(str), GAPPED.to_period("D"), GAPPED.day],
)
def test_a_series_in_uneven_steps_is_warned_of(index):
    with pytest.warns(SkqleWarning, match="does not rise in equal steps"):
        TimeSeries().fit(pd.Series(np.sin(range(len(index))), index))


@pytest.mark.parametrize("step", ["D", "B", "ME", "YS", "h"])
def test_the_steps_of_a_calendar_are_even(step):
    index = pd.date_range("2020-03-20", periods=20, freq=step, tz="Europe/Berlin")
    with warnings.catch_warnings(action="error"):
        assert TimeSeries().fit(pd.Series(np.sin(range(20)), index)).n_statistics_


def test_the_fit_is_not_tested_where_the_surrogate_knows_nothing(monkeypatch):
    """There the error of Z would explain even these data, which have two humps."""
    humps = np.abs(np.random.default_rng(0).normal(np.repeat([3, 9], 100), 0.7))

    def astray(runs, target, *_):
        return replace(fit.roots[0], point=np.array([5.0, 5.0]), target=target)

    with pytest.warns(SkqleWarning):
        fit = estimator().fit(humps).results_._fit
    monkeypatch.setattr("skqle.quasilik._rounds._fit.follow", astray)
    assert fit.efficient_root().distance > stats.chi2.isf(1e-3, len(fit.names))
