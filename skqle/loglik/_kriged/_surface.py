"""A log-likelihood kriged around one point of the unit cube, and its local maxima."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.linalg import blocks, map_eigenvalues
from ..._base.typing import Array
from ..._numerics import Allows, Quadratic, Solution, newton
from ...kriging import LOG_RATIO, Predictor, Settings, Sites, candidate_models, climb_from_best
from .._polynomial import Region

# The kernel's parameters
SHORTEST_SCALE = 0.5  # in radii of the region
LOWEST_LOG_RATIO = -20.0  # of noise to signal; keeps the equations regular at nearly equal points
FIRST_GUESS = 1.0, -5.0  # log length scale and log ratio

# Newton's method on the surface
LONGEST_STEP = 0.5  # in radii of the region
NEGLIGIBLE_GAIN = 1e-4  # in log-likelihood


class Limits(NamedTuple):
    """The largest length scale, and the largest ratio of the noise's variance to the process's."""

    length: float = 50.0
    ratio: float = 100.0


@dataclass(frozen=True)
class KrigedSurface:
    """Kriging in the coordinates of a region, in which a ridge is about spherical."""

    region: Region
    predictor: Predictor

    @classmethod
    def fit(
        cls,
        region: Region,
        sites: Sites,
        degree: int,
        limits: Limits,
        earlier: "KrigedSurface | None",
        tolerance: float,
    ) -> "KrigedSurface":
        """`sites` are in the region's coordinates. The `earlier` fit gives a first guess."""
        d = len(region.centre)
        (model,) = candidate_models(sites, Settings("matern52", degree))
        model.lower[:d], model.upper[:d] = np.log([SHORTEST_SCALE, limits.length])
        model.lower[LOG_RATIO], model.upper[LOG_RATIO] = LOWEST_LOG_RATIO, np.log(limits.ratio)
        starts = [np.r_[np.full(d, FIRST_GUESS[0]), 1, FIRST_GUESS[1], 0]]
        if earlier is not None:
            phi = earlier.predictor.fit.phi
            starts += [phi, np.r_[np.full(d, np.median(phi[:d])), phi[d:]]]
        starts = [np.clip(start, *model.bounds) for start in starts]
        return cls(region, Predictor(climb_from_best(model, sites, starts, 1, tolerance)))

    @property
    def noise(self) -> float:
        """The standard deviation of a run near the top."""
        return float(np.sqrt(self.predictor.fit.nugget))

    @property
    def max_error(self) -> float:
        """The largest standard error at which the surface is still believed."""
        return 0.5 + self.noise / 2

    @property
    def spread(self) -> Array:
        """A covariance with the region's shape."""
        return self.region.axes @ self.region.axes.T

    def mean(self, points: Array) -> Array:
        return self.predictor.predict(self.region.local(points))

    def moments(self, points: Array) -> tuple[Array, Array]:
        """The mean and its standard error."""
        local = self.region.local(points)
        cross = self.predictor.cross(local)[1]
        return self.predictor.mean(local, cross), np.sqrt(self.predictor.variance(local, cross))

    def covariance(self, points: Array) -> Array:
        local = self.region.local(points)
        return self.predictor.covariance(local, self.predictor.cross(local)[1])

    def contrast_variance(self, points: Array, base: Array) -> Array:
        """Of the error in the mean at each point less the mean at `base`."""
        joints = (self.covariance(np.vstack([base, points[p]])) for p in blocks(len(points), 8000))
        parts = [joint[0, 0] + joint.diagonal()[1:] - 2 * joint[0, 1:] for joint in joints]
        return np.maximum(np.concatenate(parts), 0)

    def derivatives(self, points: Array) -> tuple[Array, Array]:
        """The mean's gradient and Hessian, in the unit cube."""
        local, inverse = self.region.local(points), np.linalg.inv(self.region.axes)
        hessian = inverse.T @ self.predictor.hessian(local) @ inverse
        return self.predictor.gradient(local) @ inverse, hessian

    def ascend(
        self, starts: Array, held: Array | bool, *, slack: float = 1, allows: Allows | None = None
    ) -> Solution:
        """Local maxima of the mean, by Newton's method with |H| for the curvature.

        No step goes where the standard error is above `slack` times `max_error`, and higher than
        before: an extrapolated slope would lead away for ever.
        """
        inverse = np.linalg.inv(self.region.axes)

        def expand(points: Array, rows: Array) -> Quadratic:
            local, (heights, errors) = self.region.local(points), self.moments(points)
            limits = np.maximum(errors, slack * self.max_error)

            def improves(trials: Array, which: Array) -> Array:
                mean, error = self.moments(trials)
                return (mean > heights[which]) & (error <= limits[which])

            curvature = inverse.T @ map_eigenvalues(self.predictor.hessian(local), np.abs) @ inverse
            return Quadratic(self.predictor.gradient(local) @ inverse, curvature, improves)

        return newton(
            expand,
            starts,
            held,
            tolerance=2 * NEGLIGIBLE_GAIN,
            metric=inverse.T @ inverse,
            allows=allows,
            longest=LONGEST_STEP,
        )


def widened(spread: Array, least: Array) -> Array:
    """A covariance with deviations of at `least` these, by stretching it along its ridges."""
    for j in np.flatnonzero(least):
        ridge = spread[j] / spread[j, j]
        spread = spread + max(least[j] ** 2 - spread[j, j], 0) * np.outer(ridge, ridge)
    return spread


def compress(gaps: Array, threshold: float) -> Array:
    """t log(1 + gap / t): gaps below the threshold t stay, and larger ones grow slowly."""
    return threshold * np.log1p(gaps / threshold)
