"""The search for the peak and the kriged profile, against exact likelihoods."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from skqle import SimLogLikMetamodel, SkqleWarning
from skqle.exceptions import ConvergenceWarning, IdentificationWarning

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
Y = np.random.default_rng(0).normal(1, 2, 100)
BOUNDS = {"mean": (-10, 10), "sd": (0.1, 20)}
# With noise of sd 0.5, a profile's fall is known to about 0.15, and an end to 4% of its distance.
END_ERROR = 0.04


def log_density(y, mean, sd):
    """That of scipy.stats.norm, without the cost of its checks."""
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def normal(theta, rng):
    return log_density(Y, *theta[:2]) + 0.05 * rng.normal(size=len(Y))


def search(loglik, bounds=BOUNDS, budget=300, seed=0, **options):
    return SimLogLikMetamodel(random_state=seed).fit_simulator(loglik, bounds, budget, **options)


def text(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("as_total", [False, True])
def test_intervals_are_the_exact_profiles(as_total):
    model = search(lambda t, rng: normal(t, rng).sum() if as_total else normal(t, rng))
    results, best = model.results_, np.array([Y.mean(), Y.std()])
    critical = stats.chi2.isf(0.05, 1) * (1 if as_total else 100 / 98)

    def excess(ratio):
        return 100 * (2 * np.log(ratio) + ratio**-2 - 1) - critical

    ratios = [optimize.brentq(excess, *bracket) for bracket in [(0.5, 1), (1, 2)]]
    exact = Y.std() * np.array(
        [np.sqrt(np.expm1(critical / 100)) * np.r_[-1, 1], np.r_[ratios] - 1]
    )
    assert_allclose(results.conf_int() - best[:, None], exact, rtol=4 * END_ERROR)
    assert_allclose(results.bse, Y.std() / np.sqrt([100, 200]), rtol=4 * END_ERROR)
    assert (np.abs(results.params - best) < 4 * results.simulation_bse).all()
    assert results.converged and "kriged profile" in text(results) and not results.warnings
    upper = results.conf_int().loc["sd", "upper"]
    assert results.test({"sd": upper}).pvalue == pytest.approx(0.05, rel=0.01)
    # Simulation error alone: a far smaller set, which holds the exact maximum.
    lower, upper = results.conf_int(1e-4, target="mesle").to_numpy().T
    assert ((lower < best) & (best < upper) & (upper - lower < 2 * results.bse)).all()
    assert model.predict([best])[0] == pytest.approx(stats.norm.logpdf(Y, *best).sum(), abs=0.5)
    assert results.plot(param="sd").get_xlabel() == "sd"


def test_a_nonlinear_regression_from_careless_bounds():
    x = np.geomspace(0.1, 50, 60)

    def curve(_, top, half, power, base):
        return base + top * special.expit(power * np.log(x / half))

    y = np.random.default_rng(0).normal(curve(x, 20, 4, 1.5, 2), 0.5)

    def exact(theta):
        return log_density(y, curve(x, *theta[:4]), theta[4]).sum()

    best = optimize.curve_fit(curve, x, y, [20, 4, 1.5, 2])[0]
    highest = exact([*best, np.std(y - curve(x, *best))])
    bounds = [(0, 500), (0.01, 200), (0.1, 10), (-50, 50), (0.01, 100)]
    options = {"log_scale": ["theta4"]}
    results = search(lambda t, rng: rng.normal(exact(t), 0.5), bounds, 2000, **options).results_
    assert results.converged and exact(results.params.to_numpy()) > highest - 1.5


@settings(max_examples=4)
@given(st.integers(0, 1000), st.floats(-3, 1.3), st.sampled_from([0.1, 1, 20]))
def test_intervals_hold_the_estimate_and_keep_to_the_bounds(seed, low, noise):
    def loglik(theta, rng):
        return log_density(Y, theta[0], 2) + noise / 10 * rng.normal(size=len(Y))

    results = search(loglik, {"mean": (low, 4)}, 150, seed).results_
    lower, upper = results.conf_int().iloc[0]
    if results.converged:
        assert low <= lower <= results.params["mean"] <= upper <= 4
    else:
        assert (lower, upper) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("loglik", "bounds", "reason"),
    [
        (normal, BOUNDS | {"mean": (3, 10)}, "still rises at the bound of 'mean'"),
        (lambda t, rng: -normal(t, rng), BOUNDS, "Check the sign"),
        (lambda t, rng: rng.normal(), BOUNDS, "plateau"),
    ],
)
def test_without_a_peak_nothing_looks_usable(loglik, bounds, reason):
    with pytest.warns(ConvergenceWarning, match=reason):
        results = search(loglik, bounds).results_
    assert not results.converged and reason in text(results)
    summary = results.summary()
    assert str(summary).startswith("NOT CONVERGED") and "NOT CONVERGED" in summary.as_latex()
    assert np.isinf(results.to_frame()[["bse", "lower", "upper"]]).all(axis=None)
    assert np.isnan(results.test([1, 2]).pvalue) and not results.confidence_region().bounded


def test_a_second_peak_is_reported_and_gets_its_piece():
    with pytest.warns(IdentificationWarning, match="A second peak at root="):
        results = search(lambda t, rng: normal([t[0] ** 2, 2], rng), {"root": (-3, 3)}).results_
    ends = np.sqrt(Y.mean() + np.r_[-1, 1] * 1.96 * 0.2)
    assert_allclose(results.conf_set(), [-ends[::-1], ends], atol=4 * END_ERROR * 0.2)


def test_a_region_has_no_lobes_where_nothing_was_run():
    def ridge(theta):
        return -0.5 * (theta[..., 0] ** 2 + 100 * (theta[..., 1] - np.tanh(theta[..., 0])) ** 2)

    results = search(lambda t, rng: rng.normal(ridge(t), 0.3), [(-9, 9)] * 2, 400).results_
    points = np.random.default_rng(0).uniform(-4, 4, (3000, 2))
    inside, falls = results.confidence_region().contains(points), -ridge(points)
    assert inside[falls < 2].all() and not inside[falls > 4.5].any()  # the edge is at 3


def test_a_wrong_noise_level_widens_the_profile_as_the_sandwich_does():
    results = search(lambda t, rng: normal([t[0], 0.5], rng), {"mean": (-10, 10)}).results_
    assert results.bse["mean"] == pytest.approx(stats.sem(Y), rel=4 * END_ERROR)
    assert "scaled by" in text(results)


def test_profile_of_runs_made_elsewhere():
    rng, theta = np.random.default_rng(0), np.linspace(0.4, 2, 200)
    totals = [normal([mean, 2], rng).sum() for mean in theta]
    ends = SimLogLikMetamodel().fit(theta, totals).results_.conf_int(method="profile")
    assert_allclose(ends.iloc[0] - Y.mean(), [-0.392, 0.392], rtol=4 * END_ERROR)
    # Runs that stop inside the interval cannot say where it ends.
    few = SimLogLikMetamodel().fit(theta[:125], totals[:125]).results_.conf_int(method="profile")
    assert few.iloc[0].tolist() == [
        pytest.approx(ends.iloc[0, 0], abs=0.392 * 4 * END_ERROR),
        np.inf,
    ]


def test_jensen_bias_is_named_and_reduced_on_a_kriged_surface():
    def loglik(theta, rng):
        variance = 6 * np.exp(0.3 * theta[0])
        return -0.5 * theta[0] ** 2 + rng.normal(-variance / 2, np.sqrt(variance))

    results = search(loglik, {"a": (-6, 6)}, 1500).results_
    assert "Jensen" in text(results)
    # The mean peaks at −0.724. There ∇v / 2 = 0.724 and −H = 1.217, so the step is 0.595.
    assert abs(results.params["a"] + 0.724) < 4 * results.simulation_bse["a"]
    corrected = results.second_order_mesle().iloc[0]
    assert abs(corrected["params"] + 0.129) < 4 * corrected["simulation_bse"] < 0.595


@pytest.mark.parametrize(("fault", "rate"), [(-np.inf, 0.3), (0.0, 0.01)])
def test_sporadic_faults_do_not_move_the_peak(fault, rate):
    results = search(
        lambda t, rng: fault if rng.random() < rate else normal(t, rng).sum(), budget=500
    ).results_
    assert "eft out" in text(results)
    assert (np.abs(results.params - [Y.mean(), Y.std()]) < 4 * results.simulation_bse).all()
    assert_allclose(results.bse, Y.std() / np.sqrt([100, 200]), rtol=5 * END_ERROR)


def test_a_search_that_is_cut_short_says_so_and_gives_no_pvalue():
    results = search(normal, budget=26).results_
    assert not results.converged and np.isinf(results.conf_int()).all(axis=None)
    with pytest.warns(SkqleWarning, match="no p-value"):
        results.test([Y.mean(), Y.std()]).reject()


@pytest.mark.parametrize("seed", range(2))
def test_parameters_that_act_as_a_product_get_no_short_intervals(seed):
    results = search(
        lambda t, rng: normal([t[0] * t[1], 2], rng), [(0.1, 10)] * 2, 400, seed
    ).results_
    assert (results.conf_int().diff(axis=1)["upper"] > 5).all()


def test_a_larger_budget_carries_on_from_the_runs():
    model = search(normal, budget=120)
    first = model.simulations_
    results = model.fit_simulator(normal, BOUNDS, 400, warm_start=True).results_
    assert model.simulations_[:120].equals(first) and results.converged
    assert results.test([Y.mean(), Y.std()]).pvalue > 0.05 > results.test([0, Y.std()]).pvalue
    assert (np.abs(results.params - [Y.mean(), Y.std()]) < 4 * results.simulation_bse).all()


@pytest.mark.parametrize("budget", [80, 200])
def test_a_store_from_the_polynomial_search_resumes(data_dir, tmp_path, budget):
    y = np.array([0.3, -1.2, 2.4, 1.1, 0.7, 1.9, -0.4, 0.9])

    def loglik(theta, rng):
        return -0.5 * (y - theta[0]) ** 2 + 0.1 * rng.normal(size=8)

    (path := tmp_path / "runs.db").write_bytes((data_dir / "store_v1_loglik.db").read_bytes())
    results = search(loglik, {"a": (-5, 5)}, budget, store=path).results_
    assert results.converged and results.n_simulations == budget
    assert abs(results.params["a"] - y.mean()) < 4 * results.simulation_bse["a"] < 0.2
