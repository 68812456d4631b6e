"""Workers run the model that the user's process has, or the fit says that they cannot."""

import importlib
import os
import sys

import joblib
import numpy as np
import pytest

from skqle import QuasiLikelihoodEstimator, SimLogLikMetamodel, SimulationError, Simulator

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

MODEL = """
import functools, os, tempfile, threading
SHIFT, LOCK, MISSING, SCRATCH = 0, threading.Lock(), object(), tempfile.mktemp()

class Settings:
    shift = 0

@functools.cache
def cached():
    return SHIFT

def patched(given=MISSING):
    return 0 if given is MISSING else 100

def simulator(theta, rng):
    import state_config
    shift = cached() + Settings.shift + state_config.RATES["S", "I"] + patched()
    shift += float(os.environ.get("STATE_SHIFT", 0)) + os.path.exists("marker")
    return rng.normal(theta[0] + shift, 0.1)
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "state_model.py").write_text(MODEL)
    (tmp_path / "state_config.py").write_text("RATES = {('S', 'I'): 0}")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("state_config")
    yield importlib.import_module("state_model")
    del sys.modules["state_model"], sys.modules["state_config"]


def estimator(simulator, **params):
    params = {"max_simulations": 30, "batch_size": 15, "tol": 0, "random_state": 0} | params
    return QuasiLikelihoodEstimator(simulator, {"a": (-9, 9)}, **params)


def runs(simulator, **params):
    return estimator(simulator, **params).fit(1.0).simulations_


@pytest.mark.parametrize("where", ["loky", "timeout"])
def test_state_that_was_changed_after_import_reaches_the_workers(
    model, where, tmp_path, monkeypatch
):
    def assert_same():
        simulator = Simulator(model.simulator, timeout=60 if where == "timeout" else None)
        assert runs(simulator, n_jobs=2 if where == "loky" else 1).equals(runs(model.simulator))

    assert_same()
    model.SHIFT, model.Settings.shift, model.patched = 2, 0.5, lambda: 0.25
    model.cached.cache_clear()
    sys.modules["state_config"].RATES["S", "I"] = 0.125
    monkeypatch.setenv("STATE_SHIFT", "1")
    (tmp_path / "marker").touch()
    monkeypatch.chdir(tmp_path)
    assert_same()
    monkeypatch.delenv("STATE_SHIFT")
    (tmp_path / "state_model.py").write_text(MODEL.replace("0.1)", "sd())\ndef sd(): return 0.2"))
    importlib.reload(model)
    assert_same()


def test_workers_keep_their_own_scratch_files(model, tmp_path):
    def simulator(theta, rng):
        (tmp_path / f"{os.path.basename(model.SCRATCH)}.used").touch()
        return rng.normal(theta[0])

    runs(Simulator(simulator, timeout=60))
    assert {path.stem for path in tmp_path.glob("*.used")} - {os.path.basename(model.SCRATCH)}


@pytest.mark.parametrize("options", [{"n_jobs": 2}, {"timeout": 60}, {"vectorized": True}])
def test_state_that_cannot_be_sent_is_an_error_and_files_no_run(options, monkeypatch):
    def simulator(theta, rng):
        return rng.poisson(10 + theta + getattr(np, "shift", 0))

    monkeypatch.setattr(np, "shift", 1, raising=False)
    timeout, vectorized = options.get("timeout"), options.get("vectorized", False)
    simulator = Simulator(simulator, timeout=timeout, vectorized=vectorized)
    est = estimator(simulator, n_jobs=1 if timeout else 2)
    with pytest.raises(SimulationError, match="workers run another model.*inside the simulator"):
        est.fit(10)
    assert est.simulations_.empty
    with pytest.raises(SimulationError, match="workers run another model"):
        SimLogLikMetamodel(random_state=0).fit_simulator(simulator, {"a": (-9, 9)}, n_jobs=2)


def test_an_offset_does_not_hide_another_model(monkeypatch):
    monkeypatch.setattr(np, "shift", 0.5, raising=False)
    est = estimator(lambda t, rng: 1e7 + rng.normal(t + getattr(np, "shift", 0)), n_jobs=2)
    with pytest.raises(SimulationError, match="workers run another model"):
        est.fit(1e7)


def test_workers_do_not_import_the_module_of_a_lambda(tmp_path, monkeypatch):
    (tmp_path / "state_study.py").write_text(
        "with open(__file__ + '.log', 'a') as log: print('imported', file=log)\n"
        "simulator = lambda theta, rng: rng.normal(theta[0])"
    )
    monkeypatch.syspath_prepend(tmp_path)
    runs(importlib.import_module("state_study").simulator, n_jobs=2)
    assert (tmp_path / "state_study.py.log").read_text().split() == ["imported"]


def test_a_simulator_that_no_seed_reproduces_may_use_workers():
    est = estimator(lambda theta, rng: np.random.default_rng().normal(theta[0]), n_jobs=2)
    assert any("could not be checked" in text for text in est.fit(1.0).results_.warnings)


def test_a_large_work_array_can_be_written():
    work = np.zeros(300_000)

    def simulator(theta, rng):
        work[:9] = rng.normal(theta[0], size=9)
        return work[:9].mean()

    assert runs(simulator, n_jobs=2).equals(runs(simulator))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_helpers_heed_the_limit_on_threads(n_jobs, monkeypatch):
    def simulator(theta, rng):
        assert os.environ["OMP_NUM_THREADS"] == "3"
        return rng.normal(theta[0])

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with joblib.parallel_config("loky", inner_max_num_threads=3):
        assert len(runs(Simulator(simulator, timeout=60), n_jobs=n_jobs)) == 30


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_deterministic_simulator_is_told_to_add_noise(vectorized):
    with pytest.raises(SimulationError, match="has no noise.*add the observation noise") as caught:
        runs(Simulator(lambda theta, rng: 2 * theta, vectorized=vectorized))
    assert "another source" not in str(caught.value)


def test_dask_gets_the_state_and_each_batch_sends_captured_data_once(model, monkeypatch):
    distributed = pytest.importorskip("distributed")
    data, sent = np.zeros(100_000), []

    def simulator(theta, rng):
        return model.simulator(theta, rng) + data[0]

    model.SHIFT = 2
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        submit = client.submit
        monkeypatch.setattr(client, "submit", lambda *a, **k: sent.extend(a) or submit(*a, **k))
        found = runs(simulator, n_jobs=-1)
    assert found.equals(runs(simulator))
    n_large = sum(isinstance(part, bytes) and len(part) > data.nbytes for part in sent)
    assert n_large == len(found.index.unique("batch"))


FACADE = """
import sys, types

class Facade(types.ModuleType):
    SHIFT = 2.0

sys.modules[__name__] = Facade(__name__)
"""


def test_a_module_that_replaces_itself_as_msprime_does_reaches_workers(tmp_path, monkeypatch):
    (tmp_path / "state_facade.py").write_text(FACADE)
    monkeypatch.syspath_prepend(tmp_path)
    facade = importlib.import_module("state_facade")

    def simulator(theta, rng):
        return rng.normal(theta[0] + facade.SHIFT, 0.1)

    one, two = (estimator(simulator, n_jobs=n).fit(3.0) for n in (1, 2))
    assert one.simulations_.equals(two.simulations_)
