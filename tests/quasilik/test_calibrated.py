"""Calibrated tests and the check of coverage, against exact small-sample laws."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from tqdm import tqdm

from skqle import QuasiLikelihoodEstimator
from skqle.quasilik._inference._scores import _results
from skqle.quasilik._inference._scores._replicates import two_sided_pvalues
from skqle.quasilik._moments import Atlas

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
C4 = np.sqrt(9 * np.pi / 32)  # E s / σ in five normal observations
CALIBRATED = {"method": "calibrated"}


def fit(simulator, bounds, observed, log_scale):
    options = {"max_simulations": 1000, "random_state": 0, "progress": False}
    estimator = QuasiLikelihoodEstimator(simulator, bounds, log_scale=log_scale, **options)
    return estimator.fit(observed).results_


def five_normals(theta, rng):
    x = rng.normal(*theta, 5)
    return [x.mean(), x.std(ddof=1)]


@pytest.fixture(scope="module")
def squared():
    def simulator(theta, rng):
        return [rng.exponential(theta[0]) ** 2]

    return fit(simulator, {"mean": (0.01, 1000)}, [4.0], ["mean"])


@pytest.fixture(scope="module")
def normal():
    return fit(five_normals, {"mean": (-10, 10), "sd": (0.05, 10)}, [1.0, 1.0], ["sd"])


def three_errors(share, n):
    return 3 * np.sqrt(share * (1 - share) / n)


def test_interval_of_a_skewed_statistic_leaves_the_exact_tails(squared):
    ends = squared.conf_int(0.2, n_draws=999, **CALIBRATED).loc["mean"].to_numpy()
    tails = stats.expon.sf(2, scale=ends)
    assert tails == pytest.approx([0.1, 0.9], abs=three_errors(0.1, 999))


def test_intervals_with_a_nuisance_parameter_are_students_and_chi_squares(normal):
    ends = normal.conf_int(0.1, **CALIBRATED)
    expected = pytest.approx([0.05, 0.95], abs=three_errors(0.05, 499))
    assert stats.t.cdf((ends.loc["mean"].to_numpy() - 1) * np.sqrt(5), 4) == expected
    assert stats.chi2.sf(4 / ends.loc["sd"].to_numpy() ** 2, 4) == expected


def test_values_beyond_the_chart_are_not_accepted_for_want_of_power(normal):
    """The exact p-values are below 0.01."""
    assert all(normal.test({"sd": sd}, **CALIBRATED).pvalue < 0.1 for sd in (6, 8, 10))


def test_a_root_outside_its_window_keeps_its_own_chart(normal):
    chart, far = normal._root.chart, np.array([[0.9, 0.2]])
    assert chart.window.distance(far) > 2
    atlas = Atlas(normal._fit.runs, [chart], list(far), normal._fit.options)
    assert atlas.mean(far) == pytest.approx(chart.mean(far))


def test_nothing_is_rejected_where_nothing_is_held(normal):
    """As for unresolved parameters, even if the search ends at a poorer fit than the estimate's."""
    test = replace(normal._profiler(), at_estimate=np.array([[0, -10.0]]))
    assert test(np.full((1, 2), 0.5), np.zeros((1, 2), dtype=bool)).size == 0


def test_the_search_for_interval_ends_counts_its_steps(normal, monkeypatch):
    with tqdm(file=io.StringIO()) as bar:
        monkeypatch.setattr(_results, "progress_bar", lambda *_: bar)
        normal.conf_int(0.07)
    assert bar.n > 1


def test_calls_agree_and_leave_the_fit_alone(normal):
    before = normal.conf_int(), normal.n_simulations
    ends = normal.conf_int(0.1, **CALIBRATED)
    for name, end in ends.stack().droplevel(1).items():
        assert normal.test({name: end}, **CALIBRATED).pvalue == pytest.approx(0.1)
    assert normal.to_frame(0.1, **CALIBRATED)[["lower", "upper"]].equals(ends)
    assert "calibrated" in str(normal.summary(**CALIBRATED))
    assert pickle.loads(pickle.dumps(normal)).conf_int(0.1, **CALIBRATED).equals(ends)
    assert normal.conf_int().equals(before[0])
    assert normal.n_simulations == before[1]


