"""The prior as a density on the unit cube, and its agreement with the bounds and the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from scipy import special, stats

from ..._base.checks import quoted
from ..._base.points import sobol
from ..._base.priors import Density, Distribution, read_densities
from ..._base.typing import Array
from ...exceptions import InputWarning, MisfitWarning, SkqleWarning
from ...simulation import ParameterSpace, usable_points
from ._particles import probit

N_DRAWS = 4096
N_TRIED = 2**16  # draws of a joint prior, of which those within the bounds are kept
FEWEST_KEPT = 100
NO_MASS, LITTLE_MASS = 1e-12, 0.25  # a half-normal, made by a bound at the mean, is no mistake
CONFLICT = 0.002  # p-value; the check is approximate, and runs on every fit


class Estimate(Protocol):
    @property
    def point(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...


@dataclass(frozen=True)
class CubePrior:
    """Independent `factors`, cut to the bounds and the constraint.

    Other parameters are flat on the search scale.
    """

    space: ParameterSpace
    factors: list[Density]
    masses: list[float]  # of each factor, within the bounds
    draws: Array

    @classmethod
    def read(cls, prior: Any, space: ParameterSpace) -> Self:
        rng = np.random.default_rng(0)  # the draws are nodes, which no result should vary with
        factors = read_densities({} if prior is None else prior, space.names, space.fixed)
        masses = [1.0] * len(factors)

        def draw(_: int) -> Array:
            theta = space.from_unit(sobol(N_DRAWS, space.n_free, rng))
            for i, factor in enumerate(factors):
                theta[:, factor.columns], masses[i] = _within_bounds(factor, space, rng)
            return space.to_unit(theta).clip(0, 1)

        if len(draws := usable_points(N_DRAWS, draw, space, None)) < FEWEST_KEPT / 2:
            raise ValueError("The prior has next to no mass where constraint holds. Check both.")
        return cls(space, factors, masses, draws)

    def log_density(self, points: Array) -> Array:
        """Up to a constant. On a log scale, dθ/du is proportional to θ."""
        theta, total = self.space.from_unit(points), np.zeros(len(points))
        for factor in self.factors:
            values = theta[:, factor.columns]
            total += factor.log_density(values)
            total += np.log(values[:, self.space.log[factor.columns]]).sum(axis=1)
        possible = (total < np.inf) & self.space.allows(theta)  # a pole is hit only by rounding
        return np.where(possible, total, -np.inf)

    def warnings(self, plausible: Sequence[Estimate]) -> list[SkqleWarning]:
        found: list[SkqleWarning] = [
            InputWarning(
                f"Only {100 * mass:.2g}% of the prior of {_named(factor, self.space)} lies within "
                "the bounds, and the posterior ignores the rest. Widen the bounds, or check the "
                "prior's units: it is for the parameter itself, even on a log scale."
            )
            for factor, mass in zip(self.factors, self.masses)
            if mass < LITTLE_MASS
        ]
        if self.factors:
            pvalue, name = max(map(self._conflict, plausible))
            if pvalue < CONFLICT:
                found.append(
                    MisfitWarning(
                        f"The prior conflicts with the data (p < {CONFLICT}), most of all for "
                        f"{name!r}: the posterior is a compromise that neither supports. Compare "
                        "params, which ignores the prior, with the prior's range."
                    )
                )
        return found

    def _conflict(self, root: Estimate) -> tuple[float, str]:
        """The p-value of the estimate among those that the prior predicts, and the worst name.

        Each estimate's tail probability becomes a normal score z; z'R⁻¹z is then about χ².
        """
        columns = np.concatenate([factor.columns for factor in self.factors])
        given = np.isin(np.flatnonzero(self.space.free), columns)
        draws, error = self.draws[:, given], root.covariance[np.ix_(given, given)]
        tails = special.ndtr((root.point[given] - draws) / np.sqrt(np.diag(error))).mean(axis=0)
        scores = probit(tails)
        covariance = np.cov(draws.T) + error
        scaled = scores * np.sqrt(np.diag(covariance))
        pvalue = stats.chi2.sf(scaled @ np.linalg.solve(covariance, scaled), len(scores))
        return float(pvalue), str(np.array(self.space.free_names)[given][np.abs(scores).argmax()])


def _within_bounds(
    factor: Density, space: ParameterSpace, rng: np.random.Generator
) -> tuple[Array, float]:
    """Draws from a factor cut to the bounds, and its mass there."""
    low, high = space.lower[factor.columns], space.upper[factor.columns]
    if not factor.is_joint:
        below, mass = factor.frozen.cdf(low[0]), np.ptp(factor.frozen.cdf(np.r_[low, high]))
        if mass > NO_MASS:
            levels = below + mass * rng.permutation(sobol(N_DRAWS, 1, rng))
            return Distribution(factor.frozen).quantiles(levels).clip(low, high), float(mass)
    else:
        tried = factor.frozen.rvs(size=N_TRIED, random_state=rng).reshape(N_TRIED, -1)
        kept = tried[((tried >= low) & (tried <= high)).all(axis=1)]
        if len(kept) >= FEWEST_KEPT:
            return np.resize(kept, (N_DRAWS, len(low))), len(kept) / N_TRIED
        # A vague prior seldom hits the box, but is nearly flat over it.
        tried = rng.uniform(low, high, (N_TRIED, len(low)))
        logs = factor.log_density(tried) + np.log(high - low).sum()
        if np.isfinite(logs.max()) and (shares := special.softmax(logs)).max() < 1 / FEWEST_KEPT:
            return rng.choice(tried, N_DRAWS, p=shares), float(np.exp(logs).mean())
    raise ValueError(
        f"The prior of {_named(factor, space)} has next to no mass within the bounds. Widen them, "
        "or check the prior's units: it is for the parameter itself, even on a log scale."
    )


def _named(factor: Density, space: ParameterSpace) -> str:
    return quoted([space.names[j] for j in factor.columns])
