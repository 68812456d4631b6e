import pickle

import numpy as np
import pandas as pd
import pytest

from skqle import KrigingSurrogate, models
from skqle.exceptions import IdentificationWarning, InputWarning, MisfitWarning
from skqle.kriging import _solver
from skqle.kriging._core._settings import Inputs, Settings
from skqle.kriging._solver import LARGE, choose_solver
from skqle.kriging._vecchia import VecchiaSolver, _estimation, _inducing
from skqle.kriging._vecchia._process import Process

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
RNG = np.random.default_rng(0)
X, NEW = RNG.random((1000, 2)) * [1, 10], RNG.random((100, 2)) * [1, 10]
NORMALS = RNG.standard_normal(len(X))
FIXED = {"length_scale": [0.4, 6.0], "variance": 2.0, "nugget": 0.01}


def truth(x):
    return 3 + np.sin(6 * x[:, 0]) * np.cos(0.3 * x[:, 1])


Y = truth(X) + 0.1 * NORMALS


@pytest.fixture(autouse=True)
def small_scale(monkeypatch):
    monkeypatch.setattr(_inducing, "N_CANDIDATES", 400)
    monkeypatch.setattr(_estimation, "PILOT", 100)
    monkeypatch.setattr(_estimation, "BLOCK", 100)
    monkeypatch.setattr(_solver, "SMALL", 0)
    monkeypatch.setattr("skqle.kriging._vecchia._solver.N_CHECKED", 200)


def both(rows, y, noise_var=None, **params):
    solvers = "vecchia", "exact"
    return [KrigingSurrogate(solver=s, **params).fit(rows, y, noise_var) for s in solvers]


@pytest.mark.parametrize(
    ("kernel", "trend"),
    [("gaussian", "constant"), ("matern32", "linear"), ("exponential", "quadratic")],
)
def test_with_every_row_for_a_neighbour_it_is_exact(kernel, trend):
    rows = np.r_[:60, :10]  # with replicates
    ours, exact = both(X[rows], Y[:70], 0.01 * X[:70, 0], kernel=kernel, trend=trend, **FIXED)
    ours._output(None).solver.k = 60
    for options in {"return_std": True}, {"return_cov": True}:
        for a, b in zip(ours.predict(NEW[:20], **options), exact.predict(NEW[:20], **options)):
            np.testing.assert_allclose(a, b, atol=1e-6)
    np.testing.assert_allclose(ours.predict_gradient(NEW), exact.predict_gradient(NEW), atol=1e-5)
    ours._output(None).solver.k = 59
    np.testing.assert_allclose(ours.loo_predict(), exact.loo_predict(), atol=1e-6)
    folds = [fit.kfold_predict(3, random_state=0) for fit in (ours, exact)]
    np.testing.assert_allclose(*folds, atol=1e-6)
    likelihoods = [fit._output(None).log_likelihood for fit in (ours, exact)]
    np.testing.assert_allclose(*likelihoods, atol=1e-4)
    # The trend is that of the inducing points, which are near the sites but not at them.
    assert (np.abs(ours.results_.params - exact.results_.params) < 0.3 * exact.results_.bse).all()
    np.testing.assert_allclose(ours.results_.bse, exact.results_.bse, rtol=0.1)


@pytest.mark.parametrize("kernel", ["gaussian", "matern32", "exponential"])
def test_it_is_within_a_fraction_of_the_exact_error_bar(kernel):
    ours, exact = both(X, Y, kernel=kernel, **FIXED)
    (mean, std), (exact_mean, exact_std) = (f.predict(NEW, return_std=True) for f in (ours, exact))
    # A fifth more squared error is what fewer neighbours may cost.
    assert np.mean(((mean - exact_mean) / exact_std) ** 2) < 0.25
    assert 0.98 < np.mean(std / exact_std) < 1.12
    covariance = ours.predict(NEW, return_cov=True)[1]
    np.testing.assert_allclose(covariance.diagonal(), std**2, rtol=1e-6)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9
    step = np.array([1e-6, 0])
    slopes = (ours.predict(NEW[:20] + step) - ours.predict(NEW[:20] - step)) / 2e-6
    np.testing.assert_allclose(ours.predict_gradient(NEW[:20])[:, 0], slopes, atol=1e-3)


def test_without_a_nugget_it_interpolates():
    fit = KrigingSurrogate("matern32", nugget=0, solver="vecchia").fit(X[:700], truth(X[:700]))
    mean, std = fit.predict(X[:100], return_std=True)
    np.testing.assert_allclose(mean, truth(X[:100]), atol=1e-8)
    assert std.max() < 1e-5
    assert np.std(fit.predict(NEW) - truth(NEW)) < 0.005
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).predict(NEW), fit.predict(NEW))


