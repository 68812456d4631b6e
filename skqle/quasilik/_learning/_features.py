"""Candidate terms of the score, from runs around one point.

With standardised residuals z, a normal score is Σᵢ aᵢ zᵢ + bᵢ (zᵢ² − 1), where a and b are the
slopes of each row's mean and log spread. Other noise needs other functions of z, and dependent rows
need z whitened first. So the terms are sums over the rows of a weight times a function of z.
"""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from ..._base.polynomial import monomials, n_terms
from ..._base.typing import Array
from ...summaries import bent_terms, linear_terms, stacked
from ._data import Rows
from ._dependence import RandomEffects, nearest_rows

Terms = Iterator[tuple[Array, bool]]  # sums for each run, and whether a normal score has them

MOST_TERMS = 30  # functions of X, of which each slope is smoothed
MOST_EFFECTS, LEADING_EFFECTS = 7, 3  # of a grouping: in the working model, and in its terms
REACH = 3.0  # ranges of the observed values; a run beyond is cut off
LEAST_SPREAD = 0.02  # of the usual one; a row that hardly ever varies must not dominate


class Features:
    """A function from encoded tables (runs, n, columns) to terms (runs, K).

    `shifts` (runs, q) are the parameters of the runs, with mean zero and covariance I.
    """

    def __init__(self, rows: Rows, shifts: Array, tables: Array) -> None:
        self._responses, self._models = rows.responses, []
        linear = linear_terms(
            rows.table.drop(columns=[k for k in rows.groupings if k in rows.table])
        )
        terms = stacked([*linear, *bent_terms(linear)][:MOST_TERMS], len(rows.y))
        for (key, y), values in zip(
            *(self._responses.columns(rows.y).items(), self._responses.columns(tables).values())
        ):
            units = [np.inf]
            if min(y.min(), values.min()) >= 0 and len(np.unique(y)) > 2:
                units.append(float(y[y > 0].min() * (2 if values.min() == 0 else 0.1)))
            models = [Response(y, values, unit, shifts, terms, len(linear)) for unit in units]
            best = min(models, key=lambda model: model.skewness)
            best.fit_dependence(values, shifts, list(rows.groupings.values()))
            self._models.append((key, best, models[0]))

    def __call__(self, tables: Array) -> tuple[Array, int]:
        """The terms, and how many of them, from the first, are those of a normal score."""
        columns = self._responses.columns(tables)
        found = [(key, model, model.standardise(columns[key])) for key, model, _ in self._models]
        normal, others = list[Array](), list[Array]()
        for (key, model, plain), (*_, z) in zip(self._models, found):
            # Sums of y itself suffice for counts and the like, on whatever scale they look normal.
            normal.append(
                plain.standardise(columns[key]) @ np.vstack([plain.linear, plain.weights]).T
            )
            others.append(plain.ties(columns[key]))
            for term, is_normal in model.terms(z):
                (normal if is_normal else others).append(term)
        for ((i, _), first, a), ((j, _), second, b) in combinations(found, 2):
            weights = np.vstack([first.weights, second.weights[1:]]).T
            factor, shaped = (b, a) if second.is_binary else (a, b)
            others += [(factor * f) @ weights for f in _shapes(shaped) * (i != j)]
        return np.hstack(normal + others), sum(term.shape[1] for term in normal)


