"""Radial kernels, as functions of the squared scaled distance s = r² = Σ (hⱼ / ℓⱼ)².

Each is written as k(s) − k(0). Every trend holds a constant, so kriging is blind to the shift,
and without it the digits that matter at long length scales would be rounded away.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..._base.typing import Array


def _positive(s: Array) -> Array:
    """s with 1 for 0, to divide by or take logs of where the result at 0 is multiplied by 0."""
    return np.where(s > 0, s, 1.0)


@dataclass(frozen=True)
class Kernel:
    """A correlation function. `power` is its shape parameter, if it has one."""

    power: float = np.nan
    sill = 1.0  # k(0)

    def value(self, s: Array) -> Array:
        """k(s) − k(0)."""
        raise NotImplementedError

    def slope(self, s: Array, value: Array) -> Array:
        """dk/ds, given `value(s)`. It is finite at s = 0, also for a kernel with a kink."""
        raise NotImplementedError

    def curvature(self, s: Array, value: Array) -> Array:
        """d²k/ds², for the kernels that are smooth enough."""
        raise NotImplementedError

    def power_slope(self, s: Array, value: Array) -> Array:
        """dk/d power."""
        raise NotImplementedError


class Gaussian(Kernel):
    """exp(−r² / 2)."""

    def value(self, s: Array) -> Array:
        return np.expm1(-0.5 * s)

    def slope(self, s: Array, value: Array) -> Array:
        return -0.5 - 0.5 * value

    def curvature(self, s: Array, value: Array) -> Array:
        return 0.25 + 0.25 * value


class Matern52(Kernel):
    """(1 + a + a² / 3) exp(−a) with a = √5 r."""

    def value(self, s: Array) -> Array:
        a = np.sqrt(5 * s)
        polynomial = a + 5 / 3 * s
        return (1 + polynomial) * np.expm1(-a) + polynomial

    def slope(self, s: Array, value: Array) -> Array:
        a = np.sqrt(5 * s)
        return -5 / 6 * (1 + a) * np.exp(-a)

    def curvature(self, s: Array, value: Array) -> Array:
        return 25 / 12 * np.exp(-np.sqrt(5 * s))


class Matern32(Kernel):
    """(1 + a) exp(−a) with a = √3 r."""

    def value(self, s: Array) -> Array:
        a = np.sqrt(3 * s)
        return (1 + a) * np.expm1(-a) + a

    def slope(self, s: Array, value: Array) -> Array:
        return -1.5 * np.exp(-np.sqrt(3 * s))


class PowerExponential(Kernel):
    """exp(−r^power) with 0 < power ≤ 2."""

    def value(self, s: Array) -> Array:
        return np.expm1(-(s ** (self.power / 2)))

    def slope(self, s: Array, value: Array) -> Array:
        half = self.power / 2
        return -half * s**half / _positive(s) * (1 + value)

    def power_slope(self, s: Array, value: Array) -> Array:
        return -0.5 * np.log(_positive(s)) * s ** (self.power / 2) * (1 + value)


class Intrinsic(Kernel):
    """(−1)^(⌊α⌋+1) r^(2α) with power = 2α, times log r for a whole α (Mardia 1996).

    It is positive definite only on contrasts that remove polynomials of degree ⌊α⌋.
    """

    sill = 0.0

    def value(self, s: Array) -> Array:
        alpha = self.power / 2
        value = (-1) ** (int(alpha) + 1) * s**alpha
        return value * np.log(_positive(s)) / 2 if alpha.is_integer() else value

    def slope(self, s: Array, value: Array) -> Array:
        alpha = self.power / 2
        from_log = (-1) ** (int(alpha) + 1) * s**alpha / 2 if alpha.is_integer() else 0
        return (alpha * value + from_log) / _positive(s)

    def power_slope(self, s: Array, value: Array) -> Array:
        return 0.5 * np.log(_positive(s)) * value


class Quadratic(Kernel):
    """r⁴. On contrasts that remove a linear trend, its process is a random quadratic."""

    sill = 0.0

    def value(self, s: Array) -> Array:
        return s * s

    def slope(self, s: Array, value: Array) -> Array:
        return 2 * s


KERNELS = {
    "gaussian": Gaussian(),
    "matern52": Matern52(),
    "matern32": Matern32(),
    "exponential": PowerExponential(1.0),
    "power_exponential": PowerExponential(1.5),
    "intrinsic": Intrinsic(3.0),
}


def squared_distances(a: Array, b: Array) -> Array:
    return cdist(a, b, "sqeuclidean")


def length_derivatives(slope: Array, a: Array, b: Array, weights: Array) -> Array:
    """∂(K w)/∂ log ℓⱼ = −2 Σᵢ slope[:, i] (aⱼ − bᵢⱼ)² wᵢ for scaled points a and b: (m, d)."""
    d = a.shape[1]
    sums = slope @ (weights[:, None] * np.hstack([np.ones((len(b), 1)), b, b * b]))
    return -2 * (a * a * sums[:, :1] - 2 * a * sums[:, 1 : d + 1] + sums[:, d + 1 :])
