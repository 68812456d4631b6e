"""Covariates, checked as a table and handed to the simulator in the form that the user gave."""

from dataclasses import dataclass
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._base.checks import quoted
from .._base.columns import in_row_order, level_codes, unpadded
from .._base.input import as_floats, labels, read, with_missing
from .._base.labels import numbered, positions
from .._base.tables import to_pandas
from .._base.typing import Array
from ._inference import read_groups
from ._learning import side_by_side


@dataclass(frozen=True)
class Form:
    """How X was given to `fit`. Later covariates are brought into the same form."""

    header: pd.DataFrame  # the columns and their types, without rows
    ndim: int
    library: str  # "numpy", "pandas", or that of another data frame
    schema: dict[str, Any]  # the types in such a frame, as narwhals gives them

    @classmethod
    def of(cls, X: Any) -> Self:
        data, schema = _read(X), {}
        library = "pandas" if isinstance(data, pd.DataFrame | pd.Series) else "numpy"
        if isinstance(frame := nw.from_native(X, pass_through=True), nw.DataFrame):
            library, schema = frame.implementation.value, dict(frame.schema)
        return cls(_checked(data).iloc[:0], np.ndim(data), library, schema)

    @property
    def names(self) -> list[str]:
        return labels(self.header) or numbered("x", self.header.shape[1])

    def table(self, X: Any) -> pd.DataFrame:
        """A checked copy of X, with the columns and categories of the fit."""
        table, names = _checked(_read(X)), self.names
        if labels(self.header) and (given := labels(table)):
            table = table.iloc[:, positions(given, names, "X")]
        if table.shape[1] != len(names):
            raise ValueError(
                f"X has {table.shape[1]} columns, but the fit had {len(names)}: {quoted(names)}."
            )
        table = table.set_axis(self.header.columns, axis=1)
        for name, dtype in self.header.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype):  # a level must keep its code
                cells = table[name].to_numpy(object, copy=True)
                codes = level_codes(cells, dtype.categories)
                cells[codes >= 0] = dtype.categories[codes[codes >= 0]]
                levels = dtype.categories.append(pd.Index(pd.unique(cells).tolist())).unique()
                table[name] = pd.Categorical(cells, levels, dtype.ordered)
            elif dtype.kind in "iuf" and table[name].dtype.kind not in "biuf":
                table[name] = as_floats(table[[name]], "X")[:, 0]
        return table

    def restore(self, table: pd.DataFrame) -> Any:
        """The table as the simulator expects it."""
        if self.library not in ("numpy", "pandas"):
            columns = {name: self._series(name, column) for name, column in table.items()}
            return nw.from_dict(columns).to_native()  # type: ignore[arg-type]
        data = table.iloc[:, 0] if self.ndim == 1 else table
        return data if self.library == "pandas" else data.to_numpy(copy=True)

    def _series(self, name: Any, column: pd.Series) -> Any:
        """For another library than pandas. Times and categories get back the type that they had."""
        dtype = self.schema[name]
        series = nw.new_series(name, column.tolist(), backend=self.library)  # type: ignore[arg-type]
        if dtype == nw.Enum:  # new rows may have added levels
            return series.cast(nw.Enum(column.cat.categories))
        is_text_category = dtype == nw.Categorical and series.dtype == nw.String
        return series.cast(dtype) if is_text_category or dtype.is_temporal() else series


def as_rows_of(y: Any, X: Any, n_rows: int) -> Any:
    """y in the order of X's rows. A tuple of columns, as from a simulator, becomes a table."""
    is_tuple = isinstance(y, tuple) and not hasattr(y, "_fields") and 0 < len(y) != n_rows
    if is_tuple and all(np.shape(column) == (n_rows,) for column in y):
        return side_by_side(tuple(in_row_order(column, X, "y") for column in y))
    return in_row_order(y, X, "y")


def read_response(y: Any, n_rows: int, may_be_missing: bool = False) -> Array:
    if y is None:
        raise ValueError("y is None; give the observed response, a number for each row of X.")
    values = with_missing(y, "y") if may_be_missing else as_floats(y, "y")
    if values.shape not in {(n_rows,), (n_rows, 1)}:
        raise ValueError(f"y needs a number for each of X's {n_rows} rows; got {values.shape}.")
    return values.ravel()


def read_groupings(groups: Any, X: Any, table: pd.DataFrame) -> dict[str, Array]:
    """Each grouping's numbers by name, from one or several names of columns or sets of labels."""
    if groups is None:
        return {}
    is_list = isinstance(groups, list | tuple) and 0 < len(groups) != len(table)
    if is_list and all(isinstance(entry, str) or np.ndim(entry) for entry in groups):
        given = {e if isinstance(e, str) else f"grouping {i}": e for i, e in enumerate(groups)}
    elif np.ndim(groups := to_pandas(groups, "groups")) == 2 and np.shape(groups)[1] > 1:
        given = {str(name): column for name, column in pd.DataFrame(groups).items()}
    else:
        given = {groups if isinstance(groups, str) else "groups": groups}
    found = {
        k: np.asarray(read_groups(in_row_order(v, X, "groups"), table)) for k, v in given.items()
    }
    if len(found) == 2:  # labels such as cask a, b and c may start anew in each batch
        first, second = found.values()
        cells = pd.factorize(first * len(table) + second)[0]
        if max(first.max(), second.max()) < cells.max() < len(table) / 1.5:
            found[" × ".join(found)] = cells
    return found


def _read(X: Any) -> Any:
    if sparse.issparse(X):
        raise ValueError("X must be a dense table, not a sparse one; use X.toarray().")
    data = read(X, "X")
    return np.asarray(data) if hasattr(data, "__array__") and not hasattr(data, "ndim") else data


def _checked(data: Any) -> pd.DataFrame:
    if isinstance(data, list | tuple):
        data = np.array(data, dtype=object)
    if np.ndim(data) not in (1, 2) or not np.size(data):
        raise ValueError(
            f"X must be a dense table with a row per observation; got the shape {np.shape(data)}."
        )
    table = pd.DataFrame(data, copy=True)
    names = labels(table) or numbered("x", table.shape[1])
    positions(names, names, "X")
    for name in table:
        table[name] = _plain(table[name])
    return table


def _plain(column: pd.Series) -> pd.Series:
    """Numbers of any type as NumPy's, with whole numbers still whole. Categories and text stay."""
    if column.isna().any():
        raise ValueError(
            f"X has NaN in column {column.name!r}, row {column.isna().idxmax()}. Drop or fill in "
            "the rows that are empty or masked."
        )
    if column.dtype.kind in "mM":
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return unpadded(column)
    if column.dtype.kind in "OSU":
        # Text is a category, unless it is mostly numbers that a comma or a stray word has spoilt.
        text = column.astype(str).str.replace(",", ".")
        if pd.to_numeric(text, errors="coerce").notna().mean() <= 0.5:
            return unpadded(column).infer_objects()
    floats = as_floats(column.to_frame(), "X")[:, 0]
    numbers = pd.to_numeric(column)
    kind = {"b": bool, "i": np.int64, "u": np.int64}.get(numbers.dtype.kind)
    return numbers.astype(kind) if kind else pd.Series(floats, column.index)
