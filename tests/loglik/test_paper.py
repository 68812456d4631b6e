"""The paper's tests, against R's sbim and against their exact laws."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from skqle import SimLogLikMetamodel
from skqle._base.polynomial import monomials, n_terms
from skqle.loglik import scl

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
seeds = st.integers(0, 10**6)


@pytest.fixture(params=["scalar_iid", "weighted_blocks"])
def sbim(request, data_dir):
    case = json.loads((data_dir / "metamodel_sbim.json").read_text())[request.param]
    mm = SimLogLikMetamodel(block_size=case["block_size"], random_state=0)
    return case, mm.fit(case["theta"], case["loglik"], case["sample_weight"])


def test_matches_sbim(sbim):
    case, mm = sbim
    results, theta = mm.results_, np.array(case["theta"])
    mean = case["a"] + theta @ case["b"] + np.sum(theta @ case["c"] * theta, axis=1)
    assert_allclose(
        [mm.predict(theta), monomials(theta, 2) @ results.coefficients], [mean] * 2, 1e-6
    )
    assert_allclose(results.params, case["parameter"], 1e-6)
    for name in "sigma2", "K1", "K2":
        assert_allclose(getattr(results, name), case[name], 1e-6)
    assert_allclose(results.cubic_test().pvalue, case["cubic_pvalue"], 1e-6)
    for target in "mesle", "parameter":
        pvalues = [results.test(null, target=target, method="f").pvalue for null in case["nulls"]]
        assert_allclose(pvalues, case[f"{target}_pvalues"], 1e-6)
        if f"{target}_ci95" in case:
            assert_allclose(
                results.conf_int(target=target, method="f").iloc[0], case[f"{target}_ci95"], 1e-6
            )


def test_second_stage_variance_and_statistic_by_the_papers_matrices(sbim):
    case, mm = sbim
    theta, totals = np.array(case["theta"]), np.sum(case["loglik"], axis=1)
    (m, d), n, results = theta.shape, len(case["loglik"][0]), mm.results_
    C = np.column_stack([-np.ones(m - 1), np.eye(m - 1)])
    cov = (
        C / case["sample_weight"] @ C.T
        + C @ theta @ results.K1.to_numpy() @ theta.T @ C.T * n / results.sigma2
    )
    whiten = np.linalg.solve(np.linalg.cholesky(cov), C)

    def squares(design):
        return np.linalg.lstsq(whiten @ design, whiten @ totals)[1][0]

    full, null = squares(monomials(theta, 2)[:, 1:]), case["nulls"][0]
    assert results.sigma2_second_stage == pytest.approx(full / (m - 1))
    statistic = (
        (m - n_terms(d, 2)) / d * (squares(monomials(theta - null, 2)[:, d + 1 :]) / full - 1)
    )
    assert results.test(null, method="f").statistic == pytest.approx(statistic)


def test_monte_carlo_correction_counts_the_error_of_k1():
    """With almost no simulation noise, the statistic is a squared t on the blocks' slopes."""
    rng = np.random.default_rng(0)
    y, theta = rng.normal(size=6), np.linspace(-2, 2, 2001)[:, None]
    loglik = -0.5 * (y - theta) ** 2 + 1e-4 * rng.normal(size=(2001, 6))
    results = SimLogLikMetamodel(block_size=1, random_state=0).fit(theta, loglik).results_
    exact = stats.ttest_1samp(y, 0.7).pvalue
    corrected = results.test([0.7], method="monte_carlo").pvalue
    assert corrected == pytest.approx(exact, abs=4 * np.sqrt(exact / 20_000))
    assert results.test([0.7], method="f").pvalue < 0.6 * exact
    assert results.test([0.7]).pvalue == pytest.approx(exact, rel=0.01)


@settings(max_examples=12)
@given(seeds, st.integers(1, 3), st.integers(1, 12))
def test_pvalues_are_tail_shares_under_the_metamodel(seed, d, spare):
    """Plain least squares ranks many data sets. The one at the top share q must get p = q."""
    rng, n, m = np.random.default_rng(seed), 100_000, n_terms(d, 2) + spare
    theta, weights = rng.normal(size=(m, d)), rng.uniform(0.2, 5, m)
    peak, mixing = rng.normal(size=d), rng.normal(size=(d, d))
    mean = -np.sum(((theta - peak) @ mixing) ** 2, axis=1)
    coefficients = np.linalg.lstsq(monomials(theta, 2), mean)[0]
    noise, sigma2 = rng.normal(size=(n, m)), 2
    design = np.sqrt(weights)[:, None] * monomials(theta - peak, 2)
    full, no_slope = (
        np.sum((noise @ linalg.null_space(columns.T)) ** 2, axis=1)
        for columns in (design, np.delete(design, range(1, d + 1), axis=1))
    )
    by_f = np.argsort(-no_slope / full)
    by_ratio = np.argsort(m * np.log(full) - np.sum(noise**2, axis=1))

    def fit(row):
        totals = mean + np.sqrt(sigma2 / weights) * noise[row]
        return SimLogLikMetamodel().fit(theta, totals, weights).results_

    for q in 0.01, 0.1, 0.5:
        share = pytest.approx(q, abs=4.5 * np.sqrt(q * (1 - q) / n))
        test = fit(by_f[int(q * n)]).test(peak, method="f")
        assert test.pvalue == share
        assert fit(by_ratio[int(q * n)]).metamodel_test(coefficients, sigma2).pvalue == share
    assert test.df == (d, spare)


