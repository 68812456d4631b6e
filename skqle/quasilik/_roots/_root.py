"""A root of the quasi-score: its fit, its errors, and the scale on which to simulate around it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.linalg import eigh

from ..._base.typing import Array
from ..._numerics import Allows
from .._moments import Chart, SlopeError, local_radius
from ._score import Score, Target, floored
from ._solver import against_edge

BOX_PRECISION = 8.0  # caps a standard error at about a third of the box
LEAST_REACH = 0.2  # share of the chart's reach that the first runs around a root keep within
THINNEST = 0.01  # width of a cloud of runs, over its length
LEAST_STEPS = 0.5  # of spread in a whole parameter, which puts two runs in five beside the best
NEAR_BOUND, NEAR_BOUND_SHARE = 0.25, 0.025  # in standard errors, and of the box: as good as on it
CHANCE_SLOPE = 0.005  # p-value, above which the slopes in a direction may be pure noise
MOST_NOISE = 0.9  # share of the information; beyond it, the correction is itself mostly noise
FIELLER = 1.96**2
STUDENT = 2.5  # at 95%, t² / z² is about 1 + this / n for a variance from n runs
NOTABLE_SHARE = 0.05  # of the box; a parameter that is known better is resolved anyway


@dataclass(frozen=True, eq=False)
class Root:
    """A root of the quasi-score on a chart, or the nearest thing to one at a bound.

    `anchor` is as near to it as the chart can be trusted, and so the place for the next runs.
    """

    point: Array
    chart: Chart
    target: Target
    solved: bool
    anchor: Array

    @cached_property
    def score(self) -> Score:
        return Score(self.chart, self.point[None], self.target)

    @cached_property
    def efficient(self) -> Score:
        """The score with the weights V⁻¹, whatever the criterion."""
        if self.target.weights is None:
            return self.score
        return Score(self.chart, self.point[None], self.target.efficient())

    @cached_property
    def metric(self) -> Array:
        """The information in one data set, capped by the box: the scale to simulate on.

        Given weights use less of it. Runs that are few also keep well within the chart's reach,
        where they tell the slopes.
        """
        chart, q, error = self.chart, len(self.point), self._error
        given = self.target.weights if isinstance(self.target.weights, np.ndarray) else None
        single = Score(chart, self.point[None], Target(self.target.observed, weights=given))
        noise = error.information(single.weights[0], error.sampling)
        directions, shares = noise_shares(single.information[0], noise)
        # Slopes that are mostly noise get a wider cloud, but at most twice as wide.
        factor = self.target.zoom * np.linalg.inv(directions).T * (1 - shares).clip(0.5)
        if given is not None:  # from I to the inverse of the sandwich, I C⁻¹ I
            spread = floored(directions.T @ single.score_covariance[0] @ directions)
            factor = factor @ np.linalg.inv(np.linalg.cholesky(spread)).T
        stretch = chart.coordinates.jacobian(self.point) / (LEAST_REACH * chart.reach)
        information = factor @ factor.T + BOX_PRECISION * np.eye(q)
        information += (1 - chart.plenty) ** 4 * q * stretch @ stretch.T
        covariance = np.linalg.inv(information)
        if self.target.steps is not None:  # a slope in a whole number needs runs at its neighbours
            least = (LEAST_STEPS * self.target.steps(self.point)) ** 2
            covariance = covariance + np.diag(np.maximum(least - 1 / np.diag(information), 0))
        # A needle-thin cloud could not follow a ridge that curves.
        metric = np.linalg.inv(covariance + THINNEST**2 * np.diag(np.diag(covariance)))
        return (metric + metric.T) / 2

    @property
    def distance(self) -> float:
        return float(self.efficient.distance[0])

    @cached_property
    def misfit(self) -> float:
        """The Mahalanobis distance plus log det V, so that noise alone cannot make a root good."""
        return self.distance + float(np.linalg.slogdet(self.efficient.covariance[0])[1])

    @property
    def on_bound(self) -> Array:
        return (self.point <= 0) | (self.point >= 1)

    @property
    def near_bound(self) -> Array:
        return near_bound(self.point, self.covariance)

    @cached_property
    def on_edge(self) -> bool:
        """Whether the constraint holds the root back."""
        return bool(against_edge(self.score)[0])

    @cached_property
    def near_edge(self) -> bool:
        if self.target.allows is None:
            return False
        return self.on_edge or near_edge(self.point, self.covariance, self.target.allows)

    def steps_to(self, points: Array) -> Array:
        """Distance in standard errors."""
        return np.linalg.norm((points - self.point) @ np.linalg.cholesky(self.metric), axis=-1)

    def is_near(self, points: Array) -> Array:
        """Whether points lie within the usual radius of a chart about this root."""
        return self.steps_to(points) < local_radius(len(self.point))

    @property
    def slopes_known(self) -> bool:
        """Whether the slopes are larger than their error in every direction."""
        error = self._error.information(self.score.weights[0], self._error.total)
        return bool(noise_shares(self.score.information[0], error)[1].max() < 1)

    @property
    def is_supported(self) -> bool:
        """Whether the runs say more about Z here than one run at this very point would."""
        moments = self.score.moments
        ratios = np.linalg.solve(moments.covariance[0], moments.error[0])
        return bool(np.trace(ratios) < len(ratios))

    @cached_property
    def unresolved(self) -> Array:
        """Mask of the parameters that move in a direction where the slopes may be pure noise."""
        directions, shares = noise_shares(self.score.information[0], self._slope_noise)
        variances, p = directions**2, self.target.observed.size
        # Noise tilts such a direction towards well determined parameters, but the box limits it.
        variances /= 1 + BOX_PRECISION * variances.sum(axis=0)
        is_noise = shares * stats.chi2.isf(CHANCE_SLOPE, p - len(shares) + 1) > p
        doubtful = variances[:, is_noise].sum(axis=1)
        return (doubtful > 0.5 * variances.sum(axis=1)) & (doubtful > NOTABLE_SHARE**2)

    @property
    def undecided(self) -> Array:
        """Those of the unresolved parameters of which more runs may yet show an effect.

        Either the runs lie elsewhere, or they are so few that noise could hide slopes that would
        fix the parameters to well within the box.
        """
        directions, shares = noise_shares(self.score.information[0], self._slope_noise)
        # Upper limits of the slopes, over what they seem. Of the p components of their noise,
        # q − 1 only turn the direction.
        p, q = self.target.observed.size, len(shares)
        variances = shares.clip(1e-12) / p
        limits = np.sqrt((1 - (p - q + 1) * variances).clip(0))
        limits += stats.norm.isf(CHANCE_SLOPE) * np.sqrt(variances)
        hidden = np.sum((directions / limits) ** 2, axis=1)
        is_hidden = BOX_PRECISION * hidden < 1
        return self.unresolved & (is_hidden | (not self.is_supported))

    @cached_property
    def covariance(self) -> Array:
        """Of the estimate, with the simulation error.

        Noise in the slopes passes for a share ν of the information. The slope that the estimate is
        divided by also has a relative variance g, for which Fieller's (1954) 95% interval allows
        z² g. So 1 / (1 − ν − z² g) multiplies the variance in each direction.
        """
        plain = self._sampling + self.score.propagate(self._lever_noise, self._box)[0]
        directions, shares = noise_shares(self.score.information[0] + self._box, self._slope_noise)
        pulls = self._error.columns.T @ self.score.lever[0].T @ directions
        variances = np.sum(directions * (self._error.sampling @ directions), axis=1)
        shares += FIELLER * np.sum(pulls**2 * variances, axis=0)
        return widened(plain, directions, shares)

    @property
    def lever_error(self) -> Array:
        """What the errors in J and V add to the estimate's covariance."""
        return self.covariance - self._sampling

    @property
    def simulation_covariance(self) -> Array:
        """Of the estimate, over fits to the same data."""
        return self.score.propagate(self.score.score_error + self._lever_noise, self._box)[0]

    @property
    def exact_covariance(self) -> Array:
        """What endless runs would leave of `covariance`."""
        return self._sampling - self.score.propagate(self.score.score_error, self._box)[0]

    @cached_property
    def simulation_error(self) -> float:
        """As a share of the standard error, in the worst direction: √λ_max of (3.14)."""
        noise = self.score.score_error[0] + self._lever_noise
        total = self.score.score_covariance[0] + self._lever_noise
        return float(np.sqrt(max(eigh(noise, floored(total))[0][-1], 0)))

    @cached_property
    def _error(self) -> SlopeError:
        return self.chart.slope_error(self.point)

    @cached_property
    def _slope_noise(self) -> Array:
        """What the noise in J adds to the information."""
        return self._error.information(self.score.weights[0], self._error.sampling)

    @cached_property
    def _lever_noise(self) -> Array:
        """Covariance of Q from errors in J and V: with e = W(y − Z), δJ'e and J'W δV e."""
        score = self.score
        pull = self._error.columns.T @ score.weights[0] @ score.residual[0]
        from_slopes = np.tensordot(pull**2, self._error.total, 1)
        distance = self.distance
        if isinstance(self.target.weights, np.ndarray):  # only what they weigh can pull
            distance = min(distance - self.efficient.deviance[0], score.distance[0])
        from_covariance = (distance + STUDENT) / self.chart.n_effective
        return from_slopes + score.score_covariance[0] * from_covariance

    @property
    def _box(self) -> Array:
        """The box's information about unresolved parameters, which keeps the others' finite."""
        return np.diag(BOX_PRECISION * self.unresolved)

    @cached_property
    def _sampling(self) -> Array:
        return self.score.propagate(self.score.score_covariance + self._box, self._box)[0]


