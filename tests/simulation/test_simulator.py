"""Functions with keywords, integer seeds and vectorised calls."""

import pickle
import random
from collections import namedtuple
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skqle import (
    QuasiLikelihoodEstimator,
    QuasiLikelihoodRegressor,
    SimLogLikMetamodel,
    SimulationError,
    Simulator,
)
from skqle.simulation import (
    Job,
    ParameterSpace,
    Runner,
    SimulationLog,
    open_log,
    run_batches,
)

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

SPACE = ParameterSpace.from_bounds({"a": (0, 1), "n": (1, 9)}, integer=["n"])
Pair = namedtuple("Pair", "x y")


def run(simulator, statistics=None, log=None, budget=60, **options):
    """Two batches of 30 runs, without a fit."""
    with open_log(SPACE, 0, log, None, "test") as log:
        runner = Runner(Job(simulator, statistics), SPACE, log, **options)
        list(run_batches(runner, budget, lambda _: log.generator(1).random((30, 2))))
    return runner


def seeded(n, a, seed):
    assert type(n) is type(seed) is int and type(a) is float and 0 < seed < 2**31
    return np.random.RandomState(seed).normal([a, n])


def rows(theta, rng):
    return rng.normal(theta)


def test_keywords_go_by_name_and_a_plain_call_repeats_a_run():
    simulator = Simulator(seeded, keywords=True, seed="seed")
    runner = run(simulator)
    assert not runner.warnings()
    (a, n), seed = runner.log.theta[7], runner.log.seeds[7]
    copy = pickle.loads(pickle.dumps(clone(QuasiLikelihoodEstimator(simulator, {})))).simulator
    assert_array_equal(
        copy({"a": a, "n": int(n)}, np.random.default_rng(seed)), runner.log.outputs[7]
    )
    assert repr(copy) == "Simulator(seeded, keywords=True, seed='seed')"
    with pytest.raises(ValueError, match="dict or Series"):
        simulator([a, n], 0)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_seed_without_effect_is_caught(vectorized):
    def make(function):
        return Simulator(function, seed="seed", vectorized=vectorized)

    for repeats in (
        lambda theta, seed: np.random.default_rng(0).normal(theta),
        lambda theta, seed: np.random.default_rng(seed * 0).normal(theta),
    ):
        with pytest.raises(SimulationError, match="repeats its random numbers whatever seed"):
            run(make(repeats))
    fresh = run(make(lambda theta, seed: np.random.default_rng().normal(theta)))
    assert "never used its seed" in str(fresh.warnings()[0])
    assert not run(make(lambda theta, seed: np.random.default_rng(seed).normal(theta))).warnings()


def test_twins_that_agree_by_chance_are_no_repeat():
    def rare(theta, seed):
        return np.random.default_rng(seed).random() < 0.15

    logs = [SimulationLog(SPACE.names, entropy) for entropy in range(5)]
    runners = [run(Simulator(rare, seed="seed"), log=log) for log in logs]
    assert not all(runner.probes for runner in runners)  # some were suspected, and cleared
    assert all(log.n_calls == 60 for log in logs)


def test_a_vectorised_function_with_a_constant_seed_is_refused():
    with pytest.raises(SimulationError, match="repeats its random numbers"):
        run(Simulator(lambda theta, rng: np.random.default_rng(1).normal(theta), vectorized=True))


@pytest.mark.parametrize(
    ("form", "statistics"),
    [
        (lambda v: {"x": v[:, 0], "y": v[:, 1]}, None),
        (lambda v: pd.DataFrame(v, columns=["x", "y"]), None),
        (lambda v: [{"x": x, "y": y} for x, y in v], None),
        (lambda v: Pair(*v.T), None),
        (lambda v: Pair(*v.T), lambda d: {"x": d.x, "y": d.y}),
        (lambda v: v[:, None, :], lambda d: dict(zip("xy", d[0]))),
        (lambda v: {"both": v}, lambda d: dict(zip("xy", d["both"]))),
        (lambda v: pd.DataFrame(v, columns=["x", "y"]), lambda d: d),
    ],
)
def test_vectorised_outputs_are_those_of_whole_calls(form, statistics):
    log = run(Simulator(lambda t, rng: form(rows(t, rng)), vectorized=10), statistics).log
    calls = np.arange(60).reshape(6, 10)
    expected = [rows(log.theta[call], np.random.default_rng(log.seeds[call[0]])) for call in calls]
    assert_array_equal(log.outputs, np.vstack(expected))
    assert log.names == ["x", "y"]


def test_vectorised_names_are_aligned_between_calls():
    def shuffled(a, n, rng):
        assert n.dtype == np.int64
        return {"x": a, "y": n} if rng.random() < 0.5 else {"y": n, "x": a}

    frame = run(Simulator(shuffled, keywords=True, vectorized=5)).log.to_frame()
    assert_array_equal(frame[["x", "y"]], frame[["a", "n"]])


def test_workers_and_interruptions_do_not_change_vectorised_runs():
    simulator = Simulator(rows, vectorized=8)
    expected = run(simulator).log.outputs
    with joblib.parallel_config("threading"):
        assert_array_equal(run(simulator, n_jobs=2).log.outputs, expected)
    assert_array_equal(run(simulator, log=run(simulator, budget=41).log).log.outputs, expected)


