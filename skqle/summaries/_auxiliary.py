"""A flexible regression of the observed y on X, whose scores make good statistics."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor

from .._base.checks import check_size
from .._base.columns import as_times
from .._base.typing import Array

MOST_LEVELS = 20  # of a category that get a term; the rarer ones share the intercept
MOST_WAVES = 8  # per covariate: enough for a peak or a few cycles
MOST_BENT = 12  # covariates that get waves and products, whose number grows as the square
MOST_CELLS = 5e7  # rows × terms; a fit holds about four floats for each
ROWS_PER_TERM = 5  # the auxiliary mean must leave residuals to measure the spread by
EVIDENCE = 5.0  # t² beyond 2 log(candidates): noise then adds a term in under 2% of fits
SPREAD_STEPS = 4  # the logarithm that damps outliers lets each step find only part of a trend
RIDGE = 0.1  # in rows' worth of information; it keeps a separated fit finite
DEPENDENT = 1e-7  # a term with this share of its length left follows from the earlier ones


class Term(NamedTuple):
    """A named function of the covariates. Low ranks are wanted first."""

    name: str
    rank: float
    values: Array


def linear_terms(table: pd.DataFrame) -> list[Term]:
    """A constant, the standardised numbers, and indicators of the categories."""
    terms = [Term("1", 0, np.ones(len(table)))]
    for name, column in table.items():
        if (times := as_times(column)) is not None:
            found = {str(name): times.to_numpy().astype(float)}
        elif column.dtype.kind in "biuf":
            found = {str(name): pd.to_numeric(column).to_numpy(dtype=float)}
        else:
            text = column.astype(str)
            levels = text.value_counts(sort=False).sort_index().nlargest(MOST_LEVELS).index[1:]
            found = {f"[{name} = {level}]": (text == level).to_numpy(float) for level in levels}
        terms += [Term(label, 0, stats.zscore(x)) for label, x in found.items() if np.ptp(x)]
    return orthonormal(terms, np.ones(len(table)), keep_values=True)


def bent_terms(linear: list[Term]) -> list[Term]:
    """Products of covariates, and waves cos(kπu) in each one's ranks u, which any curve needs."""
    covariates = linear[1 : MOST_BENT + 1]
    m, n = len(covariates), len(linear[0].values)
    n_terms = 3 * len(linear) + m * (m - 1) // 2 + m * MOST_WAVES  # linear ones come in three forms
    remedy = "Use fewer rows or columns of X, or give statistics of your own."
    check_size("rows for statistics='auto'", n, MOST_CELLS // n_terms, 32 * n * n_terms, remedy)
    terms = [
        Term(f"{a.name} × {b.name}", 2.5, a.values * b.values)
        for a, b in combinations(covariates, 2)
    ]
    for name, _, x in covariates:
        u = (stats.rankdata(x) - 0.5) / len(x)
        waves = {f"{name}²": x**2}
        waves |= {f"wave {k} of {name}": np.cos(k * np.pi * u) for k in range(1, MOST_WAVES)}
        usable = list(waves.items())[: len(np.unique(x)) - 2]
        # A single covariate has few competing terms, so its waves come early.
        step = 0.3 * len(covariates)
        terms += [Term(label, 1.2 + step * (k + 1), w) for k, (label, w) in enumerate(usable)]
    return terms


def orthonormal(
    terms: list[Term], scale: Array, least: float = DEPENDENT, *, keep_values: bool = False
) -> list[Term]:
    """Gram-Schmidt on scale × values, without the terms that have under `least` left."""
    kept: list[Term] = []
    rows = np.empty((len(terms), len(scale)))
    for term in terms:
        basis = rows[: len(kept)]
        rest = whole = scale * term.values
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - (basis @ rest) @ basis
        if (length := np.linalg.norm(rest)) > least * np.linalg.norm(whole):
            rows[len(kept)] = unit = rest / length
            kept.append(term if keep_values else term._replace(values=unit))
    return kept


def stacked(terms: list[Term], n_rows: int) -> Array:
    """A row per term."""
    return np.reshape([term.values for term in terms], (len(terms), n_rows))


@dataclass(frozen=True)
class Auxiliary:
    """A generalised linear model with a logit, log or identity link, whichever suits y.

    Its terms are the linear ones, and the bent ones that the data clearly call for.
    """

    link: str
    terms: list[Term]
    index: Array  # the linear predictor η
    mean: Array
    slope: Array  # d mean / dη
    std: Array

    @classmethod
    def of(cls, y: Array, linear: list[Term], bent: list[Term]) -> Self:
        link = _choose_link(y, stacked(linear, len(y)).T)
        model = cls._fitted(y, link, linear)
        while len(model.terms) < len(y) / ROWS_PER_TERM and (term := model._lacking(y, bent)):
            model = cls._fitted(y, link, [*model.terms, term])
        return model

    @classmethod
    def _fitted(cls, y: Array, link: str, terms: list[Term]) -> Self:
        n = len(y)
        design = np.sqrt(n) * stacked(orthonormal(terms, np.ones(n)), n).T
        if link == "identity":
            mean = design @ (y @ design) / n
            return cls(link, terms, mean, mean, np.ones(n), _spread(y - mean, design))
        if link == "logit":
            fit = LogisticRegression(C=1 / RIDGE, solver="newton-cholesky")
            index = fit.fit(design, y == y.max()).decision_function(design)
            slope = np.ptp(y) * special.expit(index) * special.expit(-index)
            mean = y.min() + np.ptp(y) * special.expit(index)
            return cls(link, terms, index, mean, slope, np.sqrt(np.ptp(y) * slope))
        fit = PoissonRegressor(alpha=RIDGE / n, solver="newton-cholesky")
        mean = y.mean() * fit.fit(design, y / y.mean()).predict(design)
        # The variance is a μ + b μ², with a = 1 for counts.
        noise = mean * np.array_equal(y, y.round())
        excess = np.sum(((y - mean) ** 2 - noise) / mean) / mean.sum()
        std = np.sqrt(noise + max(excess, DEPENDENT**2) * mean**2)
        return cls(link, terms, np.log(mean), mean, mean, std)

    def _lacking(self, y: Array, candidates: list[Term]) -> Term | None:
        """The candidate with the largest score statistic, if that is beyond chance."""
        if not candidates:
            return None
        weight = self.slope / self.std
        basis = stacked(orthonormal(self.terms, weight), len(y))
        residual = (y - self.mean) / self.std
        residual -= basis @ residual @ basis
        variance, evidence = np.mean(residual**2), []
        for term in candidates:
            whole = term.values * weight
            rest = whole - basis @ whole @ basis
            length = rest @ rest + DEPENDENT * (1 + whole @ whole)
            evidence.append((rest @ residual) ** 2 / (length * variance + DEPENDENT))
        best = int(np.argmax(evidence))
        return candidates[best] if evidence[best] > 2 * np.log(len(evidence)) + EVIDENCE else None


def _choose_link(y: Array, design: Array) -> str:
    if len(np.unique(y)) == 2:
        return "logit"
    if y.min() < 0 or not np.ptp(y):
        return "identity"
    if y.min() == 0 or np.array_equal(y, y.round()):
        return "log"
    # Box and Cox: scaled by the geometric mean, the two sums of squares are comparable.
    both = np.column_stack([y, stats.gmean(y) * np.log(y)])
    plain, logged = np.sum((both - design @ np.linalg.lstsq(design, both)[0]) ** 2, axis=0)
    return "log" if logged < plain else "identity"


def _spread(residual: Array, design: Array) -> Array:
    """A robust standard deviation per row: log-linear in the design if BIC prefers that."""
    n, k = design.shape
    std = np.full(n, _usual_size(residual))
    if k == 1 or n < ROWS_PER_TERM * k or not np.ptp(np.abs(residual)):
        return std
    for step in range(SPREAD_STEPS):
        size = np.log1p(np.abs(residual) / std) + DEPENDENT
        fit = GammaRegressor(alpha=RIDGE / n, solver="newton-cholesky").fit(design, size)
        if not step and n * fit.score(design, size) < (k - 1) * np.log(n):
            break
        std *= fit.predict(design)
        std *= _usual_size(residual / std)
    return std


def _usual_size(residual: Array) -> float:
    return stats.median_abs_deviation(residual, scale="normal") or residual.std() or 1.0
