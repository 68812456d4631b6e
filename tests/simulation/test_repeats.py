"""Simulators that draw from `rng` and from somewhere else."""

import random
import time
from collections import deque
from functools import partial
from itertools import product

import cloudpickle
import joblib
import numpy as np
import pytest
from scipy import stats

from skqle import QuasiLikelihoodEstimator, SimLogLikMetamodel, SimulationError, SkqleWarning
from skqle.simulation._calls import Caller, Job
from skqle.simulation._calls._sources import Draws
from skqle.simulation._records._log import SimulationLog
from skqle.simulation._repeats import RepeatCheck

SEED = 3


def fit(simulator, **params):
    params = {"max_simulations": 40, "batch_size": 20, "random_state": 0, "tol": 0} | params
    return QuasiLikelihoodEstimator(simulator, {"a": (1, 5)}, **params).fit(3.0)


def mixed(draw):
    return lambda theta, rng: theta[0] + draw() + 1e-3 * rng.normal()


def captures():
    own, legacy, plain = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
    frozen, sequence, queue = stats.norm(), np.random.SeedSequence(0), deque([own])
    frozen.random_state = np.random.default_rng(0)

    class Model:
        def __init__(self):
            self.parts = {"noise": np.random.Generator(np.random.Philox(0))}

        def __call__(self, theta, rng):
            return theta[0] + self.parts["noise"].normal() + 1e-3 * rng.normal()

    return {
        "closure": mixed(lambda: own.normal()),
        "method": mixed(own.normal),
        "legacy": mixed(partial(legacy.normal, 0)),
        "stdlib": mixed(plain.random),
        "scipy": mixed(frozen.rvs),
        "object": Model(),
        "spawned": mixed(lambda: np.random.default_rng(sequence.spawn(1)[0]).normal()),
        "queue": mixed(lambda: queue[0].normal()),
        "random length": lambda t, rng: t[0] + own.normal(size=rng.integers(1, 10**5)).mean(),
    }


@pytest.mark.parametrize("kind", list(captures()))
def test_copies_of_a_captured_generator_leave_the_same_mark(kind):
    sent = cloudpickle.dumps(Job(captures()[kind]))
    first, second = (cloudpickle.loads(sent).run(0, np.ones(1), seed, True, 0) for seed in (1, 2))
    assert first.draws.marks & second.draws.marks


@pytest.mark.parametrize("kind", ["object", "random length"])
def test_workers_that_repeat_a_captured_generator_are_refused(kind):
    with pytest.raises(SimulationError, match="repeats its random numbers"):
        fit(captures()[kind], n_jobs=2)


def test_a_module_that_seeds_the_global_state_is_caught_in_a_late_worker():
    log = SimulationLog(["a"], entropy=0)
    check, found = RepeatCheck(log, Caller.plain(print)), []
    for row, (process, place) in enumerate(product([-1, -2], range(500))):
        found.append(
            check.add([row], Draws(True, frozenset([place]), False, process, row, row + 1))
        )
    assert not any(found[:500]) and any(found[500:])


def test_the_metamodel_and_the_bootstrap_refuse_them_too():
    simulator = captures()["closure"]
    with pytest.raises(SimulationError, match="repeats its random numbers"):
        SimLogLikMetamodel().fit_simulator(simulator, {"a": (1, 5)}, n_jobs=2)
    with pytest.warns(SkqleWarning, match="generator of its own.*cannot reproduce"):
        results = fit(simulator).results_
    with joblib.parallel_config(n_jobs=2), pytest.raises(SimulationError, match="repeats its"):
        results.bootstrap(50)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.default_rng(0).normal(),
        lambda: np.random.default_rng(seed=SEED).normal(),
        lambda: random.Random(1).random(),
        lambda: stats.norm.rvs(scale=2, random_state=0),
    ],
)
def test_a_constant_seed_is_named(draw):
    with pytest.warns(SkqleWarning, match=r"calls \w+\((random_state=)?\d\), so it repeats"):
        fit(mixed(draw))


def test_a_constant_random_seed_is_named_and_one_from_rng_is_not():
    def ancestry(random_seed):
        return random.Random(random_seed).random()

    with pytest.warns(SkqleWarning, match="with random_seed=42, so it repeats"):
        fit(mixed(lambda: ancestry(random_seed=42)))
    est = fit(lambda theta, rng: theta[0] + ancestry(random_seed=int(rng.integers(2**31))))
    assert not [text for text in est.results_.warnings if "repeats" in text]


def honest():
    calls, own, design = [], np.random.default_rng(0), np.random.default_rng(0)

    def seeds_numpy(theta, rng):
        np.random.seed(rng.integers(1000))  # noqa: NPY002
        return np.random.poisson(theta[0])  # noqa: NPY002

    def seeds_its_own(theta, rng):
        own.bit_generator.state = np.random.PCG64(rng.integers(2**31)).state
        return own.poisson(theta[0])

    def has_a_default(theta, rng=None):
        if rng is None:
            rng = np.random.default_rng(0)
        return rng.poisson(theta[0])

    class Model:
        def __init__(self):
            self.exposure = np.random.default_rng(0).uniform(0.9, 1.1)

        def __call__(self, theta, rng):
            return stats.poisson.rvs(theta[0] * self.exposure, random_state=rng)

    return {
        "draws its covariates once": Model(),
        "seeds numpy": seeds_numpy,
        "seeds its own": seeds_its_own,
        "has a default": has_a_default,
        "counts": lambda theta, rng: calls.append(1) or rng.poisson(theta[0]),
        "spawns": lambda theta, rng: rng.spawn(1)[0].poisson(theta[0]),
        "holds an idle one": lambda theta, rng: design and rng.poisson(theta[0]),
    }


@pytest.mark.parametrize("kind", list(honest()))
def test_honest_simulators_pass_with_any_workers(kind):
    one, two = (fit(honest()[kind], n_jobs=n) for n in (1, 2))
    assert one.simulations_.equals(two.simulations_)
    assert not [text for est in (one, two) for text in est.results_.warnings if "rng" in text]


def test_threads_that_share_a_generator_repeat_nothing():
    own = np.random.default_rng(0)
    simulator = mixed(lambda: time.sleep(0.002) or own.normal())
    with joblib.parallel_config(backend="threading"), pytest.warns(match="cannot reproduce"):
        assert len(fit(simulator, n_jobs=4).simulations_) == 40
