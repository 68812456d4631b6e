"""Data in named parts of different shapes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skqle import QuasiLikelihoodEstimator
from skqle.exceptions import InputWarning, SimulationError, StoreError

pytestmark = pytest.mark.filterwarnings("error", "ignore:The budget ran out")
BOUNDS = {"stay": (0.5, 10), "level": (-5, 5), "rate": (20, 500)}


def study(theta, rng):
    return {
        "stays": rng.exponential(theta[0], 150),
        "map": rng.normal(theta[1], 1, (5, 4)),
        "survey": pd.Series(rng.normal(theta[1], 0.2, 2), ["north", "south"]),
        "total": rng.poisson(theta[2]),
    }


def level(grid):
    return np.mean(np.asarray(grid))


DATA, KINDS = study([3, 1, 200], np.random.default_rng(0)), {"stays": "iid", "map": level}


def estimator(simulator=study, statistics=KINDS, **params):
    params = {"max_simulations": 300, "random_state": 0} | params
    return QuasiLikelihoodEstimator(simulator, BOUNDS, statistics, **params)


@pytest.fixture(scope="module")
def fitted():
    return estimator().fit(DATA)


def test_the_fit_is_near_maximum_likelihood_and_keeps_the_names(fitted):
    stay, total, res = DATA["stays"].mean(), DATA["total"], fitted.results_
    exact = [stay, (DATA["map"].sum() + 25 * DATA["survey"].sum()) / 70, total]
    errors = np.array([stay / np.sqrt(150), 1 / np.sqrt(70), np.sqrt(total)])
    # The simulation error is about √(9 statistics / 300 runs) = 0.17 standard errors.
    assert (np.abs(res.params - exact) < 0.5 * errors).all()
    assert_allclose(res.bse, errors, rtol=0.25)
    names = {"stays: location", "map: level", "survey: north", "survey: south", "total"}
    assert names < set(res.statistics.index)


def test_order_does_not_count_and_pickling_keeps_the_parts(fitted):
    turned = dict(reversed((DATA | {"survey": DATA["survey"][::-1]}).items()))
    restored = pickle.loads(pickle.dumps(fitted))
    assert restored.score(turned) == fitted.score(DATA) > fitted.score(DATA | {"total": 300})
    for statistics in None, {"stays": np.max, "map": np.std}:
        check = restored.results_.predictive_check(statistics, n_draws=199, random_state=0)
        assert check.pvalue > 0.01
    with pytest.raises(ValueError, match="data in parts"):
        fitted.results_.get_robustcov_results()


def test_workers_stores_and_warm_starts_give_the_same_runs(fitted, tmp_path):
    first = estimator(store=tmp_path / "runs.db", n_jobs=2).fit(DATA)
    assert first.simulations_.equals(fitted.simulations_)
    larger = estimator(store=tmp_path / "runs.db", max_simulations=400).fit(DATA)
    assert larger.simulations_[:300].equals(first.simulations_)
    assert list(first.set_params(warm_start=True).fit(DATA).simulations_) == list(
        larger.simulations_
    )
    with pytest.raises(StoreError, match="fitted to other data"):
        first.fit(DATA | {"stays": DATA["stays"] * 2})


def test_parts_of_unequal_shapes_need_no_statistics():
    def simulate(theta, rng):
        return {"pair": rng.normal(theta[:2], 0.1), "total": rng.normal(theta[2], 10)}

    res = estimator(simulate, None).fit({"total": 200, "pair": [3, 1]}).results_
    assert list(res.statistics.index) == ["total", "pair: 0", "pair: 1"]
    assert_allclose((res.params - [3, 1, 200]) / [0.1, 0.1, 10], 0, atol=0.3)


def test_a_part_of_another_size_is_warned_of():
    with pytest.warns(InputWarning, match="50 rows in 'stays'"):
        estimator().fit(DATA | {"stays": DATA["stays"][:50]})


@pytest.mark.parametrize(
    ("statistics", "data", "message"),
    [
        ({"stay": "iid"}, DATA, "names 'stay', but the parts of observed are 'stays'"),
        (KINDS, DATA["stays"], "must be a dict of parts"),
        ("iid", DATA, "differ in shape. Give a kind for each"),
        ({"total": "iid"}, DATA, "part 'total'.*needs raw data"),
        (KINDS, DATA | {"sex": ["f", "m"]}, "part 'sex'.*must be numbers.*name its kind"),
        (None, DATA | {"stays": np.ones(900)}, "part 'stays'.*900 values.*name its kind"),
        (KINDS, DATA | {"total": np.nan}, "NaN in column 'total'"),
    ],
)
def test_wrong_data_are_refused_before_any_simulation(statistics, data, message):
    with pytest.raises(ValueError, match=message):
        estimator(lambda theta, rng: 1 / 0, statistics).fit(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA | {"deaths": 3}, "lacks the part 'deaths'"),
        ({name: DATA[name] for name in ("stays", "map", "survey")}, "unknown part 'total'"),
        (DATA | {"survey": [1, 1, 1]}, r"part 'survey'.*shape \(2,\).*\(3,\)"),
        (DATA | {"survey": {"north": 1, "east": 1}}, "part 'survey'.*'east'"),
    ],
)
def test_parts_that_the_simulator_does_not_match_are_named(data, message):
    with pytest.raises(SimulationError, match=message):
        estimator().fit(data)


def test_an_xarray_dataset_is_a_dict_of_parts(fitted):
    xr = pytest.importorskip("xarray")

    def dataset(parts):
        dims = {"stays": ["patient"], "map": ["x", "y"], "survey": ["region"], "total": []}
        variables = {name: (dims[name], np.asarray(part)) for name, part in parts.items()}
        return xr.Dataset(variables, {"region": ["north", "south"]})

    est = estimator(lambda theta, rng: dataset(study(theta, rng))).fit(dataset(DATA))
    assert est.simulations_.equals(fitted.simulations_)


def test_a_number_beside_repeats_is_the_same_in_each():
    def simulate(theta, rng):
        return dict(zip("ab", theta[0] + rng.standard_normal(2)))

    one = QuasiLikelihoodEstimator(simulate, [(-9, 9)], max_simulations=40, random_state=0)
    short = one.fit({"a": [1, 2, 3], "b": 2}).results_.params
    assert short.equals(one.fit({"a": [1, 2, 3], "b": [2, 2, 2]}).results_.params)
