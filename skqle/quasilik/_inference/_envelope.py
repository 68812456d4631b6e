"""A global envelope test of some statistics against their simulated values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._base.labels import as_numbers
from ..._base.typing import Array
from ...inference import add_key, get_axes, monte_carlo_pvalue, plain

TAIL = 0.025  # each side is measured in units of the distance to this quantile
LEAST_SCALE = 0.5  # standard deviations; for a side on which nearly all values tie
FEWEST_IN_CURVE = 3


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck:
    """How the observed statistics compare with those of data simulated from the fit.

    Attributes
    ----------
    table : DataFrame
        A row per statistic: the `observed` value, the simulations' median (`expected`), the
        envelope's `lower` and `upper` limit, and a `pvalue` that allows for the number of rows.
    pvalue : float
        Of all rows together. It is at most `alpha` just when a row leaves the envelope.
    alpha : float
    n_draws : int
        The simulations that finished.
    """

    table: pd.DataFrame
    pvalue: float
    alpha: float
    n_draws: int

    def plot(self, ax: Any = None) -> Any:
        """A curve within its envelope, if numbers label the statistics; else a row for each."""
        ax, table = get_axes(ax), self.table
        along = as_numbers(map(str, table.index)) if len(table) >= FEWEST_IN_CURVE else None
        outside = (table["pvalue"] <= self.alpha).to_numpy()
        if along is None:
            _plot_rows(ax, table, outside)
        else:
            _plot_curve(ax, table.set_axis(along), outside)
            ax.set_xlabel(plain(table.index.name or ""))
        ax.set_title(f"{100 * (1 - self.alpha):g}% global envelope, p = {self.pvalue:.2g}")
        if outside.any():
            ax.plot([], [], "o", color="C3", label="outside")
        add_key(ax)
        return ax

    def __repr__(self) -> str:
        head = f"Predictive check with {self.n_draws} simulations: pvalue={self.pvalue:.3g}"
        return f"{head}\n{self.table.to_string(float_format='{:.4g}'.format, max_rows=30)}"


def envelope_test(observed: pd.Series, simulated: Array, alpha: float) -> PredictiveCheck:
    """Refer the largest scaled deviation from the median to its simulated values.

    The scales follow skewness (Myllymäki et al. 2017, directional quantile envelope). They come
    from the observed and simulated rows together, which keeps the rows exchangeable.
    """
    pooled = np.vstack([observed.to_numpy(), simulated])
    low, centre, high = np.quantile(pooled, [TAIL, 0.5, 1 - TAIL], axis=0)
    below, above = np.maximum([centre - low, high - centre], LEAST_SCALE * pooled.std(axis=0))
    shift = pooled - centre
    deviations = np.abs(shift) / np.where(shift == 0, 1, np.where(shift < 0, below, above))
    largest = np.sort(deviations[1:].max(axis=1))
    critical = largest[-int(alpha * len(pooled))]
    pvalues = monte_carlo_pvalue(deviations[0], largest)
    floor = np.where(pooled.min(axis=0) >= 0, 0, -np.inf)  # counts stay counts
    columns = {
        "observed": pooled[0],
        "expected": centre,
        "lower": np.maximum(centre - critical * below, floor),
        "upper": centre + critical * above,
        "pvalue": pvalues,
    }
    table = pd.DataFrame(columns, index=observed.index)
    return PredictiveCheck(table, float(pvalues.min()), alpha, len(simulated))


def _plot_curve(ax: Any, table: pd.DataFrame, outside: Array) -> None:
    ax.plot(table["observed"][outside], "o", color="C3", zorder=3)
    table = table.sort_index()
    ax.fill_between(table.index, table["lower"], table["upper"], alpha=0.25, label="envelope")
    ax.plot(table["expected"], color="C0", label="model")
    ax.plot(table["observed"], "k.-", label="data")


def _plot_rows(ax: Any, table: pd.DataFrame, outside: Array) -> None:
    """The statistics differ in units, so each is drawn in those of its own envelope."""
    shift = table["observed"] - table["expected"]
    room = (table["upper"].where(shift > 0, table["lower"]) - table["expected"]).abs()
    ax.axvspan(-1, 1, alpha=0.25, label="envelope")
    ax.axvline(0, color="C0", label="model")
    ax.scatter((shift / room).fillna(0), range(len(table)), c=np.where(outside, "C3", "k"))
    ax.plot([], [], "ko", label="data")
    ax.set_yticks(range(len(table)), [plain(name) for name in table.index])
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="data − model, as a share of the envelope")
