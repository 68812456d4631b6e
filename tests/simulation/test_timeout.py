"""Runs that hang or crash, in real processes: serially, under joblib and on a Dask cluster."""

import ctypes
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import joblib
import numpy as np
import psutil
import pytest

from skqle import (
    Command,
    QuasiLikelihoodEstimator,
    SimLogLikMetamodel,
    SimulationError,
    Simulator,
    read_store,
)
from skqle.simulation import Job
from skqle.simulation._calls._caller import as_caller
from skqle.simulation._workers._backends import run_calls
from skqle.simulation._workers._guard import dismiss_helpers

pytestmark = [
    pytest.mark.filterwarnings("ignore::skqle.SkqleWarning"),
    pytest.mark.skipif(not hasattr(os, "fork"), reason="helpers need fork"),
]

# Ignores SIGTERM, in a session of its own.
STUBBORN = ["sh", "-c", "trap '' TERM; exec sleep 60"]


def timed(function, seconds):
    return as_caller(Simulator(function, timeout=seconds), ["a"])


def estimator(simulator, **params):
    params = {"max_simulations": 60, "tol": 0, "random_state": 0} | params
    return QuasiLikelihoodEstimator(simulator, {"a": (-1, 1)}, **params)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def pids(folder):
    return [int(path.name) for path in folder.iterdir()]


def hanging(folder):
    """Starts a child, notes both ids, and hangs in C with the interpreter's lock held."""
    command = STUBBORN

    def hang(theta=None, rng=None):
        child = subprocess.Popen(command, start_new_session=True)
        for pid in os.getpid(), child.pid:
            (folder / str(pid)).touch()
        ctypes.PyDLL(None).sleep(60)

    return hang


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["serial", "loky", "threading", "dask"])
def n_jobs(request):
    if request.param == "dask":
        request.getfixturevalue("cluster")
    with joblib.parallel_config(backend=request.param.replace("serial", "loky")):
        yield 1 if request.param == "serial" else 2
    dismiss_helpers()


@pytest.fixture(scope="module")
def seeds():
    """Of the first batch, which no failure can change."""
    est = estimator(lambda theta, rng: theta[0] + 0.1 * rng.normal()).fit(0.2)
    return est.simulations_.loc[0].index.tolist()


def test_a_hang_or_a_crash_costs_that_run_alone(n_jobs, seeds, tmp_path):
    hang, calls = hanging(tmp_path), tmp_path.with_suffix(".calls")
    faults = {seeds[2]: hang, seeds[4]: lambda: os.kill(os.getpid(), signal.SIGKILL)}

    def simulator(theta, rng):
        seed = rng.bit_generator.seed_seq.entropy
        with open(calls, "a") as file:
            print(seed, file=file)
        faults.get(seed, int)()
        return theta[0] + 0.1 * rng.normal()

    def gives_up(theta, rng):
        if rng.bit_generator.seed_seq.entropy not in faults:
            return theta[0] + 0.1 * rng.normal()

    est = estimator(timed(simulator, 1), on_error="skip", n_jobs=n_jobs).fit(0.2)
    assert dict(est.failures_[["seed", "reason"]].to_numpy()) == {
        seeds[2]: "it timed out after 1 s",
        seeds[4]: "its process died of SIGKILL",
    }
    assert len(pids(tmp_path)) == 2 and not any(map(is_running, pids(tmp_path)))
    started = calls.read_text().split()
    assert len(set(started)) == 60 and len(started) <= 63  # a few check the workers
    expected = estimator(gives_up, on_error="skip", n_jobs=1).fit(0.2)
    assert est.simulations_.equals(expected.simulations_)


@pytest.mark.parametrize("n_jobs", ["loky", "dask"], indirect=True)
def test_workers_survive_a_crash_without_a_timeout(n_jobs, seeds):
    def simulator(theta, rng):
        if rng.bit_generator.seed_seq.entropy == seeds[3]:
            os._exit(3)
        return theta[0] + 0.1 * rng.normal()

    est = estimator(simulator, on_error="skip", n_jobs=n_jobs).fit(0.2)
    assert est.failures_["seed"].tolist() == [seeds[3]]
    assert est.failures_["reason"][0] == "its process died with exit code 3"


@pytest.mark.parametrize("n_jobs", ["loky", "dask"], indirect=True)
def test_giving_up_on_a_batch_ends_the_calls_under_way(n_jobs, tmp_path):
    hang = hanging(tmp_path)

    def simulator(theta, rng):
        while not theta[0] and len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.01)
        return hang() if theta[0] else 1.0

    calls = ((row, np.array([row]), row, False, os.getpid()) for row in range(2))
    with closing(run_calls(Job(timed(simulator, 60)), calls, 2, n_jobs, True)) as outcomes:
        next(outcomes)
    assert len(pids(tmp_path)) == 2 and not any(map(is_running, pids(tmp_path)))


