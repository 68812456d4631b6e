"""The observed data as rows, whose statistics can be computed for any selection of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._base.checks import quoted
from ..._base.columns import unpadded
from ..._base.input import as_floats, as_rows, labels, private_copy, read
from ..._base.tables import to_pandas
from ..._base.typing import Array
from ...summaries import Image, Joined, Parts, PointPattern, TimeSeries
from ._observed import Observed


class Rows:
    """Raw data, or else the repeats of the statistics (`repeats`) that `fit` was given."""

    def __init__(self, names: list[str], repeats: Array, observed: Observed | None) -> None:
        if observed is None:
            raise ValueError(
                "Robust errors need the observed data and the statistics, and pickling left them "
                "behind with a lambda or local function. Fit again, or define it in a module."
            )
        if observed.statistics is None:
            if len(repeats) == 1:
                raise ValueError(
                    "Robust errors resample the raw data, and this fit had only its statistics. "
                    "Let the simulator return raw data, give the estimator statistics=, and fit "
                    "the raw data; or fit a row of statistics for each of several data sets."
                )
            observed = Observed(repeats, lambda rows: rows.mean(axis=0))
        self.data, self._function, self.covariates = observed
        self._names, self.n_statistics = names, len(names)
        if isinstance(self._function, Parts):
            raise ValueError(
                "Robust errors and noise='resample' resample rows, which data in parts do not "
                "share. With several independent data sets, fit a row of statistics for each."
            )
        lengths = self._function.lengths if isinstance(self._function, Joined) else {}
        if any(length.matters for length in lengths.values()):
            raise ValueError(
                "The estimate depends on the number of rows, and resampling rows cannot tell how "
                "that varies. For robust errors, make a row of each day or other stretch, with its "
                "count. Or leave the number out, by giving the summary a max_statistics."
            )
        self._is_length = np.isin(names, list(lengths))
        summaries = self._function.summaries if isinstance(self._function, Joined) else []
        if any(isinstance(summary, PointPattern | Image) for summary in summaries):
            raise ValueError(
                "Robust errors resample rows, which a point pattern or an image does not have. "
                "With several independent ones, fit a row of statistics for each."
            )
        self.series = [summary for summary in summaries if isinstance(summary, TimeSeries)]
        self.table = self.covariates.table if self.covariates else _as_table(self.data)

    def statistics(self, rows: Array, data_sets: list[Any]) -> Array:
        """Of those rows of each data set: (data sets, p)."""
        try:
            function = self.covariates.statistics_at(rows) if self.covariates else self._function
            assert function is not None
            values = [self._floats(function(take(data, rows))) for data in data_sets]
            return np.where(self._is_length, 0, values)
        except Exception as error:
            raise ValueError(
                f"The statistics failed on {len(rows)} of the {len(self.table)} rows: {error} "
                "Robust errors need statistics that are finite for any large part of the rows. "
                "What belongs to a row, such as its time, must be a column of the data."
            ) from error

    def _floats(self, output: Any) -> Array:
        if isinstance(self._function, Joined):  # spares the time of aligning names
            output = np.array(list(output.values()))
        if isinstance(output, np.ndarray | float):
            values = np.ravel(output)
            if values.shape == (len(self._names),) and np.isfinite(values).all():
                return values
        output = read(output, "statistics")
        if labels(output) and np.shape(output)[-1] == len(self._names):
            return as_rows(output, self._names, "statistics").mean(axis=0)
        return as_floats(output, "statistics").reshape(-1, len(self._names)).mean(axis=0)


def read_groups(groups: Any, table: pd.DataFrame, what: str = "X") -> Array | None:
    """Each row's group, numbered from 0 in order of appearance."""
    if groups is None:
        return None
    if isinstance(groups, str):
        if groups not in table:
            raise ValueError(
                f"groups names {groups!r}, but the columns of {what} are {quoted(table)}."
            )
        groups = table[groups]
    cells = np.asarray(to_pandas(groups, "groups"), dtype=object)
    if cells.shape not in {(len(table),), (len(table), 1)}:
        raise ValueError(
            f"groups needs a label for each of the {len(table)} rows; got {cells.shape}."
        )
    codes = pd.factorize(unpadded(pd.Series(cells.ravel())))[0]
    if codes.min() < 0:
        raise ValueError(f"groups has NaN in row {codes.argmin()}. Drop or fill in such rows.")
    if not 0 < codes.max() < len(codes) - 1:
        raise ValueError(
            "groups must have at least two labels, and rows that share one; else leave it out."
        )
    return codes


def take(data: Any, rows: Array) -> Any:
    """A copy of those rows, in the same kind of container."""
    if isinstance(data, pd.DataFrame | pd.Series):
        taken = data.iloc[rows].copy()
        return taken.reset_index(drop=True) if isinstance(data.index, pd.RangeIndex) else taken
    if isinstance(data, Mapping):
        return {k: take(v, rows) if np.ndim(v) else private_copy(v) for k, v in data.items()}
    if isinstance(data, tuple) and np.ndim(data[0]):  # columns, as from `return x, y`
        return getattr(data, "_make", tuple)(take(column, rows) for column in data)
    if isinstance(data, list | tuple):
        return [private_copy(data[row]) for row in rows]
    return data.take(rows) if hasattr(data, "num_rows") else data[rows]


def _as_table(data: Any) -> pd.DataFrame:
    try:
        table = to_pandas(data, "observed")
        if isinstance(data, tuple) and np.ndim(data[0]) and not hasattr(data, "_fields"):
            table = dict(enumerate(data))
        elif not isinstance(table, pd.DataFrame | pd.Series):
            table = np.reshape(table, (len(table), -1))
        return pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "Robust errors need observed data with a row per observation: a vector, an array or "
            f"a table whose columns have one length. Got a {type(data).__name__} that is none."
        ) from error
