"""One ascent of the log-likelihood, in rounds: krige, step, and refit the cloud to the ridge."""

import numpy as np
from scipy import special

from ..._base.points import sobol
from ..._base.polynomial import derivative_matrices, monomials, n_terms
from ..._base.typing import Array
from ..._numerics import along_ridge
from ...kriging import Sites
from ...simulation import normal_in_cube
from .._polynomial import Region
from ._runs import Runs
from ._surface import KrigedSurface, Limits, compress, widened
from ._warp import Warp

# The cloud of runs
LARGEST_SD = 0.25  # as a share of the box; also the first
LEAST_WHOLE_SD = 0.6  # in steps of a whole number; 40% of the runs then try its neighbours
LOWEST_TEMPERATURE = 1.5  # the cloud then covers the confidence region
STRETCH = 0.5, 1.6  # how much an axis may change in a round
N_SPARE = 30  # draws for each run of a batch, to replace those that are not worth making

# The step, in radii of the cloud
REACH = 0.4, 3.0  # limits of the trust region
FAR = 2.5  # beyond this distance a run counts less and less in the surface
OVERSHOOT = 2.5  # one run goes this many steps ahead, which is faster on a straight slope

# Noise and outliers
N_PAIRS = 8  # the latest pairs of replicates measure the noise
OUTLIER_GAP = 10.0  # a best run this far above all that follow may be a fault of the simulator
ROUNDS_UNCONFIRMED = 2  # after which such a run is repeated


