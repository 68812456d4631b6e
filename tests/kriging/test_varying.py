"""Noise that varies with the input, and responses with several scales."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.datasets import co2, grunfeld

from skqle import KrigingSurrogate
from skqle.kriging._response._noise import CLEAR_GAIN, Errors, NoiseShape

GRID = np.linspace(0, 1, 200)[:, None]


def wave(x):
    return np.sin(6 * x[:, 0])


def ramp(x):
    return 0.05 + x[:, 0] ** 2


def sample(n, std=ramp, d=1, repeats=1):
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((n, d)), repeats, axis=0)
    return X, wave(X) + std(X) * rng.normal(size=len(X))


def response(km):
    return km._responses["y0"]


def noise_std(km, X):
    clean, noisy = (km.predict(X, True, include_noise=flag)[1] for flag in (False, True))
    return np.sqrt(noisy**2 - clean**2)


def coverage(km, X, std):
    """The exact probability that a new run at each row is within its 95% interval."""
    low, high = stats.norm.cdf(km.predict_interval(X, include_noise=True).T, wave(X), std(X))
    return high - low


def plain_errors(covariates, errors):
    n = len(errors)
    return Errors(covariates, np.arange(n), errors**2, np.zeros(n), np.ones(n), np.ones(n))


@pytest.fixture(scope="module")
def fits():
    return {
        n: KrigingSurrogate("gaussian", nugget=n).fit(*sample(300)) for n in ("auto", "constant")
    }


def test_intervals_hold_in_every_fifth(fits):
    fifths = {n: coverage(km, GRID, ramp).reshape(5, -1).mean(axis=1) for n, km in fits.items()}
    assert fifths["auto"].min() > 0.9 and fifths["auto"].max() < 0.995
    assert fifths["constant"].min() < 0.8


def test_the_mean_is_surer_where_the_noise_is_small(fits):
    varying, constant = (km.predict([[0.1], [0.9]], True)[1] for km in fits.values())
    assert varying[0] < constant[0] / 2 and varying[1] > constant[1]


def test_the_summary_gives_the_range_of_the_noise(fits):
    assert ["Noise std" in str(km.results_.summary()) for km in fits.values()] == [True, False]


def test_noise_stays_bounded_far_from_the_rows(fits):
    assert_allclose(noise_std(fits["auto"], [[-50], [50]]), [0.05, 1.05], rtol=1)


def test_noise_that_grows_with_the_mean_among_idle_inputs():
    def std(x):
        return 0.1 * np.exp(1.2 * wave(x))

    km = KrigingSurrogate("gaussian").fit(*sample(200, std, d=5))
    new = np.random.default_rng(1).random((500, 5))
    # A constant is off by 0.85; a log std from 200 rows and 4 coefficients, by about 0.1.
    assert np.std(np.log(noise_std(km, new) / std(new))) < 0.3


def test_small_noise_is_found_too():
    def std(x):
        return ramp(x) / 300

    km = KrigingSurrogate("gaussian").fit(*sample(150, std))
    assert_allclose(noise_std(km, [[0.2], [0.8]]), std(np.array([[0.2], [0.8]])), rtol=0.5)


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
def test_noise_that_a_rough_kernel_would_interpolate():
    firms = grunfeld.load_pandas().data
    km = KrigingSurrogate("matern32").fit(firms[["value", "capital"]], firms["invest"])
    assert km.nugget_ > 0.01 * firms["invest"].var()


def test_constant_noise_gives_the_constant_fit():
    X, y = sample(100, lambda x: 0.3)
    auto, constant, forced = (
        KrigingSurrogate("gaussian", nugget=nugget).fit(X, y)
        for nugget in ("auto", "constant", "varying")
    )
    assert_allclose(auto.predict(GRID, True), constant.predict(GRID, True))
    assert_allclose(noise_std(forced, GRID), 0.3, rtol=4 / np.sqrt(200))


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
@pytest.mark.parametrize("n", [2, 3, 30])
def test_forcing_it_on_a_function_without_noise_is_harmless(n):
    X, y = sample(n, lambda x: 0)
    mean, std = KrigingSurrogate(nugget="varying").fit(X, y).predict(X, True, include_noise=True)
    assert (np.abs(mean - y) <= 4 * std + 1e-6).all()


def test_an_outlier_costs_no_more_than_with_constant_noise_and_is_reported():
    X, y = sample(150)
    row = np.abs(X[:, 0] - 0.1).argmin()
    y[row] += 5
    km = KrigingSurrogate("gaussian", nugget="varying").fit(X, y)
    # Constant noise would gain the variance 5² / 150.
    assert (noise_std(km, GRID) < 2 * np.sqrt(ramp(GRID) ** 2 + 25 / 150)).all()
    test = km.loo_test(refit=False, random_state=0)
    assert test.pvalue < 0.01 and test.table["error"].abs().idxmax() == row


@pytest.mark.parametrize(("df", "d"), [(3, 3), (1000, 3), (1000, 15)])
def test_constant_noise_seldom_passes_the_screen_whatever_the_tails(df, d):
    rng = np.random.default_rng(0)
    draws = (plain_errors(rng.random((80, d)), rng.standard_t(df, 80)) for _ in range(40))
    passed = sum(errors.evidence() > CLEAR_GAIN for errors in draws)
    assert passed <= stats.binom.isf(0.001, 40, 0.05)


@pytest.mark.parametrize(
    "std",
    [
        lambda x: 0.03 + 0.4 * np.exp(-(((x[:, 0] - 0.5) / 0.15) ** 2)),  # as in a crash test
        lambda x: 0.03 + 0.4 * np.abs(2 * x[:, 0] - 1) ** 2,
        lambda x: 0.2 * np.exp(np.sin(14 * x[:, 0])),
    ],
)
def test_noise_that_rises_and_falls_is_found(std):
    km = KrigingSurrogate("gaussian").fit(*sample(150, std))
    quiet, *_, loud = np.array_split(GRID[np.argsort(std(GRID))], 4)
    # The 37 rows of a quarter tell its noise to 12%. One level for all is 3 to 7 times too large.
    for part in quiet, loud:
        assert 0.6 < np.mean(noise_std(km, part) / std(part)) < 1.7


def test_left_out_noise_forgets_the_row_itself():
    X, y = sample(100)
    covariates, errors = np.column_stack([X, wave(X)]), y - wave(X)
    row, shapes = X.argmax(), []
    for size in (0, 3):
        errors[row] = size
        shapes.append(NoiseShape(plain_errors(covariates, errors)))
    seen, unseen = (
        np.log([getattr(shape, name)[row] / np.median(shape.at_sites) for shape in shapes])
        for name in ("at_sites", "left_out")
    )
    assert np.ptp(unseen) < np.ptp(seen) / 2


@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1e6), st.sampled_from([1, 3]))
def test_units_and_the_order_of_rows_do_not_matter(unit, repeats):
    X, y = sample(40, repeats=repeats)
    first = KrigingSurrogate("gaussian", nugget="varying").fit(X, y)
    second = KrigingSurrogate("gaussian", nugget="varying").fit(X[::-1] / unit, unit * y[::-1])
    assert_allclose(noise_std(second, GRID / unit), unit * noise_std(first, GRID), rtol=1e-3)
    change = response(first).log_likelihood - response(second).log_likelihood
    assert_allclose(change, (len(y) - 1) * np.log(unit), atol=1e-2)


def test_the_log_likelihood_is_that_of_the_rows_contrasts():
    X, y = sample(30, repeats=2)
    km = KrigingSurrogate("gaussian", nugget="varying").fit(X, y)
    shape = response(km).noise_shape
    covariance = km.variance_ * np.exp(-0.5 * ((X - X.T) / km.length_scale_) ** 2)
    covariance += np.diag(km.nugget_ * shape.at_sites[response(km).inputs.site])
    contrasts = np.linalg.svd(np.ones((60, 1)))[0][:, 1:]
    dense = stats.multivariate_normal.logpdf(
        y @ contrasts, cov=contrasts.T @ covariance @ contrasts
    )
    of_design = 29 * np.log(2) / 2  # the Jacobian of the contrasts among 30 means of two rows
    assert_allclose(response(km).log_likelihood + shape.complexity - of_design, dense, atol=1e-5)


def monthly_co2():
    monthly = co2.load_pandas().data["co2"].resample("MS").mean().dropna()
    years = monthly.index.year + (monthly.index.month - 1) / 12
    return years.to_numpy()[:, None], monthly.to_numpy(), 0.3


def season_in_one_input():
    rng = np.random.default_rng(0)
    X = rng.random((250, 2))
    return X, 3 * X.sum(axis=1) + 0.2 * wave(15 * X) + rng.normal(0, 0.02, 250), [0.03, 3]


def faint_season():
    X, y = sample(200, lambda x: 0.002)
    return X, y + 0.05 * wave(20 * X), 0.03


@pytest.mark.parametrize("data", [monthly_co2, season_in_one_input, faint_season])
def test_a_free_fit_does_not_lose_to_a_fixed_length_scale(data):
    X, y, length = data()
    free, fixed = (
        response(KrigingSurrogate("gaussian", length_scale=scale).fit(X, y)).log_likelihood
        for scale in (None, length)
    )
    assert free > fixed


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
def test_a_peak_is_not_taken_for_varying_noise():
    X, new = np.split(np.random.default_rng(1).random((600, 4)), [200])
    y, truth = (1 / (1 + 10 * np.sum((x - 0.4) ** 2, axis=1)) for x in (X, new))
    fits = (
        KrigingSurrogate("gaussian", nugget=nugget).fit(X, y) for nugget in ("auto", "constant")
    )
    auto, constant = (np.mean((km.predict(new) - truth) ** 2) for km in fits)
    assert auto < 1.25 * constant  # varying noise is more likely, and has 16 times the error
