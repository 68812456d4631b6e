"""The data and the `noise` argument of a fit, checked before any run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base.checks import quoted
from ..._base.exceptions import warn
from ..._base.input import as_floats, labels, private_copy, read
from ..._base.linalg import independent_columns
from ..._base.typing import Array
from ...exceptions import InputWarning
from ...simulation import ParameterSpace, default_names
from ...summaries import Joined, fit_statistics
from .._inference import Observed, Rows, influences, plan_deletions, read_units
from ._errors import Errors
from ._layout import Layout
from ._noise import Noise

EXTREMES = "minimum", "maximum"
ROWS_PER_STATISTIC = 10  # for automatic statistics, whose covariance the rows must determine


@dataclass(frozen=True)
class Stated:
    """The noise, and the function that makes the values that it describes of raw data, if any.

    `rows` are the raw data if the noise comes from resampling them.
    """

    errors: Errors
    statistics: Callable[[Any], Any] | None
    rows: Rows | None

    def __call__(self, output: Any) -> Any:
        return self.errors.checked(self.values_of(output))

    def values_of(self, data: Any) -> Any:
        """In place of rows to resample, a model may give their statistics."""
        if self.statistics is None or (self.rows is not None and self._are_statistics(data)):
            return data
        return self.statistics(private_copy(data))

    def _are_statistics(self, data: Any) -> bool:
        if self.statistics is column_means and isinstance(data, np.ndarray | list | tuple):
            return np.shape(data) == (len(self.errors.layout.values),)
        return (
            isinstance(data, Mapping | pd.Series)
            and len(data) == len(names := self.errors.layout.names or ())
            and set(labels(data) or ()) == set(names)
            and not any(np.ndim(value) for _, value in data.items())
        )


def read_stated(
    noise: Any, data: Any, statistics: Any, space: ParameterSpace, groups: Array | None = None
) -> Stated:
    noise, q = Noise(noise) if isinstance(noise, str) else noise, space.n_free
    if isinstance(noise, Noise) and noise.kind == "resample":
        most = len(data) // ROWS_PER_STATISTIC if hasattr(data, "shape") else 2 * q + 4
        function = fit_statistics(statistics or column_means, data, q + 2, min(most, 3 * q + 6))
        stated = _resampled(function, data, noise.correlated)
    else:
        function = fit_statistics(statistics, data, q + 2, 3 * q + 6)
        values = data if function is None else function(private_copy(data))
        stated = Stated(Errors.read(noise, Layout.of(values), groups), function, None)
    stated.errors.check_enough(space.free_names)
    return stated


def column_means(rows: Any) -> Any:
    """The statistics for resampling, unless others are given."""
    values = rows.to_numpy() if isinstance(rows, pd.DataFrame) else np.array(None)
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        return pd.Series(values.mean(axis=0), rows.columns)  # `read` would slow each resample
    rows = read(rows, "The rows")
    means = np.atleast_1d(as_floats(rows, "The rows")).mean(axis=0)
    return pd.Series(means, labels(rows)) if np.ndim(rows) == 2 and labels(rows) else means


def _resampled(function: Callable[[Any], Any], data: Any, is_correlated: bool) -> Stated:
    """By the jackknife; rows that depend on their neighbours go in blocks of √n."""
    found = read(function(private_copy(data)), "statistics(observed)")
    values, names = as_floats(found, "statistics(observed)").reshape(1, -1), labels(found)
    listed = names or default_names(values.shape[1])
    rows = Rows(listed, values, Observed(private_copy(data), function))
    size = round(np.sqrt(len(rows.table))) if is_correlated or rows.series else None
    # The deletions are nodes, which no result should vary with.
    plan = plan_deletions(rows, read_units(None, None, size, None), None, np.random.default_rng(0))
    terms = influences(rows, plan, [rows.data], 0, False)[:, 0]
    varies = np.abs(terms).max(axis=0) > 1e-12 * np.abs(values[0])
    kept = varies & independent_columns(terms, 1e-5)
    if plan.df < len(listed) + 2:
        raise ValueError(
            f"Resampling {plan.description} cannot tell the covariance of {len(listed)} "
            "statistics. Use fewer statistics, or more data."
        )
    if not kept.all():
        dropped = quoted(np.array(listed)[~kept])
        warn(
            InputWarning(
                f"Dropped, as constant in all resamples or following from others: {dropped}."
            )
        )
    if isinstance(function, Joined):  # the model's sample may be of another size
        kept &= [
            name not in function.automatic_names or not name.endswith(EXTREMES) for name in listed
        ]
    layout = Layout.of(pd.Series(np.where(kept, values[0], np.nan), names))
    errors = Errors.read(Noise(cov=terms.T @ terms), layout)
    return Stated(replace(errors, n_rows=plan.df), function, rows)
