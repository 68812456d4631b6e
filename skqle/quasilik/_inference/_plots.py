"""Plots of a quasi-likelihood fit."""

from typing import Any

import numpy as np
import pandas as pd

from ..._base.typing import Array
from ...inference import follow_scales, plain
from .._moments import Atlas
from .._roots import Score, score_blocks
from .._rounds import Fit

GRID = 61  # points a side, for smooth contours


def plot_deviance(ax: Any, fit: Fit, atlas: Atlas, index: list[int], reach: float) -> None:
    """A slice through the estimate, `reach` standard errors to each side."""
    best, space = fit.roots[0], fit.space
    half = reach * np.sqrt(np.diag(best.covariance))
    low, high = np.clip([best.point - half, best.point + half], 0, 1)
    lines = [np.linspace(low[i], high[i], GRID) for i in index]
    points = np.tile(best.point, (GRID ** len(index), 1))
    points[:, index] = np.column_stack([grid.ravel() for grid in np.meshgrid(*lines)])
    parts = score_blocks(best.target, points)
    deviance = np.concatenate([Score(atlas, points[part], best.target).deviance for part in parts])

    def shown(unit: Array) -> Array:
        return space.from_unit(unit)[:, space.free][:, index].T

    follow_scales(ax, space.log[space.free][index])
    grid, runs = shown(points), shown(fit.runs.points)
    roots = shown(np.array([root.point for root in fit.roots]))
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


def plot_convergence(ax: Any, fit: Fit) -> None:
    final = fit.rounds[-1]
    counts = [past.n_simulations for past in fit.rounds]
    paths = np.array([past.point - final.point for past in fit.rounds])
    errors = np.array([past.measures["tol"] for past in fit.rounds])
    band = ax.fill_between(counts, -2 * errors, 2 * errors, color="gray", alpha=0.2)
    lines = ax.plot(counts, paths / np.sqrt(np.diag(final.covariance)), "o-")
    ax.legend([*lines, band], [*map(plain, fit.space.free_names), "± 2 simulation errors"])
    ax.set(xlabel="simulations", ylabel="standard errors from the final estimate")


def plot_residuals(ax: Any, residuals: pd.Series) -> None:
    ax.axvspan(-2, 2, color="gray", alpha=0.2)
    ax.barh(range(len(residuals)), residuals, tick_label=[plain(name) for name in residuals.index])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.invert_yaxis()
    ax.set_xlabel("standardised residual")
