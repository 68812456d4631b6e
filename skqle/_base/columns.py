"""Columns that are no plain numbers, and columns that stand beside a table."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .checks import warn_of_input
from .labels import respell
from .typing import Array


def in_row_order(values: Any, table: Any, what: str) -> Any:
    """A Series or frame in the order of `table`, if it has the same row labels in another order.

    Anything else goes by position, and is returned as it is.
    """
    if (order := row_order(values, table, what)) is None:
        return values
    if has_default_index(values) or has_default_index(table):  # perhaps by reset_index on one side
        warn_of_input(
            f"{what} has the row labels of the table beside it in another order, and was matched "
            "to it by label. If its rows go by position, pass it with .to_numpy()."
        )
    return values.iloc[order]


def row_order(values: Any, table: Any, what: str) -> Array | None:
    """Where each row of `table` stands in `values`; None unless their labels are shuffled."""
    if not all(isinstance(data, pd.DataFrame | pd.Series) for data in (values, table)):
        return None
    given, wanted = values.index, table.index
    if len(given) != len(wanted) or given.equals(wanted) or set(given) != set(wanted):
        return None
    if not given.is_unique:
        raise ValueError(
            f"{what} has the row labels of the table beside it in another order, and some repeat. "
            "Put its rows in the table's order, and pass it with .to_numpy()."
        )
    return given.get_indexer(wanted)


def has_default_index(data: Any) -> bool:
    return data.index.equals(pd.RangeIndex(len(data)))


def level_codes(cells: Any, levels: Iterable[Any]) -> Array:
    """Each cell's place among the levels, or −1. As among names, " f" is "f" and 1.0 is "1"."""
    known, cells = pd.Index(list(levels), object, tupleize_cols=False), np.asarray(cells, object)
    codes = known.get_indexer(cells)
    if (unknown := (codes < 0) & ~pd.isna(cells)).any():
        which, distinct = pd.factorize(cells[unknown])
        place = {str(level): i for i, level in enumerate(known)}
        spelt = respell([str(cell) for cell in distinct], list(place))
        codes[unknown] = np.array([place.get(name, -1) for name in spelt])[which]
    return codes


def unpadded(column: pd.Series) -> pd.Series:
    """Text or categories without spaces around them, as a file with "a, b" leaves."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    levels = column.cat.categories if is_categorical else column.unique()
    bare = {level: level.strip() if isinstance(level, str) else level for level in levels}
    if all(level == text for level, text in bare.items()):
        return column
    dtype = column.dtype
    if is_categorical:
        dtype = pd.CategoricalDtype(list(dict.fromkeys(bare.values())), column.cat.ordered)
    return column.astype(object).map(bare).astype(dtype)


def as_times(values: pd.Series | pd.Index) -> pd.Index | None:
    """Dates, periods or durations of any library as pandas' own; None for anything else."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(values).to_timestamp()
    held = pd.api.types.infer_dtype(values) if values.dtype == object else None
    if values.dtype.kind == "m" or held == "timedelta":
        return pd.TimedeltaIndex(values.to_numpy())
    if values.dtype.kind == "M" or held in ("date", "datetime"):
        return pd.to_datetime(values.to_numpy(), utc=True).tz_localize(None)
    return None
