"""Overhead and scaling of the simulation runner."""

import tempfile
import time
from pathlib import Path

from common import count, main, timed  # isort: skip

import numpy as np

from skqle import QuasiLikelihoodEstimator, Simulator
from skqle._numerics import ParameterSpace
from skqle.simulation._calls._worker import Job
from skqle.simulation._runner import Runner
from skqle.simulation._study import open_log, run_batches

BOUNDS = {"a": (-1, 1), "b": (-1, 1)}


def instant(theta, rng):
    return theta + rng.random()


def instant_rows(theta, rng):
    return theta + rng.random(theta.shape)


def runner_seconds(simulator, n, store):
    space = ParameterSpace.from_bounds(BOUNDS)
    with open_log(space, 0, None, store, "benchmark") as log:
        batches = run_batches(
            Runner(Job(simulator), space, log), n, lambda left: np.full((n // 10, 2), 0.5)
        )
        return cpu_seconds(lambda: list(batches))


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def overhead():
    """CPU time in µs that the runner adds to a run, making its generator included."""
    theta, rng = np.zeros(2), np.random.default_rng(0)
    bare = cpu_seconds(lambda: [instant(theta, rng) for _ in range(20_000)]) / 20_000
    vectorised = Simulator(instant_rows, vectorized=True)
    # The vectorised simulator's own time, some 0.03 µs a run, is left in.
    cases = {
        "a function, 20,000 runs": (instant, 20_000, bare),
        "vectorised, 5,000 runs": (vectorised, 5_000, 0),
        "vectorised, 100,000 runs": (vectorised, 100_000, 0),
    }
    runner_seconds(vectorised, 100, None)  # imports
    with tempfile.TemporaryDirectory() as folder:
        return {
            name: {
                where: (runner_seconds(simulator, n, store) / n - own) * 1e6
                for where, store in [("in memory", None), ("with a store", Path(folder) / name)]
            }
            for name, (simulator, n, own) in cases.items()
        }


def fit_seconds(simulator, budget, n_jobs):
    estimator = QuasiLikelihoodEstimator(
        simulator,
        BOUNDS,
        max_simulations=budget,
        tol=0,
        n_jobs=n_jobs,
        random_state=0,
        progress=False,
    )
    return timed(estimator.fit, [0.2, 0.1])[1]


def scaling():
    """Whole fits, starting the workers included."""

    def computes(theta, rng):
        end = time.process_time() + 0.05
        while time.process_time() < end:
            pass
        return rng.normal(theta, 0.1)

    def sleeps(theta, rng):
        time.sleep(1)
        return rng.normal(theta, 0.1)

    speed_up = fit_seconds(computes, count(600), 1) / fit_seconds(computes, count(600), 2)
    busy = count(5000) / 64 / fit_seconds(sleeps, count(5000), 64)
    return {
        f"speed-up of 2 workers, {count(600)} calls that compute for 50 ms": {"ratio": speed_up},
        f"busy share of 64 workers, {count(5000)} calls that sleep for 1 s": {"ratio": busy},
    }


if __name__ == "__main__":
    main(overhead, scaling)
