"""Simulators that workers cannot run, under loky and on a real Dask cluster on loopback."""

import os
import re
import sys
import threading
import time
from contextlib import contextmanager
from types import ModuleType

import joblib
import pytest

from skqle import QuasiLikelihoodEstimator, SimLogLikMetamodel, SimulationError, read_store

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")


@contextmanager
def dask_client(n_workers=2):
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),  # spares two restarts
        distributed.LocalCluster(n_workers=n_workers, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["loky", "dask"])
def backend(request):
    if request.param == "loky":
        yield "loky"
    else:
        with dask_client():
            yield "dask"


def noisy(theta, rng):
    return theta[0] + 0.1 * rng.normal()


def estimator(simulator, **params):
    params = {"max_simulations": 60, "tol": 0, "random_state": 0} | params
    return QuasiLikelihoodEstimator(simulator, {"a": (-1, 1)}, **params)


@pytest.mark.parametrize("fault", ["unpicklable", "missing", "crash"])
def test_a_simulator_that_workers_cannot_run_is_explained(backend, fault, tmp_path, monkeypatch):
    lock, module = threading.Lock(), ModuleType("only_here")
    exec("def simulator(theta, rng): return rng.normal()", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    simulator, message = {
        "unpicklable": (lambda theta, rng: lock.locked(), "cannot be pickled.*lock"),
        "missing": (module.simulator, "cannot load.*No module named 'only_here'"),
        "crash": (lambda theta, rng: os._exit(1), "worker process died.* a=.* seed"),
    }[fault]
    est = estimator(noisy, store=tmp_path / "runs.db").fit(0.2)
    runs = est.simulations_
    with joblib.parallel_config(backend=backend), pytest.raises(SimulationError, match=message):
        est.set_params(simulator=simulator, n_jobs=2, max_simulations=100).fit(0.2)
    assert est.simulations_.equals(runs) and read_store(tmp_path / "runs.db").equals(runs)


def test_sys_exit_in_a_worker_is_a_failed_run(backend):
    """The opening runs reach each quarter of the box."""
    est = estimator(lambda t, rng: sys.exit(0) if t[0] > 0.5 else noisy(t, rng), n_jobs=2)
    with joblib.parallel_config(backend=backend):
        with pytest.raises(SimulationError, match=r"failed at a=0\.[5-9].*raised SystemExit"):
            est.fit(0.2)
        assert est.set_params(on_error="skip").fit(0.2).simulations_["a"].max() <= 0.5


def test_a_cluster_without_workers_is_not_awaited_for_ever():
    with (
        dask_client(n_workers=0),
        joblib.parallel_config(backend="dask", wait_for_workers_timeout=0.5),
        pytest.raises(SimulationError, match="has had no worker.*calls in flight were at a="),
    ):
        estimator(noisy, n_jobs=-1).fit(0.2)


def test_a_crash_names_the_calls_in_flight_and_no_others(tmp_path):
    seeds = estimator(noisy, max_simulations=2000).fit(0.2).simulations_.index.get_level_values(1)
    culprit = seeds[150]  # by then joblib sends the calls in large chunks

    def simulator(theta, rng):
        seed = rng.bit_generator.seed_seq.entropy
        (tmp_path / str(seed)).touch()
        if seed == culprit:
            os._exit(1)
        time.sleep(0.001)
        return theta[0] + 0.1 * rng.normal()

    est = estimator(simulator, max_simulations=2000, n_jobs=2)
    with pytest.raises(SimulationError, match="calls in flight") as caught:
        est.fit(0.2)
    named = set(map(int, re.findall(r"with seed (\d+)", str(caught.value))))
    kept = set(est.simulations_.index.get_level_values("seed"))
    assert culprit in named and len(named) <= 2
    assert kept and not kept & named


def test_an_unsupported_backend_is_explained():
    with joblib.parallel_config(backend="multiprocessing"):
        with pytest.raises(SimulationError, match="MultiprocessingBackend is not supported.*loky"):
            estimator(noisy, n_jobs=2).fit(0.2)
        with pytest.raises(SimulationError, match="not supported"):
            SimLogLikMetamodel().fit_simulator(noisy, {"a": (-1, 1)}, n_jobs=2)
