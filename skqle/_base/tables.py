"""Containers of any library, as the few kinds that the rest of the package reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .columns import in_row_order
from .labels import fields, positions, unmasked


def to_pandas(data: Any, what: str) -> Any:
    """A Series or DataFrame of whatever can carry labels. Other data only lose their mask.

    A record of single values becomes a Series; one of columns, or a list of records, a DataFrame.
    """
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if (record := fields(data)) is not None:
        return _from_record(record, what)
    if isinstance(data, list | tuple) and data and all(map(_is_record, data)):
        return _from_rows(data, what)
    if isinstance(data, np.ndarray | list | tuple):
        return unmasked(data)
    table = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.DataFrame):
        return pd.DataFrame({column.name: _column(column) for column in table.iter_columns()})
    if isinstance(table, nw.Series):
        return pd.Series(_column(table), name=table.name or None)
    # Arrow's arrays and record batches, and xarray, are beyond narwhals.
    return data.to_pandas() if hasattr(data, "to_pandas") and np.ndim(data) in (1, 2) else data


def _column(column: Any) -> Any:
    """Through NumPy, since the libraries' own conversions to pandas need pyarrow."""
    if isinstance(column.dtype, nw.Enum):
        return pd.Categorical(column.to_list(), column.dtype.categories)
    if isinstance(column.dtype, nw.Categorical):
        return pd.Categorical(column.to_list())
    if isinstance(column.dtype, nw.Datetime) and (zone := column.dtype.time_zone):
        return pd.to_datetime(column.to_numpy(), utc=True).tz_convert(zone)
    return column.to_numpy()


def _is_record(row: Any) -> bool:
    return isinstance(row, pd.Series) or fields(row) is not None


def _from_record(record: Mapping[Any, Any], what: str) -> pd.Series | pd.DataFrame:
    names = [str(key) for key in record]
    if record and all(isinstance(entry, Mapping) for entry in record.values()):
        return pd.DataFrame(record).set_axis(names, axis=1)  # as DataFrame.to_dict gives it
    first = next((entry for entry in record.values() if isinstance(entry, pd.Series)), None)
    aligned = [in_row_order(entry, first, f"{key!r} in {what}") for key, entry in record.items()]
    try:
        entries = [_cells(entry) for entry in aligned]
        if not any(entry.ndim for entry in entries):
            return pd.Series([entry[()] for entry in entries], names, dtype=object)
        columns = [_flat(column) for column in np.broadcast_arrays(*entries)]
    except ValueError as error:
        raise ValueError(f"The entries of {what} must be numbers, or of one length.") from error
    return pd.DataFrame(dict(enumerate(columns))).infer_objects().set_axis(names, axis=1)


def _cells(entry: Any) -> np.ndarray:
    # As objects, the numbers in a list that also holds text stay numbers.
    return np.asarray(unmasked(entry), dtype=object if isinstance(entry, list | tuple) else None)


def _flat(column: np.ndarray) -> np.ndarray:
    return column.reshape(len(column))


def _from_rows(rows: Sequence[Any], what: str) -> pd.DataFrame:
    """Each row is aligned with the first."""
    records = [row if isinstance(row, pd.Series) else fields(row) or {} for row in rows]
    first, table = list(records[0].keys()), []
    names = [str(key) for key in first]
    for i, record in enumerate(records):
        cells = unmasked([cell for _, cell in record.items()])
        if (keys := list(record.keys())) != first:
            order = positions([str(key) for key in keys], names, f"Row {i} of {what}")
            cells = [cells[j] for j in order]
        table.append(cells)
    is_series = isinstance(rows[0], pd.Series)  # whose default index must stay one
    return pd.DataFrame(table, columns=rows[0].index if is_series else names)
