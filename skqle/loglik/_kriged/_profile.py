"""Tests and intervals from the profile of a kriged log-likelihood, in the unit cube."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.optimize.elementwise import find_root
from scipy.spatial.distance import cdist

from ..._base.linalg import blocks, map_eigenvalues
from ..._base.typing import Array, Interval
from .._polynomial import Blocks, Region, choose_block_size
from ._admissible import EXCLUDED, admissible, completions
from ._climb import Runs
from ._domain import Domain
from ._peak import LARGE_NOISE, LEAST_NOISE, Peak

STEPS = np.array([0.3, 0.6, 0.9, 1.2, 1.6, 2, 2.5, 3, 4, 6, 10])  # in deviations of the high runs
SUPPORT = 0.4  # so many of those deviations beyond a high run, the surface is still believed
SLOPE_STEP = 0.3  # radii; a difference over a longer step would leave the runs
FLAT = 2.0  # a statistic below this over the whole box means a profile that is flat
MOST_WHOLE_VALUES = 30  # with more whole values than this, the pieces of their sets run together
CLEAR_EXCESS = 2.0  # standard errors by which log λ must exceed zero to count


@dataclass(frozen=True)
class Profile:
    """`loglik` has a row per run, and may be totals.

    Unless a search has `found` the peaks, one is kriged in the `region` when it is first needed.
    """

    runs: Runs
    domain: Domain
    loglik: Array
    block_size: int | None
    region: Region
    found: Sequence[Peak] = ()
    n_copies: int = 1  # of the log-likelihood that the peaks' totals add up

    @cached_property
    def peaks(self) -> Sequence[Peak]:
        """The highest comes first."""
        if self.found:
            return self.found
        first = Peak.fit(self.runs, self.domain, self.region, self.runs.totals.max(), LEAST_NOISE)
        return [first.refit(self.runs, self.domain).refit(self.runs, self.domain, final=True)]

    @property
    def best(self) -> Peak:
        return self.peaks[0]

    def heights(self, held: Array, values: Array) -> Array:
        """The maximum over the other coordinates, with those in `held` at `values`: both (m, d)."""
        return np.max([_maximise(peak, held, values)[1] for peak in self.peaks], axis=0)

    def admits(self, held: Array, values: Array) -> Array:
        """Mask of the rows whose held `values` the constraint allows, with some of the others."""
        return completions(self.domain, values.clip(0, 1), held, self.best.high)[1]

    def statistic(self, held: Array, values: Array, with_data: bool) -> Array:
        """W² / (W + s²), for twice the fall W from the top, whose standard error is 2 s.

        W is χ² without simulation error. An error δ in the slope, in standard errors, gives
        s² = W δ² and so W / (1 + δ²). Without the data's error the statistic is W² / s².

        A dispersion λ shrinks the distance from the top by √λ. That divides a quadratic fall by
        λ, and keeps the point within the depth to which the surface is known.
        """
        dispersion = self.dispersion if with_data else np.ones(held.shape[1])
        overall, found = held @ dispersion / held.sum(axis=1), []
        for peak in self.peaks:
            shrunk = np.where(
                dispersion > 1, peak.top + (values - peak.top) / dispersion**0.5, values
            )
            # An extrapolation may rise again, so the fall is at least that at the edge of the runs.
            edge = _supported(peak, held, shrunk)
            points, heights = _maximise(peak, held, edge)
            if (far := (edge != shrunk).any(axis=1)).any():
                heights[far] = np.minimum(heights[far], _maximise(peak, held[far], shrunk[far])[1])
            falls = 2 * np.maximum(
                (self.best.height - peak.height) / overall + peak.height - heights, 0
            )
            errors = np.minimum(peak.surface.contrast_variance(points, peak.top), peak.error_cap**2)
            if peak is not self.best:
                errors += sum(p.surface.moments(p.top[None])[1] ** 2 for p in (peak, self.best))
            found.append(falls**2 / (with_data * self._bartlett * falls + errors / overall + 1e-12))
        statistic = np.min(found, axis=0)
        if self.domain.is_constrained and (dispersion > 1).any():
            # Shrinking may have carried an excluded point inside.
            statistic[~self.admits(held, values)] = EXCLUDED
        return statistic

    def sets(self, alpha: float, with_data: bool) -> list[list[Interval]]:
        """Each coordinate's confidence set. It always holds the top."""
        d, critical = len(self.best.top), special.chdtri(1, alpha)

        def overshoot(places: Array, axis: Array) -> Array:
            held = np.eye(d, dtype=bool)[axis]
            return np.sqrt(self.statistic(held, held * places[:, None], with_data)) - critical**0.5

        axis, places = self._grid
        accepted = (overshoot(places, axis) < 0) | (places == self.best.top[axis])
        turns = np.flatnonzero((accepted[1:] != accepted[:-1]) & (axis[1:] == axis[:-1]))
        ends = bracket = places[turns], places[turns + 1]
        if len(turns):
            tolerances = {"xatol": 1e-14, "fatol": 1e-3}
            roots = find_root(
                overshoot, bracket, args=(axis[turns],), tolerances=tolerances, maxiter=12
            )
            ends = np.where(np.isnan(roots.x), np.mean(bracket, axis=0), roots.x)
        sets = []
        for j in range(d):
            first, last = accepted[axis == j][[0, -1]].tolist()
            cuts = np.r_[[0.0] * first, np.ravel(ends)[axis[turns] == j], [1.0] * last]
            sets.append([(low, high) for low, high in cuts.reshape(-1, 2).tolist()])
        return sets

    @cached_property
    def flat(self) -> Array:
        """Mask of the coordinates on which the maximum does not depend."""
        d = len(self.best.top)
        held = np.tile(np.eye(d, dtype=bool), (5, 1))
        values = held * np.repeat(np.linspace(0, 1, 5), d)[:, None]
        return self.statistic(held, values, with_data=True).reshape(5, d).max(axis=0) < FLAT

    @property
    def n_unexplained(self) -> int:
        """Of runs as high as the top, at points where the surfaces are far lower."""
        points = self.runs.points[self.runs.totals > self.best.height - 1]
        if not len(points):
            return 0
        held, deep = np.ones(points.shape, dtype=bool), self.best.height - self.best.depth
        lows = [
            np.minimum(peak.surface.mean(points), peak.surface.mean(_supported(peak, held, points)))
            for peak in self.peaks
        ]
        return int(np.sum(np.max(lows, axis=0) < deep))

    @cached_property
    def inverse_curvature(self) -> Array:
        """−H⁻¹ at the top. The box stands in for a curvature that is missing."""
        hessian = self.best.surface.derivatives(self.best.top[None])[1][0]
        axes = self.best.surface.region.axes
        curvatures = map_eigenvalues(axes.T @ hessian @ axes, np.abs) + (axes.T @ axes)
        return axes @ np.linalg.solve(curvatures, axes.T)

    @cached_property
    def simulation_covariance(self) -> Array:
        """Of the top: H⁻¹ Cov(slope) H⁻¹, with the slope over a standard error each way."""
        d, surface = len(self.best.top), self.best.surface
        root = np.linalg.cholesky(self.inverse_curvature)
        reach = surface.region.distance(surface.region.centre + root.T)
        lengths = np.minimum(1, SLOPE_STEP / reach)[:, None]
        points = self.best.top + np.vstack([lengths * root.T, -lengths * root.T])
        contrast = np.hstack([np.eye(d), -np.eye(d)]) / (2 * lengths)
        slopes = contrast @ surface.covariance(points) @ contrast.T
        return root @ map_eigenvalues(slopes, np.abs) @ root.T

    @cached_property
    def covariance(self) -> Array:
        """The Hessian's correlations, with the distances at which the statistic reaches 1.

        A kriged surface has its values far more exactly than its second derivatives.
        """
        errors = []
        for top, pieces in zip(self.best.top, self.sets(special.chdtrc(1, 1), with_data=True)):
            low, high = min(pieces, key=lambda piece: max(piece[0] - top, top - piece[1]))
            if self.domain.whole.any() and len(self.peaks) == 1:
                low, high = pieces[0][0], pieces[-1][1]  # they belong to neighbouring whole values
            sides = [top - low] * (low > 0) + [high - top] * (high < 1)
            errors.append(np.mean(sides or [0.5]))
        shape = self.inverse_curvature + self.simulation_covariance
        scale = errors / np.sqrt(np.diag(shape))
        return shape * np.outer(scale, scale)

    @cached_property
    def gain_beyond_bounds(self) -> Array:
        """For each coordinate, how much higher the surface would rise past its bound: g² / 2|H|."""
        top = self.best.top
        slope = self.best.surface.derivatives(top[None])[0][0]
        gains = slope**2 * np.diag(self.inverse_curvature) / 2
        on_bound = (top <= 0) | (top >= 1)
        for j in np.flatnonzero(on_bound & self.best.pinned).tolist():
            gains[j] = self._gain_of_a_step(j)
        return np.where(on_bound, gains, 0)

    def _gain_of_a_step(self, j: int) -> float:
        """The same for a pinned whole number, where the surface has no slope to trust.

        A parabola through the best runs at the last three values gives the gain. Likelihoods are
        skewed over such steps, so it counts only if its top is over 1.5 steps beyond the bound.
        """
        values, top = (
            self.domain.space.to_free(p)[..., j] for p in (self.runs.points, self.best.top)
        )
        steps = np.abs(values - top).round()
        last, second, third = (self.runs.totals[steps == k].max(initial=-np.inf) for k in range(3))
        if min(second, third) == -np.inf:
            return 0.0
        gain = 3 * (last - second) - (last - third)
        return gain if gain > (last - second) / 2 else 0.0

    @cached_property
    def dispersion(self) -> Array:
        """λ for each coordinate: the variance of the fall over data sets, in units of W.

        It is 1 for a true likelihood, and is taken as 1 unless the observations clearly vary
        more, or large noise suggests single draws.
        """
        d, peak = len(self.best.top), self.best
        if self.loglik.ndim == 1:
            return np.full(d, float(self.n_copies))
        steps = np.diag(peak.scale)
        values = self.domain.snap_away(
            np.clip(peak.top + np.vstack([steps, -steps]), 0, 1), peak.top
        )
        points, heights = _maximise(
            peak, np.tile(np.eye(d, dtype=bool) | peak.pinned, (2, 1)), values
        )
        # Deep runs say nothing of single observations, and a whole step may lead among them.
        deep = (heights < peak.height - 2 * peak.depth) & np.tile(peak.pinned, 2)
        points[deep | (heights < peak.height - EXCLUDED / 2)] = peak.top
        falls, noise = peak.differences(self.loglik, points)
        blocked = Blocks(falls, self.block_size or choose_block_size((falls[:d] - falls[d:]).T))
        if blocked.count <= d:
            return np.ones(d)
        # Both sides of the top count together.
        parts = blocked.deviations() ** 2, 2 * falls.sum(axis=1), noise
        terms, w, noise = (part[:d] + part[d:] for part in parts)
        usable = (w > 0.5) & (w**2 > 20 * noise)
        ratio = np.where(usable, (terms.sum(axis=1) - noise) / w.clip(0.5), 1).clip(1)
        # The variance of log λ; 3 / count is the least that normal terms would give.
        scatter = np.sum(terms**2, axis=1) / (terms.sum(axis=1) ** 2 + 1e-300)
        scatter = np.maximum(scatter, 3 / blocked.count) + 4 * noise / w.clip(0.5) ** 2
        margin = CLEAR_EXCESS**2 * scatter * (peak.surface.noise < LARGE_NOISE)
        found = ratio ** np.maximum(1 - margin / (np.log(ratio) ** 2 + 1e-300), 0)
        return np.where(deep[:d] & deep[d:], found.max(), found)

    @property
    def _bartlett(self) -> float:
        """The mean of W in a normal regression, n / (n − d), stands in for any model's."""
        n, d = self.loglik[0].size, len(self.best.top)
        return n / (n - d) if n > 5 * d else 1.0  # so few columns are more likely sums

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """Coordinates, and sorted places along each: fine around every peak, and the bounds."""
        steps = np.r_[-STEPS, 0, STEPS][:, None]
        places = np.vstack([peak.top + steps * peak.scale for peak in self.peaks])
        if self.domain.whole.any():
            places = np.vstack([places, *map(_best_by_whole_value, self.peaks)])
        lines = [np.unique(np.r_[0, line.clip(0, 1), 1]) for line in places.T]
        return np.repeat(np.arange(len(lines)), list(map(len, lines))), np.concatenate(lines)


