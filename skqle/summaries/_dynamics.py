"""A flexible model of one series given its past, whose score serves as statistics.

The idea is Gallant and Tauchen's (1996). The model need not be right: it only says which products
of the present and the past to average, and how to weigh them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, signal

from .._base.typing import Array
from ._table import TINY

MEMORIES = 2, 5, 15, 50  # of the weighted pasts, in steps; together they mimic any decay
CLEAR_GAIN = 3.0  # in log-likelihood, before a logarithm is preferred to the values themselves
LEAST_VARIANCE = 0.02  # of an error, as a share of the mean; smaller ones would dominate
RANGE = 2.0  # values are damped beyond this multiple of the observed range
SHARPNESS = np.array([[1.0], [3.0], [9.0]])  # of the steps tanh(k u) that can shape a score
CLEAR_T = 1.5  # standard errors by which a shaped score must beat the usual one
N_REFITS = 20  # half steps of Newton's method; a sharp score makes whole ones overshoot


def lagged(values: Array, steps: int = 1) -> Array:
    """The series `steps` earlier, with zeros before its start."""
    return np.concatenate([np.zeros(min(steps, len(values))), values[:-steps]])


def weighted_past(values: Array, memory: float, start: float = 0.0) -> Array:
    """mₜ = ρ mₜ₋₁ + (1 − ρ) xₜ₋₁, with ρ = 1 − 1 / memory and m₀ = start."""
    rho = 1 - 1 / memory
    return signal.lfilter([0, 1 - rho], [1, -rho], values, zi=[start])[0]


def damped(values: Array, size: float) -> Array:
    """The values while they are well below `size`, and growing as a logarithm beyond it."""
    return size * np.arcsinh(values / size)


@dataclass(frozen=True)
class Scale:
    """The units in which a series is nearest to an autoregression: its own, or a logarithm."""

    unit: float | None  # of asinh(x / unit), which is a logarithm that admits zero
    centre: float = 0.0
    spread: float = 1.0
    reach: float = np.inf

    @classmethod
    def of(cls, column: Array) -> Self:
        values = column[~np.isnan(column)]
        best = cls(None)
        if values.min() >= 0 and len(np.unique(values)) > 2:
            positive = values[values > 0]
            units = np.quantile(positive, [0, 0.25, 0.6]).clip(TINY)
            fits = {cls(unit): cls(unit)._fitness(values) - CLEAR_GAIN for unit in units}
            fits[best] = best._fitness(values)
            best = max(fits, key=fits.__getitem__)
        bent = best._bend(values)
        spread = (bent.std() if np.ptp(bent) else 0) or 1.0  # rounding gives a constant a std
        return cls(best.unit, bent.mean(), spread, RANGE * max(np.ptp(bent) / spread, 1) / 2)

    def __call__(self, column: Array) -> Array:
        standard = (self._bend(column) - self.centre) / self.spread
        inner = np.clip(standard, -self.reach, self.reach)
        return inner + np.arcsinh(standard - inner)

    def _bend(self, values: Array) -> Array:
        return values if self.unit is None else np.arcsinh(values / self.unit)

    def _fitness(self, values: Array) -> float:
        """The log-likelihood of a normal autoregression of order 2, with the Jacobian."""
        bent = self._bend(values)
        bent = bent - bent.mean()
        design = np.column_stack([lagged(bent), lagged(bent, 2)])
        variance = np.var(bent - design @ np.linalg.lstsq(design, bent)[0]) + 1e-300
        jacobian = 0 if self.unit is None else -np.log(np.hypot(values, self.unit)).sum()
        return jacobian - len(values) / 2 * np.log(variance)


def fit_mean(pasts: Array, values: Array, weights: Array) -> Array:
    """Weighted least squares on the rows of `pasts`, which join one by one while BIC improves."""
    root = np.sqrt(weights)
    design, target = pasts.T * root[:, None], values * root
    n = np.count_nonzero(weights)

    def solve(columns: list[int]) -> tuple[float, Array]:
        found = np.linalg.lstsq(design[:, columns], target)[0]
        squares = np.sum((target - design[:, columns] @ found) ** 2) + 1e-9 * n
        return n * np.log(squares) + len(columns) * np.log(n), found

    chosen = [0]
    while others := [j for j in range(len(pasts)) if j not in chosen and len(chosen) < n / 5]:
        best = min(others, key=lambda j: solve([*chosen, j])[0])
        if solve([*chosen, best])[0] >= solve(chosen)[0]:
            break
        chosen.append(best)
    coefficients = np.zeros(len(pasts))
    coefficients[chosen] = solve(chosen)[1]
    return coefficients


def fit_variance(pasts: Array, squares: Array) -> Array:
    """Non-negative c for Var(error) = c'pasts, or a constant if that is as good by BIC.

    The first row is 1. The loss is that of Laplace errors, on which one outlier has less hold.
    """
    constant = np.r_[max(squares.mean(), 1e-12), np.zeros(len(pasts) - 1)]
    sizes, scaled = (
        np.sqrt(2 * squares / constant[0]),
        pasts / pasts.mean(axis=1)[:, None].clip(1e-12),
    )

    def loss(shares: Array) -> tuple[float, Array]:
        variances = shares @ scaled
        ratios = sizes / np.sqrt(variances)
        return np.sum(np.log(variances) / 2 + ratios), scaled @ ((1 - ratios) / (2 * variances))

    bounds = [(LEAST_VARIANCE, None)] + [(0, None)] * (len(pasts) - 1)
    found = optimize.minimize(loss, np.full(len(pasts), 1 / len(pasts)), jac=True, bounds=bounds)
    level = max(sizes.mean(), 1e-6) ** 2
    gain = loss(level * np.eye(len(pasts))[0])[0] - found.fun
    if not gain > np.log(len(squares)) / 2:
        return constant
    shares = found.x / pasts.mean(axis=1).clip(1e-12)
    return shares * np.mean(squares / (shares @ pasts))


@dataclass(frozen=True)
class ShapedScore:
    """ψ(u) ≈ −f′(u) / f(u), for errors whose density f is too peaked or skewed for the usual ψ.

    It is a positive sum of rising shapes, so it never falls, though it may level off in a tail.
    By parts, E(ψ + f′/f)² is E(ψ² − 2ψ′) and a constant, so the errors alone give the weights.
    """

    damping: float
    weights: Array
    offset: float
    shift: Array  # of the mean's coefficients, from least squares to the root of ψ

    @classmethod
    def of(cls, u: Array, pasts: Array, used: Array, damping: float) -> Self | None:
        """None unless it is clearly better. The mean has the `used` rows of `pasts`."""
        shapes, step = _rising_shapes(u, damping), 1e-4
        slopes, means = (_rising_shapes(u + step, damping) - shapes) / step, shapes.mean(axis=1)
        shapes -= means[:, None]
        root = np.linalg.cholesky(shapes @ shapes.T + 1e-6 * np.eye(len(shapes)))
        best = optimize.nnls(root.T, np.linalg.solve(root, slopes.sum(axis=1)))[0]
        usual = np.eye(len(shapes))[0] * slopes[0].sum() / root[0, 0] ** 2
        gains = 2 * (best - usual) @ slopes - (best @ shapes) ** 2 + (usual @ shapes) ** 2
        if not gains.mean() > CLEAR_T * gains.std() / np.sqrt(len(u)) + 1e-6:
            return None
        best /= np.mean(best @ slopes)
        score = cls(damping, best, float(best @ means), np.zeros(len(pasts)))
        for _ in range(N_REFITS):
            score.shift[used] += np.linalg.lstsq(pasts[used].T, score(u, pasts))[0] / 2
        return score

    def __call__(self, u: Array, pasts: Array) -> Array:
        """`pasts` are in the units of the errors u."""
        return self.weights @ _rising_shapes(u - self.shift @ pasts, self.damping) - self.offset


def _rising_shapes(u: Array, damping: float) -> Array:
    """The usual score, steps at zero, and the usual score's two halves."""
    usual = damped(u, damping)
    size = np.sqrt(usual**2 + 1)
    return np.vstack([usual, np.tanh(SHARPNESS * u), usual + size, usual - size])
