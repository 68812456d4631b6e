"""How often the intervals cover, if the estimate is the truth."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ...._base.linalg import diagonal
from ...._base.typing import Array
from ....inference import get_axes
from ....simulation import Rerun
from ..._moments import Atlas
from ..._roots import Score, Target, reestimate
from ..._rounds import Fit
from ._intervals import joint_scores, left_at_estimates
from ._replicates import fit_others, signed_scores, simulate_replicates, two_sided_pvalues


@dataclass(frozen=True, repr=False, eq=False)
class CoverageCheck:
    """The outcome of `check_coverage`.

    Attributes
    ----------
    table : DataFrame
        Per parameter: the `nominal` level, the `coverage` found, its Monte Carlo `std_error`,
        and the shares of intervals that lay wholly `below` and wholly `above` the truth.
    method : str
        The kind of interval.
    n_draws : int
        The number of data sets.
    """

    table: pd.DataFrame
    method: str
    n_draws: int

    def plot(self, ax: Any = None) -> Any:
        """Each parameter's coverage with two Monte Carlo errors, against the nominal level."""
        ax, table, rows = get_axes(ax), self.table, np.arange(len(self.table))
        coverage, margin = table["coverage"], 2 * table["std_error"]
        bars = [np.minimum(margin, coverage), np.minimum(margin, 1 - coverage)]
        ax.axvline(table["nominal"].iloc[0], color="0.4", linestyle="--", label="nominal")
        ax.errorbar(coverage, rows, xerr=bars, fmt="o", capsize=3, label="simulated, ± 2 errors")
        ax.set_yticks(rows, table.index, parse_math=False)
        ax.set(xlabel=f"coverage of the {self.method} intervals", ylim=(len(rows) - 0.5, -0.9))
        ax.legend(loc="upper center", ncols=2)
        return ax

    def __repr__(self) -> str:
        title = f"Coverage of the {self.method} intervals in {self.n_draws} simulated data sets"
        return f"{title}\n{self.table.round(3)}"


def check_coverage(
    fit: Fit,
    atlas: Atlas,
    rerun: Rerun,
    method: str,
    alpha: float,
    n: int,
    rng: np.random.Generator,
) -> CoverageCheck:
    """An interval covers if its test accepts the truth, so no interval need be found.

    The data sets are new, since the surrogate would flatter those that it was fitted to.
    """
    root = fit.roots[0]
    data = simulate_replicates(fit, rerun, np.tile(fit.space.from_unit(root.point), (n, 1)), rng)
    if method == "calibrated":
        deviates = _calibrated(fit, atlas, replace(root.target, observed=data), rerun, rng)
    else:
        deviates = (_wald if method == "wald" else _score)(fit, atlas, data)
        deviates[:, root.unresolved] = 0  # their intervals fill the box
    critical, n = stats.norm.isf(alpha / 2) - 1e-9, len(data)
    below, above = np.mean(deviates <= -critical, axis=0), np.mean(deviates >= critical, axis=0)
    # Agresti and Coull's share, so that no misses do not pass for no error.
    share = (n * (below + above) + 2) / (n + 4)
    samples = 2 if method == "calibrated" else 1  # the critical values are simulated too
    columns = {
        "nominal": 1 - alpha,
        "coverage": 1 - below - above,
        "std_error": np.sqrt(samples * share * (1 - share) / (n + 4)),
        "below": below,
        "above": above,
    }
    return CoverageCheck(pd.DataFrame(columns, index=fit.space.free_names), method, n)


def _wald(fit: Fit, atlas: Atlas, data: Array) -> Array:
    """(estimate − truth) / standard error, in the user's units."""
    root, space = fit.roots[0], fit.space
    points, target = reestimate(atlas, root, data)
    variances = diagonal(Score(atlas, points, target).estimate_covariance + root.lever_error)
    errors = np.sqrt(variances) * space.stretch(points)
    return (space.to_free(points) - space.to_free(root.point)) / errors


def _score(fit: Fit, atlas: Atlas, data: Array) -> Array:
    """The score statistic's square root, with the sign of the estimate's error."""
    root = fit.roots[0]
    estimates, target = reestimate(atlas, root, data)
    distance, left = left_at_estimates(atlas, target, root, estimates)
    columns = []
    for axis in range(len(root.point)):
        points = fit_others(atlas, target, root.point, [axis])
        columns.append(joint_scores(atlas, target, root, points, [axis], distance, left)[0])
    return np.sign(estimates - root.point) * np.column_stack(columns)


def _calibrated(
    fit: Fit, atlas: Atlas, target: Target, rerun: Rerun, rng: np.random.Generator
) -> Array:
    """Deviates with the calibrated p-values, by the fast double bootstrap.

    Each data set would be calibrated at its own estimates of the other parameters. One data set
    is simulated at each of those, and all together stand in for the reference distributions.
    """
    truth, columns = fit.roots[0].point, []
    for axis in range(len(truth)):
        points = fit_others(atlas, target, truth, [axis])
        data = simulate_replicates(fit, rerun, fit.space.from_unit(points), rng)
        second = replace(target, observed=data)
        draws = signed_scores(atlas, second, fit_others(atlas, second, truth, [axis]), axis)
        pvalues, sides = two_sided_pvalues(signed_scores(atlas, target, points, axis), draws)
        columns.append(sides * stats.norm.isf(pvalues / 2))
    return np.column_stack(columns)
