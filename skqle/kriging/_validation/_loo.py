"""The variants of the leave-one-out test, and their outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._base.checks import check_alpha
from ..._base.typing import Array
from ...inference import HypothesisTest, add_key, get_axes, monte_carlo_pvalue
from .._core import Likelihood, Output
from .._exact import ExactSolver
from .._response import Response
from ._calibrated import PARTS, on_one_scale, simulate_parts
from ._refits import bootstrap_variance, hull_vertices, refitted_fold, studentised

LOOSEST_LEVEL = 0.5  # the bootstrap skips sites that would pass even at this level
REMEDIES = (
    "One row is predicted far worse than its error bar allows. Check the worst rows in `table`.",
    "The data hold a trend that the model omits. Try a higher `trend`.",
    "The errors' size changes with the prediction or an input. Try warp='auto', or add rows.",
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LeaveOneOutTest(HypothesisTest):
    """A test of a surrogate by its standardised leave-one-out errors.

    Attributes
    ----------
    statistic : float
        The largest absolute error. The calibrated test puts each of its `parts` on that scale,
        and takes the greatest.
    table : DataFrame
        A row per distinct row of X, labelled by its first position: the observed mean, the
        prediction without it, their difference's std, the standardised `error`, and whether it
        was `tested`. With a warp, these are on the warped scale.
    parts : DataFrame or None
        For the calibrated test, the `statistic` and `pvalue` of each part taken alone.
    """

    table: pd.DataFrame
    parts: pd.DataFrame | None = None
    _scale: str = ""
    _critical: Callable[[float], float]

    def critical_value(self, alpha: float = 0.05) -> float:
        """The statistic above which the test rejects."""
        return float(self._critical(check_alpha(alpha)))

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Predictions against observations; the test rejects if an interval misses the diagonal.

        The calibrated test's other two parts can reject although none does.
        """
        ax, critical = get_axes(ax), self.critical_value(alpha)
        rows = self.table[self.table["tested"]]
        misses = rows["error"].abs() > critical
        for part, color, label in (rows[~misses], "C0", "covers"), (rows[misses], "C3", "misses"):
            x, y, label = part["observed"], part["predicted"], f"{label} ({len(part)})"
            ax.errorbar(x, y, critical * part["std"], fmt="o", c=color, ms=3, lw=1, label=label)
        ends = self.table["observed"].agg(["min", "max"])
        ax.plot(ends, ends, "k:", linewidth=1, label="no error")
        add_key(ax)
        ax.set(xlabel=f"observed{self._scale}", ylabel=f"predicted when left out{self._scale}")
        ax.set_title(f"Simultaneous {100 * (1 - alpha):g}% intervals, p = {self.pvalue:.3g}")
        return ax


def leave_one_out_test(output: Output, *options: Any) -> LeaveOneOutTest:
    """Test the normal process behind an output, with the options of `_test`."""
    response = output.latent
    if not (isinstance(response, Response) and isinstance(response.solver, ExactSolver)):
        raise ValueError(
            "loo_test simulates from the exact solver, and this surrogate was fitted by Vecchia's. "
            "Test a fit to a subset of the rows with solver='exact', or compare y with "
            "loo_predict(include_noise=True)."
        )
    test = _test(response, response.solver.fit, *options)
    if response is output:
        return test
    note = f"{test.note} The test and its table are on the warped scale.".strip()
    return replace(test, note=note, _scale=" (warped)")


