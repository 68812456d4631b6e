"""Tests and confidence sets from the profile of a statistic in a box of parameters."""

from typing import Protocol

import numpy as np
from scipy import stats

from .._base.typing import Array, Interval
from .._numerics import ParameterSpace, Profile, invert
from ._hypothesis import Tests, quadratic_form_tests
from ._progress import counted
from ._results import Results

USUAL_LEVEL = 1e-3  # down to which a test of a single hypothesis must be right
AXES_AT_ONCE = 10  # whose sets are sought together, between updates of the progress bar
# Places to start from, in half-widths of Wald's interval. A constraint may leave narrow gaps.
STARTS, STARTS_WITH_RIVALS, STARTS_WITH_GAPS = [-1, 1], [-2, -1, 0, 1, 2], np.linspace(-2, 2, 21)


class Profiler(Protocol):
    """A test statistic in the unit cube."""

    def __call__(self, values: Array, held: Array) -> Profile:
        """Test that the coordinates in `held` equal `values`, both (m, q)."""

    @property
    def centres(self) -> tuple[Array, Array]:
        """The estimate and its rivals, a row each, and their standard errors."""

    def along_axes(self) -> "Profiler":
        """For a search on the axes. It may be less precise, and start where it last ended."""


class BoxResults(Results):
    """Results for the free parameters of a `ParameterSpace`."""

    _space: ParameterSpace

    @property
    def _bounds(self) -> Array:
        return self._space.free_bounds

    @property
    def _log(self) -> Array:
        return self._space.log[self._space.free]

    @property
    def _whole(self) -> Array:
        return self._space.whole[self._space.free]


class ProfileResults(BoxResults):
    """A subclass supplies `_profiler`. Tests, sets, regions and `derive` all follow from it."""

    _test_name = "Profile test"

    def _profiler(self, alpha: float) -> Profiler:
        """The statistic, allowing for all rivals that are plausible at this level."""
        raise NotImplementedError

    def _test_points(self, index: list[int], points: Array) -> Tests:
        values, ceiling = self._in_cube(index, points)
        held = np.tile(np.isin(np.arange(values.shape[1]), index), (len(values), 1))
        profile, df = self._profiler(USUAL_LEVEL)(values, held), len(index)
        statistics = np.array([profile.shifted(errors) for errors in (0, 2, -2)]) ** 2
        is_f = isinstance(ceiling.df, tuple)
        statistics = np.maximum(statistics, ceiling.statistic * (df if is_f else 1))
        tests = quadratic_form_tests(statistics, df, self._df[index].min().item(), "")
        return Tests(
            tests.statistic[0], tests.pvalue[0], tests.df, self._test_name, tests.pvalue[1:]
        )

    def _pieces(self, alpha: float) -> list[list[Interval]]:
        known = self.__dict__.setdefault("_known_pieces", {})
        if alpha not in known:
            profiler, q = self._profiler(min(alpha, USUAL_LEVEL)).along_axes(), len(self._names)
            groups = np.split(np.arange(q), range(AXES_AT_ONCE, q, AXES_AT_ONCE))
            known[alpha] = [
                self._to_user_set(j, pieces)
                for axes in counted(groups, "Intervals", self._progress)
                for j, pieces in zip(axes, self._invert(profiler, axes, alpha))
            ]
        return list(known[alpha])

    def _invert(self, profiler: Profiler, axes: Array, alpha: float) -> list[list[Interval]]:
        return axis_sets(profiler, self._space, axes, stats.t.isf(alpha / 2, self._df[axes]))

    def _in_cube(self, index: list[int], points: Array) -> tuple[Array, Tests]:
        """The hypotheses as points of the cube, and a test that they must pass as well.

        Nothing was simulated beyond the bounds, so only the Wald test can speak for there.
        """
        theta = np.tile(self._params, (len(points), 1))
        theta[:, index] = points
        values = self._space.to_unit(self._space.with_fixed(theta))
        outside = (np.abs(values - 0.5) > 0.5 + 1e-9).any(axis=1, keepdims=True)
        wald = Results._test_points(self, index, np.where(outside, points, self._params[index]))
        return values.clip(0, 1), wald

    def _to_user_set(self, j: int, pieces: list[Interval]) -> list[Interval]:
        ends = self._space.to_free(np.outer(pieces, np.ones(len(self._names))))[:, j]
        return [(low, high) for low, high in ends.reshape(-1, 2).tolist()]


def axis_sets(
    profiler: Profiler, space: ParameterSpace, axes: Array, critical: Array
) -> list[list[Interval]]:
    """For each axis, the pieces of the cube in which the size is below its critical value."""
    centres, errors = (part[:, axes].T for part in profiler.centres)
    steps = STARTS if centres.shape[1] == 1 else STARTS_WITH_RIVALS
    offsets = np.multiply.outer(
        errors * critical[:, None], STARTS_WITH_GAPS if space.constraint else steps
    )
    around = (centres[..., None] + offsets).reshape(len(axes), -1)
    between = np.sort(centres)[:, 1:] - np.diff(np.sort(centres)) / 2

    def excess(places: Array, lines: Array) -> Array:
        held = np.eye(space.n_free, dtype=bool)[axes[lines]]
        return profiler(held * places[:, None], held).shifted() - critical[lines]

    grids, estimates = list(np.hstack([around, between])), (centres[:, 0], -critical.min())
    return invert(excess, grids, errors[:, 0].clip(max=0.1), estimates=estimates, limits=(0, 1))
