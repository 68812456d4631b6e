"""Carrying a fit's own test over to functions of its parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special, stats

from .._base.typing import Array, Interval
from ._hypothesis import Tests, quadratic_form_tests, wald_tests
from ._projection import Projection
from ._quantities import Quantities

SMALLEST_PVALUE = 1e-200  # below which a p-value no longer says how large its statistic is


class Source(Protocol):
    """What a derivation needs of a results object."""

    params: pd.Series
    _names: list[str]
    _cov: Array
    _df_resid: float

    @property
    def _bounds(self) -> Array: ...
    @property
    def _log(self) -> Array: ...
    def _test_points(self, index: list[int], points: Array) -> Tests: ...
    def _pieces(self, alpha: float) -> list[list[Interval]]: ...


class Derivation:
    """Tests and confidence sets for the quantities that `function` returns, by their numbers."""

    def __init__(self, source: Source, function: Callable[[pd.Series], Any]) -> None:
        self.source = source
        self.quantities = Quantities(
            function, source.params, source._names, source._cov, source._bounds, source._log
        )
        self._sets: dict[Any, tuple[list[Interval], bool]] = {}

    def confidence_set(
        self, output: int, alpha: float, **options: Any
    ) -> tuple[list[Interval], bool]:
        """Also says whether the quantity is undefined at some of the accepted parameters."""
        if np.isinf(self.quantities.covariance[output, output]):
            return [(-np.inf, np.inf)], False
        key = output, alpha, *options.items()
        if key not in self._sets:
            critical = float(stats.t.isf(alpha / 2, self.source._df_resid)) ** 2
            self._sets[key] = self._projection([output], alpha, options).confidence_set(critical)
        return self._sets[key]

    def tests(self, outputs: list[int], values: Array, **options: Any) -> Tests:
        """A quantity of infinite variance adds nothing, as in the Wald test."""
        cov = self.quantities.covariance[np.ix_(outputs, outputs)]
        known, statistic = np.isfinite(np.diag(cov)), np.zeros(len(values))
        if known.any():
            projection = self._projection(np.array(outputs)[known].tolist(), 0.05, options)
            statistic, possible = projection.statistic(values[:, known])
            # No parameters give such values, so only the Wald test can say how far off they are.
            wald = wald_tests(values - self.quantities.values[outputs], cov).statistic
            statistic = np.where(possible, statistic, np.maximum(statistic, wald))
        rank = min(len(outputs), int(self.quantities.depends[outputs].any(axis=0).sum()))
        return quadratic_form_tests(statistic, rank, self.source._df_resid, "Profile")

    def _projection(self, outputs: list[int], alpha: float, options: dict[str, Any]) -> Projection:
        inputs = np.flatnonzero(self.quantities.depends[outputs].any(axis=0)).tolist()
        sets = self.source._pieces(alpha, **options)
        deviance = partial(self._deviance, inputs, options)
        return Projection(self.quantities, outputs, inputs, deviance, [sets[i] for i in inputs])

    def _deviance(self, inputs: list[int], options: dict[str, Any], points: Array) -> Array:
        """The Wald statistic that has the same p-value as the fit's own test."""
        if not len(points):
            return np.empty(0)
        tests = self.source._test_points(inputs, points, **options)
        k, df, pvalue = len(inputs), self.source._df_resid, tests.pvalue.clip(SMALLEST_PVALUE, 1)
        if np.isinf(df):
            deviance = special.chdtri(k, pvalue)
        else:  # F's upper quantile, by way of the beta's, which keeps small p-values apart
            deviance = df * (1 / special.betaincinv(df / 2, k / 2, pvalue) - 1)
        return np.where(pvalue > SMALLEST_PVALUE, deviance, np.maximum(deviance, tests.statistic))
