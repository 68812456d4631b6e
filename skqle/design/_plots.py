"""Plots of a design."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.checks import quoted
from .._base.typing import Array
from ..inference import plain
from ._model import Design, Objective
from ._region import Factor, Region


def plot_design(ax: Any, region: Region, design: Design, names: Sequence[str] | None) -> None:
    index = _locate(region, names)
    shown = [_position(region.factors[j], _rounded(design.points[:, j])) for j in index]
    streams = np.ones(len(design), dtype=int) if design.streams is None else design.streams
    shares = pd.Series(design.weights / design.weights.sum()).groupby([streams, *shown]).sum()
    for stream, part in shares.groupby(level=0):
        x, *y = (part.index.get_level_values(level + 1) for level in range(len(index)))
        label, marker = f"stream {stream}", "o" if stream > 0 else "s"
        if y:
            ax.scatter(x, y[0], 1500 * part, marker=marker, alpha=0.6, label=label, clip_on=False)
        else:
            ax.stem(x, part, basefmt=" ", label=label)
            ax.set_ylabel("share of runs")
    if design.streams is not None:
        ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), markerscale=0.5)
    _label(ax, [region.factors[j] for j in index])


def plot_sensitivity(
    ax: Any, objective: Objective, design: Design, names: Sequence[str] | None
) -> None:
    region, sensitivity = objective.response.region, objective.sensitivity(design)
    index = _locate(region, names)
    factors = [region.factors[j] for j in index]
    points = _grid(region, design, index) if region.candidates is None else region.candidates
    if region.candidates is None and not len(points := points[region.allows(points)]):
        points = design.points
    shown = [_position(factor, points[:, j]) for factor, j in zip(factors, index)]
    heights = pd.Series(sensitivity(points) / objective.size).groupby(shown).max()
    support = [_position(factor, design.points[:, j]) for factor, j in zip(factors, index)]
    if len(index) == 1:
        ax.plot(heights, "-" if factors[0].levels is None else "o")
        ax.axhline(1, color="gray", linestyle=":", label="bound")
        at_points = sensitivity(design.points) / objective.size
        ax.plot(support[0], at_points, "r+", markersize=10, label="design")
        ax.legend()
        ax.set_ylabel("sensitivity / bound")
    else:
        table = heights.unstack(level=0)
        mesh = ax.pcolormesh(table.columns, table.index, table, shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label="sensitivity / bound")
        ax.plot(*support, "r+", markersize=10, clip_on=False)
    _label(ax, factors)


def _rounded(coded: Array) -> Array:
    """So that repeats share a marker, but runs near an end stay apart from it."""
    return np.where(np.abs(coded) < 0.99, coded.round(3), coded.round(9))


def _grid(region: Region, design: Design, index: list[int]) -> Array:
    """A grid in the shown factors, for each of the design's settings of the others."""
    lines = [region.factors[j].coded_levels for j in index]
    for i, j in enumerate(index):
        if j in region.continuous:
            lines[i] = _line(design.points[:, j]) if len(index) == 1 else np.linspace(-1, 1, 41)
    shown = np.column_stack([grid.ravel() for grid in np.meshgrid(*lines)])
    others = np.unique(design.with_points((slice(None), index), np.zeros(1)).points, axis=0)
    points = np.repeat(others, len(shown), axis=0)
    points[:, index] = np.tile(shown, (len(others), 1))
    hidden = np.setdiff1d(region.continuous, index)
    normals, limits = region.constraints.normals, region.constraints.limits
    if (equal := region.constraints.equal).any():
        # The hidden components of a mixture make up its total, in the design's proportions.
        roots = np.sqrt(points[:, hidden, None] + 1 + 1e-9)
        solver = roots * np.linalg.pinv(normals[equal][:, hidden] * roots.mT)
        missing = limits[equal] - points @ normals[equal].T
        points[:, hidden] += (solver @ missing[..., None])[..., 0]
    return points


def _line(support: Array) -> Array:
    """Even steps, and finer ones between close points, where the sensitivity has narrow peaks."""
    knots = np.unique(np.r_[-1, support, 1])
    ladder = np.diff(knots).min() * np.geomspace(1e-2, 1e2, 30)
    close = np.add.outer(knots, np.r_[0, ladder, -ladder]).ravel() if ladder[0] < 1e-3 else knots
    return np.unique(np.r_[np.linspace(-1, 1, 201), close].clip(-1, 1))


def _locate(region: Region, names: Sequence[str] | None) -> list[int]:
    if names is None:
        names = region.names[:2]
    names = [names] if isinstance(names, str) else list(names)
    if not 1 <= len(names) <= 2 or not set(names) <= set(region.names):
        raise ValueError(f"factors must be one or two of {quoted(region.names)}; got {names}.")
    return [region.names.index(name) for name in names]


def _position(factor: Factor, coded: Array) -> Array:
    return factor.level_index(coded) if factor.categorical else factor.values(coded)


def _label(ax: Any, factors: list[Factor]) -> None:
    for axis, factor in zip((ax.xaxis, ax.yaxis), factors):
        axis.set_label_text(plain(factor.name))
        if factor.log:
            ax.set(**{f"{axis.axis_name}scale": "log"})
        if factor.categorical and factor.levels is not None:
            axis.set_ticks(range(len(factor.levels)), [plain(level) for level in factor.levels])
