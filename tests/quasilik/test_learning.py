"""Statistics that are learned from the runs, and data with several responses or groupings."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skqle import QuasiLikelihoodRegressor, SimulationError, StoreError, read_store
from skqle.quasilik._covariates import read_groupings
from skqle.quasilik._learning._dependence import RandomEffects, nearest_rows
from skqle.quasilik._learning._learned import Learned
from skqle.quasilik._moments import stepwise

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

RNG = np.random.default_rng(0)
CROSSED = pd.DataFrame({"plate": np.repeat(range(12), 8), "sample": np.tile(range(8), 12)})
X = np.linspace(0, 20, 60)


def regressor(simulator, bounds, budget, **options):
    return QuasiLikelihoodRegressor(
        simulator, bounds, max_simulations=budget, random_state=0, **options
    )


def assert_near(results, params, bse):
    # Simulation errors are about 0.15 standard errors, and learning from few runs adds 0.2.
    assert np.abs((results.params.to_numpy() - params) / bse).max() < 0.8
    assert_allclose(results.bse, bse, rtol=0.3)


def test_stepwise_selection_finds_the_true_terms():
    terms = RNG.normal(size=(500, 40))
    terms[:, 0] = terms[:, 3] + terms[:, 20] + 0.7 * RNG.normal(size=500)  # the best, alone
    targets = terms[:, [3, 20, 31]] @ [[1, 0], [1, 0.5], [0, 1]] + 0.3 * RNG.normal(size=(500, 2))
    chosen = set(stepwise(terms - terms.mean(axis=0), targets - targets.mean(axis=0), 5))
    assert chosen >= {3, 20, 31} and 0 not in chosen and len(chosen) <= 4  # one may be by chance


def test_the_working_model_inverts_a_crossed_covariance():
    plate, sample = (column.to_numpy() for _, column in CROSSED.items())
    cov = 0.5 * (plate[:, None] == plate) + 0.3 * (sample[:, None] == sample) + 0.2 * np.eye(96)
    z = RNG.multivariate_normal(np.zeros(96), cov, 2000)
    solved = RandomEffects(z, np.ones((1, 96)), [plate, sample]).solve(z[:50])[0]
    exact = np.linalg.solve(cov, z[:50].T).T
    assert np.std(solved - exact) < 0.1 * exact.std()  # each row's own variance errs by 5%


def test_a_series_is_found_in_any_order_of_the_rows():
    times = RNG.permutation(30)
    z = RNG.multivariate_normal(np.zeros(30), 0.7 ** np.abs(times[:, None] - times), 2000)
    parents, rho = nearest_rows(z)
    assert (np.abs(times - times[parents])[1:] == 1).all()
    assert_allclose(rho[1:], 0.7, atol=0.1)


def test_a_cycle_is_found_from_wide_bounds():
    def wave(x, size, frequency, phase):
        return size * np.sin(frequency * x + phase)

    y = wave(X, 2, 1.1, 1) + 0.3 * np.random.default_rng(0).normal(size=60)
    params, cov = optimize.curve_fit(wave, X, y, [2, 1.1, 1])
    sd = np.std(y - wave(X, *params))
    bounds = [(0, 5), (0.1, 3), (0, 3), (0.01, 3)]
    fitted = regressor(lambda t, X, rng: rng.normal(wave(X, *t[:3]), t[3]), bounds, 4000).fit(X, y)
    assert_near(fitted.results_, [*params, sd], [*np.sqrt(np.diag(cov)), sd / np.sqrt(120)])
    assert fitted.results_.n_simulations == len(fitted.simulations_) <= 4000
    assert "learned 1" in fitted.simulations_


def test_crossed_effects_agree_with_maximum_likelihood():
    plate, sample = (column.to_numpy() for _, column in CROSSED.items())

    def crossed(t, X, rng):
        shared = t[0] * rng.normal(size=12)[plate] + t[1] * rng.normal(size=8)[sample]
        return shared + t[2] * rng.normal(size=96)

    y = crossed([1, 1.5, 0.5], None, np.random.default_rng(0))
    shared = np.array([plate[:, None] == plate, sample[:, None] == sample, np.eye(96)])

    def loss(sds):
        return -stats.multivariate_normal.logpdf(y, cov=np.tensordot(sds**2, shared, 1))

    sds = optimize.minimize(loss, [1, 1.5, 0.5]).x
    fitted = regressor(crossed, [(0.05, 5)] * 3, 2000).fit(CROSSED, y, groups=["plate", "sample"])
    assert_near(fitted.results_, sds, sds / np.sqrt([22, 15, 154]))


def test_labels_that_start_anew_in_each_group_are_nested():
    table = pd.DataFrame({"batch": np.repeat(range(5), 6), "cask": list("aabbcc") * 5})
    for groups in ["batch", "cask"], table, [table["batch"], table["cask"]]:
        found = list(read_groupings(groups, table, table).values())
        assert [codes.max() + 1 for codes in found] == [5, 3, 15]
    with pytest.raises(ValueError, match="groups names 'barrel'"):
        read_groupings(["batch", "barrel"], table, table)


def choose(theta, X, rng):
    is_left = theta[0] * X + rng.logistic(size=len(X)) > 0
    return {"choice": np.where(is_left, "left", "right"), "time": rng.normal(theta[1] * is_left)}


def test_several_responses_with_a_category():
    x = np.linspace(-2, 2, 100)
    y = pd.DataFrame(choose([1, 2], x, np.random.default_rng(0)))
    is_left = y["choice"] == "left"
    logit = sm.Logit(is_left * 1.0, x).fit(disp=0)
    fitted = regressor(choose, [(-4, 4), (-5, 5)], 1200).fit(x, y[["time", "choice"]])
    params = [logit.params.iloc[0], y["time"][is_left].mean()]
    assert_near(fitted.results_, params, [logit.bse.iloc[0], 50**-0.5])
    assert fitted.predict([-5, 5], n_draws=50)["choice"].tolist() == ["right", "left"]
    assert fitted.sample_y([-5, 5], 3).shape == (2, 2, 3)
    robust = fitted.results_.get_robustcov_results(n_draws=20)
    assert_allclose(robust.bse, fitted.results_.bse, rtol=0.6)  # 17% from so few draws
    with pytest.raises(SimulationError, match="lacks 'speed'"):
        regressor(choose, [(-4, 4), (-5, 5)], 50).fit(x, y.rename(columns={"time": "speed"}))


def test_y_may_be_a_tuple_and_lack_a_simulated_level():
    def may_time_out(theta, X, rng):
        choice, time = choose([1, theta[0]], X, rng).values()
        return np.where(rng.random(len(X)) < 0.02, "none", choice), time

    x = np.linspace(-2, 2, 40)
    choice, time = choose([1, 2], x, np.random.default_rng(0)).values()
    fitted = regressor(may_time_out, [(-5, 5)], 100).fit(x, (choice, time))
    is_left = choice == "left"
    # General statistics from 100 runs are rough, so this is the exact 95% interval.
    assert abs(fitted.results_.params.iloc[0] - time[is_left].mean()) < 2 / np.sqrt(is_left.sum())
    assert set(fitted.sample_y(x, 20)[:, 0].ravel()) == {"left", "right", "(not observed)"}


def line(theta, X, rng):
    return theta[0] * X + rng.normal(size=len(X))


def test_a_resumed_fit_is_the_same_and_has_robust_errors(tmp_path):
    def interrupted(theta, X, rng):
        if len(calls) == 700:  # while it learns
            raise KeyboardInterrupt
        calls.append(theta)
        return line(theta, X, rng)

    calls, store = [], tmp_path / "runs.db"
    y = X + X / 6 * np.random.default_rng(0).normal(size=60)
    with pytest.raises(KeyboardInterrupt):
        regressor(interrupted, [(-5, 5)], 1000, store=store).fit(X, y)
    resumed = regressor(line, [(-5, 5)], 1000, store=store).fit(X, y).results_
    direct = regressor(line, [(-5, 5)], 1000).fit(X, y).results_
    assert_allclose([resumed.params, resumed.bse], [direct.params, direct.bse], rtol=1e-9)
    robust = pickle.loads(pickle.dumps(direct)).get_robustcov_results(n_draws=100)
    assert_allclose(robust.bse, sm.OLS(y, X).fit(cov_type="HC2").bse, rtol=0.25)  # 7% from draws
    with pytest.raises(StoreError, match="other data"):
        regressor(line, [(-5, 5)], 1000, store=store).fit(X, y + 1)


def test_the_runs_that_chose_the_statistics_are_left_out_of_the_fit(monkeypatch):
    def recording(self, rows, general, points, tables):
        clouds.append(points)
        learn(self, rows, general, points, tables)

    clouds, learn = [], Learned.__init__
    monkeypatch.setattr(Learned, "__init__", recording)
    y = line([1], X, np.random.default_rng(0))
    results = regressor(line, [(-5, 5)], 1000).fit(X, y).results_
    used = results._fit.runs.points
    assert "learned 1" in results.statistics.index and not np.isin(clouds[-1], used).any()
    assert len(used) + len(clouds[-1]) == results.n_simulations


def test_a_released_store_resumes_with_the_statistics_that_it_holds(tmp_path):
    def poisson(t, X, rng):
        return rng.poisson(np.exp(t[0] + t[1] * X))

    x = np.linspace(0, 2, 60)
    y = np.random.default_rng(0).negative_binomial(1, 1 / (1 + np.exp(1 + x)))
    store = shutil.copy(Path(__file__).parents[1] / "data" / "store_v1_counts.db", tmp_path)
    held = read_store(store)
    fitted = regressor(poisson, [(-2, 4), (-2, 3)], 1000, store=store, tol=0.08).fit(x, y)
    assert fitted.simulations_[: len(held)].equals(held) and len(fitted.simulations_) > len(held)
    assert not any("changed" in warning for warning in fitted.results_.warnings)
    exact = sm.Poisson(y, sm.add_constant(x)).fit(disp=0)
    assert_near(fitted.results_, exact.params, exact.bse)
