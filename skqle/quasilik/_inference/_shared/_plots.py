"""Plots of a quasi-likelihood fit."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...._base.typing import Array
from ...._numerics import ParameterSpace
from ....inference import follow_scales, plain

GRID = 61  # points a side, for smooth contours
NEIGHBOURS = 20  # measure the runs' density to about a quarter
THINNEST = 0.1  # of their usual density, which is about 3 standard errors from a root
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]\d+)?")  # not the 1 of "x1"
BLANK = "#f3ece0"  # where no contours are drawn
BINS, PANEL = 40, 1.8  # of a histogram; inches a side


def _legend_above(ax: Any, ncols: int, *entries: Any) -> None:
    """Where it can hide no data."""
    compact = {"fontsize": "small", "columnspacing": 1, "handlelength": 1.2, "borderaxespad": 0}
    ax.legend(
        *entries, ncols=ncols, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, **compact
    )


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
    label = "estimate" if len(roots) == 1 else "roots"
    low, high = np.clip([roots[0] - half, roots[0] + half], 0, 1)
    lines = [np.linspace(low[i], high[i], GRID) for i in index]
    points = np.tile(roots[0], (GRID ** len(index), 1))
    points[:, index] = np.column_stack([grid.ravel() for grid in np.meshgrid(*lines)])

    def shown(unit: Array) -> Array:
        return space.from_unit(unit)[:, space.free][:, index].T

    follow_scales(ax, space.log[space.free][index])
    is_blank = ~_is_among(space.to_unit(space.rounded(space.from_unit(points))), runs)
    deviance = np.ma.masked_array(of(points), is_blank)
    grid, runs, roots = shown(points), shown(runs), shown(roots)
    ink = np.clip(100 / runs.shape[1], 0.1, 1)  # a few runs must show, and many not blot
    if len(index) == 1:
        ax.plot(grid[0], deviance)
        ax.fill_between(grid[0], 0, 1, is_blank, color=BLANK, transform=ax.get_xaxis_transform())
        ax.plot(runs[0], np.zeros(runs.size), "|", color="gray", alpha=ink)
        ax.plot(roots[0], np.zeros(roots.size), "r+", markersize=12, label=label)
        ax.set_ylabel("quasi-deviance")
    else:
        x, y, deviance = (values.reshape(GRID, GRID) for values in (*grid, deviance))
        ax.contourf(x, y, is_blank.reshape(x.shape), [0.5, 1], colors=[BLANK], zorder=-1)
        ax.clabel(ax.contour(x, y, deviance, levels=[1, 4, 9, 25, 100], colors="C0"), fmt="%g")
        ax.plot([], [], color="C0", label="quasi-deviance")
        ax.plot(*runs, ".", color="gray", markersize=2 + 3 * ink, alpha=0.4, zorder=0)
        ax.plot(*roots, "r+", markersize=12, label=label)
        ax.set(ylim=(y.min(), y.max()), ylabel=plain(space.free_names[index[1]]))
    ax.set(xlim=(grid[0].min(), grid[0].max()), xlabel=plain(space.free_names[index[0]]))
    ax.plot([], [], "|."[len(index) - 1], color="gray", label="simulations")
    if is_blank.any():
        ax.fill([], [], color=BLANK, label="too few runs nearby")
    _legend_above(ax, 4)


def _is_among(points: Array, runs: Array) -> Array:
    """Whether the runs are dense enough around each point to support a contour.

    A slice soon leaves a ridge that the runs follow, though their projections still cover it. There
    the slopes are extrapolated, and their errors make false basins.
    """
    runs = np.unique(runs, axis=0)  # replicates would leave no distance to go by
    spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(runs.T)))
    whitener = axes / np.sqrt(spreads.clip(1e-12))
    tree, k = KDTree(runs @ whitener), [min(NEIGHBOURS + 1, len(runs))]
    usual = np.median(tree.query(tree.data[:: 1 + len(runs) // 1000], k)[0])
    distances = tree.query(points @ whitener, k)[0][:, 0]
    return np.asarray(distances <= usual / THINNEST ** (1 / runs.shape[1]))


def plot_convergence(
    ax: Any, names: list[str], counts: list[int], paths: Array, errors: Array | None = None
) -> None:
    """`paths` and the simulation `errors` are in standard errors."""
    drawn, labels = ax.plot(counts, paths, ".-"), [*map(plain, names)]
    if errors is not None:
        drawn.append(ax.fill_between(counts, -2 * errors, 2 * errors, color="gray", alpha=0.2))
    _legend_above(ax, 4, drawn, [*labels, "± 2 simulation errors"][: len(drawn)])
    ax.set(xlabel="simulations", ylabel="standard errors from the final estimate")


def plot_corner(ax: Any, draws: pd.DataFrame, log: Array) -> Any:
    """Divide the place of `ax` into a triangle of panels."""
    figure, place, q = ax.figure, ax.get_subplotspec(), draws.shape[1]
    ax.remove()
    axes, grid = np.full((q, q), None), place.subgridspec(q, q)
    for i, j in zip(*np.tril_indices(q)):
        panel = axes[i, j] = figure.add_subplot(grid[i, j], sharex=axes[j, j])
        x, y = draws.iloc[:, j], draws.iloc[:, i]
        follow_scales(panel, [log[j], log[i] and i != j])
        if i == j:
            edges = (np.geomspace if log[j] else np.linspace)(x.min(), x.max(), BINS + 1)
            panel.hist(x, edges)
            for limit in x.quantile([0.025, 0.975]):
                panel.axvline(limit, color="black", linestyle="--", linewidth=0.8)
            panel.set_yticks([])
        else:
            panel.plot(x, y, ".", markersize=2, markeredgewidth=0, alpha=0.4, rasterized=True)
        panel.tick_params(which="both", labelbottom=i == q - 1, labelleft=j == 0)
        panel.set_xlabel(plain(x.name) if i == q - 1 else "")
        panel.set_ylabel(plain(y.name) if j == 0 < i else "")
    return axes


def plot_residuals(ax: Any, residuals: pd.Series) -> None:
    residuals = residuals.iloc[_natural_order(map(str, residuals.index))]
    ax.axvspan(-2, 2, color="gray", alpha=0.2, label="95% by chance")
    ax.barh(range(len(residuals)), residuals, tick_label=[plain(name) for name in residuals.index])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.invert_yaxis()
    ax.set_xlabel("standardised residual")
    _legend_above(ax, 1)


def _natural_order(names: Iterable[str]) -> list[int]:
    """Names that differ only in numbers go together, by those numbers, where the first stood."""
    first: dict[str, int] = {}
    keys = [
        (first.setdefault(NUMBER.sub("0", name), i), [*map(float, NUMBER.findall(name))])
        for i, name in enumerate(names)
    ]
    return sorted(range(len(keys)), key=keys.__getitem__)
