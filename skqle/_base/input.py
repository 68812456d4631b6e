"""Lenient input, converted once to float arrays."""

import copy
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .checks import quoted
from .csv import tidy
from .labels import index_names, is_numbering, numbered, positions, respell, unmasked
from .tables import to_pandas
from .typing import Array


def read(data: Any, what: str) -> Any:
    """A DataFrame or Series of anything with labels; an array, list or number stays one."""
    data = to_pandas(data, what)
    return tidy(data, what) if isinstance(data, pd.DataFrame) else data


def labels(data: Any, expected: Sequence[str] = ()) -> list[str] | None:
    """The names of the columns or entries of a mapping, or of what `read` gave.

    The default 0, 1, ... are names only if just those are `expected`. Where one name is, a
    Series with other whole numbers for labels is a column of values.
    """
    if isinstance(data, Mapping):
        return [str(key) for key in data]
    if not isinstance(data, pd.DataFrame | pd.Series):
        return None
    index = data.axes[-1]
    if data.ndim == 1 and len(expected) == 1 and index.dtype.kind in "iu":
        return list(expected) if len(index) == 1 and str(index[0]) == expected[0] else None
    names = index_names(index)
    if names is None and expected and is_numbering(expected) and index.is_unique:
        return numbered("", len(index))
    return names


def private_copy(data: Any) -> Any:
    """What to hand a user's function, which may change its argument in place."""
    try:
        return copy.deepcopy(data)
    except (TypeError, RuntimeError, copy.Error):  # an open file, a generator or the like
        return data


def as_floats(
    data: Any, what: str, columns: Sequence[str] | None = None, *, minus_inf: bool = False
) -> Array:
    """A finite float64 copy of a vector or table; an error names the first bad cell."""
    data = read(data, what)
    try:
        cells = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"The rows of {what} differ in length; give a full table.") from error
    if cells.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {what}; take its real part or modulus.")
    if cells.dtype.kind in "mM":
        raise ValueError(f"{what} holds {cells.dtype} values; convert them to real numbers.")
    if cells.ndim > 2:
        raise ValueError(f"{what} must be a vector or a table; got the shape {cells.shape}.")
    try:
        values = cells.astype(float, order="C")
    except (TypeError, ValueError):
        values = np.vectorize(_float_or_nan, otypes=[float])(cells)
    bad = ~np.isfinite(values)
    if minus_inf:
        bad &= values != -np.inf
    if bad.any():
        raise ValueError(_describe_bad_cell(data, cells, bad, what, columns))
    return values


def with_missing(data: Any, what: str) -> Array:
    """As `as_floats`, for any shape, and with NaN where a cell is empty or masked."""
    if isinstance(data := read(data, what), pd.DataFrame | pd.Series):
        return np.where(
            data.isna(), np.nan, as_floats(data.astype(object).mask(data.isna(), 0), what)
        )
    cells = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
    rows = cells.reshape(len(cells), -1) if cells.ndim > 2 else cells
    values = as_floats(np.where(pd.isna(rows), 0, rows), what)
    return np.where(pd.isna(rows), np.nan, values).reshape(cells.shape)


def _float_or_nan(cell: Any) -> float:
    if cell is None or cell is pd.NA:
        return np.nan
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _describe_bad_cell(
    data: Any, cells: Array, bad: Array, what: str, columns: Sequence[str] | None
) -> str:
    where = tuple(np.argwhere(np.atleast_1d(bad))[0])
    cell = np.atleast_1d(cells)[where]
    place = f"row {data.index[where[0]] if hasattr(data, 'iloc') else where[0]}"
    if cells.ndim == 2:
        names = columns or labels(data)
        known = names is not None and len(names) == cells.shape[1]
        place = f"column {repr(names[where[1]]) if names and known else where[1]}, {place}"
    if isinstance(cell, str):
        if re.fullmatch(r"\s*[-+]?[\d.]*,[\d.,eE+-]+\s*", cell):
            remedy = "Write numbers with a decimal point, or read the file with decimal=','."
        else:
            remedy = (
                "Give a number. In a file, skip titles, headings and notes with skiprows= or "
                "skipfooter=, and check sep=."
            )
        return f"{what} has the text {str(cell)!r} in {place}. {remedy}"
    return (
        f"{what} has {'NaN' if pd.isna(cell) else cell} in {place} ({bad.sum()} such in all). "
        "Drop or fill in the rows that are empty, masked or not finite."
    )