@pytest.mark.parametrize("n_jobs", ["threading", "dask"], indirect=True)
def test_giving_up_on_a_batch_ends_its_programs(n_jobs, tmp_path):
    script = 'if [ $1 = 1 ]; then touch "$0/$$"; exec sleep 60; fi; echo 1'
    command = Command(["sh", "-c", script, str(tmp_path), "{a}"])
    job = Job(as_caller(command, ["a"], ["a"]))
    calls = ((row, np.array([row]), row, False, os.getpid()) for row in range(2))
    with closing(run_calls(job, calls, 2, n_jobs, True)) as outcomes:
        next(outcomes)
        wait_until(lambda: pids(tmp_path))
    assert not any(map(is_running, pids(tmp_path)))


SCRIPT = """
import ctypes, os, pathlib, signal, subprocess, sys
import numpy as np
from skqle.simulation import Caller
from skqle.simulation._workers._backends import Job, run_calls

def hang(theta, rng):
    child = subprocess.Popen(["sleep", "60"], start_new_session=True)
    for pid in os.getppid(), os.getpid(), child.pid:
        pathlib.Path(sys_argv[1], str(pid)).touch()
    ctypes.PyDLL(None).sleep(60)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys_argv, job = sys.argv, Job(Caller(hang, hang, timeout=60))
list(run_calls(job, iter([(0, np.zeros(1), 0, False, 0)]), 1, 1, True))
"""


@pytest.mark.parametrize("number", [signal.SIGINT, 9])
def test_nothing_outlives_an_interrupted_or_killed_fit(number, tmp_path):
    with subprocess.Popen([sys.executable, "-c", SCRIPT, tmp_path], stderr=subprocess.PIPE) as fit:
        wait_until(lambda: len(pids(tmp_path)) == 3)
        fit.send_signal(number)
    wait_until(lambda: not any(map(is_running, pids(tmp_path))))


def test_a_timeout_stops_a_fit_that_does_not_skip():
    with pytest.raises(SimulationError, match=r"at a=.* seed \d+.*timed out after 0.2 s"):
        estimator(timed(lambda theta, rng: time.sleep(60), 0.2)).fit(0.2)


def test_start_up_is_off_the_clock_and_paid_once():
    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (0.3,)

    slow = SlowToLoad()
    job = Job(timed(lambda theta, rng: [os.getpid(), slow is None], 0.25))
    call = (0, np.zeros(1), 0, False, 0)
    [first], [second] = (run_calls(job, iter([call]), 1, 1, True) for _ in range(2))
    assert first.error is None and first.values[0] == second.values[0] != os.getpid()
    dismiss_helpers()
    assert not is_running(int(first.values[0]))


def test_a_captured_generator_is_caught_in_a_helper():
    own = np.random.default_rng(0)
    with pytest.raises(SimulationError, match="repeats its random numbers"):
        estimator(timed(lambda theta, rng: rng.normal() + own.normal(), 10)).fit(0.2)


def picky(theta, rng):
    if rng.random() < 0.1:
        raise ValueError("no \udcff luck")
    return -(theta[0] ** 2) + 0.1 * rng.normal()


def test_skipping_alone_keeps_a_serial_fit_in_this_process():
    seen = []
    estimator(lambda t, rng: seen.append(1) or t + rng.normal(), on_error="skip").fit(0.2)
    assert len(seen) == 60


def test_failures_are_listed_also_from_a_store(tmp_path):
    store = tmp_path / "runs.db"
    est = estimator(picky, on_error="skip", store=store).fit(-0.2)
    failures = est.failures_
    assert list(failures) == ["a", "seed", "reason"]
    assert 0 < len(failures) == 60 - len(est.simulations_)
    assert all(np.random.default_rng(seed).random() < 0.1 for seed in failures["seed"])
    assert failures["reason"].str.contains("ValueError.*luck").all()
    assert read_store(store, failures=True).equals(failures)
    assert estimator(None, store=store).fit(-0.2).failures_.equals(failures)

    with closing(sqlite3.connect(store)) as database:
        database.execute("DROP TABLE failures")  # as skqle 0.1.0 left it
    old = read_store(store, failures=True)
    assert old["seed"].equals(failures["seed"])
    assert set(old["reason"]) == {"the reason was not recorded"}


def test_failures_of_the_metamodel_of_a_failed_fit_and_of_a_clean_one():
    model = SimLogLikMetamodel(random_state=0)
    model.fit_simulator(picky, {"a": (-1, 1)}, 60, on_error="skip")
    assert 0 < len(model.failures_) == 60 - len(model.simulations_)

    est = estimator(lambda theta, rng: 1 / 0, on_error="skip")
    with pytest.raises(SimulationError, match="All"):
        est.fit(0.2)
    assert len(est.failures_) and est.failures_["reason"].str.contains("ZeroDivision").all()

    clean = estimator(lambda theta, rng: theta + rng.normal()).fit(0.2).failures_
    assert clean.empty and list(clean) == ["a", "seed", "reason"]
