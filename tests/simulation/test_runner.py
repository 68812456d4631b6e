"""Seeds, workers and failures, seen through the estimator."""

import os
import re

import numpy as np
import pandas as pd
import pytest

from skqle import QuasiLikelihoodEstimator, SimLogLikMetamodel, SimulationError, SkqleWarning
from skqle.simulation import Job, ParameterSpace, Runner, SimulationLog, run_batches


def estimator(simulator, **params):
    params = {"max_simulations": 200, "random_state": 0, "tol": 0} | params
    return QuasiLikelihoodEstimator(simulator, {"a": (-1, 1)}, **params)


def noisy(theta, rng):
    return {"x": theta[0] + 0.1 * rng.normal()}


def test_workers_do_not_change_the_simulations():
    one, two = (estimator(lambda t, rng: noisy(t, rng), n_jobs=n).fit(0.2) for n in (1, 2))
    pd.testing.assert_frame_equal(one.simulations_, two.simulations_, check_exact=True)
    assert one.results_.params.equals(two.results_.params)
    assert one.simulations_.index.get_level_values("seed").is_unique


@pytest.mark.parametrize("make", [int, np.random.default_rng, np.random.RandomState])
def test_random_state_reproduces_and_leaves_the_global_state(make):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    a, b, c = (estimator(noisy, random_state=make(s)).fit(0.2).results_.params for s in (1, 1, 2))
    assert a.equals(b) and not a.equals(c)
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_error_gives_the_call_that_repeats_it(n_jobs):
    def fragile(theta, rng):
        if rng.random() < 0.03:
            raise KeyError("boom")
        return noisy(theta, rng)

    with pytest.raises(SimulationError, match="boom") as caught:
        estimator(fragile, n_jobs=n_jobs).fit(0.2)
    assert isinstance(caught.value.__cause__, KeyError)
    a, seed = re.search(r"a=(\S+) with seed (\d+)", str(caught.value)).groups()
    with pytest.raises(KeyError):
        fragile([float(a)], np.random.default_rng(int(seed)))


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"x": np.nan}, "NaN for 'x'"),
        ({"x": np.inf}, "inf for 'x'"),
        ([1.0, 2.0], "changed from 1 to 2"),
        ({"z": 1.0}, "lacks 'x' and has the unknown name 'z'"),
        (None, "say which with constraint="),
        ("text", "no vector of real numbers"),
        (np.ones((2, 2)), r"shape \(2, 2\)"),
    ],
)
def test_bad_output_is_named(output, message):
    calls = iter(range(1000))
    est = estimator(lambda theta, rng: noisy(theta, rng) if next(calls) < 10 else output)
    with pytest.raises(SimulationError, match=f"a=.* seed .*{message}"):
        est.fit({"x": 0.2})
    assert len(est.simulations_) == 10


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ZeroDivisionError])
def test_warm_start_finishes_a_broken_fit_without_loss(stop):
    calls = []

    def once(theta, rng):
        calls.append(theta)
        if len(calls) == 90:
            raise stop
        return noisy(theta, rng)

    est = estimator(once)
    with pytest.raises((KeyboardInterrupt, SimulationError)):
        est.fit(0.2)
    est.set_params(warm_start=True).fit(0.2)
    assert 201 < len(calls) <= 204  # a few show that the model is the same
    assert est.results_.params.equals(estimator(noisy).fit(0.2).results_.params)


def test_skipping_counts_failures_and_warns():
    failed = []

    def flaky(theta, rng):
        return failed.append(1) if rng.random() < 0.1 else noisy(theta, rng)

    with pytest.warns(SkqleWarning, match="failed and were skipped.*bias"):
        results = estimator(flaky, on_error="skip").fit(0.2).results_
    assert (results.n_failed, results.n_simulations) == (len(failed), 200)
    with pytest.raises(SimulationError, match="All .* simulations of .* failed.*division by zero"):
        estimator(lambda theta, rng: 1 / 0, on_error="skip").fit(0.2)


def test_a_simulator_that_repeats_itself_is_refused():
    def reseeds(theta, rng):
        return noisy(theta, np.random.default_rng(0))

    def reseeds_globally(theta, rng):
        np.random.seed(0)  # noqa: NPY002
        return noisy(theta, np.random)

    own = np.random.default_rng(0)  # each worker gets a copy in the same state
    for simulator, n_jobs in (reseeds, 1), (reseeds_globally, 1), (lambda t, _: noisy(t, own), 2):
        with pytest.raises(SimulationError, match="Draw every random number from the rng"):
            estimator(simulator, n_jobs=n_jobs).fit(0.2)
    with pytest.warns(SkqleWarning, match="never drew from rng"):
        estimator(lambda theta, _: noisy(theta, own)).fit(0.2)


def test_repeats_are_also_caught_when_a_pilot_is_carried_on_with_workers():
    own = np.random.default_rng(0)
    est = estimator(lambda theta, _: noisy(theta, own), warm_start=True)
    with pytest.warns(SkqleWarning, match="never drew from rng"):
        est.fit(0.2)
    with pytest.raises(SimulationError, match="repeats its random numbers"):
        est.set_params(max_simulations=600, n_jobs=2).fit(0.2)
    assert len(est.simulations_) == 200