def as_rows(data: Any, names: Sequence[str], what: str) -> Array:
    """One or several points as an (m, len(names)) array, aligned by name where they have names.

    A vector is one point, unless there is only one name.
    """
    data = read(data, what)
    given = labels(data, names)
    if _is_vector(data):
        data = np.reshape(np.asarray(data), (-1, 1) if len(names) == 1 and not given else (1, -1))
    rows = as_floats(data, what, given or names)
    if given is not None:
        rows = rows[:, positions(given, names, what)]
    if rows.shape[1] != len(names):
        raise ValueError(
            f"{what} has {rows.shape[1]} values per row, but needs {len(names)}: {quoted(names)}."
        )
    if not len(rows):
        raise ValueError(f"{what} has no rows; give at least one.")
    return rows


def _is_vector(data: Any) -> bool:
    if hasattr(data, "ndim"):
        return data.ndim < 2
    return np.asarray(data, dtype=object).ndim < 2 and not (
        isinstance(data, list | tuple) and any(np.ndim(entry) for entry in data)
    )


def as_point(data: Any, names: Sequence[str], what: str) -> Array:
    rows = as_rows(data, names, what)
    if len(rows) != 1:
        raise ValueError(f"{what} must be one value each for {quoted(names)}.")
    return rows[0]


def read_free(data: Any, names: Sequence[str], fixed: Mapping[str, float], what: str) -> Array:
    """Rows of the `names` that are not `fixed`. The fixed ones may be given, at their values."""
    free = [name for name in names if name not in fixed]
    data = read(data, what)
    if (given := labels(data, free)) is not None:
        given = respell(given, names)
        present = [name for name in names if name in free or name in given]
    else:
        present = list(names) if np.shape(data)[-1:] == (len(names),) else free
    rows = as_rows(data, present, what)
    for name, column in zip(present, rows.T):
        if name in fixed and not np.allclose(column, fixed[name], rtol=1e-6, atol=0):
            raise ValueError(f"{name!r} is fixed at {fixed[name]:g}, but {what} has other values.")
    return rows[:, [present.index(name) for name in free]]


def as_range(name: Any, pair: Any, advice: str = "") -> Array:
    """One entry of `bounds`. `advice` is added to the error."""
    try:
        values = np.array(unmasked(pair), dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (2,) or not np.isfinite(values).all() or values[0] > values[1]:
        raise ValueError(
            f"The bounds of {name!r} must be two finite numbers (low, high) with low <= high; "
            f"got {pair!r}. To fix it, repeat the value. {advice}".rstrip()
        )
    return values


def as_weights(weights: Any, n_rows: int, what: str) -> Array:
    """A non-negative number per row, from a vector or one number for all."""
    values = as_floats(weights, what)
    if values.ndim == 0:
        values = np.full(n_rows, values)
    if values.shape not in {(n_rows,), (n_rows, 1)}:
        raise ValueError(f"{what} needs one value for each of {n_rows} rows; got {values.shape}.")
    if (values < 0).any():
        raise ValueError(f"{what} is negative in row {values.argmin()}; it must be zero or more.")
    return values.ravel()


def looks_numeric(column: pd.Series) -> bool:
    """A column that mostly looks like numbers is numbers, and the rest are mistakes."""
    return bool(column.astype(str).str.match(r"\s*[-+]?\.?\d[\d.,eE+-]*\s*$").mean() > 0.5)
