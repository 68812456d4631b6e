"""Plots of a quasi-likelihood fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...._base.typing import Array
from ...._numerics import ParameterSpace
from ....inference import follow_scales, plain

GRID = 61  # points a side, for smooth contours


def plot_deviance(
    ax: Any,
    space: ParameterSpace,
    of: Callable[[Array], Array],
    runs: Array,
    roots: Array,
    half: Array,
    index: list[int],
) -> None:
    """A slice through the first root, `half` to each side."""
    low, high = np.clip([roots[0] - half, roots[0] + half], 0, 1)
    lines = [np.linspace(low[i], high[i], GRID) for i in index]
    points = np.tile(roots[0], (GRID ** len(index), 1))
    points[:, index] = np.column_stack([grid.ravel() for grid in np.meshgrid(*lines)])

    def shown(unit: Array) -> Array:
        return space.from_unit(unit)[:, space.free][:, index].T

    follow_scales(ax, space.log[space.free][index])
    deviance, grid, runs, roots = of(points), shown(points), shown(runs), shown(roots)
    if len(index) == 1:
        ax.plot(grid[0], deviance)
        ax.plot(runs[0], np.zeros(runs.size), "|", color="gray", alpha=0.1, label="simulations")
        ax.plot(roots[0], np.zeros(roots.size), "r+", markersize=12, label="roots")
        ax.set_ylabel("quasi-deviance")
    else:
        surface = (values.reshape(GRID, GRID) for values in (*grid, deviance))
        ax.clabel(ax.contour(*surface, levels=[1, 4, 9, 25, 100], colors="C0"), fmt="%g")
        ax.plot(*runs, ".", color="gray", markersize=2, alpha=0.4, zorder=0, label="simulations")
        ax.plot(*roots, "r+", markersize=12, label="roots")
        ax.set(ylim=(grid[1].min(), grid[1].max()), ylabel=plain(space.free_names[index[1]]))
        ax.set_title("Quasi-deviance")
    ax.set(xlim=(grid[0].min(), grid[0].max()), xlabel=plain(space.free_names[index[0]]))
    ax.legend(loc="upper right")


def plot_convergence(
    ax: Any, names: list[str], counts: list[int], paths: Array, errors: Array | None = None
) -> None:
    """`paths` and the simulation `errors` are in standard errors."""
    drawn, labels = ax.plot(counts, paths, ".-"), [*map(plain, names)]
    if errors is not None:
        drawn.append(ax.fill_between(counts, -2 * errors, 2 * errors, color="gray", alpha=0.2))
    ax.legend(drawn, [*labels, "± 2 simulation errors"][: len(drawn)])
    ax.set(xlabel="simulations", ylabel="standard errors from the final estimate")


def plot_residuals(ax: Any, residuals: pd.Series) -> None:
    ax.axvspan(-2, 2, color="gray", alpha=0.2)
    ax.barh(range(len(residuals)), residuals, tick_label=[plain(name) for name in residuals.index])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.invert_yaxis()
    ax.set_xlabel("standardised residual")
