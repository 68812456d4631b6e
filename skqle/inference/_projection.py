"""Tests and confidence sets for functions of the parameters.

Let D(θ) be the fit's own test of θ, on the scale of χ². The test of g(θ) = c takes the smallest D
among the θ that give c, and the confidence set is the image under g of the θ with a small D. For
Wald's D and a ratio, that is Fieller's method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from .._base.linalg import apply
from .._base.typing import Array, Interval
from .._numerics import invert, restricted
from ._descent import ROUGH_STEP, STEP, constrained_descent, gradients
from ._quantities import Quantities

N_SEEDS = 128  # points of each kind from which the searches may start
REACH = 2.5  # standard errors, for seeds near the estimate
ENDLESS = np.arcsinh(1e9)  # so many standard errors away, an end counts as infinite
FAR = 1e12  # standard errors; stands in for an infinite end of a parameter's set
GAP = 0.5  # in heights; accepted values that lie farther apart may be in separate pieces
FARTHEST_GAP = np.arcsinh(30)  # beyond, searches are not sure enough to leave values out
N_ZOOMS, ZOOM = 12, 17  # steps and points of the search for a pole, which reach rounding error
MISS_COSTS = (3, 300)  # of a height, in √D: one start is likely, the other is near its goal
MOST_STEPS = 25  # of a search; a smooth problem takes about five
LENGTHS = np.array([1.0, 2.0, 0.4, 0.1, 0.02])  # of the steps that a line search tries
MATCHED, SETTLED = 1e-6, 1e-4  # errors in a height, and relative gains in D, that do not matter


@dataclass(frozen=True)
class Projection:
    """Some quantities, as functions of the offsets of only the parameters that they depend on.

    Searches work on heights, arcsinh((g − ĝ) / se), which stay moderate near a pole.
    """

    quantities: Quantities
    outputs: list[int]
    inputs: list[int]
    deviance: Callable[[Array], Array]  # of the inputs, in the user's units
    marginals: list[list[Interval]]  # the inputs' own confidence sets

    def confidence_set(self, critical: float) -> tuple[list[Interval], bool]:
        """For one quantity. Also says whether it is undefined at some accepted points."""
        points = self._seeds
        if len(self.inputs) > 1:
            points = points[self._seed_deviances <= critical]
        heights = self._heights(points)[:, 0]
        partial = bool(np.isnan(heights[np.abs(points).max(axis=1) < FAR]).any())
        points = np.vstack([points, self._near_poles(points, heights, critical)])
        heights = self._heights(points)[:, 0]
        order = np.argsort(heights)[: np.sum(~np.isnan(heights))]
        low, high = (self._push(points[order[i]], s, critical) for i, s in [(0, -1), (-1, 1)])
        gaps = self._gaps(heights[order], max(-low, high) >= ENDLESS, critical)
        pieces = np.r_[low, gaps.ravel(), high].reshape(-1, 2)
        values = self._centre + self._error * np.sinh(pieces.clip(-ENDLESS, ENDLESS))
        values = np.where(np.abs(pieces) >= ENDLESS, np.copysign(np.inf, pieces), values)
        return [(low, high) for low, high in values.tolist()], partial

    def statistic(self, values: Array) -> tuple[Array, Array]:
        """The smallest D that gives each row of values, and whether any θ in the bounds does."""
        return self._smallest(np.arcsinh((values - self._centre) / self._error))

    def _gaps(self, accepted: Array, endless: bool, critical: float) -> Array:
        """The (low, high) of each stretch between sorted accepted heights that the test rejects.

        Values that no parameters give are a gap beside a pole, but not between whole numbers.
        """
        pairs = np.c_[accepted[:-1], accepted[1:]].clip(-ENDLESS, ENDLESS)
        # Beside a pole the standard error is no guide to the width of a gap.
        wide = np.diff(pairs)[:, 0] > (0 if endless else GAP)
        pairs = pairs[wide & (np.abs(pairs.mean(axis=1)) < FARTHEST_GAP)]
        if len(pairs):
            found, possible = self._smallest(pairs.mean(axis=1, keepdims=True))
            pairs = pairs[np.where(possible, found > critical, endless)]
        if not len(pairs):
            return pairs

        def excess(heights: Array, _: Array) -> Array:
            found, possible = self._smallest(heights[:, None])
            return np.where(possible, np.sqrt(found), np.inf) - np.sqrt(critical)

        # Each side of a gap is a line from its accepted height to the middle.
        middles, known = pairs.mean(axis=1).repeat(2), (pairs.ravel(), -np.sqrt(critical))
        sides = invert(excess, list(middles[:, None]), 0.1, estimates=known, tolerance=1e-3)
        return np.array([(low[0][1], high[0][0]) for low, high in zip(sides[::2], sides[1::2])])

    def _smallest(self, goals: Array) -> tuple[Array, Array]:
        """Searches start at the estimate, and at the seeds that look best."""
        misses = _size(self._heights(self._seeds) - goals[:, None])
        merits = np.sqrt(self._seed_deviances) + np.multiply.outer(MISS_COSTS, misses)
        best = np.nan_to_num(merits, nan=np.inf).argmin(axis=2)
        starts = self._seeds[np.r_[np.zeros(len(goals), int), best.ravel()]]
        n_starts = 1 + len(MISS_COSTS)
        goals = np.tile(goals, (n_starts, 1))
        points, matched = self._match(starts, goals)
        found = self._deviance(points)
        if len(self.outputs) < len(self.inputs):
            found[matched] = self._descend(points[matched], goals[matched], found[matched])
        found, matched = found.reshape(n_starts, -1), matched.reshape(n_starts, -1)
        possible = np.asarray(matched.any(axis=0))
        return np.where(matched | ~possible, found, np.inf).min(axis=0), possible

    def _match(self, points: Array, goals: Array) -> tuple[Array, Array]:
        """Newton's method for the goals, by the shortest steps in standard errors."""
        points, misses = points.copy(), self._heights(points) - goals
        rows = np.arange(len(points))
        for _ in range(MOST_STEPS):
            if not len(rows := rows[_size(misses[rows]) > MATCHED]):
                break
            steps, waiting = self._step(points[rows], misses[rows], 0 * points[rows]), rows >= 0
            for length in LENGTHS[LENGTHS <= 1]:
                trying = rows[waiting]
                trials = np.clip(points[trying] + length * steps[waiting], *self._limits.T)
                after = self._heights(trials) - goals[trying]
                better = _size(after) < _size(misses[trying])
                points[trying[better]], misses[trying[better]] = trials[better], after[better]
                waiting[waiting] = ~better
            rows = rows[~waiting]
        return points, _size(misses) <= MATCHED

    def _descend(self, points: Array, goals: Array, found: Array) -> Array:
        """Lower D along the surface on which the goals are met."""
        rows, s = np.arange(len(points)), len(self.inputs)
        for _ in range(MOST_STEPS):
            if not len(rows):
                break
            slopes = gradients(self._deviance, points[rows], self._limits, ROUGH_STEP)[:, 0]
            steps = self._step(points[rows], 0 * goals[rows], slopes / 2)
            trials = np.clip(points[rows] + np.multiply.outer(LENGTHS, steps), *self._limits.T)
            trials, matched = self._match(
                trials.reshape(-1, s), np.tile(goals[rows], (len(LENGTHS), 1))
            )
            after = np.where(matched, self._deviance(trials), np.inf).reshape(len(LENGTHS), -1)
            best = after.argmin(axis=0), np.arange(len(rows))
            gains = found[rows] - after[best]
            points[rows[gains > 0]] = trials.reshape(len(LENGTHS), -1, s)[best][gains > 0]
            found[rows] = np.minimum(found[rows], after[best])
            rows = rows[gains > SETTLED * (1 + found[rows] ** 2)]
        return found

    def _step(self, points: Array, misses: Array, pulls: Array) -> Array:
        """The d within the bounds that minimises 2 pull'd + d'C⁻¹d, with G d = −miss."""
        slopes = gradients(self._heights, points, self._limits, STEP)
        slopes, misses, pulls = (
            np.nan_to_num(x, posinf=0, neginf=0) for x in (slopes, misses, pulls)
        )
        stuck = np.zeros(points.shape, dtype=bool)
        for _ in range(len(self.inputs) + 1):
            spread = np.linalg.inv(restricted(self._precision, ~stuck)) * ~stuck[:, None]
            free = -apply(spread, pulls)
            lever = spread @ slopes.mT @ np.linalg.pinv(slopes @ spread @ slopes.mT, 1e-10)
            steps = free - apply(lever, misses + apply(slopes, free))
            outward = np.where(
                steps < 0, points <= self._limits[:, 0], points >= self._limits[:, 1]
            )
            if not (outward & ~stuck).any():
                break
            stuck |= outward
        return steps

    def _push(self, start: Array, sign: int, critical: float) -> float:
        """The farthest height in one direction that accepted points near `start` reach."""
        best, limits = sign * self._heights(start[None])[0, 0], self._limits
        if best >= ENDLESS or np.abs(start).max() >= FAR:
            return sign * best

        def loss(points: Array) -> Array:
            return np.nan_to_num(-sign * self._heights(points), nan=1 - best).clip(-50, 50)

        def room(points: Array) -> Array:
            return np.sqrt(critical) - np.sqrt(self._deviance(points))

        if len(self.inputs) > 1:
            points = constrained_descent(loss, room, start, limits)
        else:  # the parameter's own set says it all
            pieces = self._pieces[0]
            outside = np.maximum(pieces[:, 0] - start, start - pieces[:, 1])
            points = constrained_descent(loss, None, start, pieces[[outside.argmin()]])
        return sign * max(best, -loss(points).min())

    def _near_poles(self, points: Array, heights: Array, critical: float) -> Array:
        """Accepted points on either side of the largest jump between the extreme seeds."""
        found = []
        for pair in _pairs_across(heights):
            ends = points[pair]
            for _ in range(N_ZOOMS):
                line = np.linspace(ends[0], ends[1], ZOOM)
                along = self._heights(line)[:, 0].clip(-50, 50)
                jumps = np.where(np.diff(np.isnan(along)), np.inf, np.abs(np.diff(along)))
                ends = line[np.nan_to_num(jumps).argmax() + np.arange(2)]
            found.append(ends)
        near = np.vstack(found)
        if len(self.inputs) > 1:
            return near[self._deviance(near) <= critical]
        return near[((self._pieces[0][:, 0] <= near) & (near <= self._pieces[0][:, 1])).any(axis=1)]

    @cached_property
    def _seeds(self) -> Array:
        """The estimate, points near it, and points all over the parameters' own sets."""
        origin = np.zeros((1, len(self.inputs)))
        pieces = [np.arcsinh(ends) for ends in self._pieces]
        if len(self.inputs) == 1:
            inner = [np.sinh(np.linspace(low, high, N_SEEDS))[1:-1] for low, high in pieces[0]]
            return np.r_[0, self._pieces[0].ravel(), *inner][:, None]
        unit = qmc.Sobol(len(self.inputs), rng=0).random(N_SEEDS)
        spread = []
        for ends, shares in zip(pieces, unit.T):
            which, share = np.divmod(shares * len(ends), 1)
            low, high = ends[which.astype(int)].T
            spread.append(np.sinh(low + share * (high - low)))
        near = REACH * self.quantities.ball(N_SEEDS)[:, self.inputs]
        return np.clip(np.vstack([origin, near, np.transpose(spread)]), *self._limits.T)

    @cached_property
    def _seed_deviances(self) -> Array:
        return np.r_[0, self._deviance(self._seeds[1:])]

    @cached_property
    def _pieces(self) -> list[Array]:
        pairs = zip(self.inputs, self.marginals)
        return [self.quantities.offsets(j, np.array(p)).clip(-FAR, FAR) for j, p in pairs]

    @cached_property
    def _precision(self) -> Array:
        correlation = self.quantities.correlation[np.ix_(self.inputs, self.inputs)]
        return np.linalg.inv(correlation + 1e-12 * np.eye(len(correlation)))

    @property
    def _limits(self) -> Array:
        return self.quantities.limits[self.inputs]

    @property
    def _centre(self) -> Array:
        return self.quantities.values[self.outputs]

    @property
    def _error(self) -> Array:
        return np.sqrt(np.diag(self.quantities.covariance))[self.outputs].clip(1e-300)

    def _embedded(self, points: Array) -> Array:
        offsets = np.zeros((len(points), len(self.quantities.estimate)))
        offsets[:, self.inputs] = points
        return offsets

    def _heights(self, points: Array) -> Array:
        values = self.quantities(self._embedded(points))[:, self.outputs]
        with np.errstate(over="ignore"):
            return np.arcsinh((values - self._centre) / self._error)

    def _deviance(self, points: Array) -> Array:
        return self.deviance(self.quantities.to_user(self._embedded(points))[:, self.inputs])


def _size(misses: Array) -> Array:
    return np.nan_to_num(np.linalg.norm(misses, axis=-1), nan=np.inf)


def _pairs_across(heights: Array) -> list[list[int]]:
    """The lowest and highest seeds; and an undefined one, if there is any, with the estimate."""
    undefined = np.flatnonzero(np.isnan(heights))[:1].tolist()
    return [[int(np.nanargmin(heights)), int(np.nanargmax(heights))], *([0, i] for i in undefined)]