class Response:
    """One column of numbers, on the scale asinh(y / unit): a logarithm that admits zero."""

    def __init__(
        self,
        y: Array,
        values: Array,
        unit: float,
        shifts: Array,
        terms: Array,
        n_linear: int,
    ) -> None:
        self.unit, self.is_binary = unit, len(np.unique(values[:20])) <= 2
        self._ends = [
            end for end in (y.min(), y.max()) if np.sum(y == end) > 2 and not self.is_binary
        ]
        linked = self._link(y)
        self._limits = np.array([linked.min(), linked.max()]) + REACH * (
            np.ptp(linked) or 1
        ) * np.array([-1, 1])
        linked = self._link(values).clip(*self._limits)
        self._mean, slopes = linked.mean(axis=0), shifts.T @ linked / len(shifts)
        residuals = linked - self._mean - shifts @ slopes
        spread = residuals.std(axis=0)
        self._sd = sd = np.hypot(
            spread, LEAST_SPREAD * np.median(spread[spread > 0]) if spread.any() else 1
        )
        z, level = residuals / sd, _unit(self._mean - self._mean.mean())
        sizes = np.log1p(z**2) / (np.log1p(z**2).std(axis=0) + 0.1)
        # Slopes of generalised linear models are a term of X times one of these.
        factors = 1 / sd, sd, level / sd, np.ones(len(sd)), sd * np.log(sd / sd.max())
        basis = _orthonormal(
            np.vstack([terms[:n_linear] * f for f in factors] + [terms[n_linear:] / sd])
        )
        basis = basis[: len(sd) // 2]
        self._slopes = _smoothed(slopes / sd, basis, 1 / len(z))
        self.linear = _unit(terms[:n_linear] * sd)
        spreads = _smoothed(shifts.T @ sizes / len(z), basis, 1 / len(z))
        self._others = _unit(
            np.vstack([np.ones(len(sd)), level, sd**-2, _leading(spreads, len(z))[:3]])
        )
        self.weights = np.vstack([self._others, _unit(self._slopes)])
        self.skewness = float(np.abs(np.mean(z**3)))
        self._covariates = terms[1:n_linear]

    def fit_dependence(self, values: Array, shifts: Array, groupings: list[Array]) -> None:
        sd, z = self._sd, self.standardise(values)
        z -= shifts @ (shifts.T @ z) / len(z)
        self._parents, self._rho = nearest_rows(z / (z.std(axis=0) + 1e-9).clip(0.5))
        self._groupings, self._effects = groupings, None
        if groupings:
            effects = np.vstack([1 / sd, _leading(self._slopes, len(z)), sd, self._covariates / sd])
            effects = _orthonormal(effects, 0.1)[:MOST_EFFECTS] * np.sqrt(len(sd))
            self._effects = RandomEffects(z, effects, groupings)
            solved, predicted = self._effects.solve(z)
            self._solved_sd, self._effect_sds = (
                solved.std(axis=0) + 1e-9,
                [u.std(axis=0) + 1e-9 for u in predicted],
            )
            self._fit_curvature(self.standardise(values))

    def standardise(self, values: Array) -> Array:
        return (self._link(values).clip(*self._limits) - self._mean) / self._sd

    def terms(self, z: Array) -> Terms:
        yield from self._sums(z, self.weights)
        if self._rho.any():
            yield from self._series_terms(z)
        if self._effects is not None:
            yield from self._group_terms(z, self._effects)

    def ties(self, values: Array) -> Array:
        """Sums over the rows at an end of the observed range, as under censoring or inflation."""
        weights = np.vstack([self.weights, self._others[1] * self.weights]).T
        return np.hstack(
            [np.empty((len(values), 0)), *((values == end) @ weights for end in self._ends)]
        )

    def _sums(self, z: Array, weights: Array) -> Terms:
        for i, shape in enumerate([z, z * z] if self.is_binary else _shapes(z)):
            yield shape @ weights.T, i < 2

    def _series_terms(self, z: Array) -> Terms:
        """Of (z − ρ z₋₁) / √(1 − ρ²). If ρ = exp(−rate × gap), its slope is as ρ log ρ."""
        rho, before = self._rho, z[:, self._parents]
        left = np.sqrt(1 - rho**2)
        new, decay = (z - rho * before) / left, rho * np.log(np.abs(rho) + 1e-12)
        slopes = (self._slopes - rho * self._slopes[:, self._parents]) / left
        weights = _unit(np.array([rho != 0, rho, decay / left, rho * decay / left**2, left**-2]))
        yield from self._sums(new, np.vstack([weights, self._others[:1], _unit(slopes)]))
        yield (new * before) @ weights.T, True
        yield (np.tanh(new) * before) @ weights.T, False

    def _group_terms(self, z: Array, model: RandomEffects) -> Terms:
        """Of Σ⁻¹z, of the groups' predicted effects, and of what those leave of the rows."""
        (solved, predicted), scale = model.solve(z), self._solved_sd
        weights = np.vstack([scale**2 * model.noise, (scale / self._sd) ** 2, self._slopes * scale])
        yield solved @ (self.linear / self._sd**2).T, True
        yield from self._sums(solved / scale, np.vstack([self._others, _unit(weights)]))
        for effects, sds in zip(predicted, self._effect_sds):
            weights = _unit(np.vstack([np.ones(len(sds)), sds.T[:2], sds.T[:LEADING_EFFECTS] ** 2]))
            sums, k = (
                weights @ _powers(effects / sds, 4),
                n_terms(len(sds.T[:LEADING_EFFECTS]), 2) - 1,
            )
            yield sums[..., :k].reshape(len(z), -1), True
            yield sums[..., k:].reshape(len(z), -1), False
        straight = z - np.einsum("rnk,nk->rn", self._curve_basis(predicted), self._curvature)
        weights = np.vstack(
            [self._others, (self._sd * self._left) ** -2, self._slopes / self._left]
        )
        yield from islice(self._sums(straight / self._left, _unit(weights)), 4)

    def _fit_curvature(self, z: Array) -> None:
        """Effects that act through a curve leave a polynomial of themselves in each row."""
        assert self._effects is not None
        basis = self._curve_basis(self._effects.solve(z)[1]).transpose(1, 0, 2)
        gram = basis.mT @ basis + 1e-6 * len(z) * np.eye(basis.shape[2])
        self._curvature = np.linalg.solve(gram, basis.mT @ z.T[..., None])[..., 0]
        self._left = (z.T - (basis @ self._curvature[..., None])[..., 0]).std(axis=1) + 1e-3

    def _curve_basis(self, predicted: list[Array]) -> Array:
        leading = _powers(predicted[0] / self._effect_sds[0], 3)[:, self._groupings[0]]
        others = [u[:, groups, :1] for u, groups in zip(predicted[1:], self._groupings[1:])]
        return np.concatenate([np.ones((*leading.shape[:2], 1)), leading, *others], axis=2)

    def _link(self, values: Array) -> Array:
        return values if np.isinf(self.unit) else np.arcsinh(values / self.unit)


def _shapes(z: Array) -> list[Array]:
    """Between them they hold the scores of place and scale of the usual kinds of noise."""
    square, soft = z * z, np.tanh(z)
    steps = [np.tanh(2 * z + shift) for shift in (-3, 0, 3)]
    return [
        z,
        square,
        np.abs(z),
        soft,
        z * np.abs(z),
        z / (3 + square),
        square / (3 + square),
        *steps,
    ]


def _powers(effects: Array, degree: int) -> Array:
    """Of the leading effects to the second degree, and of the first two beyond. They are damped."""
    flat = effects.reshape(-1, effects.shape[2])[:, :LEADING_EFFECTS]
    a, b = 3 * np.tanh(flat[:, [0, min(1, flat.shape[1] - 1)]].T / 3)
    higher = [a**i * b ** (k - i) for k in range(3, degree + 1) for i in range(k + 1)]
    return np.column_stack([monomials(flat, 2)[:, 1:], *higher]).reshape(*effects.shape[:2], -1)


def _smoothed(slopes: Array, basis: Array, noise: float) -> Array:
    """Each coefficient on the basis, and the rest as a whole, shrunk by its share of noise."""
    coefficients = slopes @ basis.T
    rest = slopes - coefficients @ basis
    variance = np.sum(rest**2, axis=1, keepdims=True) / (basis.shape[1] - len(basis)) + 1e-300
    kept = (1 - 3 * noise / (coefficients**2 + 1e-300)).clip(0)
    return np.asarray(kept * coefficients @ basis + (1 - noise / variance).clip(0) * rest)


def _leading(slopes: Array, n_runs: int) -> Array:
    """The slopes' principal directions that stand out from their noise."""
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    return directions[sizes**2 > max(0.05, slopes.shape[1] / n_runs / 2)]


def _orthonormal(vectors: Array, least: float = 1e-3) -> Array:
    """Gram-Schmidt on the rows, without those that have under a share `least` left."""
    kept = np.empty((0, vectors.shape[1]))
    for vector in _unit(vectors):
        rest = vector - (kept @ vector) @ kept
        if (length := np.sqrt(np.mean(rest**2))) > least:
            kept = np.vstack([kept, rest / length / np.sqrt(len(rest))])
    return kept


def _unit(vectors: Array) -> Array:
    """Each with a mean square of one, unless it is zero."""
    return vectors / (np.sqrt(np.mean(vectors**2, axis=-1, keepdims=True)) + 1e-300)
