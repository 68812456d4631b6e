"""Faulty log-likelihoods are named, and honest ones are left alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skqle import SimLogLikMetamodel
from skqle.loglik._screening import columns_are_replicates, outlying_rows

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
THETA = np.linspace(-1, 1, 100)[:, None]
MEAN = -52 - 25 * THETA**2
NOISE = np.random.default_rng(0).normal(size=(100, 10))


def fit(theta, loglik):
    return SimLogLikMetamodel().fit(theta, loglik).results_


def says(results, text):
    return any(text in warning for warning in results.warnings)


def test_replicate_totals_are_named_and_the_remedy_works():
    replicates = fit(THETA, MEAN + NOISE)
    assert says(replicates, "replicate totals")
    assert replicates.bse.iloc[0] == pytest.approx(1 / np.sqrt(50), rel=0.02)
    results = fit(THETA, (MEAN + NOISE).mean(axis=1))
    width = np.ptp(results.conf_int(method="mcap").to_numpy())
    assert not results.warnings and width == pytest.approx(2 * 1.96 / np.sqrt(50), rel=0.02)


@pytest.mark.parametrize("sd", [0, 0.3, 30])
def test_observations_are_no_replicates(sd):
    y = np.random.default_rng(1).normal(size=10)
    assert not columns_are_replicates(THETA, -0.5 * (y - THETA) ** 2 + sd * NOISE)


@pytest.mark.parametrize(("rows", "text"), [([0], "row 0,"), ([30, 31, 80], "rows 30, 31, 80,")])
def test_outliers_are_named_and_left_out(rows, text):
    totals = (MEAN + NOISE)[:, 0]
    totals[rows] = -300
    results, without = fit(THETA, totals), fit(np.delete(THETA, rows), np.delete(totals, rows))
    assert says(results, text)
    assert_allclose(results.params, without.params)


def test_heavy_tails_and_far_off_parameters_are_no_outliers():
    rng, n = np.random.default_rng(0), 100
    alarms = [
        outlying_rows(THETA, MEAN[:, 0] - 5 * rng.lognormal(size=100), np.ones(100)).any()
        for _ in range(n)
    ]
    assert np.mean(alarms) < 0.01 + 4 * np.sqrt(0.01 / n)
    theta = np.r_[THETA[:-1], [[30]]]
    assert not outlying_rows(theta, NOISE[:, 0] - 25 * theta[:, 0] ** 2, np.ones(100)).any()


def test_minus_infinity_is_located():
    loglik = -0.5 * (np.arange(10) / 5 - 1 - THETA) ** 2 + 0.1 * NOISE
    loglik[[4, 60], 7] = -np.inf
    weights = np.arange(100) > 1  # rows keep their numbers when others are left out
    results = SimLogLikMetamodel().fit(THETA, loglik, weights).results_
    assert says(results, "(rows 4, 60; observation 7)")


def test_only_a_negated_log_likelihood_gets_the_hint():
    totals = (MEAN + NOISE)[:, 0]
    assert says(fit(THETA, -totals), "Check the sign")
    assert says(fit(THETA, -totals - 1000), "Check the sign")
    assert not says(fit(THETA[:30], totals[:30]), "Check the sign")


@pytest.mark.parametrize(
    ("loglik", "text"),
    [
        (lambda t, rng: -52 - 25 * t[0] ** 2 + rng.normal(size=10), "replicate totals"),
        (lambda t, rng: 52 + 25 * t[0] ** 2 + rng.normal(), "Check the sign"),
    ],
)
def test_faults_of_a_simulator(loglik, text):
    mm = SimLogLikMetamodel(random_state=0).fit_simulator(loglik, {"a": (-1, 1)}, 150)
    assert says(mm.results_, text)
