"""The score statistic, with the parameters that are not tested at their estimates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from ...._base.linalg import mahalanobis
from ...._base.typing import Array
from ...._numerics import Profile, Quadratic, along_ridge, newton, restricted
from ....inference import counted
from ..._moments import Atlas
from ..._roots import (
    HOPELESS,
    PLAUSIBLE,
    Root,
    Score,
    Target,
    against_edge,
    floored,
    quadratic,
    score_blocks,
)

EDGE = 0.8  # in radii of the chart
# Squared distances from the other parameters' estimates, in standard errors. Where V follows those,
# the statistic's root errs by about half the distance. Difference quotients need the smaller one.
PRECISE, ROUGH = 1e-5, 1e-4
SHORT_STEP = 1.0  # standard errors, within which the surrogate is as good as linear
MOST_STEPS = 10  # more would be spent on the rare hypotheses that have no root


@dataclass(frozen=True)
class ScoreTest:
    """The test for the observed data, or for n data sets with a hypothesis each.

    At the best point given the hypothesis, the statistic is max(S − S₀, D − 2 D₀ − 2). S is the
    quasi-deviance and D the Mahalanobis distance; S₀ and D₀ are those at the estimate, where S₀
    is zero unless a bound holds it. The second term acts only where the fit is poor but S is
    small: at a false root, or where the Jacobian vanishes. Each root starts a search for the
    best point, and the smallest statistic counts.
    """

    atlas: Atlas
    roots: list[Root]  # the best comes first
    target: Target
    estimates: Array  # (roots, n, q)
    at_estimate: Array  # (n, 2): S₀ and D₀
    progress: bool = False
    precision: float = PRECISE
    last_points: Array | None = None  # (roots, q, 2, q): of the searches on each axis and side
    on_step: Callable[[], object] | None = None

    @classmethod
    def of(cls, atlas: Atlas, roots: list[Root], progress: bool) -> Self:
        best, estimates = roots[0], np.array([[root.point] for root in roots])
        at_estimate = np.array([[_left_at(best), best.distance]])
        return cls(atlas, roots, best.target, estimates, at_estimate, progress)

    def for_data(self, data: Array) -> tuple[Self, Array]:
        """The same test for each row of statistics, and their estimates."""
        test = replace(self, target=replace(self.target, observed=data), precision=ROUGH)
        starts = np.repeat(self.estimates, len(data), axis=1)
        held, rows = np.zeros(starts.shape[1:], dtype=bool), np.arange(len(data))
        estimates = np.array([test.search(points, held, rows)[0] for points in starts])
        found = np.array([test._terms_at(points) for points in estimates])
        best = found[..., 1].argmin(axis=0), np.arange(len(data))
        return replace(test, estimates=estimates, at_estimate=found[best][:, :2]), estimates[best]

    @property
    def centres(self) -> tuple[Array, Array]:
        return self.estimates[:, 0], np.sqrt([np.diag(root.covariance) for root in self.roots])

    def along_axes(self) -> Self:
        last = np.tile(self.estimates[:, None], (1, self.estimates.shape[2], 2, 1))
        return replace(self, precision=ROUGH, last_points=last)

    def __call__(self, values: Array, held: Array) -> Profile:
        held = held & ~self.roots[0].unresolved  # nothing can be said against any value of those
        found = [self._from_root(i, values, held) for i in range(len(self.roots))]
        least = np.argmin([profile.shifted() for profile in found], axis=0), np.arange(len(values))
        size, error, feasible = (np.array(part)[least] for part in zip(*found))
        return Profile(size * held.any(axis=1), error, feasible)

    def search(
        self, starts: Array, held: Array, data_rows: Array, most_steps: int = MOST_STEPS
    ) -> tuple[Array, Profile]:
        """The best points near `starts` for those data sets, and the statistic there."""
        points, terms = starts.copy(), np.empty((len(starts), 3))
        feasible = np.empty(len(starts), dtype=bool)
        for part in counted(score_blocks(self.target, starts), "Score test", self.progress):

            def expand(at: Array, rows: Array, first: int = part.start) -> Quadratic:
                if self.on_step:
                    self.on_step()
                score = Score(self.atlas, at, self.target.take(data_rows[first + rows]))
                terms[first + rows] = self._terms(score, held[first + rows])
                return quadratic(self.atlas, score, SHORT_STEP)

            points[part], _, feasible[part] = newton(
                expand,
                starts[part],
                held[part],
                tolerance=self.precision,
                allows=self.target.allows,
                most_steps=most_steps,
            )
        left, least = self.at_estimate[data_rows % len(self.at_estimate)].T
        statistic = np.maximum(terms[:, 0] - left, _distance_floor(terms[:, 1], least))
        return points, Profile(np.sqrt(statistic.clip(0)), terms[:, 2], feasible)

    def _from_root(self, i: int, values: Array, held: Array) -> Profile:
        """Beyond the root's chart runs are few, so the statistic is at least that at its edge."""
        root, rows = self.roots[i], np.arange(len(values))
        centres = np.broadcast_to(self.estimates[i], values.shape)
        starts = along_ridge(root.covariance, centres, values, held)
        reach = np.linalg.norm((starts - centres) @ root.chart.window.to_local, axis=1) / EDGE
        far = np.flatnonzero(reach > 1)
        edge = centres[far] + (starts - centres)[far] / reach[far, None]
        if self.last_points is not None:
            axis = held.argmax(axis=1)
            line = i, axis, (values > centres)[rows, axis].astype(int)
            starts = along_ridge(root.covariance, self.last_points[line], values, held)
        both = np.r_[rows, far]
        points, found = self.search(np.vstack([starts, edge]), held[both], both)
        (size, edge_size), (error, edge_error), (feasible, edge_feasible) = (
            np.split(part, [len(rows)]) for part in found
        )
        if self.last_points is not None:
            # A search beyond the chart may have strayed, and is no place to start from.
            good = feasible & (reach <= 1) & held.any(axis=1)
            self.last_points[i, axis[good], line[2][good]] = points[rows[good]]
        edge_size *= edge_feasible  # a gap on the way says nothing of what lies beyond
        surely = np.maximum(size[far] - error[far], edge_size - edge_error)
        size[far] = np.maximum(size[far], edge_size)
        error[far] = size[far] - surely
        return Profile(size, error, feasible)

    def _terms_at(self, points: Array) -> Array:
        parts = score_blocks(self.target, points)
        scores = (Score(self.atlas, points[part], self.target.take(part)) for part in parts)
        return np.vstack([self._terms(score, np.array([False])) for score in scores])

    def _terms(self, score: Score, held: Array) -> Array:
        """Columns S, D, and the simulation error of √S, which is √(e (1 + D / 2)).

        e is the share of the variance that is the surrogate's error, about one over the number of
        runs that speak for the point. Z errs by √e standard deviations. V rests on the same runs,
        so a standard deviation errs by a share √(e / 2), which multiplies a residual of length √D.
        """
        efficient = score
        if score.target.weights is not None:
            efficient = Score(self.atlas, score.points, score.target.efficient())
        # A rival's slopes may be all but unknown, which says nothing of those near the estimate.
        distances = np.array([root.chart.window.distance(score.points) for root in self.roots])
        nearest = np.where(distances[0] <= 1, 0, distances.argmin(axis=0))
        lever_error = np.array([root.lever_error for root in self.roots])[nearest]
        share = np.sum(efficient.weights * efficient.moments.error, axis=2).mean(axis=1)
        distance = efficient.distance
        error = np.sqrt(share * (1 + distance / 2))
        return np.column_stack([_deviance(score, lever_error, held), distance, error])


