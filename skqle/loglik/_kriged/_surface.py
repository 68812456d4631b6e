"""A log-likelihood kriged around one point of the unit cube, and its local maxima."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.linalg import blocks, map_eigenvalues, solve
from ..._base.typing import Array
from ...kriging import LOG_RATIO, Predictor, Settings, Sites, candidate_models, climb_from_best
from .._polynomial import Region

SHORTEST_SCALE = 0.5  # of the kernel, in radii of the region
LOWEST_LOG_RATIO = -20.0  # of noise to signal; keeps the equations regular at nearly equal points
FIRST_GUESS = 1.0, -5.0  # log length scale and log ratio
N_NEWTON_STEPS = 25
LONGEST_STEP = 0.5  # in radii of the region
NEGLIGIBLE_GAIN = 1e-4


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

    def along_ridge(self, held: Array, shifts: Array) -> Array:
        """Moves that follow the region's shape, for `shifts` in the held coordinates alone."""
        spread = self.region.axes @ self.region.axes.T
        inner = np.where(held[:, :, None] & held[:, None, :], spread, np.eye(len(spread)))
        return np.linalg.solve(inner, shifts[..., None])[..., 0] @ spread

    def mean(self, points: Array) -> Array:
        return self.predictor.predict(self.region.local(points))

    def moments(self, points: Array) -> tuple[Array, Array]:
        """The mean and its standard error."""
        local = self.region.local(points)
        cross = self.predictor.cross(local)[1]
        return self.predictor.mean(local, cross), np.sqrt(self.predictor.variance(local, cross))

    def extrapolation_penalty(self, points: Array) -> Array:
        """What to take off the mean when choosing among points that may be far from the runs."""
        return 2 * np.maximum(self.moments(points)[1] - self.max_error, 0)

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

    def ascend(self, starts: Array, held: Array, max_error: float) -> tuple[Array, Array]:
        """Damped Newton steps uphill, with the coordinates in `held` kept as they are.

        No step goes where the standard error is above `max_error`, and higher than before: an
        extrapolated slope would lead away for ever. Returns the points and the mean at them.
        """
        points, damping = starts.copy(), np.full(len(starts), 0.1)
        heights, errors = self.moments(points)
        rows = np.arange(len(points))
        for _ in range(N_NEWTON_STEPS):
            step, gain = self._newton_step(points[rows], held[rows], damping[rows])
            if not (moving := gain > NEGLIGIBLE_GAIN).any():
                break
            rows = rows[moving]
            trials = np.clip(points[rows] + step[moving], 0, 1)
            mean, error = self.moments(trials)
            better = (mean > heights[rows]) & (error <= np.maximum(errors[rows], max_error))
            kept = rows[better]
            points[kept], heights[kept], errors[kept] = trials[better], mean[better], error[better]
            damping[rows] = np.where(better, damping[rows] / 4, 8 * damping[rows] + 2)
        return points, heights

    def _newton_step(self, points: Array, held: Array, damping: Array) -> tuple[Array, Array]:
        """(|H| + damping)⁻¹ g in the coordinates that are free to move, and the gain g'step / 2."""
        slope, hessian = self.derivatives(points)
        stuck = held | ((points <= 0) & (slope < 0)) | ((points >= 1) & (slope > 0))
        both = ~stuck[:, :, None] & ~stuck[:, None, :]
        inverse, identity = np.linalg.inv(self.region.axes), np.eye(points.shape[1])
        metric = np.where(both, inverse.T @ inverse, identity)
        whitener = np.linalg.inv(np.linalg.cholesky(metric + 1e-12 * metric * identity))
        curvatures = map_eigenvalues(whitener @ (hessian * both) @ whitener.mT, np.abs)
        pull = (whitener @ np.where(stuck, 0, slope)[..., None])[..., 0]
        step = solve(curvatures + np.multiply.outer(damping + 1e-9, identity), pull)
        step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / LONGEST_STEP, 1)
        moves = np.where(stuck, 0, (step[:, None] @ whitener)[:, 0])
        return moves, np.sum(pull * step, axis=1) / 2


def compress(gaps: Array, threshold: float) -> Array:
    """t log(1 + gap / t): gaps below the threshold t stay, and larger ones grow slowly."""
    return threshold * np.log1p(gaps / threshold)
