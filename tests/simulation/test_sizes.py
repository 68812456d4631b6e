"""Observed raw data of another size than the simulated."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from skqle import QuasiLikelihoodEstimator, SkqleWarning
from skqle.simulation import size_warnings
from skqle.simulation._calls import sizes_of, widened

CONTAINERS = {
    "vector": np.zeros,
    "list": lambda n: [0.0] * n,
    "tuple": lambda n: (0.0,) * n,
    "rows": lambda n: np.zeros((n, 3)),
    "columns": lambda n: np.zeros((3, n)),
    "frame": lambda n: pd.DataFrame({"x": np.zeros(n)}),
    "dict": lambda n: {"grid": np.zeros(5000), "x": np.zeros(n), "level": 1.0},
    "pair": lambda n: (np.zeros(5000), np.zeros(n)),
    "groups": lambda n: [np.zeros(n), np.zeros(3)],
    "record": lambda n: SimpleNamespace(x=np.zeros(n)),
}


def warns(observed, *simulated):
    ranges = {}
    for data in simulated:
        ranges = widened(ranges, sizes_of(data))
    return bool(size_warnings(sizes_of(observed), ranges))


@pytest.mark.parametrize("make", CONTAINERS.values(), ids=CONTAINERS)
def test_sizes_are_compared_in_any_container(make):
    assert warns(make(20), make(2000)) and warns(make(2000), make(20))
    assert warns(make(100), make(130)) and warns(make(20), make(1900), make(2100))
    assert not warns(make(20), make(20)) and not warns(make(30), make(40), make(400))


def test_the_container_itself_may_differ():
    frame = pd.DataFrame({"id": range(50), "x": 0.0})
    for simulated in np.zeros(50), np.zeros((1, 50)), {"x": np.zeros(50)}, [0.0] * 50:
        assert not warns(frame, simulated) and warns(frame[:5], simulated)
    pair = np.zeros((2, 50))
    assert not warns(pair, tuple(pair)) and not warns(list(pair), tuple(pair))


def estimator(simulator, **params):
    params = {"max_simulations": 100, "batch_size": 50, "random_state": 0} | params
    return QuasiLikelihoodEstimator(simulator, {"a": (1, 5)}, **params)


@pytest.mark.parametrize("reuse", ["warm", "store", "store alone"])
def test_the_warning_outlasts_the_simulations(tmp_path, reuse):
    params = {"warm_start": True} if reuse == "warm" else {"store": tmp_path / "runs.db"}
    est = estimator(lambda t, rng: rng.normal(t[0], size=2000), statistics=np.mean, **params)
    assert not any("size" in text for text in est.fit(np.full(2000, 3.0)).results_.warnings)
    if reuse == "store alone":
        est.set_params(simulator=None)
    with pytest.warns(SkqleWarning, match="20 rows, is unlike that of the simulated data, 2,000"):
        est.fit(np.full(20, 3.0))
    assert "unlike" in str(est.results_.summary())


def test_a_point_pattern_passes():
    est = estimator(lambda t, rng: rng.random((rng.poisson(20 * t[0]), 2)), statistics=len)
    assert not any("size" in text for text in est.fit(np.zeros((60, 2))).results_.warnings)


@pytest.mark.parametrize("wrap", [np.asarray, np.ma.masked_invalid, pd.Series, pd.DataFrame])
def test_missing_cells_do_not_count(wrap):
    full, gappy = np.zeros(100), np.where(np.arange(100) < 20, 0, np.nan)
    assert warns(wrap(gappy), full) and warns(wrap(gappy), pd.DataFrame(full))
    assert not warns(wrap(gappy), gappy) and not warns(wrap(gappy), full[:20])
    assert not warns(pd.DataFrame({"x": full, "remark": gappy}), full)