@pytest.mark.parametrize(("mean", "sd"), [(1.6, 1.0), (1.0, 0.65), (0.0, 1.5)])
def test_range_of_a_joint_pvalue_holds_the_exact_one(normal, mean, sd):
    """The score statistic is z² + (s / σ − c₄)² / (1 − c₄²), which is a pivot."""
    rng = np.random.default_rng(0)
    draws = rng.chisquare(1, 10**5) + (np.sqrt(rng.chisquare(4, 10**5) / 4) - C4) ** 2 / (1 - C4**2)
    exact = np.mean(draws >= 5 * (1 - mean) ** 2 / sd**2 + (1 / sd - C4) ** 2 / (1 - C4**2))
    low, high = normal._test_points([0, 1], np.array([[mean, sd]]), **CALIBRATED).pvalue_range[:, 0]
    assert low < exact < high < 2 * exact


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 6), min_size=2, max_size=25))
def test_pvalues_keep_their_level_with_ties(values):
    pool = np.array(values, dtype=float)
    pvalues = [two_sided_pvalues(pool[[i]], np.delete(pool, i))[0][0] for i in range(len(pool))]
    assert all(np.mean(np.less_equal(pvalues, level)) <= level + 1e-12 for level in pvalues)


def test_check_finds_the_coverage_of_a_normal_quantile_in_students_law(normal):
    exact = 1 - 2 * stats.t.sf(stats.norm.isf(0.025) / C4, 4)
    check = normal.check_coverage(method="wald")
    assert check.table.loc["mean", "coverage"] == pytest.approx(
        exact, abs=three_errors(exact, 1000)
    )
    assert [label.get_text() for label in check.plot().get_yticklabels()] == ["mean", "sd"]


def test_check_sees_the_fault_and_its_repair(squared):
    score = squared.check_coverage(0.2).table.loc["mean"]
    assert score["coverage"] > 0.8 + 3 * score["std_error"]
    repaired = squared.check_coverage(0.2, **CALIBRATED).table.loc["mean"]
    assert repaired["coverage"] == pytest.approx(0.8, abs=3 * repaired["std_error"])


def test_the_check_measures_the_test_that_the_intervals_invert(normal):
    test = normal._profiler()
    again, _ = test.for_data(np.tile(test.target.observed, (2, 1)))
    ends = normal._space.to_unit(normal.conf_int().to_numpy().T)
    sizes = np.transpose([again(ends, np.tile(h, (2, 1))).shifted() for h in np.eye(2, dtype=bool)])
    # Far above its estimate the runs say little of sd, and its interval may reach the bound.
    crossed = ends < 1 - 1e-9
    assert crossed.sum() >= 3 and (sizes[~crossed] < 1.96).all()
    assert sizes[crossed] == pytest.approx(1.96, abs=0.02)


def test_plots_follow_the_log_scale(normal):
    for ax in normal.confidence_region().plot(), normal.plot_deviance():
        assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    assert normal.confidence_region(params=["sd"]).plot().get_xscale() == "log"


def test_errors_say_what_is_needed(squared):
    bare = pickle.loads(pickle.dumps(squared))  # a local simulator is left behind
    for call in (bare.check_coverage, lambda: bare.conf_int(**CALIBRATED)):
        with pytest.raises(ValueError, match="needs the simulator"):
            call()
    with pytest.raises(ValueError, match="at least 4000"):
        squared.conf_int(0.001, **CALIBRATED)
    with pytest.raises(ValueError, match="calibrated"):
        squared.conf_int(n_draws=99)
