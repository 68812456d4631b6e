"""The regressor against exact fits, and as a scikit-learn estimator."""

import pickle
import tracemalloc
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

from skqle import QuasiLikelihoodRegressor, SimulationError, SkqleWarning, StoreError
from skqle.quasilik._covariates import Form
from skqle.summaries import Regression

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"dose": RNG.uniform(1, 3, 24), "site": np.repeat(list("abcdef"), 4)})
Y = 2 * FRAME["dose"].to_numpy() + RNG.normal(size=24)


def line(theta, X, rng):
    return theta[0] * np.asarray(X["dose"]) + rng.normal(size=len(X))


def product(X, y):
    return np.asarray(X["dose"]) @ y


def small(simulator=line, statistics="auto", **options):
    options = {"max_simulations": 100, "random_state": 0} | options
    options.setdefault("batch_size", options["max_simulations"] // 2)  # rounds take the time
    return QuasiLikelihoodRegressor(simulator, {"b": (-5, 5)}, statistics, **options)


@pytest.fixture(scope="module")
def fitted():
    return small(max_simulations=400).fit(FRAME, Y)


def assert_close_to(results, params, bse):
    # The simulation error is about a tenth of a standard error, and 3% in the error itself.
    assert np.abs((results.params.to_numpy() - params) / bse).max() < 0.3
    assert_allclose(results.bse, bse, rtol=0.1)


def test_probit_agrees_with_statsmodels():
    def probit(theta, X, rng):
        return X @ theta + rng.normal(size=len(X)) > 0

    data = sm.datasets.spector.load_pandas()
    X = sm.add_constant(data.exog.to_numpy())
    # Unlike sm.Probit, a GLM takes its errors from the expected information, as we do.
    family = sm.families.Binomial(sm.families.links.Probit())
    exact = sm.GLM(data.endog.to_numpy(), X, family).fit()
    bounds = [(-30, 30), (-10, 10), (-1, 1), (-10, 10)]
    regressor = QuasiLikelihoodRegressor(probit, bounds, random_state=0).fit(X, data.endog)
    assert_close_to(regressor.results_, exact.params, exact.bse)


def test_poisson_agrees_with_statsmodels_on_overdispersed_counts_and_says_so():
    calls = []

    def poisson(theta, X, rng):
        calls.append(theta)
        return rng.poisson(np.exp(theta[0] + theta[1] * X))

    data = sm.datasets.randhie.load_pandas().data[::40]
    x, y = data["disea"].to_numpy(), data["mdvis"].to_numpy()
    exact = sm.Poisson(y, sm.add_constant(x)).fit(disp=0)
    regressor = QuasiLikelihoodRegressor(
        poisson, [(-5, 5), (-0.4, 0.4)], max_simulations=2500, random_state=0
    )
    results = regressor.fit(x, y).results_
    assert_close_to(results, exact.params, exact.bse)
    assert any("Poor fit" in warning for warning in results.warnings)
    assert len(calls) <= 2500


def test_random_intercepts_agree_with_the_analysis_of_variance():
    def mixed(theta, X, rng):
        return theta[0] + theta[1] * rng.normal(size=40)[X] + theta[2] * rng.normal(size=len(X))

    groups = np.repeat(np.arange(40), 5)
    y = mixed([3, 1.5, 1], groups, np.random.default_rng(0))
    within, between = y.reshape(40, 5).var(1, ddof=1).mean(), y.reshape(40, 5).mean(1).var(ddof=1)
    exact = [y.mean(), np.sqrt(between - within / 5), np.sqrt(within)]
    bse = [np.sqrt(between / 40), between / exact[1] / np.sqrt(78), np.sqrt(within / 320)]
    bounds = [(-20, 20), (0, 10), (0.1, 10)]
    regressor = QuasiLikelihoodRegressor(mixed, bounds, max_simulations=4000, random_state=0)
    assert_close_to(regressor.fit(groups, y, groups).results_, exact, bse)


def test_intervals_include_the_uncertainty_of_the_parameters(fitted):
    new = pd.DataFrame({"dose": [0.0, 50.0], "site": "z"})
    mean = fitted.results_.params["b"] * new["dose"].to_numpy()
    std = np.hypot(1, fitted.results_.bse["b"] * new["dose"].to_numpy())
    assert_allclose(fitted.predict(new), mean, atol=4 / np.sqrt(1000))
    # The 2.5% quantile of 1,000 normal draws has a standard error of 0.085.
    ends = (fitted.predict_interval(new) - mean[:, None]) / std[:, None]
    assert_allclose(ends, [[-1.96, 1.96]] * 2, atol=0.3)
    assert_allclose(fitted.sample_y(new, 500).std(axis=1), std, rtol=4 / np.sqrt(1000))


def test_life_cycle(fitted):
    for method in "predict", "predict_interval", "sample_y":
        with pytest.raises(NotFittedError):
            getattr(clone(fitted), method)(FRAME)
    assert not hasattr(clone(fitted), "results_")
    expected = fitted.predict(FRAME, n_draws=20)
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(FRAME, n_draws=20), expected)
    for table in FRAME[["site", "dose"]], FRAME.to_numpy(), pl.DataFrame(FRAME.to_dict("list")):
        assert_array_equal(fitted.predict(table, n_draws=20), expected)
    with pytest.raises(ValueError, match="lacks 'dose'"):
        fitted.predict(FRAME.rename(columns={"dose": "z"}))


