"""Statistics of independent rows."""

from itertools import combinations
from typing import Any

import numpy as np

from .._base.typing import Array
from ._margin import ROUNDING, Margin
from ._summary import BaseSummary
from ._table import Layout

ROWS_PER_STATISTIC = 6  # with fewer, the statistics are far from normal
N_CROSSED_LEVELS = 4


class IID(BaseSummary):
    """Statistics of independent rows: each column's distribution, and how columns go together.

    Columns may be continuous, counts or categories, and may have missing values.

    Parameters
    ----------
    max_statistics : int, optional
        By default as many as the size of the data, and an estimator's budget, can support.

    Attributes
    ----------
    n_statistics_ : int

    Notes
    -----
    Each column is mapped to normal scores through its observed quantiles. "location" is their
    mean, and "spread about v" their mean distance from the score of v, for up to 13 values v.
    Often repeated values and the 12 commonest categories get their shares, and an edge at which
    the data stop short gets the minimum or maximum. Products of two columns measure dependence.

    If the observed data have no gaps, a simulation's NaN values are passed over without a warning.
    Huge, infinite or constant simulations give finite statistics. With `max_statistics`, an
    estimator does not add the number of rows; ``statistics=[IID(max_statistics=4), len]`` does.

    Examples
    --------
    >>> from skqle.summaries import IID
    >>> visits = [0, 0, 0, 1, 0, 2, 0, 5, 1, 0, 3, 0, 0, 1, 8, 0, 2, 0, 1, 0]
    >>> IID().fit(visits).get_feature_names_out().tolist()
    ['x: location', 'x: spread about 1', 'x: share of 0']
    """

    def __init__(self, max_statistics: int | None = None) -> None:
        self.max_statistics = max_statistics

    def _learn(self, observed: Any) -> dict[str, float]:
        self._layout = layout = Layout.of(observed, "iid")
        table = layout.read(observed, "observed")
        self._affordable = table.size // ROWS_PER_STATISTIC
        self._margins = [
            Margin.of(column, name, layout.levels[j].tolist() if j in layout.levels else None)
            for j, (name, column) in enumerate(zip(layout.names, table.T))
        ]
        ranks = {name: rank for margin in self._margins for name, rank in margin.ranks.items()}
        features = [(j, *item) for j in range(table.shape[1]) for item in self._feature_ranks(j)]
        pairs = [
            (a, b)
            for a, b in combinations(range(len(features)), 2)
            if features[a][0] != features[b][0]
        ]
        self._pairs = tuple(np.array(pairs, dtype=int).reshape(-1, 2).T)
        self._centres = self._features(table, self._standardise(table)).mean(axis=1, keepdims=True)
        for a, b in pairs:
            ranks[f"{features[a][1]} × {features[b][1]}"] = 1.2 + features[a][2] + features[b][2]
        return ranks

    def _read(self, data: Any, what: str) -> Array:
        return self._layout.read(data, what)

    def _compute(self, floats: Array) -> Array:
        scores = self._standardise(floats)
        found = [m.statistics(x, z) for m, x, z in zip(self._margins, floats.T, scores)]
        if len(found) > 1:
            features = self._features(floats, scores) - self._centres
            found.append(np.arcsinh((features @ features.T)[self._pairs] / max(len(floats), 1)))
        return np.concatenate(found)

    def _standardise(self, table: Array) -> list[Array]:
        return [margin.standardise(column) for margin, column in zip(self._margins, table.T)]

    def _feature_ranks(self, j: int) -> list[tuple[str, float]]:
        """The functions of column j whose products with other columns' measure dependence."""
        name, margin = self._layout.names[j], self._margins[j]
        if j in self._layout.levels:
            levels = self._layout.levels[j][margin.atoms[:N_CROSSED_LEVELS].astype(int)]
            found = [(f"[{name} = {level}]", 0.7 * i) for i, level in enumerate(levels)]
        else:
            forms = [(name, 0.0), (f"|{name}|", 1.3), (f"sign({name})", 2.9)]
            found = forms[: 1 + min(len(margin.knots), 2)] * (margin.scores is not None)
        return found + [(f"[{name} missing]", 1.5)] * margin.has_gaps

    def _features(self, table: Array, scores: list[Array]) -> Array:
        found = []
        for j, (margin, column, z) in enumerate(zip(self._margins, table.T, scores)):
            if j in self._layout.levels:
                found += [column == atom for atom in margin.atoms[:N_CROSSED_LEVELS]]
            elif margin.scores is not None:
                sizes = [np.sqrt((z - knot) ** 2 + ROUNDING) for knot in margin.knots[:1]]
                found += [z, *sizes, np.tanh(2 * z)][: 1 + min(len(margin.knots), 2)]
            found += [np.isnan(column)] * margin.has_gaps
        return np.array(found, dtype=float).reshape(len(found), len(table))
