"""A changed simulator is noticed, and an unchanged one is left in peace."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from skqle import QuasiLikelihoodEstimator, SimLogLikMetamodel, Simulator, SkqleWarning
from skqle.simulation import _replay

MODEL = """
RATES, calls = {("S", "I"): 0.3}, []

def simulator(theta, rng):
    calls.append(1)
    x = rng.normal(theta[0] + RATES["S", "I"], size=200)
    return min(x[:100].mean(), 9.0)
"""


def build(source=MODEL):
    exec(source, scope := {"__name__": "model"})
    return scope["simulator"]


def estimator(simulator, **params):
    params = {"max_simulations": 60, "batch_size": 30, "random_state": 0, "tol": 0} | params
    return QuasiLikelihoodEstimator(simulator, {"a": (-1, 1)}, **params)


def changes(est):
    return [text for text in est.results_.warnings if "reused" in text]


@pytest.mark.parametrize(("old", "new"), [("0.3", "0.9"), (":100", "100:"), ("9.0", "0.9")])
def test_an_edit_is_noticed(old, new):
    est = estimator(build(), warm_start=True).fit(0.2)
    with pytest.warns(SkqleWarning, match="changed since"):
        est.set_params(simulator=build(MODEL.replace(old, new))).fit(0.2)


def test_each_fit_warns_of_an_edit_once():
    est = estimator(build(), warm_start=True).fit(0.2)
    for budget in 80, 100:
        est.set_params(simulator=build(MODEL.replace("0.3", "0.4")), max_simulations=budget)
        with pytest.warns(SkqleWarning) as given:
            est.fit(0.2)
        assert sum("changed since" in str(w.message) for w in given) == len(changes(est)) == 1


@pytest.mark.parametrize("reuse", ["warm", "store"])
def test_only_a_change_of_the_model_warns(tmp_path, reuse):
    params = {"warm_start": True} if reuse == "warm" else {"store": tmp_path / "runs.db"}
    est, changed = estimator(build(), **params).fit(0.2), build(MODEL.replace("0.3", "0.4"))
    rewritten = build(MODEL.replace("x[:100].mean()", "sum(x[:100]) / 100"))
    assert not changes(est.set_params(simulator=rewritten, max_simulations=80).fit(0.2))
    with pytest.warns(SkqleWarning, match="changed"):
        est.set_params(simulator=changed).fit(0.2)
    assert "changed" in str(est.results_.summary())
    assert not changes(est.set_params(simulator=build()).fit(0.2))  # the other one made no runs
    for simulator in changed, changed, build():  # now it does, and the runs stay mixed
        with pytest.warns(SkqleWarning, match="changed"):
            est.set_params(simulator=simulator, max_simulations=100).fit(0.2)


@pytest.mark.parametrize("offset", [0, 1e6, 1e9])
def test_a_change_shows_under_any_offset_and_rounding_does_not(offset):
    def model(shift):
        return lambda theta, rng: offset + 5 + rng.normal(theta[0] + shift, 0.1)

    est = estimator(model(0), warm_start=True).fit(offset + 5)
    assert not changes(est.set_params(simulator=model(1e-6)).fit(offset + 5))
    with pytest.warns(SkqleWarning, match="changed since"):
        est.set_params(simulator=model(0.05)).fit(offset + 5)


def test_a_costly_simulator_repeats_one_run(monkeypatch):
    monkeypatch.setattr(_replay, "QUICK_SECONDS", 0)
    est = estimator(simulator := build(), warm_start=True)
    est.fit(0.2).fit(0.3)
    assert len(simulator.__globals__["calls"]) == 61


def test_counts_that_often_agree_still_show_a_change():
    est = estimator(lambda t, rng: rng.binomial(4, 0.5 + 0.4 * t[0]), warm_start=True).fit(2)
    assert not changes(est.fit(2))
    with pytest.warns(SkqleWarning, match="changed since"):
        est.set_params(simulator=lambda t, rng: rng.binomial(4, 0.6 + 0.4 * t[0])).fit(2)


def test_a_simulator_that_no_seed_reproduces_is_not_said_to_have_changed():
    est = estimator(lambda t, rng: np.random.default_rng().normal(t[0], 0.1), warm_start=True)
    with pytest.warns(SkqleWarning):
        (text,) = changes(est.fit(0.2).fit(0.2))
    assert "could not be checked" in text


def test_vectorised_calls_are_repeated_whole(tmp_path):
    def fit(sd):
        simulator = Simulator(lambda t, rng: rng.normal(t, sd), vectorized=True)
        return estimator(simulator, store=tmp_path / "runs.db").fit(0.2)

    assert not changes(fit(0.1)) + changes(fit(0.1))
    with closing(sqlite3.connect(tmp_path / "runs.db")) as database, database:
        database.execute("DELETE FROM simulations WHERE id = 58")
    assert not changes(fit(0.1))
    with pytest.warns(SkqleWarning, match="changed since"):
        fit(0.2)


def test_changed_statistics_warn_even_without_a_simulator(tmp_path):
    est = estimator(lambda t, rng: rng.normal(t[0], size=9), store=tmp_path / "runs.db")
    est.set_params(statistics=np.mean).fit(np.zeros(9))
    assert not changes(est.set_params(simulator=None).fit(np.zeros(9)))
    with pytest.warns(SkqleWarning, match="statistics changed"):
        est.set_params(statistics=np.median).fit(np.zeros(9))


def test_the_metamodel_notices_other_data(tmp_path):
    def fit(data):
        def loglik(theta, rng):
            return -((data - rng.normal(theta[0], 0.1, size=20)) ** 2)

        model = SimLogLikMetamodel(random_state=0)
        return model.fit_simulator(loglik, {"a": (-3, 3)}, 100, store=tmp_path / "runs.db")

    assert not changes(fit(np.linspace(-1, 1, 20))) + changes(fit(np.linspace(-1, 1, 20)))
    with pytest.warns(SkqleWarning, match="changed since"):
        fit(np.linspace(0, 1, 20))