def test_pipeline_in_cross_validation():
    def scaled(theta, X, rng):
        return theta[0] * X[:, 0] + 0.3 * rng.normal(size=len(X))

    X = np.random.default_rng(0).normal(size=(100, 1))
    y = scaled([2], X, np.random.default_rng(1))
    assert cross_val_score(make_pipeline(StandardScaler(), small(scaled)), X, y, cv=2).min() > 0.8


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_the_simulator_gets_its_own_copy_in_the_form_given(kind):
    def meddling(theta, X, rng):
        assert isinstance(X, kind) and list(X["site"]) == list(FRAME["site"])
        y = line(theta, X, rng)
        X.pop("dose") if kind is pd.DataFrame else X.drop_in_place("dose")
        return y

    X = kind(FRAME.to_dict("list"))
    regressor = small(meddling, ["auto", product]).fit(X, Y, groups="site")
    assert "product" in regressor.results_.statistics.index
    assert regressor.sample_y(X, 3).shape == (24, 3) and X.shape == (24, 2)


@pytest.mark.parametrize("statistics", ["auto", product])
def test_runs_serve_only_their_own_data(statistics, tmp_path):
    stored = small(statistics=statistics, store=tmp_path / "runs.db").fit(FRAME, Y)
    warm = small(statistics=statistics, warm_start=True).fit(FRAME, Y)
    for other in (FRAME.assign(site="a"), Y), (FRAME, Y + 1), (FRAME, Y, "site"):
        with pytest.raises(StoreError, match="fitted to other"):
            clone(stored).fit(*other)
        with pytest.raises(ValueError, match="fitted to other"):
            warm.fit(*other)
    for regressor in stored, warm:
        earlier = regressor.simulations_
        regressor.set_params(max_simulations=150).fit(FRAME.copy(), Y)
        assert_array_equal(regressor.simulations_[: len(earlier)], earlier)
        assert not any("changed" in warning for warning in regressor.results_.warnings)


