"""The data beside the fitted model, with a band and the residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._base.checks import check_option
from ..._base.typing import Array
from ...inference import get_axes, plain
from ._estimate import Estimate
from ._layout import WHOLE

MOST_SERIES = 10  # more would repeat the colours
Series = tuple[str, Array, Any]  # a label, the cells, and their places on the axis


def plot_fit(ax: Any, estimate: Estimate, X: pd.DataFrame | None, part: Any, alpha: float) -> Any:
    """A panel for each part, unless one is named or the axes are given."""
    names = list(estimate.errors.layout.blocks)
    names = names if part is None else [check_option("part", part, names)]
    axes = [get_axes(ax)]
    if ax is None and len(names) > 1:
        (figure := axes[0].figure).clear()
        across, down = min(len(names), 3), -(-len(names) // 3)
        figure.set_size_inches(4.5 * across, 4.2 * down)
        axes = [figure.add_subplot(down, across, i + 1) for i in range(len(names))]
    columns = _columns(estimate, alpha)
    for panel, name in zip(axes, names):
        _plot_part(panel, columns, *_series(estimate, name, X), alpha)
        panel.get_legend().set_title("" if name == WHOLE else plain(name), {"size": "large"})
    return axes[0] if len(axes) == 1 else np.array(axes)


def _columns(estimate: Estimate, alpha: float) -> dict[str, Array]:
    """For each cell: the data, the model, its band, that of a new value, and the residual."""
    errors, mean = estimate.errors, estimate.mean
    size = stats.t.isf(alpha / 2, estimate.df.min())
    variances = np.sum(estimate.slopes * (estimate.covariance @ estimate.slopes), axis=0)
    ends, residuals = [], []
    for part, variance in errors.split(variances):
        own, sign = mean[part.cells], np.array([[-1], [1]])
        band = part.unlink(part.link(own) + sign * size * np.sqrt(variance))
        ends.append(
            [*band, *part.quantile(own, sign * size * np.sqrt(part.sd**2 + variance / part.scale))]
        )
        residuals.append(part.pearson(own) / part.sd / np.sqrt(part.scale))
    low, high, least, most = errors.placed(np.concatenate(ends, axis=1))
    return {
        "data": errors.layout.values,
        "model": mean,
        "residual": errors.placed(np.concatenate(residuals)),
        "band": np.c_[low, high],
        "new": np.c_[least, most],
    }


def _series(estimate: Estimate, name: str, X: pd.DataFrame | None) -> tuple[list[Series], str]:
    layout = estimate.errors.layout
    block, cells = layout.blocks[name], layout.cells()[name]
    if X is not None:
        return _by_covariates(X, estimate.mean)
    cells = cells.reshape(len(np.atleast_1d(cells)), -1)
    index = getattr(block, "index", pd.RangeIndex(len(cells)))
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    places = index.to_numpy()
    if len(index) == 1 or index.dtype.kind not in "iufM":  # no curve: each value stands alone
        places = np.array([plain(i) if block.ndim else "" for i in index])
    labels = getattr(block, "columns", range(cells.shape[1]) if cells.shape[1] > 1 else [""])
    return [(str(label), own, places) for label, own in zip(labels, cells.T)], str(index.name or "")


def _by_covariates(X: pd.DataFrame, mean: Array) -> tuple[list[Series], str]:
    """Along the column with the most values, a curve for each setting of the others if few."""
    counts = X.select_dtypes(["number", "datetime"]).nunique()
    if len(counts):
        others = [column for column in X if column != counts.idxmax()]
        curves = X.groupby(others, observed=True).indices if others else {"": np.arange(len(X))}
        if len(curves) <= MOST_SERIES:
            places = X[along := counts.idxmax()].to_numpy()
            return [(str(k), rows, places[rows]) for k, rows in curves.items()], str(along)
    return [("", np.arange(len(X)), mean)], "fitted value"


def _plot_part(
    ax: Any, columns: dict[str, Array], series: list[Series], along: str, alpha: float
) -> None:
    below = _axes_below(ax)
    for i, (label, x, own) in enumerate(_sorted(series[:MOST_SERIES], columns)):
        colour, is_curve = f"C{i}", x.dtype.kind != "U"
        for key, shade in ("new", 0.12), ("band", 0.3):
            if is_curve:
                ax.fill_between(
                    x, *_bridged(own[key], own["model"]), color=colour, alpha=shade, linewidth=0
                )
            else:
                ax.vlines(x, *own[key].T, color=colour, alpha=shade, linewidth=8)
        style = "-" if is_curve else "_"
        ax.plot(x, own["model"], style, color=colour, ms=16, label=plain(label) or "model")
        dots = {"color": colour if len(series) > 1 else "black", "ms": 4 if len(x) < 300 else 1}
        ax.plot(x, own["data"], "o", **dots)
        below.plot(x, own["residual"], "o", **dots)
    if x.dtype.kind in "iu":
        below.xaxis.get_major_locator().set_params(integer=True)
    colour = "C0" if len(series) == 1 else "gray"
    ax.scatter([], [], 16, "black" if len(series) == 1 else "gray", label="data")
    for shade, text in (0.4, "the model"), (0.12, "a new value"):
        ax.fill([], [], color=colour, alpha=shade, linewidth=0, label=f"{1 - alpha:.0%} for {text}")
    below.update_datalim([(0, -2), (0, 2)], updatex=False)  # so that small residuals look small
    below.axhline(0, color="gray", linewidth=0.8)
    below.set(xlabel=plain(along), ylabel="residual / sd", ymargin=0.15)
    ax.tick_params(labelbottom=False)
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "frameon": False}
    ax.legend(ncols=2 if len(series) == 1 else 3, fontsize="small", columnspacing=1, **above)


def _bridged(ends: Array, model: Array) -> Array:
    """Where data are missing, a band follows the model at its neighbours' distance."""
    distances = pd.DataFrame(ends - model[:, None]).interpolate(limit_area="inside")
    return np.asarray(distances.to_numpy().T + model)


def _axes_below(ax: Any) -> Any:
    """Split the axes' place in their grid, so that a figure's layout leaves room for the labels."""
    if (place := ax.get_subplotspec()) is None:
        return ax.inset_axes([0, -0.35, 1, 0.3], sharex=ax)
    grid = place.subgridspec(2, 1, height_ratios=[3, 1])
    ax.set_subplotspec(grid[0])
    return ax.figure.add_subplot(grid[1], sharex=ax)


def _sorted(
    series: list[Series], columns: dict[str, Array]
) -> Iterator[tuple[str, Array, dict[str, Array]]]:
    for label, cells, x in series:
        order = np.arange(len(x)) if x.dtype.kind == "U" else np.argsort(x, kind="stable")
        yield label, x[order], {key: values[cells[order]] for key, values in columns.items()}
