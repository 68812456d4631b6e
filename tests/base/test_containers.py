"""Labels of any type, and containers of any library, give the numbers that arrays give."""

import json
import sqlite3
from collections import namedtuple
from contextlib import closing
from dataclasses import make_dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from skqle import (
    KrigingSurrogate,
    QuasiLikelihoodEstimator,
    RobustDesign,
    SimLogLikMetamodel,
    SimulationError,
    SkqleWarning,
    StoreError,
    particle_filter,
)
from skqle._base.input import as_floats
from skqle._base.priors import read_densities, read_prior

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

RNG = np.random.default_rng(0)
TABLE = RNG.uniform(-8, 8, size=(30, 2))
Y = -np.sum((TABLE - [1, -2]) ** 2 * [1, 3], axis=1) + RNG.normal(size=30)
BOX = {"a": (-8, 8), "b": (-8, 8)}


def structured(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


RECORDS = {
    "namedtuple": lambda d: namedtuple("Record", d)(**d),
    "dataclass": lambda d: make_dataclass("Record", d)(**d),
    "namespace": lambda d: SimpleNamespace(**d),
    "structured": lambda d: structured({k: [v] for k, v in d.items()})[0],
    "pandas": lambda d: pd.DataFrame([d]),
    "polars": lambda d: pl.DataFrame([d]),
    "arrow": lambda d: pa.Table.from_pylist([d]),
}
TABLES = {
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "arrow": pa.table,
    "batch": pa.record_batch,
    "structured": structured,
    "dict": dict,
    "rows": lambda d: list(pd.DataFrame(d).itertuples(index=False)),
}


def quick(simulator, bounds=BOX, **options):
    options = {"max_simulations": 100, "random_state": 0, "progress": False} | options
    half = options["max_simulations"] // 2  # rounds take the time, and are not under test here
    return QuasiLikelihoodEstimator(simulator, bounds, batch_size=half, **options)


def noisy(theta, rng):
    return dict(zip("ab", theta + rng.standard_normal(2)))


CASES = {
    "quasilik": (quick(noisy), None),
    "kriging": (KrigingSurrogate("gaussian"), Y),
    "loglik": (SimLogLikMetamodel(random_state=0), Y),
    "design": (RobustDesign("a + b + I(a**2)", BOX, n_runs=30, random_state=0), None),
}


@pytest.fixture(params=CASES, scope="module")
def case(request):
    estimator, y = CASES[request.param]
    return clone(estimator).fit(pd.DataFrame(TABLE, columns=["a", "b"]), y), y


@pytest.mark.parametrize("kind", TABLES)
def test_tables_align_by_name(case, kind):
    fitted, y = case[0], None if case[1] is None else Y[:5]
    swapped = TABLES[kind]({"b": TABLE[:5, 1].copy(), "a": TABLE[:5, 0].copy()})
    frame = pd.DataFrame(TABLE[:5], columns=["a", "b"])
    assert_allclose(fitted.predict(swapped), fitted.predict(frame))
    assert fitted.score(swapped, y) == pytest.approx(fitted.score(frame, y))


def test_polars_gives_the_same_fit(case):
    fitted, y = case
    again = clone(fitted).fit(pl.DataFrame(TABLE, ["a", "b"]), y if y is None else pl.Series(y))
    pd.testing.assert_series_equal(again.results_.bse, fitted.results_.bse)


@pytest.mark.parametrize("kind", RECORDS)
def test_records_align_by_name(case, kind):
    fitted = case[0]
    expected = fitted.predict({"a": 1.0, "b": 2.0})
    assert_allclose(fitted.predict(RECORDS[kind]({"b": 2.0, "a": 1.0})), expected)


@pytest.mark.parametrize("kind", RECORDS)
def test_records_from_the_simulator_align_by_name(kind):
    est = quick(lambda theta, rng: RECORDS[kind](noisy(theta, rng)), max_simulations=40)
    results = est.fit(RECORDS[kind]({"b": -3.0, "a": 2.0})).results_
    expected = quick(noisy, max_simulations=40).fit({"b": -3.0, "a": 2.0}).results_
    assert_allclose(results.params, expected.params)
    null = {"b": -2.5, "a": 2.0}
    assert results.test(RECORDS[kind](null)).pvalue == pytest.approx(expected.test(null).pvalue)


def test_polars_simulations():
    est = quick(noisy).fit({"a": 1, "b": 2})
    runs = est.simulations_.set_axis(["u", "v", "a", "b"], axis=1)
    offline = quick(None, {"u": (-8, 8), "v": (-8, 8)})
    expected = offline.fit({"a": 1, "b": 2}, simulations=runs).results_.params
    offline.fit({"a": 1, "b": 2}, simulations=pl.from_pandas(runs[["b", "v", "a", "u"]]))
    assert_allclose(offline.results_.params, expected)


COINS = pd.Series([1] * 324 + [0] * 76)
SHARES = {
    "rising": lambda x: pd.Series({0: 1 - x.mean(), 1: x.mean()}),
    "falling": lambda x: pd.Series({1: x.mean(), 0: 1 - x.mean()}),
    "counts": lambda x: x.value_counts(normalize=True),
    "bools": lambda x: x.astype(bool).value_counts(normalize=True),
    "floats": lambda x: x.astype(float).value_counts(normalize=True),
    "categories": lambda x: x.astype("category").value_counts(normalize=True),
    "dict": lambda x: {1: x.mean(), 0: 1 - x.mean()},
    "text": lambda x: {"1": x.mean(), "0": 1 - x.mean()},
    "frame": lambda x: pd.DataFrame([[x.mean(), 1 - x.mean()]], columns=[1, 0]),
}


def coin_fit(summarise, **options):
    def simulator(theta, rng):
        return summarise(pd.Series(rng.binomial(1, theta[0], 400)))

    return quick(simulator, {"p": (0.05, 0.95)}, **options)


@pytest.mark.parametrize(
    ("simulated", "observed"),
    [("rising", kind) for kind in SHARES] + [(kind, "rising") for kind in list(SHARES)[1:]],
)
def test_numbers_are_labels(simulated, observed):
    est = coin_fit(SHARES[simulated]).fit(SHARES[observed](COINS))
    assert est.results_.params["p"] == pytest.approx(0.81, abs=0.02)  # one standard error
    for kind in "rising", "counts":
        shares = SHARES[kind](COINS)
        assert est.predict(shares)[0, 0] == pytest.approx(0.81, abs=0.02)
        assert est.score(shares) == pytest.approx(0, abs=1e-3)


def test_labels_keep_their_meaning_in_a_store_and_in_simulations(tmp_path):
    store = tmp_path / "runs.db"
    first = coin_fit(SHARES["rising"], store=store, max_simulations=50, tol=0).fit([0.19, 0.81])
    assert list(first.simulations_) == ["p", "s0", "s1"]
    observed = SHARES["counts"](COINS)
    resumed = coin_fit(SHARES["counts"], store=store, tol=0).fit(observed)
    offline = quick(None, first.bounds).fit(observed, simulations=resumed.simulations_)
    for est in first, resumed, offline:
        assert est.results_.params["p"] == pytest.approx(0.81, abs=0.02)


def test_runs_logged_without_names_keep_the_simulators_order():
    est = coin_fit(lambda x: SHARES["falling"](x).to_numpy(), warm_start=True, tol=0)
    est.set_params(max_simulations=50).fit([0.81, 0.19])
    est.set_params(simulator=coin_fit(SHARES["falling"]).simulator, max_simulations=100)
    with pytest.warns(SkqleWarning, match="paired by position"):
        est.fit(SHARES["counts"](COINS))
    assert_allclose(est.simulations_["s0"], est.simulations_["p"], atol=0.125)  # five sd


def as_released(store, names):
    """Leave only what version 0.1 wrote: the observed names or none, and no fingerprint."""
    with closing(sqlite3.connect(store)) as database, database:
        database.execute("DELETE FROM meta WHERE key = 'fingerprint'")
        database.execute("UPDATE meta SET value = ? WHERE key = 'outputs'", [json.dumps(names)])


@pytest.mark.parametrize("stored", [None, ["1", "0"], ["0", "1"]])
@pytest.mark.parametrize("simulated", ["rising", "falling"])
def test_an_old_store_gets_the_simulators_labels(tmp_path, simulated, stored):
    store, observed = tmp_path / "runs.db", SHARES["counts"](COINS)
    est = coin_fit(SHARES[simulated], store=store, max_simulations=50, tol=0).fit(observed)
    as_released(store, stored)
    for budget in 50, 100:
        results = est.set_params(max_simulations=budget).fit(observed).results_
        assert results.params["p"] == pytest.approx(0.81, abs=0.02)


def test_an_old_store_of_counts_in_changing_order_is_refused(tmp_path):
    est = coin_fit(SHARES["counts"], store=tmp_path / "runs.db").fit(SHARES["counts"](COINS))
    as_released(est.store, None)
    with pytest.raises(StoreError, match="do not all have them in one order"):
        est.fit(SHARES["counts"](COINS))


def test_an_array_against_unsorted_labels_is_flagged():
    with pytest.warns(SkqleWarning, match="'1', '0' are paired by position.*sort_index"):
        coin_fit(lambda x: np.bincount(x) / 400).fit(SHARES["counts"](COINS))


def test_a_default_index_does_not_stand_in_for_other_labels():
    calls = iter([[2, 1], [0, 1]])
    est = quick(lambda theta, rng: pd.Series(rng.random(2), next(calls)))
    with pytest.raises(SimulationError, match="lacks '2' and has the unknown name '0'"):
        est.fit({1: 0.5, 2: 0.5})


def test_a_default_index_goes_by_position_against_words():
    est = quick(lambda theta, rng: pd.Series(theta + rng.standard_normal(2))).fit({"u": 1, "v": 5})
    assert list(est.simulations_) == ["a", "b", "u", "v"]
    assert_allclose(est.results_.params, quick(noisy).fit(pd.Series([1, 5])).results_.params)


@pytest.mark.parametrize("columns", [[0, 1], [1, 0], [7, 3], [("a", 1), ("a", 2)], [True, False]])
@pytest.mark.parametrize("name", ["kriging", "loglik"])
def test_columns_with_labels_of_any_type(name, columns):
    frame = pd.DataFrame(TABLE, columns=columns)
    fitted = clone(CASES[name][0]).fit(frame, Y)
    expected = clone(fitted).fit(TABLE, Y).predict(TABLE)
    for X in frame, frame.iloc[:, ::-1], TABLE:
        assert_allclose(fitted.predict(X), expected)


def test_row_labels_do_not_reorder_rows():
    index = RNG.permutation(30)
    x, weights = TABLE[:, 0], 1 + np.arange(30.0)
    series = [pd.Series(values, index) for values in (x, Y, weights)]
    mm = SimLogLikMetamodel(random_state=0)
    expected = mm.fit(x, Y, weights).predict(x)
    assert_allclose(mm.fit(*series).predict(series[0]), expected)
    km = KrigingSurrogate("gaussian")
    expected = km.fit(TABLE, Y, weights).predict(TABLE)
    assert_allclose(km.fit(TABLE, *series[1:]).predict(TABLE), expected)


def test_masked_cells_are_refused(case):
    fitted, y = case
    masked = np.ma.array(TABLE, mask=np.arange(60).reshape(30, 2) == 15)
    for X in masked, list(masked), {"a": masked[:, 0], "b": masked[:, 1]}:
        with pytest.raises(ValueError, match="row 7.*masked"):
            clone(fitted).fit(X, y)
    if y is not None:
        with pytest.raises(ValueError, match="row 7.*masked"):
            clone(fitted).fit(TABLE, np.ma.array(y, mask=masked.mask[:, 1]))


@pytest.mark.parametrize("wrap", [lambda x: x, list, lambda x: dict(zip("ab", x))])
def test_masked_output_is_a_failure(wrap):
    est = quick(lambda theta, rng: wrap(np.ma.array(rng.random(2), mask=[False, True])))
    with pytest.raises(SimulationError, match="NaN for"):
        est.fit([0, 0])


def test_statistics_cannot_change_the_data():
    def centre(x):
        mean = x.mean()
        x -= mean
        return mean, x.std()

    data = 3 + TABLE[:, 0]
    est = quick(lambda theta, rng: rng.normal(*theta, 30), {"m": (0, 6), "s": (1, 8)})
    est.set_params(statistics=centre).fit(data).score(data)
    assert_array_equal(data, 3 + TABLE[:, 0])


def filtered(observations, particles=None):
    def move(x, t, rng):
        x += rng.normal(size=x.shape)
        return x

    def log_density(y, x):
        y -= 1
        return stats.norm.logpdf(np.sum(y), x)

    particles = np.zeros(50) if particles is None else particles
    return particle_filter(observations, particles, move, log_density, np.random.default_rng(0))


def test_the_filter_takes_rows_and_changes_nothing():
    table, particles = TABLE / 8, np.zeros(50)
    expected = filtered(table, particles)
    assert_array_equal(table, TABLE / 8)
    assert not particles.any()
    columns, sums = {"a": table[:, 0], "b": table[:, 1]}, table.sum(axis=1) - 1
    tables = [pd.DataFrame(table), pd.DataFrame(table, dtype="Float64"), np.ma.array(table)]
    tables += [kind(columns) for kind in (dict, pl.DataFrame, pa.table)]
    series = [pd.Series(sums, RNG.permutation(30)), pl.Series(sums), pa.array(sums), iter(sums)]
    for observations in tables + series:
        assert_allclose(filtered(observations), expected)
    with pytest.raises(ValueError, match="observation 1, or ignored its mask"):
        filtered(np.ma.masked_equal([0.0, -999.0], -999))


def test_design_takes_candidates_and_priors_from_any_library():
    candidates = {"x": [-1.0, 0.0, 1.0] * 2, "kind": ["u"] * 3 + ["v"] * 3}
    draws = {"x": [1.0, 2.0], "Intercept": [0.0, 0.5], "kind[T.v]": [0.1, -1.0]}

    def weights(kind):
        design = RobustDesign("x + kind", None, "binomial", kind(draws), random_state=0)
        return design.set_params(candidates=kind(candidates)).fit().weights_

    for kind in pl.DataFrame, pa.table:
        assert_allclose(weights(kind), weights(pd.DataFrame))


def test_a_misspelt_option_names_the_public_method(case):
    results = case[0].results_
    for name in "conf_int", "conf_set", "confidence_region", "summary", "to_frame":
        with pytest.raises(TypeError, match=rf"\b{name}\(\) got an unexpected keyword .*'metod'"):
            getattr(results, name)(metod="wald")
    valid = ", ".join(map(repr, ["null", *results._option_names]))
    with pytest.raises(TypeError, match=f"It takes {valid}"):
        results.test([0, 0], metod="wald")


def test_series_in_a_dict_are_matched_by_label():
    a = pd.Series([1.0, 2.0, 3.0], list("pqr"))
    assert_array_equal(as_floats({"a": a, "b": a[::-1]}, "X"), [[1, 1], [2, 2], [3, 3]])
    with pytest.raises(ValueError, match="some repeat"):
        as_floats({"a": a.set_axis(list("ppr")), "b": a.set_axis(list("rpp"))}, "X")


@pytest.mark.parametrize("form", [lambda kde: kde, lambda kde: [kde], lambda kde: {"m": kde}])
def test_a_kernel_density_is_a_prior(form):
    prior = form(stats.gaussian_kde([-1.0, 1.0], bw_method=0.5**0.5))  # kernels of variance 1
    (density,), x = read_densities(prior, ["m"], {}), np.array([[0.0], [2.0]])
    assert_allclose(np.exp(density.log_density(x)), stats.norm.pdf(x, [-1, 1]).mean(axis=1))
    (points,) = read_prior(prior, ["m"], "prior")
    assert abs(points.values.var() - 2) < 4 * (6 / len(points.values)) ** 0.5  # var(x²) = 6