def widened(covariance: Array, directions: Array, shares: Array) -> Array:
    """By 1 / (1 − ν) in each direction, where a share ν of the information is noise."""
    widen = directions / np.sqrt(1 - shares.clip(0, MOST_NOISE)) @ np.linalg.inv(directions)
    return widen @ covariance @ widen.T


def near_bound(points: Array, covariance: Array) -> Array:
    room = np.minimum(points, 1 - points)
    return room <= np.minimum(NEAR_BOUND * np.sqrt(np.diag(covariance)), NEAR_BOUND_SHARE)


def near_edge(point: Array, covariance: Array, allows: Allows) -> bool:
    axes = NEAR_BOUND * np.linalg.cholesky(floored(covariance, 0)).T
    axes /= np.maximum(np.abs(axes).max(axis=1, keepdims=True) / NEAR_BOUND_SHARE, 1)
    return not allows(np.clip(point + np.vstack([axes, -axes]), 0, 1)).all()


def noise_shares(information: Array, noise: Array) -> tuple[Array, Array]:
    """Directions of one standard error, as columns, and the share of noise in their information."""
    factor = np.linalg.inv(np.linalg.cholesky(information)).T
    shares, directions = np.linalg.eigh(factor.T @ noise @ factor)
    return factor @ directions, shares