@pytest.mark.parametrize(("m", "k"), [(4, 3), (20, 6), (5000, 3)])
def test_scl_cdf_quantiles_and_draws_agree(m, k):
    rng, n = np.random.default_rng(0), 100_000
    first, second = rng.chisquare(k, n), rng.chisquare(m - k, n)
    levels = np.array([0.01, 0.5, 0.95])
    quantiles = scl.ppf(levels, m, k)
    for draws in (
        -(first + second - m * np.log(second / m) - m) / 2,
        scl.rvs(m, k, size=n, random_state=1),
    ):
        shares = np.mean(draws[:, None] <= quantiles, axis=0)
        assert (np.abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / n)).all()
    if m > 1000:
        assert_allclose(-2 * quantiles, stats.chi2.isf(levels, k + 1), rtol=0.005)


def problem(seed, d, signal=1.0):
    rng = np.random.default_rng(seed)
    theta, y = rng.uniform(-1, 1, (60, d)), rng.normal(size=(50, d))
    return theta, -signal * np.sum((y - theta[:, None]) ** 2, axis=2) / 2 + rng.normal(
        size=(60, 50)
    )


@given(seeds, st.integers(1, 3), st.integers(-12, 9), st.sampled_from([0, 1e6]))
def test_units_offsets_and_constants_do_not_matter(seed, d, power, offset):
    theta, loglik = problem(seed, d)
    scale, null = np.r_[-(10.0**power), np.ones(d - 1)], np.full(d, 0.2)
    plain = SimLogLikMetamodel().fit(theta, loglik).results_
    moved = SimLogLikMetamodel().fit((theta + offset) * scale, loglik - offset).results_
    assert_allclose(moved.params / scale - offset, plain.params, atol=1e-5)
    for method in "auto", "f":
        pvalue = moved.test((null + offset) * scale, method=method).pvalue
        assert pvalue == pytest.approx(plain.test(null, method=method).pvalue, rel=1e-4)


@given(seeds, st.integers(2, 3))
def test_f_test_ignores_any_affine_change(seed, d):
    theta, loglik = problem(seed, d)
    mixing = np.eye(d) + 0.3 * np.random.default_rng(seed).uniform(-1, 1, (d, d))
    null = np.full(d, 0.2)
    plain, mixed = (
        SimLogLikMetamodel(block_size=1).fit(t, loglik).results_
        for t in (theta, theta @ mixing + 3)
    )
    expected = plain.test(null, method="f").pvalue
    assert mixed.test(null @ mixing + 3, method="f").pvalue == pytest.approx(expected, rel=1e-6)


@given(seeds, st.integers(1, 2), st.sampled_from([0.05, 0.2, 1]), st.sampled_from(["auto", "f"]))
def test_sets_hold_exactly_the_values_that_are_not_rejected(seed, d, signal, method):
    results = SimLogLikMetamodel().fit(*problem(seed, d, signal)).results_
    pieces = results.conf_set(0.1, method=method).loc[["theta0"]].to_numpy()
    region = results.confidence_region(0.1, method=method)
    if method == "auto" and not results.converged:
        assert pieces.tolist() == [[-np.inf, np.inf]] and not region.bounded
        return
    for point in np.random.default_rng(seed).standard_cauchy((8, d)):
        inside = ((pieces[:, 0] <= point[0]) & (point[0] <= pieces[:, 1])).any()
        assert inside != results.test({"theta0": point[0]}, method=method).reject(0.1)
        assert region.contains(point) != results.test(point, method=method).reject(0.1)


def test_two_piece_and_whole_line_sets():
    theta = np.linspace(-1, 1, 50)
    noise = np.random.default_rng(0).normal(size=50)
    noise -= np.polyval(np.polyfit(theta, noise, 2), theta)
    sloped = SimLogLikMetamodel().fit(theta, 3 * theta - 0.1 * theta**2 + noise).results_
    (a, b), (c, d) = sloped.conf_set(method="f").to_numpy()
    assert (a, d) == (-np.inf, np.inf) and b < -1 < 1 < c
    assert not sloped.confidence_region(method="f").bounded
    assert "2 pieces" in str(sloped.summary(method="f"))
    flat = SimLogLikMetamodel().fit(theta, noise - 0.1 * theta**2).results_
    assert flat.conf_set(method="f").to_numpy().tolist() == [[-np.inf, np.inf]]