@pytest.mark.parametrize("fault", ["nan", "raise"])
def test_a_bad_row_fails_alone_and_its_call_can_be_repeated(fault):
    def fragile(theta, rng):
        if fault == "raise" and (theta[:, 0] > 0.8).any():
            raise OverflowError
        return np.where(theta[:, :1] > 0.8, np.nan, rows(theta, rng))

    simulator = Simulator(fragile, vectorized=True)
    log = run(simulator, skip_failures=True).log
    assert sorted(log.reasons) == np.flatnonzero(log.theta[:, 0] > 0.8).tolist() != []
    assert log.n_calls == 60
    with pytest.raises(SimulationError, match="in a call of 30 rows") as caught:
        run(simulator)
    assert_array_equal(caught.value.theta, log.theta[:30])
    if fault == "nan":
        assert_array_equal(simulator(caught.value.theta, caught.value.seed), log.outputs[:30])


def test_a_transposed_output_is_never_skipped():
    with pytest.raises(SimulationError, match=r"got 30 rows.*shape \(2, 30\).*column_stack"):
        run(Simulator(lambda t, rng: rows(t, rng).T, vectorized=True), skip_failures=True)


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (seeded, r'Pass skqle.Simulator\(seeded, keywords=True, seed="seed"\)'),
        (lambda a, n, rng: 0, r"Pass skqle.Simulator\(function, keywords=True\)"),
        (lambda a, n, random_state=0: 0, "get rng as 'n'.*keywords=True, seed=.random_state"),
        (lambda theta, size=9, seed=0: 0, r"as 'size'.*\(function, seed=.seed.\)"),
        (lambda theta, *, rng: 0, r"Pass skqle.Simulator\(function\)"),
        (lambda theta: 0, "give it an argument rng"),
        (lambda b, m, rng: 0, "lacks a, n.*keywords=True"),
        (lambda a, n, days, rng: 0, "set days in bounds or with functools.partial"),
        (Simulator(seeded, keywords=True), "rng=.*seed=.seed"),
        (
            lambda theta, seed: np.random.RandomState(seed),
            r"If 'seed' must be an integer, pass skqle",
        ),
    ],
)
def test_a_wrong_signature_shows_the_line_to_use(function, remedy):
    with pytest.raises(SimulationError, match=remedy):
        run(function)


@pytest.mark.parametrize(
    "options", [{"seed": 1}, {"timeout": 0}, {"timeout": np.nan}, {"vectorized": "yes"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        Simulator(rows, **options)


def test_changed_code_shows_through_the_wrapper():
    def verdict(function, **options):
        runner = run(Simulator(function, vectorized=True, **options), budget=0)
        return replace(runner, log=log).replay().name

    log = run(Simulator(rows, vectorized=True)).log
    assert verdict(rows, timeout=60) == "SAME"
    assert verdict(lambda theta, rng: rows(theta + 1, rng)) == "OTHER"


def test_regression_gets_x_and_matches_least_squares():
    def line(hours, slope, seed):
        return np.random.default_rng(seed).normal(np.outer(slope, hours))

    simulator = Simulator(line, keywords=True, seed="seed", vectorized=True)
    X = np.linspace(1, 2, 40)[:, None]
    y = simulator({"slope": 2.0}, X, 0)
    reg = QuasiLikelihoodRegressor(
        simulator, {"slope": (0, 5)}, lambda X, y: y @ X, max_simulations=300, random_state=0
    ).fit(X, y)
    # The simulation error is about 0.1 standard errors, and a standard error is 0.1.
    assert_allclose(reg.results_.params, y @ X / np.sum(X**2), atol=0.04)
    assert_allclose(
        reg.predict(X[:2], n_draws=400), X[:2, 0] * reg.results_.params.item(), atol=0.2
    )
    doubled = Simulator(lambda slope, rng: 2 * slope, keywords=True, vectorized=True)
    draws = reg.results_.simulate(5, simulator=doubled, random_state=0)
    plain = reg.results_.simulate(5, simulator=lambda t, rng: t[0], random_state=0)
    assert_allclose(draws, 2 * np.array(plain))


def test_the_metamodel_takes_it():
    def loglik(mean, rng):
        return rng.normal(-50 * (mean - 1) ** 2, 0.1)

    simulator = Simulator(loglik, keywords=True, vectorized=True)
    model = SimLogLikMetamodel(random_state=0).fit_simulator(simulator, {"mean": (0, 3)}, 100)
    assert_allclose(model.results_.params, 1, atol=0.02)


def test_rows_that_share_their_noise_are_noticed():
    shared = Simulator(lambda theta, rng: theta + rng.standard_normal(1), vectorized=True)
    estimator = QuasiLikelihoodEstimator(
        shared, {"a": (-9, 9)}, max_simulations=100, random_state=0
    )
    assert any("share their random" in text for text in estimator.fit(0.0).results_.warnings)


def test_a_generator_that_is_refused_as_a_seed_gets_the_line_to_use():
    def model(a, n, rng):
        return a + random.Random(rng).random()

    with pytest.raises(SimulationError, match=r'Simulator\(model, keywords=True, seed="rng"\)'):
        run(Simulator(model, keywords=True))
    run(Simulator(model, keywords=True, seed="rng"))


def test_the_advice_on_seeds_keeps_a_single_parameter_a_keyword():
    def model(size, seed):
        return size + int(seed)

    with pytest.raises(SimulationError, match=r'Simulator\(model, keywords=True, seed="seed"\)'):
        QuasiLikelihoodEstimator(model, {"size": (1, 9)}).fit(3.0)


@pytest.mark.parametrize("output", [object(), np.ones((3, 3))])
def test_raw_output_is_pointed_to_statistics_and_not_to_seeds(output):
    with pytest.raises(SimulationError, match="For raw data, pass statistics=") as caught:
        run(lambda theta, seed: output)
    assert "must be an integer" not in str(caught.value)