def test_a_changed_simulator_is_noticed():
    regressor = small(warm_start=True).fit(FRAME, Y)
    with pytest.warns(SkqleWarning, match="changed since"):
        regressor.set_params(simulator=lambda t, X, rng: line(t, X, rng) + 1).fit(FRAME, Y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FRAME.assign(dose=FRAME["dose"].mask(FRAME.index == 7)), Y), "column 'dose', row 7"),
        ((FRAME.assign(dose="1,5"), Y), "text '1,5' in column 'dose'"),
        ((FRAME, Y[1:]), "each of X's 24 rows"),
        ((FRAME, Y * np.nan), "y has NaN"),
        ((FRAME, Y, "plot"), "groups names 'plot'"),
        ((FRAME, Y, np.arange(24)), "rows that share"),
    ],
)
def test_bad_input_is_named_and_leaves_the_earlier_fit(fitted, arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted.fit(*arguments)
    assert fitted.sample_y(FRAME).shape == (24, 1)


def test_a_response_of_the_wrong_length_is_refused():
    with pytest.raises(SimulationError, match="each of 24 rows"):
        small(lambda theta, X, rng: rng.normal(size=3)).fit(FRAME, Y)


RESPONSES = [Y - 4, np.exp(Y), Y > 4, np.floor(np.maximum(Y - 3, 0)), np.ones(24), np.zeros(24)]


@pytest.mark.parametrize("y", RESPONSES)
def test_statistics_are_finite_on_wild_simulations(y):
    summary = Regression(FRAME, np.arange(24) // 4)._fit(y, 100, 100)
    assert summary._index.is_unique
    for wild in y, 0 * Y, -1e300 * Y, np.where(Y > 4, np.inf, 0):
        assert np.isfinite(summary.transform(wild)).all()


@pytest.mark.parametrize("y", RESPONSES[:2])
def test_statistics_do_not_depend_on_units(y):
    plain = Regression(FRAME, n_parameters=9)._fit(y, 11, 50).transform(y[::-1])
    for factor in 1e-12, 1e9:
        table = FRAME.assign(dose=(FRAME["dose"] + 1e6) * factor)
        summary = Regression(table, n_parameters=9)._fit(factor * y, 11, 50)
        assert_allclose(summary.transform(factor * y[::-1]), plain, atol=1e-4)


def observed_statistics(X, y=Y, groups=None, simulator=line):
    return small(simulator).fit(X, y, groups).results_.statistics


def test_saved_row_labels_and_padding_are_no_data():
    saved = FRAME.assign(site=[" ", ""] * 12 + FRAME["site"]).reset_index(names="Unnamed: 0")
    pd.testing.assert_frame_equal(observed_statistics(saved), observed_statistics(FRAME))
    form = Form.of(FRAME.astype({"site": "category"}))
    assert form.table(saved)["site"].cat.codes.tolist() == np.repeat(range(6), 4).tolist()


def test_shuffled_series_are_matched_to_the_rows():
    def sorts(theta, X, rng):
        return pd.Series(line(theta, X, rng), X.index).sort_values()

    y, groups = (s.sample(frac=1, random_state=0) for s in (pd.Series(Y), FRAME["site"]))
    with pytest.warns(SkqleWarning, match="matched to it by label"):
        found = observed_statistics(FRAME, y, groups, sorts)
    pd.testing.assert_frame_equal(found, observed_statistics(FRAME, Y, "site"))


DATES = [date(2020, 1, 1) + timedelta(k * k) for k in range(24)]


@pytest.mark.parametrize("library", [pl.DataFrame.clone, pl.DataFrame.to_arrow])
def test_other_frames_keep_their_types(library):
    X = pl.DataFrame({"day": DATES, "kind": pl.Series(list("ab") * 12, dtype=pl.Categorical)})
    X = X.with_columns(
        level=pl.col("kind").cast(pl.String).cast(pl.Enum(["b", "c", "a"])),
        moment=pl.col("day").cast(pl.Datetime("ms", "Asia/Tokyo")),
        wait=pl.col("day") - date(2019, 1, 1),
    )
    form = Form.of(given := library(X))
    restored = pl.DataFrame(form.restore(form.table(given)))
    kept = X.columns if isinstance(given, pl.DataFrame) else ["day", "kind", "moment", "wait"]
    assert restored[kept].schema == X[kept].schema and restored.rows() == X.rows()


@pytest.mark.parametrize("dtype", [object, pd.ArrowDtype(pa.date32()), "period[D]"])
def test_dates_of_any_type_are_a_number(dtype):
    def statistics(days):
        return Regression(pd.DataFrame({"day": days})).fit(Y).transform(Y[::-1])

    expected = statistics(np.arange(24.0) ** 2)
    pd.testing.assert_series_equal(statistics(pd.Series(DATES, dtype=dtype)), expected)


def test_memory_is_in_proportion_to_X():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(5000, 10)))
    tracemalloc.start()
    Regression(X, None, 11).fit(X.sum(axis=1) + rng.normal(size=5000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 8 * 5000 * 160  # five copies of its 160 terms


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr("skqle.summaries._auxiliary.MOST_CELLS", 100)
    with pytest.raises(ValueError, match="24 rows for statistics='auto' are too many"):
        small().fit(FRAME, Y)


def column(X):
    """The one that matters in scikit-learn's regression data."""
    return np.asarray(X, dtype=float)[:, 4 % X.shape[1]]


def slope(theta, X, rng):
    return theta[0] * column(X) + rng.normal(size=len(X))


def moment(X, y):
    return column(X) @ y


NOT_APPLICABLE = {
    "check_methods_sample_order_invariance": "predictions are simulated, for all rows together",
    "check_methods_subset_invariance": "predictions are simulated, for all rows together",
    "check_fit1d": "a vector is one covariate",
    "check_supervised_y_2d": "a column is a response, without a warning",
} | dict.fromkeys(
    [
        "check_n_features_in_after_fitting",
        "check_estimators_empty_data_messages",
        "check_fit2d_predict1d",
        "check_requires_y_none",
    ],
    "refused, but in other words",
)


# scikit-learn's own ids would hold the functions' addresses, which differ between test processes.
@pytest.mark.parametrize(
    ("estimator", "check"),
    list(estimator_checks_generator(small(slope, moment, max_simulations=30))),
    ids=lambda value: value.func.__name__ if hasattr(value, "func") else "",
)
def test_scikit_learn_conventions(estimator, check):
    if reason := NOT_APPLICABLE.get(check.func.__name__):
        pytest.skip(reason)
    check(estimator)
