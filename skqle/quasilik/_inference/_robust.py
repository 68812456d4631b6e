"""Standard errors from resampling the observed data.

The estimate's covariance is the sandwich H⁻¹ (J'W Ω WJ + simulation error) H⁻ᵀ, where Ω is the
covariance of the statistics by the jackknife, and H the slope of the quasi-score.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._base.checks import check_option, quoted
from ..._base.exceptions import warn
from ..._base.typing import Array, Interval
from ..._numerics import logged, logged_covariance, unlogged
from ...exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    InputWarning,
    MisfitWarning,
    SkqleWarning,
)
from ...inference import BoxResults, Tests, counted, wald_tests
from . import _jackknife
from ._jackknife import Plan
from ._rows import Rows
from ._sandwich import bread
from ._scores import ScoreResults
from ._shared import FitResults

SHAKY_DF = 8  # with fewer degrees of freedom, t corrects too roughly
N_SIMULATED = 100  # responses, which take turns to stand for the expected statistics
EVALUATIONS, FEWEST_SIMULATED = 4000, 4  # of their statistics: in all, and per deletion
NOTABLE, CHANCE = 0.1, 3.0  # a correlation of neighbours counts above this, and this many errors
NO_SPREAD = 1e-12  # share of the model's variance that is only rounding


class RobustResults(BoxResults):
    """From `get_robustcov_results`: the estimates, with errors that do not assume the model.

    It has the members of `Results`. Tests and intervals are Wald's.
    """

    _title = "Quasi-Likelihood Results with Robust Errors"
    _option_names = ("method",)

    def __init__(
        self,
        source: FitResults,
        cov: Array,
        df: float,
        how: str,
        units: str,
        found: list[SkqleWarning],
    ) -> None:
        # A poor fit stays in the summary's head; its warnings about the errors no longer hold.
        earlier = [w for w in source._warnings if not isinstance(w, MisfitWarning)]
        super().__init__(source._all_names, source._params, cov, earlier + found, df, source._fixed)
        self._space, self._model_bse = source._space, source._bse
        self._head = dict(source._facts()) | {
            "Intervals": f"Wald, t({df:.3g})" if df < 100 else "Wald",
            "Errors": f"robust ({how})",
            "Resampled" if how == "jackknife" else "From": units,
        }
        del self._head["Simulation error / std err"]  # a share of the model's error

    def _test_points(self, index: list[int], points: Array, method: str = "auto") -> Tests:
        log = self._scale(method)
        shift = logged(points, log[index]) - logged(self._params, log)[index]
        cov = logged_covariance(self._cov, self._params, log)
        return wald_tests(shift, cov[np.ix_(index, index)], self._df_resid)

    def _pieces(self, alpha: float, method: str = "auto") -> list[list[Interval]]:
        log = self._scale(method)
        errors = np.sqrt(np.diag(logged_covariance(self._cov, self._params, log)))
        half_widths = np.outer([-1, 1], stats.t.isf(alpha / 2, self._df_resid) * errors)
        ends = unlogged(logged(self._params, log) + half_widths, log).clip(*self._bounds.T)
        ends[:, np.isinf(errors)] = [[-np.inf], [np.inf]]
        return [[(low, high)] for low, high in ends.T.tolist()]

    def _scale(self, method: str) -> Array:
        """The estimate is more nearly normal on the search scale; "wald" keeps the user's units."""
        return self._log & (check_option("method", method, ["auto", "wald"]) == "auto")

    def _facts(self, **options: Any) -> Mapping[str, str]:
        return self._head

    def _notes(self, sets: list[list[Interval]], **options: Any) -> list[str]:
        note = (
            "Standard errors come from the data's own scatter, and include the simulation error. "
            "They are about the parameters at which the model comes closest to the truth."
        )
        if (known := np.isfinite(self._bse)).any():
            ratios = self._bse[known] / self._model_bse[known]
            span = dict.fromkeys(f"{ratio:.2f}" for ratio in (ratios.min(), ratios.max()))
            note += f" They are {' to '.join(span)} times the model's own."
        return [note, *super()._notes(sets)]


