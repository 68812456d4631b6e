"""The log-likelihood around one peak: its surface, its top, and the runs that would refine it."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from ..._base.linalg import map_eigenvalues
from ..._base.polynomial import n_terms
from ..._base.typing import Array
from ..._numerics import along_ridge
from ...kriging import Likelihood, Predictor, Sites, Trend
from .._polynomial import Region
from ._maxima import Maxima, Maximiser
from ._runs import Runs
from ._surface import KrigedSurface, Limits, compress, widened

# The runs that are kriged
PEAK_RADIUS = 3.0  # in radii of the high runs; runs within it belong to the peak
MOST_SITES = 900  # kriging takes their cube in time; further runs repeat these points
SITES_TO_TUNE = 350  # enough for the hyperparameters, until the last fit
DEEP_ERROR = 0.3  # of a run's gap beyond the depth counts as noise: only its sign matters there

# Standard deviations of the noise
LEAST_NOISE = 0.1  # a smaller one would make the deep runs count for too much
LARGE_NOISE = 4.0  # as of single draws, whose curvature is not the information
# Much noise hides what a quadratic misses. The process must then keep half the depth as its
# standard deviation, at a length scale of at most this many radii.
LONGEST_SCALE = 3.0

# The next points
N_WALKERS, N_MOVES = 300, 25  # Metropolis chains; they start at high runs, so need few moves
END_SHARE = 0.4  # go to the intervals' ends, which draws seldom come near in many dimensions
TAIL = 0.12  # of the walkers lie around the end of a 95% interval, or beyond
NEIGHBOUR_SHARE = 0.2  # try the neighbours of a whole number that is known to within a step
N_GUESSES = 8  # for each of those; more would send them all to one place


def temperature(d: int, noise: float) -> float:
    """T for runs drawn from exp(ℓ / T), which lie T d / 2 below the top on average.

    They must reach past the confidence region, and fall by more than the noise.
    """
    return max(1.4, 3 * (1 + noise) / d)


@dataclass(frozen=True)
class Peak:
    """A surface that is accurate down to `depth` below `height`, the mean at `top`."""

    surface: KrigedSurface
    runs: Runs
    top: Array
    height: float
    depth: float
    rows: Array  # of the runs that the surface rests on
    site: Array  # of each of those
    high: Array  # the points among them that lie within the depth

    @classmethod
    def fit(
        cls,
        runs: Runs,
        region: Region,
        height: float,
        noise: float,
        earlier: KrigedSurface | None = None,
        final: bool = False,
    ) -> "Peak":
        """Krige the runs around a region, given a guess of the height and the noise there."""
        d = len(region.centre)
        depth = temperature(d, noise) * special.chdtri(d, 0.05) / 2 + noise
        gaps = height - runs.totals
        region = _enclose(runs.points, gaps, depth, region, runs.space.steps(region.centre))
        rows, site = _choose_sites(runs.points, gaps / depth, region)
        sites = _sites(region.local(runs.points[rows]), gaps[rows], site, depth, noise, height)
        degree = 2 if len(sites) > 2 * n_terms(d, 2) else 0
        few = np.linspace(0, len(sites) - 1, min(len(sites), SITES_TO_TUNE)).astype(int)
        is_noisy = noise > LARGE_NOISE / 2
        limits = Limits(LONGEST_SCALE, (2 * noise / depth) ** 2) if is_noisy else Limits()
        surface = KrigedSurface.fit(region, sites.take(few), degree, limits, earlier, 0.2)
        tolerance = 0.5 if final else np.inf
        surface = KrigedSurface.fit(region, sites, degree, limits, surface, tolerance)

        points = runs.points[rows]
        means = surface.mean(points)
        starts = points[np.argsort(-means)[: 5 * d : 5]]
        tops = surface.ascend(starts, held=False).points
        if not runs.is_unrestricted:
            high = points[means >= min(means.max() - depth, np.median(means))]
            found = Maximiser(surface, runs.space, high).restrict(tops, np.zeros(tops.shape, bool))
            # Rounding may lead where there are no runs; then a run is the better guess.
            known = surface.moments(found.points)[1] <= 1.5 * surface.max_error
            tops = np.vstack([found.points[found.feasible & known], starts])
        heights = surface.mean(tops)
        high = points[(means > heights.max() - depth) & (gaps[rows] < 2 * depth)]
        high = np.unique(np.vstack([high, starts]), axis=0)
        return cls(surface, runs, tops[heights.argmax()], heights.max(), depth, rows, site, high)

    @property
    def maximiser(self) -> Maximiser:
        return Maximiser(self.surface, self.runs.space, self.high)

    @property
    def scale(self) -> Array:
        return self.maximiser.scale

    @property
    def pinned(self) -> Array:
        """Mask of the whole numbers in which the high runs vary by less than a step."""
        return self.scale < self.runs.space.steps(self.top)

    @property
    def is_on_edge(self) -> bool:
        """Whether the constraint keeps the top from a higher point right beside it."""
        free = self.surface.ascend(self.top[None], self.runs.whole).points
        return not self.runs.space.allows_unit(self.top + 0.2 * (free - self.top))[0]

    @property
    def error_cap(self) -> float:
        """The most that ℓ is thought to exceed the surface. Far from the runs, kriging's error
        would otherwise make every point a candidate."""
        return self.depth / 4

    def refit(self, runs: Runs, final: bool = False) -> "Peak":
        surface = self.surface
        near = surface.region.distance(runs.points) < PEAK_RADIUS
        height = max(self.height, runs.totals[near].max(initial=-np.inf) - 4 * surface.noise)
        region = Region(self.top, surface.region.axes)
        return Peak.fit(runs, region, height, surface.noise, surface, final)

    def maximise(self, held: Array, values: Array) -> Maxima:
        return self.maximiser.maximise(self.top, held, values)

    def holds(self, point: Array) -> bool:
        """Whether a point lies among this peak's high runs."""
        region = Region(point, self.surface.region.axes)
        return bool(region.distance(self.high).min() < 0.5 + 0.05 * len(point))

    def residuals(self) -> tuple[Array, Array]:
        """The points of the runs that are expected within the depth, and their noise."""
        points, totals = self.runs.points[self.rows], self.runs.totals[self.rows]
        means = self.surface.mean(points)
        high = (means > self.height - self.depth) & (totals > self.height - 2 * self.depth)
        return points[high], (totals - means)[high]

    def differences(self, loglik: Array, points: Array) -> tuple[Array, Array]:
        """Each observation's fall from the top to each point, and the noise variance of their sum.

        Kriging is linear, so the total's weights serve every column. Deep runs are left out, as
        their totals were raised.
        """
        fit, totals = self.surface.predictor.fit, loglik[self.rows].sum(axis=1)
        kept = np.bincount(self.site, ~(totals > self.height - 2 * self.depth)) == 0
        if kept.sum() <= n_terms(len(self.top), fit.model.degree) + 2:
            return np.zeros((len(points), loglik.shape[1])), np.zeros(len(points))
        sites = fit.sites.take(kept)
        shallow = Likelihood(fit.model, sites, Trend(sites.points, fit.model.degree), fit.phi)
        local = self.surface.region.local(np.vstack([self.top, points]))
        weights = Predictor(shallow).smoother(local)
        used, counts = kept[self.site], np.bincount(self.site)[self.site]
        of_rows = (weights[0] - weights[1:])[:, np.cumsum(kept)[self.site[used]] - 1] / counts[used]
        noise = fit.nugget * (weights[0] - weights[1:]) ** 2 @ sites.nugget_share
        return of_rows @ loglik[self.rows[used]], noise

    def suggest(self, n: int, rng: np.random.Generator) -> Array:
        """Draws from exp(ℓ / T) where ℓ is least known, and points where the intervals end."""
        n_new = min(n, max(MOST_SITES - len(self.high), n // 4))
        walkers = self._sample(max(N_WALKERS, 3 * n_new), rng)
        keys = np.log(self.surface.moments(walkers)[1] + 1e-12) + rng.gumbel(size=len(walkers))
        ends = self._near_ends(walkers, int(END_SHARE * n_new), rng)
        unknown = walkers[np.argsort(-keys)[: n_new - len(ends)]]
        points = np.vstack([unknown, ends, rng.choice(self.high, n - n_new)])
        if self.pinned.any() and (rows := rng.random(n) < NEIGHBOUR_SHARE).any():
            points[rows] = self._at_neighbours(points[rows], rng)
        return points

    def _at_neighbours(self, points: Array, rng: np.random.Generator) -> Array:
        """The points moved by a step in one `pinned` coordinate, to where they may be highest.

        No runs lie between whole numbers to show how the ridge bends, so each has several tries.
        """
        steps = np.eye(len(self.top))[rng.choice(np.flatnonzero(self.pinned), len(points))]
        points = self._snap(points, steps * rng.choice([-1, 1], (len(points), 1)))
        shape = N_GUESSES, *points.shape
        moves = rng.uniform(size=(*shape[:2], 1)) * rng.standard_normal(shape)
        moves = np.where(self.runs.whole, 0, moves @ self.surface.region.axes.T)
        guesses = np.clip(points + moves, 0, 1).reshape(-1, shape[2])
        mean, error = self.surface.moments(guesses)
        merit = np.where(self.runs.is_worth_running(guesses), mean + 2 * error, -np.inf)
        return guesses.reshape(shape)[merit.reshape(shape[:2]).argmax(axis=0), range(len(points))]

    def _snap(self, points: Array, shift: Array | float = 0.0) -> Array:
        """To whole numbers, along the ridge."""
        if not self.runs.whole.any():
            return points
        whole = self.runs.space.snap(points, shift)
        return along_ridge(self.surface.spread, points, whole, self.runs.whole)

    def _near_ends(self, walkers: Array, n: int, rng: np.random.Generator) -> Array:
        """Walkers that are extreme in one coordinate, moved most of the way up to its profile."""
        d = len(self.top)
        lines = rng.permutation(np.resize(rng.permutation(2 * d), n))
        order = np.argsort(np.hstack([walkers, -walkers]), axis=0)
        extreme = walkers[order[rng.integers(int(TAIL * len(walkers)), size=n), lines]]
        held = np.eye(d, dtype=bool)[lines % d]
        ridge = self.surface.ascend(extreme, held, slack=2).points
        points = self._snap(ridge + 0.4 * (extreme - ridge))
        return np.where(self.runs.is_worth_running(points)[:, None], points, extreme)

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        """Metropolis steps along differences of the high runs, which follow a ridge's shape.

        The surface counts with a standard error added, so that walkers cross what is not known.
        """
        d, surface = len(self.top), self.surface

        def log_density(points: Array) -> Array:
            mean, error = surface.moments(points)
            upper = np.minimum(mean + np.minimum(error, self.error_cap), self.height)
            inside = (np.abs(points - 0.5) <= 0.5).all(axis=1)
            inside &= surface.region.distance(points) < PEAK_RADIUS
            return np.where(inside, upper, -np.inf) / temperature(d, surface.noise)

        walkers = rng.choice(self.high, n)
        current = log_density(walkers)
        for _ in range(N_MOVES):
            moves = rng.choice(self.high, n) - rng.choice(self.high, n)
            moves += 0.1 / np.sqrt(d) * rng.standard_normal((n, d)) @ surface.region.axes.T
            trials = self._snap(walkers + rng.uniform(0.2, 2, (n, 1)) / np.sqrt(d) * moves)
            proposed = log_density(trials)
            taken = self.runs.is_worth_running(trials, proposed > current - rng.exponential(size=n))
            walkers[taken], current[taken] = trials[taken], proposed[taken]
        return walkers


def _enclose(points: Array, gaps: Array, depth: float, region: Region, steps: Array) -> Region:
    """The ellipsoid of the high runs around a region, with axes as near to the cube's as can be.

    It reaches at least as far as the `steps` to the neighbouring whole numbers.
    """
    d = len(region.centre)
    high = points[(gaps < depth) & (region.distance(points) < PEAK_RADIUS)]
    high = np.vstack([high, region.centre])
    offsets = high - high.mean(axis=0)
    spread = ((d + 2) * offsets.T @ offsets + d * region.axes @ region.axes.T) / (len(high) + d)
    spread = widened(spread, steps)
    scale = np.sqrt(np.diag(spread))
    root = map_eigenvalues(spread / np.outer(scale, scale), lambda v: np.sqrt(v.clip(1e-12)))
    return Region(high.mean(axis=0), scale[:, None] * root)


def _choose_sites(points: Array, depths: Array, region: Region) -> tuple[Array, Array]:
    """The rows to krige and the site of each. Deep and distant ones are the first to go."""
    d, distances = len(region.centre), region.distance(points)
    distances[_is_sporadic(region.local(points), np.isinf(depths))] = np.inf
    distinct, site = np.unique(points, axis=0, return_inverse=True)
    remoteness = np.full(len(distinct), np.inf)
    np.minimum.at(remoteness, site, distances + 0.5 * np.clip(depths - 1, 0, 2))
    n_near = len(np.unique(site[distances < PEAK_RADIUS]))
    chosen = np.argsort(remoteness)[: np.clip(n_near, n_terms(d, 2) + 10, MOST_SITES)]
    rows = np.flatnonzero(np.isin(site, chosen) & (distances < np.inf))
    return rows, np.unique(site[rows], return_inverse=True)[1]


def _is_sporadic(points: Array, impossible: Array) -> Array:
    """Mask of the −inf that lie among finite runs, and so say nothing of the surface there."""
    if not impossible.any():
        return impossible
    neighbours = KDTree(points).query(points, k=min(9, len(points)))[1]
    return impossible & (impossible[neighbours].mean(axis=1) < 0.8)


def _sites(
    points: Array, gaps: Array, site: Array, depth: float, noise: float, height: float
) -> Sites:
    """Site means. Runs far below the depth are raised, and taken for noisy."""
    beyond = np.clip(gaps - 2 * depth, 0, 10 * depth)
    gaps = np.minimum(gaps, 2 * depth) + compress(beyond, depth / 2)
    counts = np.bincount(site)
    excess = np.maximum(np.bincount(site, gaps) / counts - depth, 0)
    shape = 1 + (DEEP_ERROR * excess / max(noise, LEAST_NOISE)) ** 2
    return Sites.from_rows(points, height - gaps, site, 0 * gaps, shape)
