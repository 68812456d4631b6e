"""The profile of a kriged log-likelihood in the unit cube: its statistic, and its errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from ..._base.linalg import map_eigenvalues
from ..._base.typing import Array
from ..._numerics import Profile
from .._polynomial import Blocks, Region, choose_block_size
from ._maxima import Maxima
from ._peak import LARGE_NOISE, LEAST_NOISE, Peak
from ._runs import Runs
from ._tests import KrigedTests, LikelihoodRatio

SUPPORT = 0.4  # deviations of the high runs; so far beyond one, the surface is still believed
SLOPE_STEP = 0.3  # radii; a difference over a longer step would leave the runs
FLAT = 2.0  # a statistic below this over the whole box means a profile that is flat
CLEAR_EXCESS = 2.0  # standard errors by which log λ must exceed zero to count


@dataclass(frozen=True)
class KrigedProfile:
    """`loglik` has a row per run, and may be totals.

    Unless a search has `found` the peaks, one is kriged in the `region` when it is first needed.
    """

    runs: Runs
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
        first = Peak.fit(self.runs, self.region, self.runs.totals.max(), LEAST_NOISE)
        return [first.refit(self.runs).refit(self.runs, final=True)]

    @property
    def best(self) -> Peak:
        return self.peaks[0]

    def heights(self, held: Array, values: Array) -> Array:
        """The maximum over the other coordinates, with those in `held` at `values`: both (m, d).

        It is NaN where the constraint allows none.
        """
        found = [peak.maximise(held, values) for peak in self.peaks]
        return np.fmax.reduce([np.where(each.feasible, each.heights, np.nan) for each in found])

    def is_feasible(self, held: Array, values: Array) -> Array:
        """Mask of the rows whose held `values` the constraint allows, with some of the others."""
        return self.best.maximise(held, values).feasible

    def statistic(self, held: Array, values: Array, with_data: bool) -> Profile:
        """W² / (W + s²), for twice the fall W from the top, whose standard error is 2 s.

        W is χ² without simulation error. An error δ in the slope, in standard errors, gives
        s² = W δ² and so W / (1 + δ²). Without the data's error the statistic is W² / s².

        A dispersion λ shrinks the distance from the top by √λ. That divides a quadratic fall by
        λ, and keeps the point within the depth to which the surface is known.
        """
        dispersion = self.dispersion if with_data else np.ones(held.shape[1])
        overall, found = held @ dispersion / held.sum(axis=1), []
        for peak in self.peaks:
            shrunk = values + (1 - dispersion**-0.5) * (peak.top - values)
            points, heights, feasible = _maximise_cautiously(peak, held, shrunk)
            below_best = (self.best.height - peak.height) / overall
            falls = 2 * np.maximum(below_best + peak.height - heights, 0)
            errors = np.minimum(peak.surface.contrast_variance(points, peak.top), peak.error_cap**2)
            if peak is not self.best:
                errors += sum(p.surface.moments(p.top[None])[1] ** 2 for p in (peak, self.best))
            variances = with_data * self._bartlett * falls + errors / overall + 1e-12
            found.append(np.where(feasible, falls / np.sqrt(variances), np.nan))
        size = np.fmin.reduce(found)
        feasible = ~np.isnan(size)
        if self.runs.space.constraint is not None and (dispersion > 1).any():
            feasible &= self.is_feasible(held, values)  # shrinking may have carried a point inside
        return Profile(size, np.zeros(len(size)), feasible)

    @cached_property
    def tests(self) -> dict[bool, KrigedTests]:
        """With the data's sampling error, and without."""
        spread = np.sqrt(np.outer(self.dispersion, self.dispersion))
        cov = spread * self.inverse_curvature + self.simulation_covariance
        cov[self.flat, self.flat] = np.inf
        statistics = {data: partial(self.statistic, with_data=data) for data in (True, False)}
        return {k: KrigedTests(LikelihoodRatio(f, self.peaks), cov) for k, f in statistics.items()}

    @cached_property
    def flat(self) -> Array:
        """Mask of the coordinates on which the maximum does not depend."""
        d = len(self.best.top)
        held = np.tile(np.eye(d, dtype=bool), (5, 1))
        values = held * np.repeat(np.linspace(0, 1, 5), d)[:, None]
        sizes = self.statistic(held, values, with_data=True).shifted()
        return sizes.reshape(5, d).max(axis=0) ** 2 < FLAT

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
        sets, errors = self.tests[True].sets_in_cube(special.chdtrc(1, 1)), []
        for top, pieces in zip(self.best.top, sets):
            low, high = min(pieces, key=lambda piece: max(piece[0] - top, top - piece[1]))
            if self.runs.whole.any() and len(self.peaks) == 1:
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
            self.runs.space.to_free(p)[..., j] for p in (self.runs.points, self.best.top)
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
        values = _snap_away(peak, np.clip(peak.top + np.vstack([steps, -steps]), 0, 1), peak.top)
        held = np.tile(np.eye(d, dtype=bool) | peak.pinned, (2, 1))
        points, heights, feasible = peak.maximise(held, values)
        # Deep runs say nothing of single observations, and a whole step may lead among them.
        deep = (heights < peak.height - 2 * peak.depth) & np.tile(peak.pinned, 2)
        points[deep | ~feasible] = peak.top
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


def _maximise_cautiously(peak: Peak, held: Array, values: Array) -> Maxima:
    """An extrapolation may rise again, so a height is at most that at the edge of the runs."""
    points, heights, feasible = peak.maximise(held, values)
    edge = _supported(peak, held, values)
    if len(far := np.flatnonzero((edge != values).any(axis=1) & feasible)):
        nearer = peak.maximise(held[far], edge[far])
        points[far] = nearer.points
        heights[far] = np.minimum(heights[far], np.where(nearer.feasible, nearer.heights, np.inf))
    return Maxima(points, heights, feasible)


def _supported(peak: Peak, held: Array, values: Array) -> Array:
    """The values, or else the nearest ones that are within reach of a high run."""
    distances = peak.maximiser.distances(held, values)
    reach = SUPPORT * held.sum(axis=1, keepdims=True)
    nearest, gaps = peak.high[distances.argmin(axis=1)], distances.min(axis=1, keepdims=True)
    moved = nearest + (values - nearest) * reach / np.maximum(gaps, reach)
    # The neighbouring whole numbers have been tried too, however low they proved.
    moved = np.clip(_snap_away(peak, moved, nearest), *np.sort([moved, values], axis=0))
    return np.where(held & (gaps > reach), moved, values)


def _snap_away(peak: Peak, points: Array, origin: Array) -> Array:
    """To whole numbers, rounding away from the origin. A shift under ½ leaves whole ones alone."""
    return peak.runs.space.snap(points, 0.499 * np.sign(points - origin))