def robust_results(
    source: ScoreResults, rows: Rows, plan: Plan, poor: bool, use_t: bool, rng: np.random.Generator
) -> RobustResults:
    """If the fit is `poor`, new runs measure the slope of the quasi-score."""
    fit, root, progress = source._fit, source._root, source._progress
    to_estimate = np.zeros((len(fit.names), len(root.point)))
    kept = fit.standardiser.kept
    to_estimate[kept] = (root.score.sensitivity[0] / fit.standardiser.scale[kept]).T
    if rows.covariates is None:
        terms = influences(rows, plan, [rows.data], 0, progress)[:, 0] @ to_estimate
        meat, values = terms.T @ terms, rows.table.select_dtypes("number").to_numpy(float)
    else:
        theta = np.tile(source.params, (N_SIMULATED, 1))
        simulated = source._simulator_for("get_robustcov_results").data(theta, rng)[1]
        terms, meat = _given_covariates(rows, plan, simulated, to_estimate, progress)
        tables = (pd.DataFrame(y).infer_objects() for y in [rows.data, *simulated])
        seen, *others = (table.select_dtypes("number").to_numpy(float) for table in tables)
        values = seen - np.mean(others, axis=0)

    found = _doubts(plan, terms, values)
    unknown = root.unresolved.copy()
    if (flat := ~unknown & (np.diag(meat) <= NO_SPREAD * np.diag(root.covariance))).any():
        found.append(
            IdentificationWarning(
                f"No robust error for {quoted(np.array(fit.space.free_names)[flat])}: its "
                "statistics are the same in every resample, as an extreme or a median of tied "
                "values can be."
            )
        )
    factor: Array | None = np.eye(len(meat)) if root.solved else None
    if root.solved and len(kept) > len(meat) and poor:
        if source._rerun is None:
            found.append(
                InputWarning(
                    "Without the simulator, the robust errors leave out how the poor fit changes "
                    "the slope of the quasi-score, and may be too small or too large."
                )
            )
        else:
            factor = bread(fit, source._rerun, rng)
    if factor is None:
        found.append(
            ConvergenceWarning(
                "No robust errors: the estimate is not a clear root of the quasi-score. Raise "
                "max_simulations, or fit only the statistics that the model is meant to explain."
            )
        )
        factor, unknown[:] = np.eye(len(meat)), True
    factor = factor * fit.space.stretch(root.point)[:, None]
    cov = factor @ (meat + root.simulation_covariance) @ factor.T
    cov[unknown | flat, unknown | flat] = np.inf
    warn(*found)
    return RobustResults(
        source, cov, plan.df if use_t else np.inf, "jackknife", plan.description, found
    )


def influences(
    rows: Rows, plan: Plan, data_sets: list[Any], n_others: int, progress: bool
) -> Array:
    """(deletions, 1 + n_others, p): of the first data set, and of some of the others in turn."""
    whole = rows.statistics(np.arange(len(rows.table)), data_sets)
    before, after = np.empty((2, len(plan.shares), 1 + n_others, whole.shape[1]))
    for i in counted(range(len(plan.shares)), "Resampling", progress):
        # The same ones through a deal of folds, over which the change in a mean sums to zero.
        first = i // _jackknife.N_FOLDS * n_others
        turn = [0, *(1 + (first + k) % (len(data_sets) - 1) for k in range(n_others))]
        chosen, (rotated, left) = [data_sets[k] for k in turn], plan.rows(i)
        before[i] = whole[turn] if rotated is None else rows.statistics(rotated, chosen)
        after[i] = rows.statistics(left, chosen)
    totals = _jackknife.find_totals(before, after, plan.shares)
    return _jackknife.centred(
        _jackknife.influences(before, after, plan.shares, totals), plan.shares
    )


def _given_covariates(
    rows: Rows, plan: Plan, simulated: list[Array], to_estimate: Array, progress: bool
) -> tuple[Array, Array]:
    """Resample s(X, y) − Z(X), since the expected statistics Z change with the rows of X.

    The mean over a few simulated responses stands for Z, and its noise is taken out again.
    """
    m = min(max(EVALUATIONS // len(plan.shares), FEWEST_SIMULATED), len(simulated))
    found = influences(rows, plan, [rows.data, *simulated], m, progress) @ to_estimate
    expected = found[:, 1:].mean(axis=1)
    terms, scatter = found[:, 0] - expected, found[:, 1:] - expected[:, None]
    noise = np.einsum("imj,imk->jk", scatter, scatter) / (m * max(m - 1, 1))
    variances, axes = np.linalg.eigh(terms.T @ terms - noise)
    # Like n / (n − q) in a regression: the fit has drawn the model towards these data.
    n, q = len(rows.table), to_estimate.shape[1]
    return terms, axes * variances.clip(0) @ axes.T * (n - 1) / max(n - q, 1)


def _doubts(plan: Plan, terms: Array, values: Array) -> list[SkqleWarning]:
    """Warnings about the plan. `values` are the data's numbers, or a regression's residuals."""
    found: list[SkqleWarning] = []
    n = len(values)
    if plan.df < SHAKY_DF:
        found.append(
            InputWarning(
                f"Resampling {plan.description} gives only {plan.df:.1f} degrees of freedom, so "
                "the robust errors are rough."
            )
        )
    if plan.starts is not None:
        size = round(plan.shares[0] * n)
        lag = max(round(size / np.diff(plan.starts).mean()), 1)
        if _follows(terms, lag, plan.df):
            found.append(
                InputWarning(
                    f"Neighbouring blocks of {size} rows still resemble each other, so the robust "
                    "errors are too small. Raise block_size."
                )
            )
    elif plan.by_row and _follows(values, 1, n):
        found.append(
            InputWarning(
                "Neighbouring rows resemble each other, and the robust errors take them to be "
                "independent. Unless the rows are merely sorted, give block_size or groups."
            )
        )
    return found


def _follows(columns: Array, lag: int, n_independent: float) -> bool:
    """Whether any column clearly has a positive autocorrelation at that lag."""
    centred = np.nan_to_num(columns - np.ma.masked_invalid(columns).mean(axis=0).filled(0))
    products = np.sum(centred[lag:] * centred[:-lag], axis=0)
    limit = max(NOTABLE, CHANCE / np.sqrt(n_independent))
    return bool(np.any(products > limit * np.sum(centred**2, axis=0)))
