"""Statistics of rows in time order."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._base.columns import as_times
from .._base.exceptions import warn
from .._base.tables import to_pandas
from .._base.typing import Array
from ..exceptions import InputWarning
from ._dynamics import (
    MEMORIES,
    Scale,
    ShapedScore,
    damped,
    fit_mean,
    fit_variance,
    lagged,
    weighted_past,
)
from ._margin import ROUNDING, Margin
from ._summary import BaseSummary
from ._table import Layout

SHORT = 30  # so few steps say little about dynamics, and are described as a path
N_WAVES = 8  # cosines in time that describe a path
PATH_SHARE = 0.6  # of the variance; if the waves explain more, the series is a path
MEMORYLESS = 0.8  # errors that keep this share of the variance leave the past little to say
CALM = 0.8  # added to the ranks of the terms of a variance that seems constant
BENDS = 0.5, 0.2, 0.8  # quantiles of the last value at which the mean may bend
LAST = 100.0  # added to the ranks of a column that only counts the time, or is constant
EVEN = 1.15  # the most that a step may differ from the usual one: months have 28 to 31 days

Terms = Iterator[tuple[str, float, Array]]  # name, rank and values


class TimeSeries(BaseSummary):
    """Statistics of one or several series: memory in level and variance, and the path over time.

    A flexible model of each column given the past is fitted to the observed data. The statistics
    are that model's score, and those of `IID` for each column's distribution.

    Parameters
    ----------
    max_statistics : int, optional
        By default as many as the size of the data, and an estimator's budget, can support.

    Attributes
    ----------
    n_statistics_ : int

    Notes
    -----
    The model's errors, and their squares, are multiplied with recent values ("lag"), weighted pasts
    of 2 to 50 steps ("past"), bends in the last value, and the other columns' pasts. Peaked or
    skewed errors first pass through their own density's score ("shaped error"). A short or slow
    series also gets up to eight cosines in time ("wave"). Interactions of two lags are missed, and
    with three or more categories, some transitions are seen only in part.

    A gap repeats the value before it. An index that does not rise evenly gets a warning; months
    and working days count as even. A column that is constant or counts the time ranks last.

    Examples
    --------
    >>> import numpy as np
    >>> from skqle.summaries import TimeSeries
    >>> x = np.random.default_rng(0).normal(size=200)
    >>> TimeSeries(max_statistics=3).fit(x).get_feature_names_out().tolist()
    ['x: error', 'x: error × lag 1', 'x: error²']
    """

    def __init__(self, max_statistics: int | None = None) -> None:
        self.max_statistics = max_statistics

    def _learn(self, observed: Any) -> dict[str, float]:
        self._layout = layout = Layout.of(observed, "series")
        table = layout.read(observed, "observed")
        if isinstance(labelled := to_pandas(observed, "observed"), pd.DataFrame | pd.Series):
            _check_steps(labelled.index)
        self._scales = [Scale.of(column) for column in table.T]
        values, present = self._standardise(table)
        self._deterministic = deterministic = _deterministic_columns(table)
        self._models = [
            Conditional(j, layout.names, deterministic, values, present[j])
            for j in range(len(values))
        ]
        self._margins = [
            Margin.of(column, name, layout.levels[j].tolist() if j in layout.levels else None)
            for j, (name, column) in enumerate(zip(layout.names, table.T))
        ]
        active = [model for model in self._models if not deterministic[model.j]]
        self._is_path = any(model.is_path for model in active)
        # A path has its waves, its mean and two statistics of spread.
        for_paths = sum(model.is_path for model in active) * (min(N_WAVES, len(table) // 2) + 3)
        # Products of lags have heavy tails, so their number grows more slowly than the data.
        self._affordable = max(int((2 * np.cbrt(len(table)) + 6) * len(active) ** 0.7), for_paths)
        ranks = {name: rank for name, rank, _ in self._terms(values, present)}
        for margin, model in zip(self._margins, self._models):
            # The errors' statistics hold a mean and a variance, and with memory matter more.
            start = 5.0 if model.is_path else 2.0 if model.has_memory else 0.8
            ranks |= {name: start + rank * start / 4 for name, rank in margin.ranks.items()}
            ranks |= dict.fromkeys(margin.irregular, 0.5 + 3 * model.is_path)
            if deterministic[model.j] and margin.scores is not None:  # a constant keeps its share
                ranks |= dict.fromkeys(margin.ranks, LAST)
        return ranks

    def _read(self, data: Any, what: str) -> Array:
        return self._layout.read(data, what)

    def _compute(self, floats: Array) -> Array:
        if not len(floats):
            floats = np.full((1, floats.shape[1]), np.nan)
        sums = [term for *_, term in self._terms(*self._standardise(floats))]
        shapes = [m.statistics(x, m.standardise(x)) for m, x in zip(self._margins, floats.T)]
        # Near the data these means are small, and damping them changes nothing.
        return np.concatenate([np.arcsinh(np.array(sums) / len(floats)), *shapes])

    def _standardise(self, table: Array) -> tuple[Array, Array]:
        """A row per column, in which a gap repeats the value before it; and where no gap is."""
        values = np.array([scale(column) for scale, column in zip(self._scales, table.T)])
        present = ~np.isnan(values)
        if not present.all():
            latest = np.maximum.accumulate(present * np.arange(len(table)), axis=1)
            values = np.nan_to_num(np.take_along_axis(values, latest, axis=1))
        return values, present

    def _terms(self, values: Array, present: Array) -> Terms:
        """Each statistic's name, rank and sum over time."""
        errors = []
        for model, name, seen in zip(self._models, self._layout.names, present):
            error, terms = model.scores(values, seen)
            delay = LAST * self._deterministic[model.j]
            errors.append((name, error, delay))
            yield from ((f"{name}: {term}", rank + delay, total) for term, rank, total in terms)
        for (first, a, early), (second, b, late) in combinations(errors, 2):
            yield f"error of {first} × of {second}", 1.0 + early + late, a @ b
            yield f"|error| of {first} × of {second}", 4.0 + early + late, np.abs(a) @ np.abs(b)