class Climb:
    """Simulates a normal cloud around the point that kriging expects to be best.

    The cloud has the covariance T |H|⁻¹ for the surface's Hessian H, so it lies along a ridge and
    spreads over a plateau. The temperature T is high while rounds gain much. Every step starts
    from a run as good as the best, up to noise, so a surface that misleads costs one round.

    Of the earlier runs it uses the first `n_seen`: other climbs' would lead it to their peak.
    """

    def __init__(
        self,
        runs: Runs,
        start: int,
        warp: Warp,
        rng: np.random.Generator,
        *,
        region: Region | None = None,
        n_seen: int | None = None,
    ) -> None:
        """The first cloud fills `region`, if there is one."""
        d, self.warp = runs.points.shape[1], warp
        self._runs = runs
        self.is_independent = region is None
        self._unseen = slice(len(runs.totals) if n_seen is None else n_seen, len(runs.totals))
        self._best, self._axes = warp.apply(runs.points[start]), LARGEST_SD * np.eye(d)
        if region is not None:
            self._axes = warp.slope(runs.points[start])[:, None] * region.axes / np.sqrt(d)
        self._widen()
        self.heights = [runs.totals[start]]
        self._rows = self._latest = np.array([start])
        below = np.sort(runs.totals[(runs.totals < self.height) & (runs.totals > -np.inf)])
        fall = self.height - below[-2 * d :].min(initial=self.height)
        self._temperature = max(LOWEST_TEMPERATURE, fall / d)
        self._reach, self._n_unconfirmed = 1.0, 0
        self.outlier: float | None = None  # its best total, if repeats of that run fell far short
        self._pair_gaps: list[float] = []
        self._surface: KrigedSurface | None = None
        self._propose(runs, rng)

    @property
    def height(self) -> float:
        return self.heights[-1]

    @property
    def n_rounds(self) -> int:
        return len(self.heights) - 1

    @property
    def noise(self) -> float:
        """From pairs of replicates, whose median gap is 0.95 standard deviations."""
        return float(np.median(self._pair_gaps[-N_PAIRS:] or [0.0]) / 0.95)

    @property
    def margin(self) -> float:
        """Heights that differ by less may be equal."""
        return 1 + 2 * self.noise

    @property
    def _cloud(self) -> Region:
        """The cloud's typical extent."""
        return Region(self._best, self._axes * np.sqrt(len(self._best)))

    @property
    def region(self) -> Region:
        """The same without the warp."""
        centre = self.warp.undo(self._best)
        return Region(centre, self._cloud.axes / self.warp.slope(centre)[:, None])

    @property
    def is_on_plateau(self) -> bool:
        """Whether the cloud spans much of the box in some direction."""
        return bool(np.linalg.norm(self._axes[~self._pinned], 2) > LARGEST_SD / 2)

    def has_stalled(self, n_rounds: int) -> bool:
        earlier = self.heights[:-n_rounds]
        return len(earlier) > 1 and self.height - earlier[-1] < 1 + self.noise

    def suggest(self, n: int, rng: np.random.Generator) -> Array:
        """Two replicates at the target, a run beyond it, and the cloud."""
        runs = self._runs
        points = normal_in_cube(n + 3, self._target, self._axes, rng)
        points[:2] = self._target
        points[2] = np.clip(self._best + OVERSHOOT * (self._target - self._best), 0, 1)
        points = self.warp.undo(self._snap(points[:n]))
        # The pair stays whatever has failed nearby, since `planned` knows the batch by it.
        kept = np.r_[runs.space.allows_unit(points[:2]), runs.is_worth_running(points[2:])]
        if not kept.all():
            spare = normal_in_cube(N_SPARE * n, self._target, self._axes, rng)
            spare = self.warp.undo(self._snap(spare))
            spare = np.vstack([spare[runs.is_worth_running(spare)], [self._best_run] * n])
            points[~kept] = spare[: np.sum(~kept)]
        return points

    def planned(self, points: Array) -> bool:
        """Whether a batch came from `suggest`, and not from a fit with other settings."""
        return bool(self._at_target(points).any())

    def update(self, runs: Runs, batch: Array, rng: np.random.Generator) -> None:
        """Learn from the rows in `batch`, and prepare the next round."""
        self._runs, d = runs, len(self._best)
        points, totals = runs.points[batch], runs.totals[batch]
        at_target = self._at_target(points)
        replicates = totals[at_target & (totals > -np.inf)]
        self._check_replicates(replicates, totals.max(initial=-np.inf))
        gain = totals[:3].max(initial=-np.inf) - self.height
        as_predicted = gain > self._predicted_gain / 2 - 1 - self.noise
        self._reach = np.clip(self._reach * (1.4 if as_predicted else 0.6), *REACH)
        # The cloud cannot avoid the fall to a neighbouring whole number, so that does not count.
        offsets = (points - self.warp.undo(self._target))[:, self._pinned]
        around = ~at_target & (np.abs(offsets) < 1e-9).all(axis=1)
        if len(replicates) and around.any():
            # A cloud that falls twice as far as planned is too wide for the surface.
            fall = replicates.mean() - np.quantile(totals[around], 0.5, method="higher")
            planned = self._temperature * d
            self._axes *= np.sqrt(max(planned / max(fall, planned), 0.25))
            self._widen()
        self._rows, self._latest = np.r_[self._rows, batch], batch
        self.heights.append(totals.max(initial=self.height))
        recent_gain = (self.height - self.heights[-3:][0]) / 2
        lowest = max(LOWEST_TEMPERATURE, 4 * self.noise / d)
        self._temperature = max(lowest, self._temperature / 2, recent_gain / 5)
        self._propose(runs, rng)

    def _check_replicates(self, replicates: Array, best_of_batch: float) -> None:
        """Measure the noise. If these repeat a best run that nothing came near, judge that run."""
        if len(replicates) > 1:
            self._pair_gaps.append(abs(replicates[0] - replicates[1]))
            if self._n_unconfirmed >= ROUNDS_UNCONFIRMED:
                shortfall, self._n_unconfirmed = self.height - replicates.max(), 0
                noise = max(self._pair_gaps[-N_PAIRS:])  # one pair may agree by chance
                self.outlier = self.height if shortfall > OUTLIER_GAP + 5 * noise else None
        is_far_below = best_of_batch < self.height - OUTLIER_GAP
        self._n_unconfirmed = self._n_unconfirmed + 1 if is_far_below else 0

    def _at_target(self, points: Array) -> Array:
        return np.abs(points - self.warp.undo(self._target)).max(axis=1) < 1e-9

    @property
    def _least(self) -> Array:
        """The cloud's smallest deviations: 0, but for whole numbers."""
        centre = self.warp.undo(self._best)
        return LEAST_WHOLE_SD * self._runs.space.steps(centre) * self.warp.slope(centre)

    @property
    def _pinned(self) -> Array:
        """Mask of the whole numbers in which the cloud is about as narrow as it may be."""
        return np.linalg.norm(self._axes, axis=1) < 1.5 * self._least

    def _widen(self) -> None:
        if self._runs.whole.any():
            spread = widened(self._axes @ self._axes.T, self._least)
            self._axes = np.linalg.cholesky(spread + 1e-12 * np.diag(np.diag(spread)))

    def _snap(self, points: Array) -> Array:
        """To whole numbers, along the cloud's ridge."""
        if not self._runs.whole.any():
            return points
        whole = self.warp.apply(self._runs.space.snap(self.warp.undo(points)))
        return along_ridge(self._axes @ self._axes.T, points, whole, self._runs.whole)

    def _propose(self, runs: Runs, rng: np.random.Generator) -> None:
        """Krige, move to the best of the good runs, and choose the next target and cloud."""
        highest = self._rows[runs.totals[self._rows].argmax()]
        self._best_run, points = runs.points[highest], self.warp.apply(runs.points)
        good = points[self._rows[runs.totals[self._rows] >= self.height - 2 * self.margin]]
        if self._cloud.distance(good).min() > 1e-6:
            self._best = points[highest]
        self._surface = surface = self._krige(points, highest)
        heights = surface.mean(good)
        self._best = good[heights.argmax()]
        target, top = self._best_within_reach(surface, rng)
        self._target = points[highest] if self._n_unconfirmed >= ROUNDS_UNCONFIRMED else target
        self._predicted_gain, middle = top - heights.max(), (self._best + self._target) / 2
        self._axes = _refit_axes(surface, middle, self._axes, self._temperature, rng)
        self._widen()

    def _best_within_reach(
        self, surface: KrigedSurface, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """The highest point that is worth a run, by a random search that narrows; its height."""
        best, cloud, d = self._best, self._cloud, len(self._best)
        for spread in self._reach * np.array([1, 0.6, 0.3, 0.15]) / np.sqrt(d):
            trials = np.clip(best + spread * rng.standard_normal((100, d)) @ cloud.axes.T, 0, 1)
            excess = np.maximum(cloud.distance(trials) / self._reach, 1)[:, None]
            trials = self._snap(np.vstack([best, cloud.centre + (trials - cloud.centre) / excess]))
            heights = surface.mean(trials)
            for i in np.argsort(-heights, kind="stable"):
                if i == 0 or self._runs.is_worth_running(self.warp.undo(trials[[i]]))[0]:
                    break
            best = trials[i]
        return best, heights[i]

    def _krige(self, points: Array, highest: int) -> KrigedSurface:
        """From the latest batch, which shows the whole cloud, and the nearest other runs."""
        d, region = len(self._best), self._cloud
        distances = region.distance(points)
        order = distances.copy()
        order[self._unseen] = np.inf
        order[np.r_[self._latest, highest]] = -1
        size = min(3 * n_terms(d, 2) + 20, np.sum(order < np.inf))
        rows = np.argsort(order, kind="stable")[:size]
        totals = self._runs.totals[rows]
        gaps = totals.max() - np.maximum(totals, totals[totals > -np.inf].min() - self._temperature)
        threshold = 3 * max(np.quantile(gaps, 0.3), self._temperature * d / 2)
        shares = 1 + (distances[rows] / FAR) ** 4
        sites = Sites(region.local(points[rows]), -compress(gaps, threshold), 0 * gaps, shares)
        return KrigedSurface.fit(region, sites, 0, Limits(), self._surface, tolerance=2.0)


def _refit_axes(
    surface: KrigedSurface, centre: Array, axes: Array, temperature: float, rng: np.random.Generator
) -> Array:
    """Axes closer to √(T / |H|), with H from a quadratic over the whole cloud."""
    d = len(centre)
    normals = special.ndtri(sobol(256, d, rng))
    quadratic = np.linalg.lstsq(monomials(normals, 2), surface.mean(centre + normals @ axes.T))[0]
    derive = derivative_matrices(d, 2)
    curvatures, directions = np.linalg.eigh(derive[:, 0] @ (derive @ quadratic).T)
    stretch = np.clip(np.sqrt(temperature / (np.abs(curvatures) + 1e-9)), *STRETCH)
    directions, lengths, _ = np.linalg.svd(axes @ directions * stretch)
    return directions * np.clip(lengths, max(1e-12, 1e-6 * lengths[0]), LARGEST_SD)
