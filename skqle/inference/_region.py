"""Confidence regions, as the points that a test does not reject."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import quoted
from .._typing import Array
from ._plot import get_axes, plain

if TYPE_CHECKING:
    from ._results import Results


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceRegion:
    """The values of some parameters that a test does not reject.

    Attributes
    ----------
    names : list of str
        The parameters that the region is for.
    alpha : float
        One minus the confidence level.
    """

    names: list[str]
    alpha: float
    _results: "Results"
    _options: dict[str, Any]

    def contains(self, theta: Any) -> bool | Array:
        """Whether a point lies in the region; an array of answers for several rows."""
        inside = self._pvalues(self._results._read_points(theta, self.names, "theta")) > self.alpha
        return bool(inside[0]) if len(inside) == 1 and np.ndim(theta) < 2 else inside

    @property
    def bounded(self) -> bool:
        """False if the region reaches infinity."""
        return self._results._is_bounded(self._index, self.alpha, **self._options)

    def plot(self, ax: Any = None, *, params: Sequence[str] | None = None) -> Any:
        """Draw the region for two parameters, by default the first two; for one, its p-values.

        Of a region in more parameters, this draws the pair's own region at the same level.
        """
        index = self._results._locate(self.names[:2] if params is None else params)
        names = [self._results._names[i] for i in index]
        if len(names) > 2:
            raise ValueError(f"A plot shows one or two parameters; got {quoted(names)}.")
        region, ax = replace(self, names=names), get_axes(ax)
        (region._plot_pvalues if len(names) == 1 else region._plot_contour)(ax)
        ax.set_xlabel(plain(names[0]))
        ax.set_title(region._title())
        return ax

    def __repr__(self) -> str:
        return f"{self._title()} for {quoted(self.names)}"

    @property
    def _index(self) -> list[int]:
        return self._results._locate(self.names)

    def _pvalues(self, points: Array) -> Array:
        return self._results._test_points(self._index, points, **self._options).pvalue

    def _title(self) -> str:
        title = f"{100 * (1 - self.alpha):g}% confidence region"
        return title if self.bounded else f"{title} (unbounded)"

    def _grids(self, size: int) -> list[Array]:
        limits = self._results._plot_limits(self.alpha, **self._options)
        return [np.linspace(limits[i][0], limits[i][1], size) for i in self._index]

    def _plot_pvalues(self, ax: Any) -> None:
        (grid,) = self._grids(301)
        pvalues = self._pvalues(grid[:, None])
        ax.plot(grid, pvalues)
        ax.fill_between(grid, pvalues, where=pvalues > self.alpha, alpha=0.25)
        ax.axhline(self.alpha, color="gray", linestyle=":")
        ax.set_ylabel("p-value")

    def _plot_contour(self, ax: Any) -> None:
        x, y = np.meshgrid(*self._grids(61))
        pvalues = self._pvalues(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
        # Log p-values are nearly quadratic, so their contour interpolates smoothly.
        height, level = np.log(np.maximum(pvalues, 1e-12)), np.log(self.alpha)
        ax.contourf(x, y, height, levels=[level, 1], colors="C0", alpha=0.25)
        ax.contour(x, y, height, levels=[level], colors="C0", linestyles="solid")
        ax.plot(*self._results.params[self.names], "k+", markersize=10)
        ax.set_ylabel(plain(self.names[1]))
