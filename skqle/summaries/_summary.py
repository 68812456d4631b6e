"""What all summaries share."""

from copy import copy
from typing import Any, Self

import joblib
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base.checks import check_count
from .._base.typing import Array

MOST_STATISTICS = 50  # more would slow a fit, and seldom add information


class BaseSummary(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A transformer from one data set to named statistics.

    A subclass offers candidates, each with a rank, and the lowest ranks are kept. It defines

    - `_learn(observed)`: check the data, set knots and scales, and return {name: rank};
    - `_read(data, what)`: any data set as floats, or a ValueError if its shape is wrong;
    - `_compute(floats)`: all candidates, in the order of `_learn`, finite whatever the data;
    - `_affordable`, optionally: the most statistics that the size of the data supports.
    """

    max_statistics: int | None
    _affordable = MOST_STATISTICS

    def fit(self, X: Any, y: None = None) -> Self:
        """Choose the statistics from the observed data set X. `y` is ignored."""
        return self._fit(X, fewest=1, most=MOST_STATISTICS)

    def transform(self, X: Any) -> pd.Series:
        """The statistics of one data set, observed or simulated."""
        check_is_fitted(self)
        return pd.Series(self._values(X), self._index)

    def fit_transform(self, X: Any, y: None = None) -> pd.Series:
        """The statistics of the observed data set X, which also chooses them."""
        return self.fit(X).transform(X)  # scikit-learn's own would make a row of each statistic

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the statistics."""
        check_is_fitted(self)
        return self._index.to_numpy(dtype=object)

    def _fit(self, observed: Any, fewest: int, most: int) -> Self:
        """An estimator needs the `fewest` for its parameters, and can afford the `most`."""
        ranks = self._learn(observed)
        if self.max_statistics is None:
            size = max(min(most, self._affordable, MOST_STATISTICS), fewest)
        else:
            size = check_count("max_statistics", self.max_statistics)
        self._candidates, self._ranks = pd.Index(list(ranks)), np.array(list(ranks.values()))
        self._choose(np.sort(np.argsort(list(ranks.values()), kind="stable")[:size]))
        self._digest = joblib.hash(np.ascontiguousarray(self._read(observed, "observed")))
        return self

    def _keeping(self, is_held: list[bool]) -> Self:
        """A copy with the candidates that earlier runs hold, unless `max_statistics` forbids.

        Stores rely on this: ranks may change and candidates may join, but a name keeps its meaning.
        """
        held, summary = np.flatnonzero(is_held), copy(self)
        if len(held) and (self.max_statistics is None or len(held) == len(self._kept)):
            summary._choose(held)
        return summary

    def _choose(self, kept: Array) -> None:
        self._kept, self._index, self.n_statistics_ = kept, self._candidates[kept], len(kept)

    def _values(self, data: Any) -> Array:
        return self._compute(self._read(data, "The data set"))[self._kept]

    def _learn(self, observed: Any) -> dict[str, float]:
        raise NotImplementedError

    def _read(self, data: Any, what: str) -> Array:
        raise NotImplementedError

    def _compute(self, floats: Array) -> Array:
        raise NotImplementedError
