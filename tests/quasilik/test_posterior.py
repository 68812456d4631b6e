"""Posterior draws against closed forms, and what the prior does to a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from skqle import QuasiLikelihoodEstimator, SkqleWarning
from skqle.quasilik._moments import AdditiveLikelihood, Runs
from skqle.quasilik._moments._shape import choose_shape
from skqle.quasilik._rounds._particles import Mixture, Population

BOUNDS = {"a": (-20, 20), "b": (-20, 20)}
PRIOR = {"a": stats.norm(0, 1)}
OBSERVED = [1.0, 2.0]
# Some 200 runs near the posterior give its mean to 0.07 sd and its sd to 5%; allow thrice that.
SHIFT, STRETCH = 0.21, 0.15


def shifted(theta, rng):
    return theta + rng.normal(size=len(theta))


def estimator(simulator=shifted, bounds=BOUNDS, **options):
    options = {"max_simulations": 500, "tol": 0, "random_state": 0, "progress": False, **options}
    return QuasiLikelihoodEstimator(simulator, bounds, **options)


def assert_moments(draws, mean, sd):
    np.testing.assert_allclose((draws.mean() - mean) / sd, 0, atol=SHIFT)
    np.testing.assert_allclose(draws.std(), sd, rtol=STRETCH)


@pytest.fixture(scope="module")
def fitted():
    return estimator(prior=PRIOR).fit(OBSERVED)


@pytest.fixture(scope="module")
def draws(fitted):
    return fitted.results_.sample_posterior(random_state=1)


def test_conjugate_posterior_with_one_parameter_left_flat(draws):
    assert list(draws) == ["a", "b"]
    assert_moments(draws, [0.5, 2], [0.5**0.5, 1])


def test_estimates_ignore_the_prior(fitted):
    np.testing.assert_allclose(fitted.results_.params, OBSERVED, atol=SHIFT)
    np.testing.assert_allclose(fitted.results_.bse, 1, rtol=STRETCH)


def test_draws_are_distinct_and_in_no_order(draws):
    assert draws["a"].nunique() == len(draws) == 4000
    assert abs(draws["a"].autocorr()) < 4 / np.sqrt(len(draws))


def test_drawing_leaves_the_fit_alone_and_survives_pickling(fitted, draws):
    results = pickle.loads(pickle.dumps(fitted)).results_
    pd.testing.assert_frame_equal(results.sample_posterior(random_state=1), draws)
    pd.testing.assert_series_equal(results.params, fitted.results_.params)


def test_resumed_fit_gives_the_same_draws(tmp_path):
    calls = []

    def interrupted(theta, rng):
        calls.append(theta)
        if len(calls) == 120:
            raise KeyboardInterrupt
        return shifted(theta, rng)

    options = {"prior": PRIOR, "max_simulations": 200}
    with pytest.raises(KeyboardInterrupt):
        estimator(interrupted, store=tmp_path / "runs", **options).fit(OBSERVED)
    resumed = estimator(interrupted, store=tmp_path / "runs", **options).fit(OBSERVED)
    whole = estimator(**options).fit(OBSERVED)
    pd.testing.assert_frame_equal(*(e.results_.sample_posterior(50, 0) for e in (resumed, whole)))


def test_prior_steers_the_simulations():
    seen = []

    def recorded(theta, rng):
        seen.append(theta[0])
        return shifted(theta, rng)

    estimator(recorded, prior={"a": stats.norm(0, 0.05)}, max_simulations=200).fit(OBSERVED)
    assert np.mean(np.abs(seen) < 0.3) > 0.5  # the likelihood alone puts 15% there


def test_correlated_prior():
    covariance = np.array([[1, 0.9], [0.9, 1]])
    fit = estimator(prior=stats.multivariate_normal([0, 0], covariance)).fit(OBSERVED)
    exact = np.linalg.inv(np.linalg.inv(covariance) + np.eye(2))
    assert_moments(fit.results_.sample_posterior(2000, 0), exact @ OBSERVED, np.diag(exact) ** 0.5)


@pytest.mark.parametrize(("prior", "mean", "sd"), [(None, 1, 1), (stats.lognorm(1), 0.5, 0.5**0.5)])
def test_log_scale(prior, mean, sd):
    """The default is flat in the logarithm, but a prior is for the parameter itself."""

    def logs(theta, rng):
        return shifted(np.log(theta), rng)

    fit = estimator(logs, {"a": (1e-4, 1e4)}, log_scale=["a"], prior=prior).fit([1.0])
    assert_moments(np.log(fit.results_.sample_posterior(2000, 0)), mean, sd)


def test_modes_get_their_weights():
    prior = stats.norm(0.5, 1.5)
    with pytest.warns(SkqleWarning, match="rival"):
        fit = estimator(lambda t, rng: rng.normal(t**2, 0.2), {"a": (-5, 5)}, prior=prior).fit([4])
    share = (fit.results_.sample_posterior(2000, 0)["a"] > 0).mean()
    # Each mode's mass is good to about 6%, which moves the share by 0.02.
    assert share == pytest.approx(prior.pdf(2) / prior.pdf([-2, 2]).sum(), abs=0.06)


def test_conflict_is_named():
    with pytest.warns(SkqleWarning, match="prior conflicts with the data.*'a'"):
        estimator(prior=PRIOR, max_simulations=200).fit([9.0, 2.0])


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
@pytest.mark.parametrize(
    ("simulator", "observed", "n", "message"),
    [
        (shifted, OBSERVED, 24, "too few"),
        (lambda t, rng: rng.poisson(np.exp(t / 10 - 3)), [0], 100, "skewed"),
    ],
)
def test_doubtful_draws_come_with_a_warning(simulator, observed, n, message):
    bounds = BOUNDS if simulator is shifted else {"a": (-5, 5)}
    results = estimator(simulator, bounds, max_simulations=n).fit(observed).results_
    with pytest.warns(SkqleWarning, match=message):
        results.sample_posterior(100, 0)


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
@pytest.mark.parametrize("shape", [(6,), (2, 3)])
def test_a_parameter_that_sets_only_the_spread_gets_both_its_signs(shape):
    def scatter(theta, rng):
        return rng.normal(theta[0], 0.1 + theta[1] ** 2, shape[-1])

    observed = np.array([0.3, 1.9, 1.1, -0.4, 2.2, 0.9])
    est = estimator(scatter, {"mean": (-3, 3), "root": (-3, 3)})
    results = est.fit(observed.reshape(shape)).results_
    root = results.sample_posterior(2000, 0)["root"]
    means, roots = np.mgrid[-3:3:200j, 0:3:200j]
    exact = stats.norm.pdf(observed[:, None, None], means, 0.1 + roots**2).prod(axis=0)
    centre = np.average(roots, weights=exact)
    # Some 50 runs near each mode give a log sd to 0.1, and so the root to 0.05.
    assert np.abs(root).mean() == pytest.approx(centre, abs=0.15)
    assert 0.25 < np.mean(root > 0) < 0.75


def test_the_additive_likelihood_follows_a_correlation():
    rng = np.random.default_rng(0)
    points, (x, y) = rng.random((2000, 2)), rng.normal(size=(2, 2000))
    rho = 1.8 * points[:, 0] - 0.9
    runs = Runs(points, np.c_[x, rho * x + np.sqrt(1 - rho**2) * y])
    found = AdditiveLikelihood(runs, np.array([[1.0, 1.2]]))
    at = np.array([0.5, 0.7, 0.85])
    exact = [
        stats.multivariate_normal.logpdf([1, 1.2], cov=[[1, r], [r, 1]]) for r in 1.8 * at - 0.9
    ]
    logs = found.log_density(np.c_[at, at]) - np.log(2 * np.pi)
    # Some 500 runs give a variance to 6%, and a coefficient to 0.04.
    np.testing.assert_allclose(logs, exact, atol=0.2)


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
def test_a_spread_that_is_no_sum_over_the_parameters_is_warned_of():
    def crossed(theta, rng):
        return rng.normal(0, np.exp(theta[0] * theta[1]), 6)

    est = estimator(crossed, {"a": (-1.5, 1.5), "b": (-1.5, 1.5)}, max_simulations=400)
    results = est.fit([0.3, -1, 0.8, 0.1, -0.5, 1.4]).results_
    with pytest.warns(SkqleWarning, match="spread"):
        results.sample_posterior(100, 0)


def test_two_humped_noise_gives_a_two_humped_posterior():
    def humps(theta, rng):
        return rng.normal(theta + rng.choice([-2, 2], p=[0.3, 0.7]), 0.5)

    a = estimator(humps, {"a": (-20, 20)}).fit([0.0]).results_.sample_posterior(2000, 0)["a"]
    # Some 300 runs give a hump's share to 0.03. A normal likelihood puts a third between the humps.
    assert np.mean(a > 0) == pytest.approx(0.3, abs=0.09)
    assert np.mean(np.abs(a) < 1) < 0.06
    assert_moments(a[a < 0], -2, 0.5)


def test_normal_noise_keeps_the_normal_shape():
    points, noise = np.random.default_rng(0).standard_normal((2, 300, 2))
    assert len(choose_shape(points, noise, np.ones(300), np.zeros((2, 2))).roots) == 1


def test_corner_plot_shows_the_draws(fitted, draws):
    axes = fitted.results_.plot_posterior(["b", "a"], random_state=1, ax=Figure().subplots())
    np.testing.assert_array_equal(axes[1, 0].lines[0].get_xydata(), draws[["b", "a"]])
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel(), axes[0, 1]) == ("b", "a", None)
    assert axes[1, 1].lines[0].get_xdata()[0] == draws["a"].quantile(0.025)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": stats.norm(100, 1)}, "'a' has next to no mass"),
        (stats.multivariate_normal([100, 100]), "next to no mass"),
        ({"c": stats.norm()}, "'c'"),
        ({"a": stats.poisson(3)}, "discrete"),
        ({"a": 2.0}, "give the bounds"),
        ({"a": (0, 1)}, "scipy.stats.uniform"),
        ([stats.norm()] * 3, "3"),
    ],
)
def test_bad_prior_is_refused_before_any_simulation(prior, message):
    with pytest.raises(ValueError, match=message):
        estimator(lambda theta, rng: pytest.fail("simulated"), prior=prior).fit(OBSERVED)


def test_particles_follow_a_skewed_density():
    rng, exact = np.random.default_rng(0), stats.beta(2, 30)
    base = Mixture.proposal([Mixture.fit(rng.normal(-1.3, 0.5, (500, 1)), 1, rng)], np.ones(1))
    population = Population(lambda u: exact.logpdf(u[:, 0]), base, 4000, rng)
    assert population.renew() >= 0.99
    assert stats.kstest(population.points[:, 0], exact.cdf).pvalue > 0.001
    assert population.log_mass == pytest.approx(0, abs=4 / np.sqrt(4000))