def is_rival(root: Root, best: Root, alpha: float = 0.05) -> bool:
    """Whether the data fail to rule a root out in favour of the best one.

    Where the runs are few or wild, V is so large that any data would fit. That is no rival.
    """
    if root.misfit - best.misfit > (HOPELESS if root.is_supported else PLAUSIBLE):
        return False
    floor = float(_distance_floor(root.distance, best.distance))
    statistic = max(_left_at(root) - _left_at(best), floor)
    return root is not best and statistic < special.chdtri(1, alpha)


def _distance_floor(distance: Array | float, least: Array | float) -> Array:
    """The margin keeps it from acting near the estimate, where V changes but the fit is good."""
    return np.asarray(distance) - 2 * least - 2


def _left_at(root: Root) -> float:
    return float(_deviance(root.score, root.lever_error, np.array([False]))[0])


def _deviance(score: Score, lever_error: Array, held: Array) -> Array:
    """d_A' Cov(d_A)⁻¹ d_A, for the step d = I⁻¹Q in the coordinates A that cannot move.

    With the weights V⁻¹ this is Q'I⁻¹Q, widened by the simulation error in J and V. On the edge
    of a constraint A is all of them, as the score is zero along the edge anyway.
    """
    stuck = held | (score.points <= 0) | (score.points >= 1) | against_edge(score, held)[:, None]
    covariance = restricted(floored(score.estimate_covariance + lever_error, 0), stuck)
    return mahalanobis(np.where(stuck, score.step, 0), covariance)