def _best_by_whole_value(peak: Peak) -> Array:
    """The best point at each of the high runs' whole values: it may have a piece of its own."""
    whole = peak.domain.whole
    starts = peak.high[np.unique(peak.high[:, whole], axis=0, return_index=True)[1]]
    starts = starts[:: -(-len(starts) // MOST_WHOLE_VALUES)]
    return _maximise(peak, np.tile(whole, (len(starts), 1)), starts)[0]


def _offsets(peak: Peak, held: Array, values: Array) -> Array:
    """(m, number of high runs): their distances from `values` in the held coordinates."""
    scale = peak.scale + 1e-300
    distances = np.empty((len(values), len(peak.high)))
    for pattern in np.unique(held, axis=0):
        rows = (held == pattern).all(axis=1)
        distances[rows] = cdist((values[rows] / scale)[:, pattern], (peak.high / scale)[:, pattern])
    return distances


def _supported(peak: Peak, held: Array, values: Array) -> Array:
    """The values, or else the nearest ones that are within reach of a high run."""
    distances = _offsets(peak, held, values)
    reach = SUPPORT * held.sum(axis=1, keepdims=True)
    nearest, gaps = peak.high[distances.argmin(axis=1)], distances.min(axis=1, keepdims=True)
    moved = nearest + (values - nearest) * reach / np.maximum(gaps, reach)
    # The neighbouring whole numbers have been tried too, however low they proved.
    moved = np.clip(peak.domain.snap_away(moved, nearest), *np.sort([moved, values], axis=0))
    return np.where(held & (gaps > reach), moved, values)


def _maximise(peak: Peak, held: Array, values: Array) -> tuple[Array, Array]:
    """The domain's best points with the held coordinates at `values`, and the heights there."""
    points, heights = _maximise_freely(peak, held, values)
    if peak.domain.is_box:
        return points, heights
    return admissible(peak.surface, peak.domain, points, held, peak.high)


def _maximise_freely(peak: Peak, held: Array, values: Array) -> tuple[Array, Array]:
    """The same within the whole cube.

    One search starts on the ridge's tangent at the top, another from a high run nearby.
    """
    if held.all():
        return values, peak.surface.mean(values)
    merit = peak.surface.mean(peak.high) - 10 * _offsets(peak, held, values) ** 2
    found = []
    for base in np.tile(peak.top, (len(values), 1)), peak.high[merit.argmax(axis=1)]:
        shift = peak.surface.along_ridge(held, np.where(held, values - base, 0))
        starts = np.where(held, values, np.clip(base + shift, 0, 1))
        parts = blocks(len(starts), len(peak.rows))
        climbed = [peak.surface.ascend(starts[p], held[p], peak.surface.max_error) for p in parts]
        points, heights = (np.concatenate(arrays) for arrays in zip(*climbed))
        found.append((points, heights, heights - peak.surface.extrapolation_penalty(points)))
    first = found[0][2] >= found[1][2]
    return np.where(first[:, None], found[0][0], found[1][0]), np.where(
        first, found[0][1], found[1][1]
    )
