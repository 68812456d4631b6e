"""Which automatic statistics a fit takes: one for every parameter, or those that its runs hold."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from skqle import QuasiLikelihoodEstimator
from skqle.summaries import IID, TimeSeries

pytestmark = pytest.mark.filterwarnings("error", "ignore:The budget ran out")
LENGTH = "√ number of rows"


def short(theta, rng):
    return signal.lfilter([1], [1, -theta[0]], theta[1] * rng.standard_normal(27))


def short_fit(statistics="series", **params):
    bounds = {"phi": (-0.95, 0.95), "sd": (0.1, 5)}
    return QuasiLikelihoodEstimator(short, bounds, statistics, random_state=0, **params)


SHORT = short([0.5, 1], np.random.default_rng(0))


def test_a_short_series_tells_its_noise_and_memory():
    res = short_fit(max_simulations=500).fit(SHORT).results_
    last = np.r_[0, SHORT[:-1]]
    phi = last @ SHORT / (last @ last)
    sd = np.sqrt(np.mean((SHORT - phi * last) ** 2))
    errors = np.array([sd / np.sqrt(last @ last), sd / np.sqrt(2 * 27)])
    assert (np.abs(res.params - [phi, sd]) < errors).all()
    assert_allclose(res.bse, errors, rtol=0.5)


def events(theta, rng):
    return np.sort(rng.uniform(0, 100, rng.poisson(100 * theta[0])))


def test_the_length_of_an_event_log_tells_its_rate():
    log = events([3], np.random.default_rng(0))
    est = QuasiLikelihoodEstimator(events, {"rate": (0.1, 10)}, "iid", [], 500, random_state=0)
    res, error = est.fit(log).results_, np.sqrt(len(log)) / 100
    # The simulation error is about √(9 statistics / 500 runs) = 0.13 standard errors.
    assert abs(res.params["rate"] - len(log) / 100) < 0.4 * error
    assert res.bse["rate"] == pytest.approx(error, rel=0.2)
    with pytest.raises(ValueError, match="depends on the number of rows"):
        res.get_robustcov_results()


@pytest.mark.parametrize("lengths", [[200], range(195, 215)], ids=["constant", "varying"])
def test_a_length_that_says_nothing_changes_nothing(lengths):
    def normal(theta, rng):
        return rng.normal(theta[0], 1, rng.choice(lengths))

    data = np.random.default_rng(0).normal(size=205)
    est = QuasiLikelihoodEstimator(normal, {"mu": (-3, 3)}, "iid", [], 400, random_state=0)
    res = est.fit(data).results_
    robust = res.get_robustcov_results(n_draws=200, random_state=0)
    assert robust.bse["mu"] == pytest.approx(data.std() / np.sqrt(205), rel=0.2)
    assert res.predictive_check(n_draws=199, random_state=0).pvalue > 0.01


def test_resampled_noise_takes_no_length():
    draws = np.random.default_rng(0).normal(size=100)
    est = QuasiLikelihoodEstimator(
        lambda theta: theta[0] + draws, {"mu": (-3, 3)}, "iid", noise="resample", random_state=0
    )
    assert est.fit(draws + 1).results_.params["mu"] == pytest.approx(1, abs=0.01)
    assert LENGTH not in est.simulations_


def test_an_earlier_release_s_store_resumes_with_its_own_statistics(tmp_path):
    store = shutil.copy(Path(__file__).parents[1] / "data" / "store_v1_series.db", tmp_path)
    held = ["x: wave 1", "x: wave 2", "x: wave 3", "x: mean"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = short_fit(max_simulations=70, store=store).fit(SHORT).simulations_
        given = short_fit(max_simulations=60).fit(SHORT, simulations=runs).simulations_
        summary = TimeSeries(max_statistics=4).fit(SHORT)
        shared = short_fit(summary.transform, max_simulations=60).fit(SHORT, simulations=runs)
    assert not [w for w in caught if "reused" in str(w.message)]  # repeated runs agree
    assert len(runs) == 70 and list(runs)[2:] == list(given)[2:] == held
    assert list(shared.simulations_)[2:] == held != list(summary.get_feature_names_out())


def test_a_chosen_number_of_statistics_is_not_overruled_by_earlier_runs():
    est = QuasiLikelihoodEstimator(events, {"rate": (1, 10)}, "iid", [], 240, random_state=0)
    log = events([3], np.random.default_rng(0))
    assert LENGTH in est.fit(log).simulations_
    with pytest.raises(ValueError, match="other options"):
        est.set_params(statistics=IID(max_statistics=2), warm_start=True).fit(log)
