"""How often a test accepts the truth, which is how often its intervals cover."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._base.typing import Array
from ._plot import add_key, get_axes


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
        ax.set(xlabel=f"coverage of the {self.method} intervals", ylim=(len(rows) - 0.5, -0.5))
        add_key(ax)
        return ax

    def __repr__(self) -> str:
        title = f"Coverage of the {self.method} intervals in {self.n_draws} simulated data sets"
        return f"{title}\n{self.table.round(3)}"


def coverage_of(
    deviates: Array, names: list[str], method: str, alpha: float, n_samples: int = 1
) -> CoverageCheck:
    """From each data set's signed root of the statistic at the truth, a column per parameter.

    `n_samples` is 2 if the critical values come from a second sample of the same size.
    """
    critical, n = stats.norm.isf(alpha / 2) - 1e-9, len(deviates)
    below, above = np.mean(deviates <= -critical, axis=0), np.mean(deviates >= critical, axis=0)
    # Agresti and Coull's share, so that no misses do not pass for no error.
    share = (n * (below + above) + 2) / (n + 4)
    columns = {
        "nominal": 1 - alpha,
        "coverage": 1 - below - above,
        "std_error": np.sqrt(n_samples * share * (1 - share) / (n + 4)),
        "below": below,
        "above": above,
    }
    return CoverageCheck(pd.DataFrame(columns, index=names), method, n)
