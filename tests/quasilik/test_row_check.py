"""A regressor notices rows that miss the model, whatever its statistics."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skqle import QuasiLikelihoodRegressor, SkqleWarning
from skqle.quasilik._row_check import LEVEL, row_warnings

X = np.linspace(0, 12, 60)[:, None]
WAVE = 2 * np.sin(X[:, 0]) + 0.3 * np.random.default_rng(0).normal(size=60)


def level(theta, X, rng):
    return rng.normal(theta[0], theta[1], len(X))


def regressor(noise, simulator=level, **options):
    def moments(X, y):
        return [y.mean()] if noise[0] == noise[1] else [y.mean(), y.std()]

    bounds = {"mean": (-3, 3), "noise": noise}
    return QuasiLikelihoodRegressor(
        simulator, bounds, moments, max_simulations=300, random_state=0, **options
    )


@pytest.mark.parametrize(("noise", "fault"), [((0.3, 0.3), "farther"), ((0.1, 3), "same side")])
def test_a_missed_wave_is_noticed_even_if_the_noise_absorbs_it(noise, fault):
    with pytest.warns(SkqleWarning, match=f"Poor fit.*{fault}"):
        results = regressor(noise).fit(X, WAVE).results_
    assert not results.converged
    assert "rows misfit" in str(results.summary())


def test_the_check_keeps_to_the_budget_and_a_store_keeps_its_verdict(tmp_path):
    calls = []

    def counted(theta, X, rng):
        calls.append(1)
        return level(theta, X, rng)

    def calls_of_fit(**options):
        calls.clear()
        with pytest.warns(SkqleWarning, match="Poor fit"):
            regressor((0.3, 0.3), counted, tol=0, **options).fit(X, WAVE)
        return len(calls)

    assert calls_of_fit() == 300
    calls_of_fit(store=tmp_path / "runs.db")
    assert calls_of_fit(store=tmp_path / "runs.db") < 15  # what the check itself takes


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.standard_cauchy(40),
        lambda rng: rng.normal(size=4).repeat(10) + 0.3 * rng.normal(size=40),
        lambda rng: rng.normal(size=40).cumsum(),
    ],
)
def test_rows_from_the_model_pass(draw):
    rng, n = np.random.default_rng(0), 200
    table = pd.DataFrame({"time": np.arange(40), "site": np.repeat(list("abcd"), 10)})
    alarms = sum(
        bool(row_warnings(table, draw(rng), [draw(rng) for _ in range(19)])) for _ in range(n)
    )
    assert alarms <= stats.binom.isf(1e-3, n, LEVEL)
