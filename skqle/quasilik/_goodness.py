"""Whether the model explains the observed statistics."""

import numpy as np
from scipy import stats

from ..inference._hypothesis import HypothesisTest, monte_carlo_pvalue
from ._resampling import recycled_noise
from ._roots import Root

NOTHING_TO_TEST = HypothesisTest(
    0.0,
    np.nan,
    0,
    "Goodness of fit",
    "With as many statistics as parameters and a root inside the bounds, the fit is exact and "
    "there is nothing to test. Add statistics to test the model.",
)


def degrees_of_freedom(root: Root) -> int:
    """p − q, where a parameter held by a bound does not count."""
    at_stationary_point = root.efficient.deviance[0] > 1e-3 and root.target.weights is None
    df = root.target.observed.size - int(np.sum(~root.on_bound))
    return max(df, int(at_stationary_point))


def misfit(root: Root) -> float:
    """The Mahalanobis distance at the estimate, less what other weights than V⁻¹ add to it."""
    if root.target.weights is None or root.on_bound.any():
        return root.distance
    return max(root.distance - float(root.efficient.deviance[0]), 0.0)


def chi2_test(root: Root) -> HypothesisTest:
    df, statistic = degrees_of_freedom(root), misfit(root)
    return HypothesisTest(statistic, stats.chi2.sf(statistic, df), df, "Goodness of fit (chi2)")


def calibrated_test(root: Root) -> HypothesisTest:
    """The χ² test, unless the fit's own simulations show that χ² is the wrong reference.

    Skewed or heavy-tailed statistics do that. The simulations' distances then serve instead.
    """
    test = chi2_test(root)
    if root.target.repeats > 1:  # their mean is nearly normal, unlike a single simulation
        return test
    score, noise = root.efficient, recycled_noise(root)
    jacobian, weights = score.moments.jacobian[0][:, ~root.on_bound], score.weights[0]
    lever = jacobian.T @ weights
    left = noise - noise @ (jacobian @ np.linalg.pinv(lever @ jacobian, hermitian=True) @ lever).T
    distances = np.sum(left @ weights * left, axis=1)
    doubts = [
        stats.binomtest(int(np.sum(distances > stats.chi2.isf(tail, test.df))), len(left), tail)
        for tail in (0.2, 0.05, 0.005)
    ]
    if len(left) < 200 or min(doubt.pvalue for doubt in doubts) > 0.003:
        return test
    pvalue = float(monte_carlo_pvalue(test.statistic, distances))
    note = f"The statistics are not normal, so the p-value is from {len(left)} simulations."
    return HypothesisTest(test.statistic, pvalue, test.df, "Goodness of fit (calibrated)", note)
