"""The estimate from the runs so far, its errors, and the likelihood ratio around it."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.linalg import eigh

from ..._base.linalg import mahalanobis, map_eigenvalues
from ..._base.typing import Array
from ..._numerics import ParameterSpace, Profile, along_ridge, restricted
from .._roots import BOX_PRECISION, floored, noise_shares, widened
from ._descent import least_squares, made_whole
from ._errors import Errors
from ._part import Part
from ._runs import Runs
from ._surface import Surface

AT_RUN = 1e-5  # of the deviance; a run that is no worse than this is taken for the estimate
MOVING, LOST = 0.25, 4.0  # gains: of half a standard error, and of as much as an interval spans
TRUSTED = 0.5  # of the gain that a move from the best run promises; its error must be less


@dataclass(frozen=True, eq=False)
class Estimate:
    """The best point of a `Surface`, with the noise at its unbiased size.

    `optima` are the points of the leaders that come into question, the estimate first, and
    `slopes` (q, n) those of the linked mean at the estimate.
    """

    space: ParameterSpace
    errors: Errors
    surface: Surface
    optima: Array
    mean: Array
    slopes: Array
    gain: float  # in the deviance, that the runs have yet to confirm
    is_blocked: bool  # whether that gain lies where the model fails

    @classmethod
    def of(cls, runs: Runs, leaders: list[int]) -> Self:
        space, start, mean = runs.space, runs.points[leaders[:1]], runs.mean_output(leaders[0])
        errors, link = runs.errors.at_best(mean)[0], partial(runs.errors.each, Part.link)
        surface = Surface(runs, leaders, errors)
        if errors.n_estimated:
            slopes = surface.output_slopes(start[0], link)
            mean = surface.outputs(start)[0] if runs.is_random else mean
            surface = Surface(runs, leaders, errors := errors.restricted(mean, slopes))
        if not runs.is_random:  # the unbiased sizes may favour another run nearby
            is_near = np.abs(surface.sites.points - start).max(axis=1) <= runs.radius
            is_near &= np.isfinite(runs.deviance[surface.rows])
            row = surface.rows[
                np.where(is_near, np.sum(surface.sites.values**2, 1), np.inf).argmin()
            ]
            start, mean = runs.points[[row]], runs.outputs[row]
        whole = space.whole[space.free]
        found = least_squares(
            surface, space, start, whole, dampings=np.ones(1), tolerance=AT_RUN / 10
        )
        ends = found.points
        if runs.is_random and space.integer:
            ends = made_whole(surface, space, ends[0], 5)
            ends = ends[
                [np.where(space.allows_unit(ends), surface.deviance(ends), np.inf).argmin()]
            ]
        gain = float(surface.deviance(start)[0] - surface.deviance(ends)[0])
        is_blocked = gain > MOVING and bool(len(runs.failed)) and not runs.is_new(ends)[0]
        is_sure = surface.deviance_error(ends)[0] < TRUSTED * gain and runs.is_new(ends)[0]
        if surface.charts[0].noise or (gain > AT_RUN and is_sure):
            start, mean = ends, surface.outputs(ends)[0]
            gain *= not runs.is_random  # no single run could confirm it
        optima = np.vstack([start, runs.points[leaders[1:]]])
        return cls(
            space,
            errors,
            surface,
            optima,
            mean,
            surface.output_slopes(start[0], link),
            gain,
            is_blocked,
        )

    @property
    def point(self) -> Array:
        return self.optima[0]

    @property
    def is_moving(self) -> bool:
        return self.gain > MOVING

    @property
    def is_lost(self) -> bool:
        return self.gain > LOST or self.undecided

    @property
    def widening(self) -> float:
        """The usual factor between the variances and the inverse information."""
        return float(np.median(np.diag(self.covariance) / np.diag(self._inverse)))

    @cached_property
    def deviance(self) -> float:
        return float(self.surface.deviance(self.optima[:1])[0])

    @cached_property
    def jacobian(self) -> Array:
        """(q, n), whitened."""
        return self.errors.whiten(self.slopes)

    @cached_property
    def information(self) -> Array:
        """Fisher's: J′V⁻¹J."""
        return floored(self.jacobian @ self.jacobian.T)

    @cached_property
    def df(self) -> Array:
        return self.errors.degrees_of_freedom(self.slopes)

    @cached_property
    def unresolved(self) -> Array:
        """Mask of the parameters that may be anywhere, once the slopes' error is taken off."""
        root = np.linalg.cholesky(self.information)
        shares = np.linalg.solve(root, np.linalg.solve(root, self._slope_noise).T)
        left = root @ map_eigenvalues(shares, lambda share: (1 - 2 * share).clip(0)) @ root.T
        # The box keeps a tilt by that error from spoiling parameters that are well determined.
        return np.diag(np.linalg.inv(floored(left, 0.01))) > 1

    @property
    def undecided(self) -> bool:
        """Whether more runs may yet show an effect of the unresolved parameters."""
        return bool((np.diag(self._slope_noise)[self.unresolved] > BOX_PRECISION).any())

    @cached_property
    def exact_covariance(self) -> Array:
        """What endless runs would leave of `covariance`.

        A covariance from ν rows adds the factor (ν + D) / (ν − p + q), as in a growth curve model.
        """
        spare, rows = len(self.errors.cells) - len(self.point), self.errors.n_rows
        return self._inverse * (1 + (self.deviance + spare) / (rows - spare))

    @cached_property
    def simulation_covariance(self) -> Array:
        """H⁻¹ (v J′ΣJ + e′Σe S) H⁻¹: from the errors in the residuals e and their slopes."""
        chart, point = self.surface.charts[0], self.optima[:1]
        slopes, residual = chart.slopes(point)[0], chart.mean(point)[0]
        noise = chart.variance(point)[0] * slopes @ chart.covariance @ slopes.T
        noise += residual @ chart.covariance @ residual * chart.slope_variance
        return self._inverse @ noise @ self._inverse

    @cached_property
    def covariance(self) -> Array:
        plain = self.exact_covariance + self.simulation_covariance
        return widened(plain, *noise_shares(self._boxed, self._slope_noise))

    @cached_property
    def simulation_error(self) -> float:
        """That of the estimate or of its standard errors, as a share of those."""
        directions, variances, along, across = self._slope_errors
        shares = np.diag(variances) / (np.sum(directions * (self.information @ directions), 0) + 1)
        of_errors = np.max(shares * along + (shares * across / 2) ** 2)
        of_estimate = eigh(self.simulation_covariance, floored(self.covariance, 0))[0][-1]
        return float(np.sqrt(np.clip(max(of_estimate, of_errors), 0, 1)))

    @property
    def centres(self) -> tuple[Array, Array]:
        return self.optima, np.tile(np.sqrt(np.diag(self.covariance)), (len(self.optima), 1))

    def along_axes(self) -> Self:
        return self

    def __call__(self, values: Array, held: Array) -> Profile:
        """The root of the likelihood ratio, shortened as the simulation error widens Wald's."""
        held = held & ~(self.is_lost | (self.unresolved & bool(self.surface.charts[0].noise)))
        points, feasible = self.profile(values, held)
        rise = (self.surface.deviance(points) - self.deviance).clip(0)
        shift, covariances = (
            np.where(held, values - self.point, 0),
            (self.covariance, self._inverse),
        )
        wide, plain = (mahalanobis(shift, restricted(floored(c, 0), held)) for c in covariances)
        factor = (wide + 1e-300) / (plain + 1e-300)
        error = self.surface.deviance_error(points) / (2 * np.sqrt(rise) + 1)
        return Profile(np.sqrt(factor * rise), np.sqrt(factor) * error, feasible)

    def profile(self, values: Array, held: Array) -> tuple[Array, Array]:
        """The best points with the `held` coordinates at `values`, and whether there are any.

        Searches start from each optimum, and for a curved valley from the nearest plausible run.
        """
        runs, errors = self.surface.plausible, np.sqrt(np.diag(self.covariance))
        costs = sum(
            held[:, [j]] * ((values[:, [j]] - runs[:, j]) / errors[j]) ** 2
            for j in range(len(errors))
        )
        origins = [runs[np.argmin(costs + self.surface.deviance(runs) / 4, axis=1)], *self.optima]
        starts = np.vstack([along_ridge(self.covariance, x, values, held) for x in origins])
        found = least_squares(
            self.surface, self.space, starts, np.tile(held, (len(origins), 1)), tolerance=1e-3
        )
        # A search that has strayed from the runs may have found a minimum that is not there.
        cost = self.surface.deviance(found.points) + self.surface.deviance_error(found.points)
        best = np.where(found.feasible, cost, np.inf).reshape(len(origins), -1).argmin(axis=0)
        rows = best * len(values) + np.arange(len(values))
        return found.points[rows], found.feasible[rows]

    def refit(self, data: Array, held: Array | bool = False) -> tuple[Array, Array]:
        """The estimates and deviances for rows of other data, with the noise as it is."""
        observed = self.errors.pearson(self.mean, data)
        inside = observed @ self.surface.basis
        shifts = inside - self.surface.mean(self.optima[:1])
        starts = np.tile(self.point, (len(data), 1))
        points = least_squares(self.surface, self.space, starts, held, shifts=shifts).points
        left = np.sum((self.surface.mean(points) + shifts) ** 2, axis=1)
        return points, left + np.sum(observed**2, axis=1) - np.sum(inside**2, axis=1)

    @cached_property
    def _slope_noise(self) -> Array:
        """What the error in J adds to the information."""
        directions, variances, _, across = self._slope_errors
        return (directions * np.sqrt(across)) @ variances @ (directions * np.sqrt(across)).T

    @cached_property
    def _slope_errors(self) -> tuple[Array, Array, Array, Array]:
        """J's singular directions, S in those, and Σ along each slope and across the steeper ones.

        An error along a steeper slope only tilts a direction, and adds no information.
        """
        chart = self.surface.charts[0]
        slopes = np.pad(chart.slopes(self.optima[:1])[0], [(0, 0), (0, len(self.point))])
        directions, _, images = np.linalg.svd(slopes, full_matrices=False)
        images = images[:, : len(chart.covariance)]
        along = np.sum(images @ chart.covariance * images, axis=1)
        across = (np.trace(chart.covariance) - np.cumsum(along) + along).clip(0)
        return directions, directions.T @ chart.slope_variance @ directions, along, across

    @property
    def _boxed(self) -> Array:
        """With the box's information about unresolved parameters, to keep the others' finite."""
        return self.information + np.diag(BOX_PRECISION * self.unresolved)

    @cached_property
    def _inverse(self) -> Array:
        root = np.linalg.inv(np.linalg.cholesky(self._boxed))
        return root.T @ root