@dataclass
class Conditional:
    """Column j given the past of all: xₜ = μₜ + √hₜ uₜ, with μ and h linear in functions of it."""

    j: int
    names: list[str]
    deterministic: list[bool]
    observed: Array = field(repr=False)
    seen: Array = field(repr=False)

    def __post_init__(self) -> None:
        x, seen = self.observed[self.j], self.seen
        n, waves = len(x), _waves(len(x))
        self.is_path = n <= SHORT or bool(np.sum((waves @ x) ** 2) / n > PATH_SHARE * (x @ x))
        self._memories = [memory for memory in MEMORIES if memory <= n / 5]
        bends = np.quantile(x, BENDS, method="nearest").tolist()
        self._bends = [bend for bend in dict.fromkeys(bends) if x.min() < bend < x.max()]
        self._ends = x.min(), x.max()
        pasts = np.array([term for *_, term in self._mean_terms(self.observed)])
        weights = seen * 1.0
        for _ in range(2):  # the second pass weighs by the first one's variances
            self._mean = fit_mean(pasts, x, weights)
            errors = (x - self._mean @ pasts) * seen
            self._typical = max(np.mean(errors[seen] ** 2), 1e-6)
            terms = self._variance_terms(errors / np.sqrt(self._typical), x - errors)
            sizes = np.array([term for *_, term in terms])
            self._variance = fit_variance(sizes[:, seen], errors[seen] ** 2 / self._typical).clip(0)
            self._variance[0] = max(self._variance[0], 1e-3)
            weights = seen / (self._variance @ sizes)
        self.has_memory = self._typical < MEMORYLESS or self._variance[1:-2].any()
        squares = (errors**2 * weights / self._typical)[seen]
        # Of Student's t with the observed kurtosis: heavier tails are damped more.
        excess = np.mean(squares**2) / max(np.mean(squares) ** 2, 1e-12) - 3
        self._df = 4 + 6 / max(excess - 2 * np.sqrt(24 / n), 0.03)
        self._shaped = None
        if not self.is_path and len(np.unique(x)) > n / 2:  # ties have no density
            u, scaled = errors * np.sqrt(weights / self._typical), pasts * np.sqrt(weights)
            self._shaped = ShapedScore.of(u[seen], scaled[:, seen], self._mean != 0, self._df**0.5)

    def scores(self, values: Array, seen: Array) -> tuple[Array, list[tuple[str, float, Array]]]:
        """The damped errors ψ(u), and the sums of ψ(u) ∂μ / √h, (χ(u) − 1) ∂h / h and more.

        With df degrees of freedom, ψ(u) = √df asinh(u / √df) and χ(u) = (df + 1) log(1 + u² / df).
        They tend to u and u², as in the normal score, and unlike Student's they never go flat.
        """
        x = values[self.j]
        names, ranks, rows = zip(*self._mean_terms(values))
        pasts = np.array(rows)
        mean = self._mean @ pasts
        errors = (x - mean) * seen / np.sqrt(self._typical)
        size_names, size_ranks, rows = zip(*self._variance_terms(errors, mean))
        if not self._variance[1:].any():  # the data show a constant variance: the mean needs more
            size_ranks = (size_ranks[0], *(rank + CALM for rank in size_ranks[1:]))
        sizes = np.array(rows)
        variance = self._variance @ sizes
        u = errors / np.sqrt(variance)
        pull = damped(u, np.sqrt(self._df))
        stretch = (self._df + 1) * np.log1p(u * u / self._df) - seen
        found: list[tuple[str, float, Array]] = []
        if self._shaped is not None:
            scaled = pasts / np.sqrt(variance)
            totals = scaled @ (self._shaped(u, scaled) * seen)
            found += zip([f"shaped error{name}" for name in names], ranks, totals)
            ranks = tuple(1 + 2 * rank for rank in ranks)  # the usual ones now only check the fit
        found += [
            *zip([f"error{name}" for name in names], ranks, pasts @ (pull / np.sqrt(variance))),
            *zip(
                [f"error²{name}" for name in size_names], size_ranks, sizes @ (stretch / variance)
            ),
        ]
        size = np.sqrt(u * u + ROUNDING)
        found += [("|error|", 1.5, size @ seen), ("skewness", 2.0, pull @ np.abs(pull))]
        found += [("sign of error", 3.5, np.tanh(2 * u).sum())]
        waves = 0.1 * np.arange(1, N_WAVES + 1) if self.is_path else [4.5]
        found += zip([f"wave {k}" for k in range(1, N_WAVES + 1)], waves, _waves(len(x)) @ x)
        if self.is_path:
            # These three are nearly sufficient for an AR(1). The errors would not do: a model that
            # was fitted to few steps leaves smaller ones in the data than in any simulation.
            steps = np.diff(x)
            found += [
                ("mean", 0.0, x.sum()),
                ("steps²", 0.15, steps @ steps),
                ("spread", 0.25, x @ x),
            ]
        return pull, found

    def _mean_terms(self, values: Array) -> Terms:
        x, last = values[self.j], lagged(values[self.j])
        yield "", 0.0 + self.is_path, np.ones(len(x))
        yield " × lag 1", 0.0 + self.is_path, last
        for steps, rank in enumerate((1.0, 1.1, 1.55, 2.4), start=2):
            yield f" × lag {steps}", rank, lagged(x, steps)
        for memory, rank in zip(self._memories, (1.0, 1.2, 2.5, 4.0)):
            yield f" × past {memory}", rank, weighted_past(x, memory)
        for i, bend in enumerate(self._bends):
            yield f" × bend {i + 1} of lag 1", 1.3 + 0.2 * i, np.sqrt((last - bend) ** 2 + ROUNDING)
        if self._bends:
            yield " × bend of lag 2", 3.2, np.sqrt((lagged(x, 2) - self._bends[0]) ** 2 + ROUNDING)
        if self.is_path:
            yield " × sum so far", 1.0, lagged(np.cumsum(x - self._ends[0])) / len(x)
        for other in (k for k in range(len(values)) if k != self.j):
            name, delay = self.names[other], LAST * self.deterministic[other]
            yield f" × lag 1 of {name}", 0.8 + delay, lagged(values[other])
            yield f" × past of {name}", 2.8 + delay, weighted_past(values[other], MEMORIES[1])

    def _variance_terms(self, errors: Array, mean: Array) -> Terms:
        """All are non-negative. `errors` have a mean square of 1 in the observed data."""
        squares, level = errors**2, np.clip(mean, *self._ends)
        yield "", 0.0 + self.is_path, np.ones(len(errors))
        yield " × last error²", 1.4, np.concatenate([[1], squares[:-1]])
        for memory, rank in zip(self._memories, (2.2, 1.4, 1.6, 2.6)):
            yield f" × past {memory} of error²", rank, weighted_past(squares, memory, 1)
        yield " × past falls²", 3.0, weighted_past(squares * (errors < 0), MEMORIES[1], 0.5)
        yield " × height", 2.0, (level - self._ends[0]) ** 2
        yield " × depth", 3.0, (self._ends[1] - level) ** 2


