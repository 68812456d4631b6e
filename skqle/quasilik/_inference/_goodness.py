"""Whether the model explains the observed statistics."""

import numpy as np
from scipy import stats

from ..._base.typing import Array
from ...inference import HypothesisTest, monte_carlo_pvalue
from .._roots import Root, Score, Target, find_roots, recycled_noise

ROBUST_ADVICE = (
    "The standard errors assume that the model is right; those of get_robustcov_results() do not."
)
REJECTED = 0.05  # below this p-value, a test gives that advice
NOTHING_TO_TEST = HypothesisTest(
    0.0,
    np.nan,
    0,
    "Goodness of fit",
    "With as many statistics as parameters and a root inside the bounds, the fit is exact and "
    "there is nothing to test. Add statistics to test the model. " + ROBUST_ADVICE,
)
EXACT = 1e-3  # a distance below this is the solver's tolerance
FEWEST_REFERENCE = 200  # simulations, which put ten in a 5% tail
MOST_WORK = 10**6  # entries of V to invert in one step
ROUGH = 0.02  # of a distance; far below its spread
TAILS, DOUBT = (0.2, 0.05, 0.005), 0.01  # χ² is given up if a tail's count has a lower p-value


def _spare_statistics(root: Root) -> int:
    return root.target.observed.size - max(int(np.sum(~root.on_bound)) - root.on_edge, 0)


def degrees_of_freedom(root: Root) -> int:
    """p − q, without the parameters that a bound or an edge holds; at least 1 if inexact."""
    return max(_spare_statistics(root), int(root.distance > EXACT))


def outcome(statistic: float, pvalue: float, df: int, kind: str, note: str = "") -> HypothesisTest:
    """A test that rejects the model also says what to do about the standard errors."""
    note = f"{note} {ROBUST_ADVICE}".strip() if pvalue < REJECTED else note
    return HypothesisTest(statistic, pvalue, df, f"Goodness of fit ({kind})", note)


def chi2_test(root: Root, left_out: Array | None = None) -> HypothesisTest:
    """Of the residuals of statistics that were `left_out` of the fit, the largest counts."""
    df, statistic = degrees_of_freedom(root), root.distance
    if left_out is not None:
        df, statistic = df + 1, statistic + np.max(left_out**2)
    return outcome(statistic, stats.chi2.sf(statistic, df), df, "chi2")


def calibrated_test(root: Root) -> HypothesisTest:
    """The χ² test, unless the fit's own simulations show that χ² is the wrong reference.

    Heavy tails do that, and so does a V that changes fast. The reference is then the distances of
    the simulations near the estimate, each treated as data and fitted anew. Runs that are too few
    for that leave V itself uncertain, so the reference is F.
    """
    test, n = chi2_test(root), root.chart.n_effective
    if n < FEWEST_REFERENCE:
        df = degrees_of_freedom(root)
        return outcome(test.statistic, stats.f.sf(test.statistic / df, df, n), df, "F")
    # The mean of repeats is nearly normal, unlike a single simulation.
    # On an edge the refits below would be free in a direction in which the estimate was not.
    if root.target.repeats > 1 or root.on_edge or not _spare_statistics(root):
        return test
    noise = recycled_noise(root)[
        : max(2 * FEWEST_REFERENCE, MOST_WORK // root.target.observed.size**2)
    ]
    target = Target(root.score.moments.mean + noise)
    starts = np.tile(root.point, (len(noise), 1))
    # Parameters on a bound stay there, to match the degrees of freedom.
    points = find_roots(
        root.chart, target, starts, held=root.on_bound, trust=root.chart.window, precision=ROUGH
    )[0]
    distances = Score(root.chart, points, target).distance
    doubts = [
        stats.binomtest(int(np.sum(distances > stats.chi2.isf(tail, test.df))), len(noise), tail)
        for tail in TAILS
    ]
    if min(doubt.pvalue for doubt in doubts) > DOUBT:
        return test
    pvalue = float(monte_carlo_pvalue(test.statistic - EXACT, distances))
    note = f"The distance is not chi2 here, so the p-value is from {len(noise)} simulations."
    return outcome(test.statistic, pvalue, degrees_of_freedom(root), "calibrated", note)