def test_large_noisy_data_get_it_by_default_and_noise_that_varies_is_found():
    rng = np.random.default_rng(1)
    rows = rng.random((8000, 2)) * [1, 10]
    y = truth(rows) + (0.05 + rows[:, 0] ** 2) * rng.standard_normal(len(rows))
    fit = KrigingSurrogate("gaussian").fit(rows[:4000], y[:4000])
    assert "Vecchia" in str(fit.results_.summary())
    low, high = fit.predict_interval(rows[4000:], include_noise=True).T
    covered = pd.Series((low < y[4000:]) & (y[4000:] < high)).groupby(rows[4000:, 0] // 0.2).mean()
    assert covered.between(0.91, 0.985).all()  # 800 rows each: a standard error of 0.008
    assert np.std(fit.predict(NEW) - truth(NEW)) < 0.06
    with pytest.raises(ValueError, match="solver='exact'"):
        fit.loo_test()


def test_a_category_with_a_rare_level_and_a_trend():
    level = np.where(np.arange(len(X)) < 3, "rare", np.where(NORMALS > 0, "a", "b"))
    frame = pd.DataFrame({"x": X[:, 0], "level": level})
    signal = np.sin(6 * X[:, 0]) + (level == "a") + 5 * (level == "rare")
    fit = KrigingSurrogate("matern52", "linear", solver="vecchia")
    fit.fit(frame, signal + 0.1 * NORMALS[::-1])
    assert np.abs(fit.predict(frame) - signal).max() < 0.3
    assert fit.nugget_ == pytest.approx(0.01, rel=0.15)  # four standard errors


@pytest.mark.parametrize("slope", [0, 2])
def test_a_trend_that_fits_exactly(slope):
    fit = KrigingSurrogate("matern52", "linear", solver="vecchia").fit(X[:50], slope * X[:50, 0])
    mean, std = fit.predict(NEW, return_std=True)
    np.testing.assert_allclose(mean, slope * NEW[:, 0], atol=1e-6)
    assert std.max() < 1e-6


def test_the_choice_of_solver(monkeypatch):
    monkeypatch.undo()

    def choice(n, kernel="auto", solver="auto"):
        inputs = Inputs.from_rows(np.linspace(0, 1, n)[:, None], ["x"])
        return choose_solver(inputs, Settings(kernel, 0, solver=solver)) is VecchiaSolver

    assert choice(LARGE + 1)
    assert not choice(LARGE)
    assert choice(501, solver="vecchia")
    assert not choice(500, solver="vecchia")
    assert not choice(LARGE + 1, "intrinsic")
    with pytest.raises(ValueError, match="does not take the intrinsic"):
        choice(10, "intrinsic", "vecchia")
    with pytest.raises(ValueError, match="too many.*another kernel"):
        choice(10_001, "intrinsic")
    with pytest.raises(ValueError, match="too many.*solver='vecchia'"):
        choice(10_001, solver="exact")


def test_a_dense_line_keeps_its_rows_apart_and_its_replicates_together():
    site = Inputs.from_rows(np.tile(np.linspace(0, 1, 150_000), 2)[:, None], ["x"]).site
    assert site.max() + 1 == 150_000
    assert np.array_equal(site[:150_000], site[150_000:])


def test_leave_one_out_is_a_refit_without_the_site():
    fit = KrigingSurrogate("gaussian", solver="vecchia", **FIXED | {"nugget": 1e-8})
    process = fit.fit(X[:200], truth(X[:200]))._output(None).solver.process
    sites = process.points.argmax(axis=0)  # on the edge, where leverage is high
    for site, *found in zip(sites, *process.leave_one_out(sites, 10)):
        data = (np.delete(a, site, 0) for a in (process.points, process.values, process.noise))
        mean, variance = Process(process.inducing, *data).moments(process.points[[site]], 10)
        assert found[0] == pytest.approx(mean[0], abs=0.01 * np.sqrt(variance[0]))
        assert found[1] == pytest.approx(variance[0], rel=0.01)


@pytest.mark.parametrize("known", [None, 0.01])
def test_noise_that_only_doubles_is_found(known):
    rng = np.random.default_rng(0)
    rows = rng.random((1500, 2)) * [1, 10]
    y = truth(rows) + (0.2 + 0.2 * rows[:, 0]) * rng.standard_normal(len(rows))
    fit = KrigingSurrogate("gaussian", solver="vecchia").fit(rows, y, known)
    std = fit.predict([[0.1, 5], [0.9, 5]], return_std=True, include_noise=True)[1]
    np.testing.assert_allclose(std, [0.22, 0.38], rtol=0.15)  # 300 rows tell each to 4%


def test_a_smooth_function_is_fitted_about_as_well_as_exactly():
    low, high = np.array(list(models.BOREHOLE_BOUNDS.values())).T
    rows, new = np.split(np.random.default_rng(0).uniform(low, high, (700, 8)), [400])
    fits = both(rows, models.borehole(rows), kernel="gaussian")
    ours, exact = (np.mean(np.abs(fit.predict(new) - models.borehole(new))) for fit in fits)
    assert ours < 2 * exact  # half the rows give several times the error


@pytest.mark.parametrize("std", [0.1, 0.05 + X[:250, 0] ** 2])
def test_both_solvers_have_one_noise_model(std):
    rows = np.tile(X[:250], (2, 1))
    fits = both(rows, truth(rows) + np.resize(std, 500) * NORMALS[:500], kernel="gaussian")
    varies = ["Noise std" in str(fit.results_.summary()) for fit in fits]
    assert varies == [np.ndim(std) > 0] * 2
    ours, exact = (fit.predict(NEW, return_std=True, include_noise=True)[1] for fit in fits)
    np.testing.assert_allclose(ours, exact, rtol=0.1)  # 100 rows tell a std to 7%


@pytest.mark.parametrize(
    ("rows", "y", "params", "kind"),
    [
        (X[:150], NORMALS[:150], {"length_scale": 1.0}, MisfitWarning),
        (X[:150, [0, 0]], Y[:150], FIXED | {"trend": "linear"}, IdentificationWarning),
        (np.r_[X[:75], X[:75] + 1e-4], np.tile(Y[:75], 2), FIXED, InputWarning),
    ],
)
def test_both_solvers_give_the_same_warnings(rows, y, params, kind):
    ours, exact = (fit.results_ for fit in both(rows, y, **params))
    assert ours.warnings == exact.warnings
    assert kind in map(type, ours._warnings)
