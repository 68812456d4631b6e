"""Logarithmic scales for parameters and statistics, on which a model is often nearly linear."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from ..._base.typing import Array
from ...kriging import KnotKriging
from ._regression import (
    ENOUGH_RUNS,
    candidate_reaches,
    deviations,
    nearest,
    quantiles,
    remainder,
    smallest_steps,
    taylor_basis,
    wildness,
)
from ._window import Runs, Window

# From no warp to the logarithm. A link costs no decomposition, so more of those are tried.
WARPS, LINKS = (0.0, 0.6, 0.95), (0.0, 0.6, 0.9, 1.0)
LOW = 0.15  # a link's origin is as far below the lowest value as this quantile is above it
WIDEST_UNIT = 50  # standard errors; wider bounds say nothing of how fast the model bends
LARGEST_LOG = 30.0  # keeps an extrapolated value finite


@dataclass(frozen=True)
class Warp:
    """g(x) = log(1 + κ (x − c)) / κ in each column: zero at c, with a slope of one there."""

    centre: Array
    curvature: Array

    @classmethod
    def above(cls, lowest: Array, centre: Array, margin: Array, strength: Array | float) -> Self:
        """At a strength of one, the logarithm's origin lies `margin` below `lowest`.

        Unlike an origin at zero, that does not depend on the user's offsets.
        """
        return cls(centre, (strength + 1e-30) / (centre - lowest + margin))

    @classmethod
    def none(cls, centre: Array) -> Self:
        return cls(centre, np.full(len(centre), 1e-30))

    def apply(self, x: Array) -> Array:
        return np.log1p(self._relative(x)) / self.curvature

    def slope(self, x: Array) -> Array:
        return 1 / (1 + self._relative(x))

    def invert(self, g: Array) -> Array:
        return self.centre + np.expm1(self._exponent(g)) / self.curvature

    def inverse_slope(self, g: Array) -> Array:
        return np.exp(self._exponent(g))

    def bias(self, errors: Array, weights: Array) -> Array:
        """What g(x) lacks of g(E x) on average, given samples of its noise (Duan 1983)."""
        excess = np.expm1(self._exponent(errors - np.average(errors, axis=0, weights=weights)))
        return np.log1p(np.average(excess, axis=0, weights=weights)) / self.curvature

    def smear(self, errors: Array, weights: Array) -> Array:
        """The same samples as noise of x itself, divided by `inverse_slope` at E x.

        The slope alone would miss the long upper tail: 42% of a standard lognormal's variance.
        """
        mean = np.average(errors, axis=0, weights=weights)
        centred = errors - mean - self.bias(errors, weights)
        return mean + np.expm1(self._exponent(centred)) / self.curvature

    def _relative(self, x: Array) -> Array:
        return np.maximum(self.curvature * (x - self.centre), 1e-9 - 1)

    def _exponent(self, g: Array) -> Array:
        return np.clip(self.curvature * g, -LARGEST_LOG, LARGEST_LOG)


class Coordinates(NamedTuple):
    """Warped parameters about a centre, in units in which the model may bend about alike."""

    warp: Warp
    to_local: Array

    def at(self, points: Array) -> Array:
        return self.warp.apply(points) @ self.to_local

    def jacobian(self, points: Array) -> Array:
        """(m, parameters, coordinates)."""
        return self.warp.slope(points)[..., None] * self.to_local


def choose_warps(
    runs: Runs, window: Window, plenty: float, fading: Array, kernel: str | None
) -> tuple[Coordinates, Warp]:
    """The parameters' warp and each statistic's link, by likelihood.

    Few runs span much of the box, which then sets the units. Many runs fill the window, and show
    its bends without a warp. `fading` adds to the variance of each run.
    """
    centre, errors = window.centre, WIDEST_UNIT * window.half_widths / window.radius
    in_box, in_window = np.diag(1 + errors**-2), window.to_local @ window.to_local.T
    to_local = np.linalg.cholesky((1 - plenty) * in_box + plenty**2 * in_window)
    if plenty == 1:
        return Coordinates(Warp.none(centre), to_local), Warp.none(0 * runs.values[0])
    near = runs.take(nearest((runs.points - centre) @ to_local))
    (middle,), (lowest, low) = quantiles(near.values, 0.5), quantiles(runs.values, 0, LOW)
    margin = low - lowest + smallest_steps(runs.values) + plenty * near.values.std(axis=0)
    links = [Warp.above(lowest, middle, margin, strength) for strength in LINKS]
    some = runs.take(rows := slice(None, None, 1 + len(runs.points) // ENOUGH_RUNS))
    linked = np.hstack([link.apply(some.values) for link in links])
    jacobians = np.array([np.log(link.slope(some.values)).sum(axis=0) for link in links])
    first, gap = np.minimum(runs.points.min(axis=0), 0), deviations(near.points - centre)
    wild = wildness(some.values - middle, nearest((some.points - centre) @ to_local))

    def tried(strength: float) -> tuple[float, Array, Coordinates]:
        coordinates = Coordinates(Warp.above(first, centre, gap, strength), to_local)
        local = coordinates.at(some.points)
        reach = float(*quantiles(candidate_reaches(local, plenty), 0.5))
        weights = 1 / (1 + remainder(local, reach) + wild + fading[rows])
        design = KnotKriging(taylor_basis(local, kernel), local, weights)
        share = 1 - design.n_trend / len(local)  # a restricted likelihood has so many of the runs
        evidence = design.log_evidence(linked).reshape(jacobians.shape) + share * jacobians
        return evidence.max(axis=0).sum(), evidence, coordinates

    _, evidence, coordinates = max(map(tried, WARPS), key=lambda found: found[0])
    # Statistics tend to be alike, so the choices of the others serve as each one's prior.
    prior = softmax(evidence, axis=0).sum(axis=1, keepdims=True) + 1
    strengths = LINKS @ softmax(evidence + np.log(prior), axis=0)
    return coordinates, Warp.above(lowest, middle, margin, strengths)
