"""Statistics of a response, given its covariates and groups."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import joblib
import numpy as np
import pandas as pd
from scipy import stats

from .._base.typing import Array
from ._auxiliary import Auxiliary, Term, bent_terms, linear_terms, orthonormal, stacked
from ._summary import BaseSummary
from ._table import HUGE

ROWS_PER_STATISTIC = 8  # with fewer, the statistics are far from normal
PER_PARAMETER = 3  # statistics; more add simulation error faster than information
SPARE = 2  # a model with few parameters still needs room for curves and spread
# With more linear terms, a misfit in the powers of the fit adds more simulation error than they
# add information.
MOST_FOR_LINK = 6
NOVEL = 0.05  # a weighted sum with less of its length left adds under 0.3% of information
LINEAR_REACH = 20.0  # standard errors within which sums stay linear, as a score is
SPREAD_REACH = 3.0  # likewise for a spread, in multiples of the observed one
FEWEST_TIES = 5  # at an end of y's range, to count as inflation or censoring
MOST_SLOPES = 3  # covariates that may have a random slope
OFFSET = 0.5  # under a logarithm, in counts or else in means: it keeps zeros from dominating
TINY = 1e-12  # keeps a ratio finite when a simulated y is constant

Found = list[tuple[str, float, float]]  # the name, rank and value of each statistic


class Conditioned(BaseSummary):
    """No statistics, only a digest of X, y and the groups, which ties simulations to them."""

    max_statistics = None

    def __init__(self, table: pd.DataFrame, groups: Array | None = None) -> None:
        self.table = table
        self.groups = groups

    def _fit(self, observed: Any, fewest: int, most: int) -> Self:
        super()._fit(observed, fewest, most)
        rows = pd.util.hash_pandas_object(self.table, index=False).tolist()
        groups = None if self.groups is None else self.groups.tolist()
        self._digest = joblib.hash([self._digest, str(list(self.table)), rows, groups])
        return self

    def _learn(self, observed: Any) -> dict[str, float]:
        return {}

    def _read(self, data: Any, what: str) -> Array:
        return np.clip(np.asarray(data, dtype=float), -HUGE, HUGE)

    def _compute(self, floats: Array) -> Array:
        return np.empty(0)


class Regression(Conditioned):
    """The scores of an auxiliary model with mean μ(x) and standard deviation σ(x).

    The sums Σ x (y − μ) are sufficient under a canonical link, and Σ b(x) μ′ (y − μ) / σ², for
    curves b, serve for other links and means. Sums of damped residuals serve for long tails, and
    those over the ties at an end of y's range for zero inflation and censoring. The residuals'
    size and shape, in rows and in groups, serve for the rest.

    Parameters
    ----------
    table : DataFrame
        The covariates, without missing values.
    groups : (n,) ints from 0, optional
    n_parameters : int
        Of the simulator. With no more than X has linear terms, it is unlikely to have curves.
    mean_only : bool
        Keep only the sums that the parameters of a mean need, as some stores have them.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        groups: Array | None = None,
        n_parameters: int = 1,
        mean_only: bool = False,
    ) -> None:
        super().__init__(table, groups)
        self.n_parameters = n_parameters
        self.mean_only = mean_only

    def fitted(self) -> Array:
        """The auxiliary model's mean."""
        return self._model.mean

    def at_rows(self, rows: Array) -> Self:
        """The same fitted statistics, as functions of those rows of y alone."""

        def cut(terms: list[Term]) -> list[Term]:
            return [term._replace(values=term.values[rows]) for term in terms]

        part, model = copy(self), self._model
        part._model = replace(model, mean=model.mean[rows], std=model.std[rows])
        part._sum_weights = self._sum_weights[:, rows]
        if self.mean_only:
            return part
        part._weight, part._offset = self._weight[rows], self._offset[rows]
        part._linear, part._trends = cut(self._linear), cut(self._trends)
        part._effects = cut(self._effects)
        if self.groups is not None:
            part.groups = np.unique(self.groups[rows], return_inverse=True)[1]
        # The basis is no longer orthonormal, so projecting on it takes its dual.
        part._projection = basis = self._projection[:, rows]
        part._dual = np.linalg.pinv(basis @ basis.T, hermitian=True) @ basis
        return part

    def _learn(self, observed: Any) -> dict[str, float]:
        y = self._read(observed, "y")
        n, linear = len(y), linear_terms(self._covariates())
        bent = bent_terms(linear)
        # A curve that the data show and the simulator lacks would add only simulation error.
        is_plain = self.n_parameters <= len(linear) and (self.mean_only or len(np.unique(y)) == 2)
        self._model = model = Auxiliary.of(y, linear, [] if is_plain else bent)
        self._weight = model.slope / model.std
        self._basis = orthonormal(model.terms, self._weight)
        self._projection = self._dual = stacked(self._basis, n)
        self._trends = orthonormal([linear[0], *self._index_terms(1), *linear[1:]], np.ones(n))[1:]
        sums = orthonormal(self._sum_terms(linear, bent), model.std, NOVEL)
        self._linear = orthonormal(linear, np.ones(n))
        is_count = np.array_equal(y, y.round())
        self._offset = (OFFSET if y.min() == 0 else TINY) * model.mean
        self._offset = np.minimum(model.mean, OFFSET) if is_count else self._offset
        ends = [] if model.link == "logit" else sorted({float(y.min()), float(y.max())})
        self._ties = [end for end in ends if np.sum(y == end) >= FEWEST_TIES]
        self._effects = [] if self.groups is None else self._group_effects(linear)
        if self.mean_only:
            sums = sums[: len(linear) if is_plain else self.n_parameters + SPARE]
        wanted = min(n // ROWS_PER_STATISTIC, PER_PARAMETER * (self.n_parameters + SPARE))
        if is_plain and self.groups is None:
            wanted = len(linear) + SPARE  # the powers of the fit, which serve for other links
            if len(linear) > MOST_FOR_LINK:
                sums = sums[: len(linear)]
        self._sums = [(_by("mean", term), term.rank) for term in sums]
        self._sum_weights = stacked(sums, n)
        self._affordable = max(wanted, len(linear) + 1 + len(self._effects))
        return {name: rank for name, rank, _ in self._statistics(y)}

    def _compute(self, floats: Array) -> Array:
        return np.array([value for *_, value in self._statistics(floats)])

    def _covariates(self) -> pd.DataFrame:
        """Without a column that only labels the groups."""
        if self.groups is None:
            return self.table
        labels = [
            np.array_equal(pd.factorize(column)[0], self.groups)
            and (column.dtype.kind not in "iuf" or np.ptp(column) == self.groups.max())
            for _, column in self.table.items()
        ]
        return self.table.loc[:, ~np.array(labels, dtype=bool)]

    def _index_terms(self, *powers: int) -> list[Term]:
        index = self._model.index
        if np.ptp(index) <= TINY * np.abs(index).max():
            return []
        return [Term("fit" + " ²³"[k - 1].strip(), k - 1, stats.zscore(index) ** k) for k in powers]

    def _sum_terms(self, linear: list[Term], bent: list[Term]) -> list[Term]:
        """The weights of y in the linear statistics, the most wanted first."""
        model = self._model
        curves = [term._replace(rank=0.3) for term in model.terms[len(linear) :]]
        curves += [Term(f"{name}, weighted", 1, x) for name, _, x in linear]
        curves += self._index_terms(2, 3) + bent
        for index in self._index_terms(1):  # another link reweights every covariate
            curves += [Term(f"{name} × fit", 2.2, x * index.values) for name, _, x in linear[1:]]
        if self.groups is not None:
            sizes = np.bincount(self.groups, self._weight**2)
            for name, _, x in linear:
                means = np.bincount(self.groups, self._weight**2 * x) / sizes
                curves.append(Term(f"group's {name}", 0.6, means[self.groups]))
                curves.append(Term(f"group's {name} / size", 0.9, (means / sizes)[self.groups]))
        weighted = [Term(name, rank, x * model.slope / model.std**2) for name, rank, x in curves]
        return linear + sorted(weighted, key=lambda term: term.rank)

    def _group_effects(self, linear: list[Term]) -> list[Term]:
        """Weights of unit length in each group: of its intercept, and of its slopes."""
        groups, weight = self.groups, self._weight
        assert groups is not None
        level = weight / np.sqrt(np.bincount(groups, weight**2))[groups]
        effects = [Term("intercept", 0.2, level)]
        for name, _, x in linear[1:]:
            within = weight * x - level * np.bincount(groups, level * weight * x)[groups]
            if np.linalg.norm(within) > NOVEL * np.linalg.norm(weight * x):
                lengths = np.sqrt(np.bincount(groups, within**2))
                slope = within / np.maximum(lengths, NOVEL * lengths.max())[groups]
                effects.append(Term(f"slope of {name}", 0.8, slope))
        return effects[: MOST_SLOPES + 1]

    def _statistics(self, y: Array) -> Found:
        model = self._model
        residual = (y - model.mean) / model.std
        sums = tamed(self._sum_weights @ residual, LINEAR_REACH)
        found = [(name, rank, s) for (name, rank), s in zip(self._sums, sums)]
        if self.mean_only:
            return found
        if model.link == "log":
            # The logarithm stays linear in the coefficients, however far off they are.
            ratio = (np.abs(y) + self._offset) / (model.mean + self._offset)
            residual = self._weight * np.log(ratio)
        if model.link != "logit":
            damped = residual if model.link == "log" else np.tanh(residual)
            sums = self._projection @ damped
            found += [(_by("typical value", t), 1.4, s) for t, s in zip(self._basis, sums)]
        for end in self._ties:
            for j, term in enumerate(self._linear):
                share = term.values @ (y == end)
                found.append((_by(f"share of {end:g}", term), 1.3 if j else 0.5, share))
        # Without the simulation's own trend, the spread hardly depends on the mean's parameters.
        residual = residual - self._dual @ residual @ self._projection
        if model.link != "logit":
            found += self._spread_statistics(residual)
        if self.groups is not None:
            found += self._group_statistics(residual, self.groups)
        return found

    def _spread_statistics(self, residual: Array) -> Found:
        size = np.abs(residual).mean()
        z = residual / (size + TINY)
        soft = np.arcsinh(z)
        magnitude, square = np.log1p(z**2), z**2 / (np.mean(z**2) + TINY)
        found = [
            ("spread", 0.1, tamed(size, SPREAD_REACH)),
            ("spread: tails", 0.7, np.log1p(np.mean(z**2))),
            ("spread: skewness", 1.1, np.mean(soft**3)),
            ("spread: peak", 1.1, magnitude.mean()),
            ("spread: skewness of the middle", 2.0, np.mean(np.tanh(2 * z))),
        ]
        for j, (name, _, x) in enumerate(self._trends):
            found.append((f"spread by {name}", 1.5 if j else 0.8, x @ magnitude))
            found.append((f"variance by {name}", 1.6 if j else 1.2, x @ square))
        return found

    def _group_statistics(self, residual: Array, groups: Array) -> Found:
        scores = [np.bincount(groups, effect.values * residual) for effect in self._effects]
        found, units = [], []
        for (name, rank, values), score in zip(self._effects, scores):
            residual = residual - values * score[groups]
            units.append(score / ((size := _rms(score)) + TINY))
            found.append((f"groups: spread of {name}", rank, tamed(size, SPREAD_REACH)))
        found.append(("groups: spread within", 0.4, tamed(_rms(residual), SPREAD_REACH)))
        level, sizes = units[0], np.bincount(groups, self._weight**2)
        found.append(("groups: skewness", 0.9, np.mean(np.arcsinh(level) ** 3)))
        found.append(("groups: peak", 1.2, np.mean(np.abs(level))))
        if np.ptp(sizes) > NOVEL * sizes.mean():
            by_size = np.mean((sizes / sizes.mean() - 1) * level**2)
            found.append(("groups: spread by size", 0.9, by_size))
        for effect, unit in zip(self._effects[1:], units[1:]):
            found.append((f"groups: intercept × {effect.name}", 0.9, np.mean(level * unit)))
        return found


def _by(what: str, term: Term) -> str:
    return what if term.name == "1" else f"{what} by {term.name}"


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def tamed(values: Any, reach: float) -> Any:
    """Shortened to reach × asinh(length / reach): the direction stays, and it never goes flat."""
    length = np.sqrt(np.sum(np.square(values))) / reach + TINY
    return values * (np.arcsinh(length) / length)
