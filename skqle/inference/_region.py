"""Confidence regions, as the points that a test does not reject."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._base.checks import quoted
from .._base.typing import Array
from .._numerics import logged, unlogged
from ._hypothesis import Tests
from ._plot import add_key, follow_scales, get_axes, plain

N_WIDENINGS = 4  # of a plot that cuts the region off; an unbounded one is cut off in the end
UNRESOLVED = "not resolved by the simulations"
_HATCHED = {"hatch": "///", "facecolor": "none", "edgecolor": "0.65", "linewidth": 0}


class Source(Protocol):
    """What a region needs of a results object."""

    params: pd.Series
    _names: list[str]

    @property
    def _bounds(self) -> Array: ...
    @property
    def _log(self) -> Array: ...
    def _locate(self, names: Sequence[str]) -> list[int]: ...
    def _read_points(self, data: Any, names: list[str], what: str) -> Array: ...
    def _test_points(self, index: list[int], points: Array) -> Tests: ...
    def _is_bounded(self, index: list[int], alpha: float, **options: Any) -> bool: ...
    def _plot_limits(self, alpha: float, **options: Any) -> Array: ...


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
    _results: Source
    _options: dict[str, Any]

    def contains(self, theta: Any) -> bool | Array:
        """Whether a point lies in the region; an array of answers for several rows."""
        points = self._results._read_points(theta, self.names, "theta")
        return _one_or_all(self._pvalues(points)[1] > self.alpha, theta)

    def resolved(self, theta: Any) -> bool | Array:
        """Whether `contains` would give the same answer despite the simulation error."""
        points = self._results._read_points(theta, self.names, "theta")
        lowest, _, highest = self._pvalues(points) > self.alpha
        return _one_or_all(lowest == highest, theta)

    @property
    def bounded(self) -> bool:
        """False if the region reaches infinity."""
        return self._results._is_bounded(self._index, self.alpha, **self._options)

    def plot(self, ax: Any = None, *, params: Sequence[str] | None = None) -> Any:
        """Draw the region for two parameters, by default the first two; for one, its p-values.

        Of a region in more parameters, this draws the pair's own region at the same level.
        Hatching marks the points that are not `resolved`.
        """
        index = self._results._locate(self.names[:2] if params is None else params)
        names = [self._results._names[i] for i in index]
        if len(names) > 2:
            raise ValueError(f"A plot shows one or two parameters; got {quoted(names)}.")
        region, ax = replace(self, names=names), get_axes(ax)
        follow_scales(ax, self._results._log[index])
        (region._plot_pvalues if len(names) == 1 else region._plot_contour)(ax)
        ax.set_xlabel(plain(names[0]))
        ax.set_title(region._title())
        add_key(ax)
        return ax

    def __repr__(self) -> str:
        return f"{self._title()} for {quoted(self.names)}"

    @property
    def _index(self) -> list[int]:
        return self._results._locate(self.names)

    def _pvalues(self, points: Array) -> Array:
        """Three rows: the lowest that simulation error allows, the p-value, and the highest."""
        tests = self._results._test_points(self._index, points, **self._options)
        low, high = [tests.pvalue] * 2 if tests.pvalue_range is None else tests.pvalue_range
        return np.array([low, tests.pvalue, high])

    def _title(self) -> str:
        title = f"{100 * (1 - self.alpha):g}% confidence region"
        return title if self.bounded else f"{title} (unbounded)"

    def _evaluate(self, limits: Array, size: int) -> tuple[Array, Array]:
        """A grid with an axis per parameter, and `_pvalues` on it."""
        log = self._results._log[self._index, None]
        low, high = logged(limits, log).T
        lines = unlogged(np.linspace(low, high, size, axis=1), log).clip(*limits.T[..., None])
        grid = np.array(np.meshgrid(*lines, indexing="ij"))
        return grid, self._pvalues(grid.reshape(len(grid), -1).T).reshape(3, *grid.shape[1:])

    def _limits(self) -> Array:
        """A (low, high) per parameter, moved out until the region is inside or meets a bound."""
        bounds = self._results._bounds[self._index]
        limits = self._results._plot_limits(self.alpha, **self._options)[self._index]
        log, centre = self._results._log[self._index, None], self._results.params[self.names]
        # A margin in the user's units may pass zero, which a log scale cannot show.
        mirrored = centre.to_numpy()[:, None] ** 2 / np.where(log, limits[:, 1:], 1)
        limits = np.where(log & (limits <= 0), mirrored, limits)
        for _ in range(N_WIDENINGS if self.bounded else 0):
            limits = np.clip(limits, *bounds.T[..., None])
            inside = self._evaluate(limits, 21)[1][1] > self.alpha
            cut = [[inside.take(end, axis).any() for end in (0, -1)] for axis in range(inside.ndim)]
            if not (cut & (limits != bounds)).any():
                break
            ends = logged(limits, log)
            limits = unlogged(ends + np.array(cut) * np.diff(ends) * [-0.3, 0.3], log)
        return np.clip(limits, *bounds.T[..., None])

    def _plot_pvalues(self, ax: Any) -> None:
        (grid,), (low, pvalues, high) = self._evaluate(self._limits(), 301)
        ax.plot(grid, pvalues)
        ax.fill_between(grid, pvalues, where=pvalues > self.alpha, alpha=0.25)
        if (doubtful := (low <= self.alpha) & (high > self.alpha)).any():
            ax.fill_between(grid, 1, where=doubtful, label=UNRESOLVED, **_HATCHED)
        ax.axhline(self.alpha, color="gray", linestyle=":", label=f"alpha = {self.alpha:g}")
        ax.set_ylabel("p-value")

    def _plot_contour(self, ax: Any) -> None:
        grid, pvalues = self._evaluate(self._limits(), 45)
        # Log p-values are nearly quadratic, so their contour interpolates smoothly.
        low, height, high = np.log(np.maximum(pvalues, 1e-12) / self.alpha)
        ax.contourf(*grid, height, levels=[0, np.inf], colors="C0", alpha=0.25)
        ax.contour(*grid, height, levels=[0], colors="C0", linestyles="solid")
        if (doubt := np.minimum(-low, high)).max() > 0:
            band = ax.contourf(*grid, doubt, levels=[0, np.inf], colors="none", hatches=["///"])
            band.set(edgecolor=_HATCHED["edgecolor"], linewidth=0)
            ax.fill([], [], label=UNRESOLVED, **_HATCHED)
        ax.plot(*self._results.params[self.names], "k+", markersize=10, label="estimate")
        ax.set_ylabel(plain(self.names[1]))


def _one_or_all(answers: Array, theta: Any) -> bool | Array:
    return bool(answers[0]) if len(answers) == 1 and np.ndim(theta) < 2 else answers
