"""Leave-one-out tests, against the values checked for Kleijnen and van Beers (2019)."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space
from scipy.spatial import ConvexHull
from sklearn.gaussian_process.kernels import RBF

from skqle import KrigingSurrogate, latin_hypercube, models
from skqle.kriging._core._likelihood import Likelihood
from skqle.kriging._validation._calibrated import TREND_SIZES, _trend_values
from skqle.kriging._validation._refits import hull_vertices, refitted_fold

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

X1 = [-5, -7, 15, 17, -15, -1, -3, 5, 11, 13, -11, 9, 7, -17, -19, 1, 19, -9, 3, -13]
X2 = [9, -7, 1, 7, 15, 19, 3, -19, -17, -5, 13, -9, 11, -13, 17, -3, -15, -11, 5, -1]
X = np.transpose([X1, X2]) / 10
Y = models.gramacy(X)
LENGTHS = X.std(axis=0, ddof=1) / np.sqrt(2 * np.array([3.8555, 1.1970]))


def paper_model(**params):
    return KrigingSurrogate("gaussian", nugget=0, method="ml", random_state=0, **params)


def test_fit_at_the_papers_theta():
    km = paper_model(length_scale=LENGTHS).fit(X, Y)
    assert km.variance_ == pytest.approx(0.0589, abs=1e-4)
    assert km.results_.params["Intercept"] == pytest.approx(-0.684, abs=1e-3)
    assert km.loo_test("bonferroni", refit=False).statistic == pytest.approx(1.89, abs=0.005)
    table = km.loo_test("bonferroni", exclude_hull=True).table
    assert list(table.index[~table["tested"]] + 1) == [4, 6, 8, 14, 15, 17]


def test_local_refits_give_the_papers_largest_error():
    free = paper_model().fit(X, Y)._responses["y0"]
    phi = np.r_[np.log(LENGTHS / free.inputs.width), free.solver.phi[2:]]
    start = Likelihood(free.solver.model, free.solver.sites, free.solver.trend, phi)
    errors, variances = np.transpose(
        [refitted_fold(start, start.sites, i) for i in free.inputs.site]
    )
    assert np.abs(errors / np.sqrt(variances))[17] == pytest.approx(2.33, abs=0.01)


def test_global_maximum_is_not_the_papers():
    theta = X.var(axis=0, ddof=1) / (2 * paper_model().fit(X, Y).length_scale_ ** 2)
    assert theta[0] < 0.05 and theta[1] == pytest.approx(26, rel=0.1)


def test_bonferroni_quantiles():
    design = latin_hypercube(80, 8, random_state=0)
    low, high = np.transpose(list(models.BOREHOLE_BOUNDS.values()))
    km = paper_model().fit(design, models.borehole(low + design * (high - low)))
    normal, t = (km.loo_test("bonferroni", quantile=q, refit=False) for q in ("normal", "t"))
    assert normal.critical_value(0.1) == pytest.approx(3.2272, abs=1e-4)
    assert (t.df, t.critical_value(0.1)) == (69, pytest.approx(3.3659, abs=1e-4))
    assert normal.pvalue == pytest.approx(min(160 * stats.norm.sf(normal.statistic), 1))
    with pytest.raises(ValueError, match="Every point is a vertex"):
        km.fit(design[:15], design[:15, 0] ** 2).loo_test(exclude_hull=True)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 4))
def test_linear_programs_find_the_hull(seed, d):
    points = np.random.default_rng(seed).random((15, d))
    assert set(np.flatnonzero(hull_vertices(points))) == set(ConvexHull(points).vertices)


def test_calibrated_errors_re_estimate_the_variance_in_each_fold():
    km = KrigingSurrogate("matern52", length_scale=1.0, nugget=0).fit(X, Y)
    slow = km.loo_test("bonferroni", refit=True).table
    assert_allclose(km.loo_test(n_draws=1).table["error"], slow["error"], atol=1e-8)


def test_bootstrap_of_a_known_process_gives_the_kriging_variance():
    km = paper_model(length_scale=LENGTHS, variance=0.0589).fit(X, Y)
    plain, boot = km.loo_test("bonferroni"), km.loo_test("bootstrap", n_draws=1000)
    assert boot.statistic != plain.statistic
    assert boot.statistic == pytest.approx(plain.statistic, rel=4 / np.sqrt(2 * 1000))


@pytest.mark.parametrize(
    ("fixed", "noise", "n"), [({"length_scale": LENGTHS}, 0, 200), ({}, 0.2, 20)]
)
def test_calibrated_pvalues_are_uniform(fixed, noise, n):
    rng, pvalues = np.random.default_rng(0), []
    root, rows = np.linalg.cholesky(RBF(LENGTHS)(X)), np.arange(40 if noise else 20) % 20
    for _ in range(n):
        y = (root @ rng.standard_normal(20))[rows] + noise * rng.standard_normal(len(rows))
        km = KrigingSurrogate("gaussian", nugget="auto" if noise else 0, **fixed).fit(X[rows], y)
        pvalues.append(km.loo_test(n_draws=19, random_state=rng).pvalue)
    for alpha in 0.05, 0.2, 0.5:
        rate = np.mean(np.array(pvalues) <= alpha)
        assert rate == pytest.approx(alpha, abs=4 * np.sqrt(alpha * (1 - alpha) / n))


def test_an_outlier_is_found_and_plotted():
    design = latin_hypercube(30, 2, random_state=0)
    y = np.sin(3 * design.sum(axis=1)) + 2 * (np.arange(30) == 7)
    test = KrigingSurrogate(random_state=0).fit(design, y).loo_test()
    assert test.reject() and test.statistic > test.critical_value()
    assert test.table["error"].abs().idxmax() == 7
    assert y[7] in test.plot().containers[1].lines[0].get_xdata()


def test_an_omitted_trend_is_found_and_named():
    draw = np.linalg.cholesky(RBF(LENGTHS)(X)) @ np.random.default_rng(0).standard_normal(20)
    test = paper_model().fit(X, draw + 5 * X.sum(axis=1)).loo_test(n_draws=59)
    assert test.reject() and test.statistic > test.critical_value()
    assert test.parts["pvalue"].idxmin() == "omitted trend" and "higher `trend`" in test.note


def test_trend_statistic_is_a_restricted_likelihood_ratio():
    fit = paper_model(length_scale=LENGTHS).fit(X, Y)._responses["y0"].solver.fit
    terms, y = fit.trend.remove(fit.sites.points), fit.sites.values
    contrasts = null_space(np.ones((1, 20))).T
    sigma = contrasts @ RBF(fit.length_scale)(fit.sites.points) @ contrasts.T
    F, w = contrasts @ terms, contrasts @ (y + 20 * terms[:, 0])

    def value(cov):
        return (np.linalg.slogdet(cov)[1] + 19 * np.log(w @ np.linalg.solve(cov, w))) / 2

    unit = 2 / np.trace(F.T @ np.linalg.solve(sigma, F))
    best = min(value(sigma + size * unit * F @ F.T) for size in TREND_SIZES)
    found = _trend_values(fit, (y + 20 * terms[:, 0])[:, None], np.zeros(1), [terms])
    assert best < value(sigma)
    assert_allclose(found.ravel(), [value(sigma), best])


def test_errors_that_grow_along_an_input_are_found():
    x, rng = np.linspace(0, 1, 120), np.random.default_rng(0)
    y = np.sin(6 * x) + x * rng.uniform(-1, 1, 120)
    km = KrigingSurrogate("gaussian", length_scale=0.3, nugget="constant").fit(x[:, None], y)
    assert km.loo_test(refit=False, random_state=0).parts["pvalue"]["uneven errors"] < 0.01


def test_folds_equal_deleting_their_rows():
    km = KrigingSurrogate("matern32", "linear", 1.0, 0.1, 0.001).fit(X, Y)
    assert_allclose(km.kfold_predict(20), km.loo_predict())
    mean, std = km.kfold_predict(4, random_state=0)
    out = (np.random.default_rng(0).permutation(20) % 4)[km._inputs.site] == 1
    refit = km.fit(X[~out], Y[~out]).predict(X[out], return_std=True)
    assert_allclose(refit, [mean[out], std[out]], atol=1e-9)