def _check_steps(index: pd.Index) -> None:
    """Warn if the row labels are times or numbers that do not rise in equal steps."""
    if pd.api.types.infer_dtype(index) == "string":
        with suppress(ValueError):  # dates that read_csv left as text
            index = pd.to_datetime(index, format="ISO8601", utc=True)
    times = as_times(index)
    if times is None and index.dtype.kind not in "iuf":
        return
    steps = np.diff((index if times is None else times).to_numpy()).astype(float)
    usual = np.median(steps)
    is_odd = (steps <= 0) | (steps > EVEN * usual) | (steps < usual / EVEN)
    if is_odd.any() and not _is_working_days(index if index.dtype.kind == "M" else times):
        row = is_odd.argmax()
        doubt = (
            f"The index of observed does not rise in equal steps: {index[row + 1]} follows "
            f"{index[row]}. statistics='series' takes each row as one step after the last. Sort "
            "the rows and add missing times as rows of NaN, here and in the simulator; or, if it "
            "already returns just these times, pass .reset_index(drop=True)."
        )
        warn(InputWarning(doubt))


def _is_working_days(times: pd.Index | None) -> bool:
    if times is None or times.dtype.kind != "M" or times.hasnans:
        return False
    days = pd.DatetimeIndex(times).tz_localize(None).to_numpy("datetime64[D]")
    return bool(np.is_busday(days).all() and (np.busday_count(days[:-1], days[1:]) == 1).all())


def _deterministic_columns(table: Array) -> list[bool]:
    """Those that move in equal steps, as the time or a constant does, unless all do."""
    steps = np.diff(table, axis=0)
    deterministic = np.isclose(steps, steps[0], rtol=1e-6, atol=0).all(axis=0)
    return (deterministic & ~deterministic.all()).tolist()


@lru_cache(maxsize=8)
def _waves(n: int) -> Array:
    """√2 cos(π k t) for k = 1, 2, ...: orthonormal over n steps, and zero once k reaches n."""
    orders = np.arange(1, N_WAVES + 1)[:, None]
    return np.sqrt(2) * np.cos(np.pi * orders * (np.arange(n) + 0.5) / n) * (orders < n)
