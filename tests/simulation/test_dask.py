"""A real Dask cluster on loopback, with a worker that dies."""

import os

import joblib
import pytest

from skqle import QuasiLikelihoodEstimator

distributed = pytest.importorskip("distributed")


def test_a_cluster_that_loses_a_worker_gives_the_same_simulations(tmp_path):
    main, marker = os.getpid(), tmp_path / "killed"

    def simulator(theta, rng):
        if os.getpid() != main and abs(theta[0] - 0.2) < 0.02 and not marker.exists():
            marker.touch()
            os._exit(1)
        return theta[0] + 0.1 * rng.normal()

    est = QuasiLikelihoodEstimator(simulator, {"a": (-1, 1)}, max_simulations=150, random_state=0)
    alone = est.fit(0.2).simulations_
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        est.set_params(n_jobs=-1, store=tmp_path / "runs.db").fit(0.2)
    assert marker.exists()
    assert est.simulations_.equals(alone)
