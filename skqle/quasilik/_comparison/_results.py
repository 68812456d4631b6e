"""The ranking of rival models, and how far it can be trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._base.checks import check_draws, check_option, quoted
from ..._base.exceptions import warn
from ..._base.typing import Array, Seed
from ...exceptions import ConvergenceWarning, MisfitWarning, SkqleWarning
from ...inference import HypothesisTest, Summary, add_key, get_axes, monte_carlo_pvalue, plain
from .._inference import POOR_FIT
from ._rivals import Rival, SimulatedRival

ALIKE = 2.0  # a lead in AIC that is no more than one idle parameter costs
EXAGGERATED = 15.0  # a lead beyond this rests on the far tail of a normal approximation
ROUGH = 1.0  # an error in a refit's AIC that is more than a surrogate has near its runs
MANY = 0.1  # share of the refits that may be in doubt
MORE_RUNS = "Raise max_simulations, with tol=0."


class Comparison:
    """Rival models of the same data, as `skqle.compare` returns them.

    Attributes
    ----------
    table : DataFrame
        A row per model, the best first. Only differences of `aic` mean anything, and `aic_error`
        is its standard error from simulation. `weight` is Akaike's, ∝ exp(−aic / 2). `gof_pvalue`
        tests the model on its own. If all models have priors, differences of `log_evidence` are
        log Bayes factors.
    results : dict
        Each model's results, by name.

    Notes
    -----
    A model's AIC is infinite if a statistic is the same in all its runs, and the data have another
    value. A statistic that no model can produce does not rank them, and all fail the test of fit.
    In `log_evidence`, each estimated size or correlation of `noise` costs ½ log n, as in the BIC.
    """

    def __init__(self, rivals: Mapping[str, Rival]) -> None:
        self._rivals = dict(sorted(rivals.items(), key=lambda item: item[1].aic))
        self.results = {name: rival.results for name, rival in rivals.items()}
        rows = {
            name: {
                "n_params": rival.n_params,
                "aic": rival.aic,
                "aic_error": rival.error,
                "gof_pvalue": 0.0 if rival.unproducible else rival.results.gof_test().pvalue,
            }
            for name, rival in self._rivals.items()
        }
        self.table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
        aic = self.table["aic"].to_numpy()
        self.table.insert(3, "weight", special.softmax(-aic / 2) if aic[0] < np.inf else np.nan)
        if all(rival.results._fit.prior is not None for rival in rivals.values()):
            self.table["log_evidence"] = [rival.log_evidence() for rival in self._rivals.values()]

    def test(self, model: str, *, n_draws: int = 199, random_state: Seed = None) -> HypothesisTest:
        """Test a model against the best of the others. They need not be nested.

        The statistic is the model's AIC less the least of theirs. It is referred to its values in
        `n_draws` data sets from the model at its estimate, to which all models are fitted anew on
        their surrogates. That costs `n_draws` simulations, and none with `noise`.
        """
        own = list(self._rivals).index(check_option("model", model, list(self._rivals)))

        def lag(aic: Array) -> Array:
            return _difference(aic[own], np.delete(aic, own, axis=0).min(axis=0))

        aic, error = self._refits(model, n_draws, random_state)
        statistic, draws = float(lag(self.table["aic"].to_numpy())), lag(aic)
        pvalue = float(monte_carlo_pvalue(statistic, draws))
        note = _doubt(model, _difference(draws, statistic), error)
        return HypothesisTest(
            statistic, pvalue, None, f"{model} against its rivals (simulated)", note
        )

    def recovery(self, n_draws: int = 199, *, random_state: Seed = None) -> pd.DataFrame:
        """How often each model (a column) has the least AIC, on data from each model (a row).

        The data come from each model at its estimate, as in `test`. A diagonal near one says that
        data like these tell the models apart.
        """
        shares = []
        for name in self._rivals:
            aic, error = self._refits(name, n_draws, random_state)
            best, second = np.sort(aic, axis=0)[:2]
            _doubt(name, _difference(second, best), error)
            shares.append(np.mean((aic == best) / np.sum(aic == best, axis=0), axis=1))
        names = self.table.index
        return pd.DataFrame(shares, names.rename("data from"), names.rename("winner"))

    def summary(self) -> Summary:
        """The table, with what it does and does not show."""
        table, best = self.table, next(iter(self._rivals.values()))
        formats = {"n_params": "d", "weight": ".3f", "gof_pvalue": ".3f"}
        cells = table.assign(aic=self._lags).rename(columns={"aic": "aic - best"})
        cells = pd.DataFrame(
            {k: [format(x, formats.get(k, ".2f")) for x in cells[k]] for k in cells}
        )
        is_simulated = isinstance(best, SimulatedRival)
        facts = {
            "Best model": table.index[0] if best.aic < np.inf else "none",
            "Simulations": str(sum(own.n_simulations for own in self.results.values())),
            "Likelihood of": "the statistics" if is_simulated else "the data",
            "Values compared": str(np.isfinite(best.observed).sum()),
        }
        notes = [*map(str, self._warnings()), *self._notes(is_simulated)]
        return Summary(
            "Rival Models", facts, cells.set_axis(table.index).replace("nan", "-"), notes
        )

    def plot(self, ax: Any = None) -> Any:
        """Each model's AIC above the best, ± 2 simulation errors. Open marks do not fit."""
        ax, table, lags = get_axes(ax), self.table, self._lags
        ax.axvspan(0, ALIKE, color="0.9", label="as good as the best")
        for row, (lag, error, pvalue) in enumerate(zip(lags, table.aic_error, table.gof_pvalue)):
            if np.isfinite(lag):
                face = "white" if pvalue < POOR_FIT else "C0"
                ax.errorbar(lag, row, xerr=2 * error, fmt="o", color="C0", mfc=face)
            else:
                ax.text(0, row, " cannot produce the data", va="center")
        ax.set_yticks(range(len(table)), [plain(name) for name in table.index])
        ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="AIC above the best, ± 2 simulation errors")
        if (table.gof_pvalue < POOR_FIT).any():
            ax.plot([], [], "o", color="C0", mfc="white", label="does not fit")
        add_key(ax)
        return ax

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def _lags(self) -> Array:
        aic = self.table["aic"].to_numpy()
        return aic - aic[0] if aic[0] < np.inf else aic

    def _refits(self, source: str, n_draws: int, random_state: Seed) -> tuple[Array, Array]:
        """Each model's AIC (models, n) on data from one, and the leaders' largest error."""
        rival = self._rivals[source]
        n = check_draws("n_draws", n_draws, rival.observed.size, 19)
        data = rival.draw(n, rival.results._generator(random_state))
        aic, error = np.stack([other.refit(data) for other in self._rivals.values()], axis=1)
        is_contender = aic - 2 * error <= np.sort(aic, axis=0)[1]
        return aic, np.max(error * is_contender, axis=0)

    def _warnings(self) -> list[SkqleWarning]:
        found: list[SkqleWarning] = []
        name, best = next(iter(self._rivals.items()))
        pvalue = self.table["gof_pvalue"].iloc[0]
        if pvalue < POOR_FIT or getattr(best.results._fit, "row_warnings", None):
            why = f"p = {pvalue:.2g}" if pvalue < POOR_FIT else "by the check of its rows"
            text = f"Even the best model, {name!r}, does not fit ({why})."
            found.append(MisfitWarning(f"{text} The weights only say which is least wrong."))
        if unsettled := [name for name, own in self.results.items() if not own.converged]:
            text = f"The fit of {quoted(unsettled)} did not converge, so its AIC may be wrong"
            found.append(ConvergenceWarning(f"{text} by more than aic_error. See its summary."))
        return found

    def _notes(self, is_simulated: bool) -> list[str]:
        table, lags, notes = self.table, self._lags, []
        errors = np.hypot(table["aic_error"].to_numpy(), table["aic_error"].iloc[0])
        if len(alike := table.index[lags <= ALIKE + 2 * errors]) > 1:
            notes.append(
                f"The models {quoted(alike)} cannot be told apart: their AIC is within {ALIKE:g} "
                "of the best, give or take the simulation error. See test() and recovery()."
                + f" More runs may settle it. {MORE_RUNS}"
                * bool(lags[1] > ALIKE and errors[1] > ROUGH)
            )
        for missed in dict.fromkeys(filter(None, (r.unproducible for r in self._rivals.values()))):
            names = [name for name, rival in self._rivals.items() if rival.unproducible == missed]
            notes.append(f"{quoted(names)} cannot produce the observed {quoted(missed)}.")
        if is_simulated and np.any((lags > EXAGGERATED) & np.isfinite(lags)):
            notes.append(f"Differences above {EXAGGERATED:g} are clear, but their size is rough.")
        has_prior = any(own._fit.prior is not None for own in self.results.values())
        if has_prior and "log_evidence" not in table:
            notes.append("log_evidence needs a prior for every model.")
        return notes


def _difference(first: Array, second: Array | float) -> Array:
    """Zero between two infinities."""
    with np.errstate(invalid="ignore"):
        return np.where(first == second, 0, first - second)


def _doubt(source: str, margins: Array, errors: Array) -> str:
    """Warn if many refits lie so far from the runs that their outcome could be the opposite."""
    share = np.mean((errors > ROUGH) & (np.abs(margins) < 2 * errors))
    if share <= MANY:
        return ""
    text = (
        f"{share:.0%} of the data sets from {source!r} lead a model to where its runs are too few "
        f"to decide the outcome, so the result is rough. {MORE_RUNS}"
    )
    warn(ConvergenceWarning(text))
    return text