def _test(
    response: Response,
    fit: Likelihood,
    method: str,
    quantile: str,
    refit: bool | None,
    exclude_hull: bool,
    n_draws: int,
    rng: np.random.Generator,
) -> LeaveOneOutTest:
    name = f"Leave-one-out test ({method})"
    if len(fit.sites) < fit.trend.basis.shape[1] + 3:
        raise ValueError("The test needs three more distinct rows than the trend has terms.")
    errors, variances = studentised(fit)
    tested, note = _testable(fit, variances, exclude_hull)
    if response.solver.trend_is_exact and not fit.noise.any():
        table = _table(response, 0 * errors, variances, tested)
        note, critical = "The trend fits every row exactly.", partial(_quantile, np.zeros(999))
        return LeaveOneOutTest(0.0, 1.0, None, name, note, table=table, _critical=critical)

    n_free, n_tested, df = int(fit.model.free.sum()), int(tested.sum()), None
    if method == "calibrated":
        if refit is None:  # with many sites per hyperparameter their estimates hardly matter
            refit = n_free > fit.profiled and len(tested) <= min(50 * n_free, 500)
        parts = simulate_parts(fit, tested, n_draws, refit, rng)
        return _calibrated(parts, _table(response, errors, variances, tested), name, note)

    if quantile == "t" and (df := len(tested) - 1 - n_free - fit.trend.basis.shape[1]) < 1:
        raise ValueError("Too few rows for t quantiles: no degrees of freedom are left.")
    critical = partial(_bonferroni_quantile, df or np.inf, n_tested)
    for i in np.flatnonzero(tested).tolist() if refit or refit is None else ():
        errors[i], variances[i] = refitted_fold(fit, fit.sites, i)
    if method == "bootstrap":
        _bootstrap_suspects(fit, errors, variances, tested, critical(LOOSEST_LEVEL), n_draws, rng)
    table = _table(response, errors, variances, tested)
    statistic = float(table["error"][table["tested"]].abs().max())
    pvalue = float(_bonferroni_pvalue(statistic, df or np.inf, n_tested))
    return LeaveOneOutTest(statistic, pvalue, df, name, note, table=table, _critical=critical)


def _calibrated(parts: Array, table: pd.DataFrame, name: str, note: str) -> LeaveOneOutTest:
    scaled = on_one_scale(parts)
    statistic, draws = float(scaled[:, 0].max()), scaled[:, 1:].max(axis=0)
    pvalue = float(monte_carlo_pvalue(statistic, draws))
    if pvalue <= 0.05:
        note = f"{note} {REMEDIES[scaled[:, 0].argmax()]}".strip()
    alone = [float(monte_carlo_pvalue(part[0], part[1:])) for part in parts]
    frame = pd.DataFrame({"statistic": parts[:, 0], "pvalue": alone}, index=PARTS)
    critical = partial(_quantile, draws)
    return LeaveOneOutTest(
        statistic, pvalue, None, name, note, table=table, parts=frame, _critical=critical
    )


def _testable(fit: Likelihood, variances: Array, exclude_hull: bool) -> tuple[Array, str]:
    """Mask of the sites to test, and a note on the others."""
    tested = np.isfinite(variances)
    if not tested.any():
        raise ValueError("The trend needs every row, so none can be left out. Add rows.")
    if not exclude_hull:
        return tested, ""
    tested &= ~hull_vertices(fit.sites.points)
    if not tested.any():
        raise ValueError(
            "Every point is a vertex of the convex hull, as is usual with many inputs, so none is "
            "left to test. Use exclude_hull=False."
        )
    return tested, f"{np.sum(~tested)} of {len(tested)} points are vertices of the convex hull."


def _bootstrap_suspects(
    fit: Likelihood,
    errors: Array,
    variances: Array,
    tested: Array,
    threshold: float,
    n_draws: int,
    rng: np.random.Generator,
) -> None:
    """Replace variances by bootstrapped ones, worst site first, until the worst is among them."""
    done = ~tested
    while True:
        sizes = np.where(tested, np.abs(errors) / np.sqrt(variances), 0)
        worst = int(sizes.argmax())
        if done[worst] or (sizes[worst] < threshold and done[tested].any()):
            return
        variances[worst], done[worst] = bootstrap_variance(fit, worst, n_draws, rng), True


def _table(response: Response, errors: Array, variances: Array, tested: Array) -> pd.DataFrame:
    observed = response.centre + response.scale * response.solver.sites.values
    columns = {
        "observed": observed,
        "predicted": observed - response.scale * errors,
        "std": response.scale * np.sqrt(variances),
        "error": errors / np.sqrt(variances),
        "tested": tested,
    }
    first_rows = np.unique(response.inputs.site, return_index=True)[1]
    return pd.DataFrame(columns, index=pd.Index(first_rows, name="row")).sort_index()


def _quantile(draws: Array, alpha: float) -> float:
    n_beyond = int(alpha * (len(draws) + 1) + 1e-9)
    return np.sort(draws)[-n_beyond] if n_beyond else np.inf


def _bonferroni_pvalue(statistic: float, df: float, n: int) -> float:
    return min(2 * n * stats.t.sf(statistic, df), 1.0)


def _bonferroni_quantile(df: float, n: int, alpha: float) -> float:
    return stats.t.isf(alpha / (2 * n), df)