def test_an_outage_is_not_skipped():
    calls = []

    def goes_down(theta, rng):
        calls.append(1)
        return noisy(theta, rng) if len(calls) <= 40 else None

    est = estimator(goes_down, on_error="skip", max_simulations=400, warm_start=True)
    with pytest.raises(SimulationError, match=r"All \d+ simulations of a batch failed"):
        est.fit(0.2)
    assert len(est.set_params(simulator=noisy).fit(0.2).simulations_) == 400


def run_in_sixes(simulator, budget, log):
    space = ParameterSpace.from_bounds({"a": (-1, 1)})
    runner = Runner(Job(simulator), space, log, skip_failures=True, progress=False)
    list(run_batches(runner, budget, lambda n: log.generator(1).random((min(n, 6), 1))))


@pytest.mark.parametrize(("budget", "n_tried"), [(100, 30), (15, 15)])
def test_small_batches_give_up_after_thirty_failures_or_the_budget(budget, n_tried):
    log = SimulationLog(["a"], 0)
    with pytest.raises(SimulationError, match=f"All {n_tried} simulations .* by zero") as caught:
        run_in_sixes(lambda theta, rng: 1 / 0, budget, log)
    assert isinstance(caught.value.__cause__.__cause__, ZeroDivisionError)
    assert len(log.failures()) == n_tried
    run_in_sixes(noisy, budget, log)  # a repaired simulator gets the whole budget
    assert len(log.to_frame()) == budget


def late(simulator):
    calls = []
    return lambda theta, rng: calls.append(1) or (simulator(theta, rng) if calls[25:] else None)


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
def test_a_fit_outlives_opening_batches_without_a_success():
    def loglik(theta, rng):
        return rng.normal(-50 * (theta[0] - 0.2) ** 2, 0.1)

    mm = SimLogLikMetamodel(random_state=0)
    mm.fit_simulator(late(loglik), {"a": (-1, 1)}, 120, on_error="skip")
    for fit in mm, estimator(late(noisy), max_simulations=50, on_error="skip").fit(0.2):
        assert len(fit.failures_) == 25
        assert fit.simulations_.index.get_level_values("batch").min() > 0
        # Four times the simulation error of 25 runs.
        assert fit.results_.params["a"] == pytest.approx(0.2, abs=4 * 0.1 / 25**0.5)


def test_a_failure_in_one_worker_keeps_the_calls_of_the_others(tmp_path):
    def fragile(theta, rng):
        if rng.random() < 0.02:
            raise KeyError
        with open(tmp_path / "calls", "a") as file:
            file.write(".")
        return noisy(theta, rng)

    est = estimator(fragile, n_jobs=2, max_simulations=2000)
    with pytest.raises(SimulationError):
        est.fit(0.2)
    assert 1 <= (tmp_path / "calls").stat().st_size - len(est.simulations_) <= 3  # the repeats


def test_a_worker_that_dies_is_reported():
    with pytest.raises(SimulationError, match=r"worker process died.* a=.* seed"):
        estimator(lambda theta, rng: os._exit(1), n_jobs=2).fit(0.2)


def test_narrower_bounds_after_a_failure_spread_the_planned_points():
    est = estimator(lambda t, rng: noisy(t, rng) if t[0] < 0.5 else None, warm_start=True)
    with pytest.raises(SimulationError):
        est.fit(0.2)
    points = est.set_params(bounds={"a": (-1, 0.5)}).fit(0.2).simulations_["a"]
    assert len(points) == 200 and points.max() < 0.5


def test_the_metamodel_keeps_to_narrower_bounds():
    def loglik(theta, rng):
        return -((1 - rng.normal(theta[0], size=50)) ** 2)

    model = SimLogLikMetamodel(random_state=0)
    model.fit_simulator(loglik, {"a": (-5, 5)}, 200)
    with pytest.warns(SkqleWarning, match="outside the sampled range"):
        model.fit_simulator(loglik, {"a": (2, 5)}, 400, warm_start=True)
    assert model.results_.params["a"] >= 2


def test_a_list_takes_the_observed_names():
    runs = estimator(lambda t, rng: [noisy(t, rng)["x"]]).fit({"x": 0.2}).simulations_
    assert list(runs.columns) == ["a", "x"]


def counts_on_a_grid(seed):
    rates = np.repeat(np.linspace(0.5, 4, 12), 20)
    return pd.DataFrame({"rate": rates, "n": np.random.default_rng(seed).poisson(rates)})


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
def test_runs_passed_again_count_once_but_equal_replicates_all_count():
    est = QuasiLikelihoodEstimator(None, {"rate": (0.5, 4)}, warm_start=True)
    tables = [counts_on_a_grid(seed) for seed in range(3)]
    for n in 1, 2, 3, 2:
        est.fit(2, simulations=pd.concat(tables[:n]))
    assert est.simulations_["n"].sum() == pd.concat(tables)["n"].sum()
    assert est.results_.n_simulations == 720
    with pytest.raises(ValueError, match="If they are corrections, start afresh"):
        est.fit(2, simulations=tables[0].assign(n=10 * tables[0]["n"]))
    assert len(est.simulations_) == 720
