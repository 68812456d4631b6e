"""Seeds, workers and failures, seen through the estimator."""

import re

import numpy as np
import pandas as pd
import pytest

from skqle import QuasiLikelihoodEstimator, SimulationError, SkqleWarning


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
        (None, "To express a constraint"),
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
def test_warm_start_finishes_a_broken_fit_without_repeats(stop):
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
    assert len(calls) == 201
    assert est.results_.params.equals(estimator(noisy).fit(0.2).results_.params)


def test_skipping_counts_failures_and_warns():
    failed = []

    def flaky(theta, rng):
        return failed.append(1) if rng.random() < 0.1 else noisy(theta, rng)

    with pytest.warns(SkqleWarning, match="failed and were skipped.*bias"):
        results = estimator(flaky, on_error="skip").fit(0.2).results_
    assert (results.n_failed, results.n_simulations) == (len(failed), 200)
    with pytest.raises(SimulationError, match="All .* simulations failed.*division by zero"):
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
