"""What a design loses when its errors have another correlation than it was made for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..inference import get_axes, plain
from ._model import Design, Problem


@dataclass(frozen=True, repr=False, eq=False)
class Misspecification:
    """The efficiency (6) of designs made for one correlation when another is true.

    Attributes
    ----------
    table : DataFrame
        Indexed by the true structure and rho, with a column per assumed structure.
    """

    table: pd.DataFrame

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3f}".format)

    def plot(self, ax: Any = None) -> Any:
        """Efficiency against rho: a colour per true structure, a line style per assumed one."""
        ax, structures = get_axes(ax), self.table.columns
        styles = dict(zip(structures, ["-", "--", "-.", ":"]))
        for i, true in enumerate(structures):
            for assumed in structures.drop(true):
                ax.plot(self.table.loc[true, assumed], styles[assumed], color=f"C{i}", marker=".")
            ax.plot([], [], "s", color=f"C{i}", label=f"true: {plain(true)}")
        for assumed, style in styles.items():
            ax.plot([], [], style, color="gray", label=f"assumed: {plain(assumed)}")
        ax.set(xlabel="rho", ylabel="D-efficiency")
        ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), fontsize="small")
        return ax


def cross_efficiencies(
    solved: Mapping[tuple[str, float], tuple[Problem, Design]], names: list[str], rhos: list[float]
) -> Misspecification:
    """Score the design for each (structure, rho) under every structure with the same rho."""
    index = pd.MultiIndex.from_product([names, rhos], names=["true", "rho"])
    values = [
        [_mean_root_determinant(solved[true, rho][0], solved[name, rho][1]) for name in names]
        for true, rho in index
    ]
    table = pd.DataFrame(values, index, pd.Index(names, name="assumed"))
    return Misspecification(table.div([table.loc[row, row[0]] for row in index], axis=0))


def _mean_root_determinant(problem: Problem, design: Design) -> float:
    """J of (6): the prior mean of det(I)^(1/d), up to a factor that all designs share."""
    held_out = problem.held_out
    return float(held_out.draws.weights @ np.exp(problem.log_determinants(design) / held_out.size))
