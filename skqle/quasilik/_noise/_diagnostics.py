"""What could be wrong with a fit whose noise is stated."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ..._base.checks import quoted
from ..._base.typing import Array
from ...exceptions import ConvergenceWarning, MisfitWarning, SkqleWarning
from ...inference import HypothesisTest, monte_carlo_pvalue, quadratic_form_tests
from ...simulation import failure_warning
from .._inference import POOR_FIT, not_identified, on_bound, on_edge, outcome, rival_root
from .._roots import floored, near_bound, near_edge
from ._estimate import Estimate
from ._fit import NoiseFit
from ._layout import WHOLE
from ._residuals import copied_columns, streaks, unequal_spread

NOTHING_TO_TEST = HypothesisTest(
    0.0,
    np.nan,
    0,
    "Goodness of fit",
    "The noise's size is estimated from the misfit, or the data are no more than the parameters, "
    "so there is nothing to test. Look at plot_fit().",
)
MORE_RUNS = "Raise max_simulations, with warm_start=True or a store; or run more from suggest(n)."
SAME_OPTIMUM = 1.5  # standard errors
UNKNOWN_SLOPES = 0.9  # simulation error, as a share of the standard error


def goodness_of_fit(
    estimate: Estimate, method: str, n: int, rng: np.random.Generator
) -> HypothesisTest:
    """By the deviance of the parts whose noise is known. That of small counts is not χ²."""
    errors, mean = estimate.errors, estimate.mean
    known = [(part, own) for part, own in errors.split(estimate.slopes) if not part.is_estimated]
    has_counts = any(part.is_count for part, _ in known)
    is_simulated = method == "monte_carlo" or (method == "auto" and has_counts)
    df, statistic, draws = 0.0, 0.0, np.zeros(n)
    for part, slopes in known:
        own = mean[part.cells]
        left = part.df(slopes, floored(estimate.information - part.information(slopes)), 0)
        df += left
        statistic += np.sum(part.whiten(part.residuals(own)) ** 2)
        for i in range(n * is_simulated):  # a refit would leave this share of the deviance
            drawn = part.whiten(part.residuals(own, part.draw(own, rng)))
            draws[i] += np.sum(drawn**2) * left / len(own)
    if (df := round(df)) < 1:
        if statistic < 1e-2 or errors.n_estimated:
            return NOTHING_TO_TEST
        return outcome(statistic, stats.chi2.sf(statistic, 1), 1, "chi2")
    if is_simulated:
        return outcome(statistic, float(monte_carlo_pvalue(statistic, draws)), df, "Monte Carlo")
    if method == "chi2" or np.isinf(rows := errors.n_rows):
        return outcome(statistic, stats.chi2.sf(statistic, df), df, "chi2")
    tests = quadratic_form_tests(
        np.array([statistic * (rows - df + 1) / rows]), df, rows - df + 1, ""
    )
    return outcome(statistic, float(tests.pvalue[0]), df, "Hotelling")


def rivals(estimate: Estimate, alpha: float = 0.05) -> Array:
    """Mask of the optima that the data fail to rule out, and that differ in what is identified."""
    rises = estimate.surface.deviance(estimate.optima) - estimate.deviance
    shifts = np.abs(estimate.optima - estimate.point) / np.sqrt(np.diag(estimate.covariance))
    is_apart = (shifts[:, ~estimate.unresolved] > SAME_OPTIMUM).any(axis=1)
    return np.asarray(
        is_apart & (rises < estimate.widening * stats.f.isf(alpha, 1, min(estimate.df.min(), 1e9)))
    )


def unfinished(fit: NoiseFit) -> str:
    """Why the fit has not converged, if it has not."""
    estimate, tol = fit.estimate, fit.options.tol
    if estimate.is_blocked:
        return "The search ended where the model fails; a better fit may lie beyond. See failures_."
    if estimate.undecided or estimate.simulation_error > UNKNOWN_SLOPES:
        fault = "Too few runs to tell how well the data determine the parameters."
    elif estimate.is_moving:
        fault = "The search was still improving the fit; the estimate is the best point so far."
    elif fit.options.insist and estimate.simulation_error > tol:
        fault = (
            f"The runs ended with the simulation error at {estimate.simulation_error:.1%} of the "
            f"standard error, above {tol:.1%}."
        )
    else:
        return ""
    return f"{fault} {MORE_RUNS}"


def find_warnings(fit: NoiseFit, goodness: HypothesisTest) -> list[SkqleWarning]:
    """One warning for each cause. Until the search ends, residuals say nothing of the model."""
    estimate, space, found = fit.estimate, fit.space, list[SkqleWarning]()
    names, errors = np.array(space.free_names), np.sqrt(np.diag(estimate.covariance))
    if fault := unfinished(fit):
        found.append(ConvergenceWarning(fault))
    if not estimate.is_moving:
        found += map(MisfitWarning, _misfits(estimate, goodness))
    if estimate.unresolved.any() and not fault:
        found.append(not_identified(names[estimate.unresolved], names[:0]))
    for point in estimate.optima[rivals(estimate)][:1]:
        found.append(rival_root(space, point, goodness.pvalue < POOR_FIT))
    if (stuck := near_bound(estimate.point, estimate.covariance) & ~estimate.unresolved).any():
        found.append(on_bound(names[stuck]))
    if near_edge(estimate.point, estimate.covariance, space.allows_unit):
        found.append(on_edge())
    if not (fault or fit.ends_agree()):
        found.append(
            ConvergenceWarning(
                "Too few runs lie at the ends of the intervals to be sure of those, though the "
                "estimate is settled. Raise max_simulations, or run more points from suggest(n)."
            )
        )

    def is_near(points: Array) -> Array:
        return np.asarray(cdist(points / errors, [estimate.point / errors], "chebyshev")[:, 0] < 2)

    return found + list[SkqleWarning](failure_warning(space, fit.log, is_near))


def _misfits(estimate: Estimate, goodness: HypothesisTest) -> list[str]:
    errors, mean = estimate.errors, estimate.mean
    if copied := copied_columns(errors, mean):
        return [
            f"The model matches {quoted(copied)} exactly, which passes for data without noise, so "
            "the standard errors are too small. Make times and other inputs the index of the "
            "table, or leave them out."
        ]
    if np.isinf(errors.n_rows) and (found := streaks(errors, mean)):  # statistics have no order
        name, rho = max(found.items(), key=lambda item: item[1])
        part = next(part for part in errors.parts if part.name == name)
        remedy = "Pass Noise(..., correlated=True), or improve the model"
        if part.is_correlated or part.root.ndim == 2:
            remedy = "Improve the model"
        return [
            f"The residuals{_of([name])} run in streaks (autocorrelation {rho:.2f}), so the "
            f"standard errors are too small. {remedy}; see plot_fit()."
        ]
    if goodness.pvalue < POOR_FIT:
        misses = np.abs(errors.each(lambda part, own: part.pearson(own) / part.sd, mean))
        misses *= np.concatenate([[not part.is_estimated] * len(part.y) for part in errors.parts])
        worst = errors.layout.describe(cell := errors.cells[misses.argmax()])
        remedy = "Check the noise's size" if np.isinf(errors.n_rows) else "Check the statistics"
        if any(part.kind == "poisson" and cell in part.cells for part in errors.parts):
            remedy = "Use noise='counts'"
        return [
            f"Poor fit (goodness-of-fit p = {goodness.pvalue:.2g}): the data lie farther from the "
            f"model than their noise allows, most of all in {worst}, so the standard errors are "
            f"too small. {remedy}, or improve the model; see plot_fit()."
        ]
    return [
        f"The residuals{_of(names)} differ in spread, between columns or with the model's value, "
        "so the standard errors may be wrong. Give each column its own noise, as in noise={name: "
        "'normal', ...}, try another kind such as 'lognormal', or use get_robustcov_results()."
        for names in [unequal_spread(errors, mean)]
        if names
    ]


def _of(names: list[str]) -> str:
    return "" if names == [WHOLE] else f" of {quoted(names)}"
