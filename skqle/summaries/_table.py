"""A vector or table of raw data, observed or simulated, as floats."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base.checks import check_size, quoted
from .._base.columns import level_codes, unpadded
from .._base.input import labels, read
from .._base.labels import numbered, positions, unmasked
from .._base.tables import to_pandas
from .._base.typing import Array

FEWEST_ROWS = 4
MOST_COLUMNS = 50
HUGE = 1e100  # infinite values are cut to this, whose square is still finite
TINY = 1e-200  # the least unit: HUGE divided by it is still finite
MOST_UNREPEATED = 12  # more texts than this, all different, label the rows
TIMES = "date", "datetime", "time", "timedelta", "period"  # as pandas infers them from objects


@dataclass(frozen=True)
class Layout:
    """The observed columns. One of categories has its `levels`, and is read as their numbers.

    A missing cell is NaN, and a level that was not observed is −1.
    """

    names: list[str]
    levels: dict[int, pd.Index]
    is_named: bool

    @classmethod
    def of(cls, observed: Any, kind: str) -> Self:
        data = _unlabelled(read(observed, "observed"))
        shape = np.shape(data)
        if len(shape) not in (1, 2) or shape[0] < FEWEST_ROWS or 0 in shape:
            raise ValueError(
                f"statistics={kind!r} needs raw data: a vector, or a table with a column per "
                f"variable, of at least {FEWEST_ROWS} rows. observed has the shape {shape}."
                + " Transpose it if its rows are the variables."
                * (len(shape) == 2)
            )
        frame = pd.DataFrame(data)
        remedy = "Transpose the table if its rows are the variables, or write your own statistics."
        check_size("columns", frame.shape[1], MOST_COLUMNS, 0, remedy)
        given = labels(data) if isinstance(data, pd.DataFrame) else None
        alone = [str(getattr(data, "name", None) or "x")]
        names = given or (alone if frame.shape[1] == 1 else numbered("x", frame.shape[1]))
        positions(names, names, "observed")
        levels = {j: _levels(frame.iloc[:, j], name) for j, name in enumerate(names)}
        return cls(names, {j: v for j, v in levels.items() if v is not None}, given is not None)

    def read(self, data: Any, what: str) -> Array:
        """(n, number of columns), in the observed order."""
        data = (
            unmasked(data)
            if isinstance(data, np.ndarray) and not data.dtype.names
            else _unlabelled(to_pandas(data, what))
        )
        if isinstance(data, pd.DataFrame):
            data = self._in_order(data, what)
        cells = np.asarray(data, dtype=object if self.levels else None)
        if cells.ndim == 1:
            cells = cells[:, None] if len(cells) else cells.reshape(0, len(self.names))
        if cells.ndim != 2 or cells.shape[1] != len(self.names):
            raise ValueError(
                f"{what} has the shape {np.shape(data)}, but the observed data have a row per "
                f"observation and the {len(self.names)} columns {quoted(self.names)}."
            )
        if cells.dtype.kind in "OUS":
            cells = np.column_stack([self._numbers(c, j, what) for j, c in enumerate(cells.T)])
        return np.clip(cells.astype(float), -HUGE, HUGE)

    def _in_order(self, frame: pd.DataFrame, what: str) -> pd.DataFrame:
        if frame.shape[1] > len(self.names):  # as by a column of row labels from a file
            frame = read(frame, what)
        given = labels(frame)
        if not (self.is_named and given) or given == self.names:
            return frame
        return frame.iloc[:, positions(given, self.names, what)]

    def _numbers(self, column: Array, j: int, what: str) -> Array:
        missing = pd.isna(column)
        if j not in self.levels:
            try:
                return np.where(missing, np.nan, column.astype(object)).astype(float)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"{what} must have a number in each cell of column {self.names[j]!r}, as the "
                    f"observed data have ({error})."
                ) from error
        levels = self.levels[j]
        codes = level_codes(column, levels)
        if (codes < 0).all() and not missing.all():
            first = column[~missing][0]
            if all(isinstance(level, str) != isinstance(first, str) for level in levels):
                raise ValueError(
                    f"{what} has {first!r} in column {self.names[j]!r}, but the observed "
                    f"categories are such as {levels[0]!r}. Use the same labels in both."
                )
        return np.where(missing, np.nan, codes)


def _unlabelled(data: Any) -> Any:
    """A list as an array, with its numbers kept apart from its text."""
    if not isinstance(data, list | tuple):
        return data
    try:
        return np.array(data, dtype=float)
    except (TypeError, ValueError):
        return np.array(data, dtype=object)


def _levels(column: pd.Series, name: str) -> pd.Index | None:
    """The categories, commonest first; None for numbers."""
    held = pd.api.types.infer_dtype(column)
    if column.dtype.kind in "cmM" or held in TIMES:
        raise ValueError(
            f"Column {name!r} of observed holds {held} values. Drop it, make it the "
            "index, or convert it to real numbers."
        )
    present = column.dropna()
    if present.empty:
        raise ValueError(f"Column {name!r} of observed has only missing values; drop it.")
    if not isinstance(column.dtype, pd.CategoricalDtype):
        try:
            numbers = present.to_numpy(dtype=object).astype(float)
        except (TypeError, ValueError):
            _refuse_misread_numbers(present, name)
            _refuse_other_than_categories(present, name)
        else:
            if np.isinf(numbers).any():
                raise ValueError(
                    f"Column {name!r} of observed has infinite values; use NaN for missing ones."
                )
            return None
    cells = present.astype(object)
    spellings = cells.groupby(unpadded(cells).to_numpy(), sort=False)  # " f" is "f"
    counts = dict(zip(spellings.first(), spellings.size()))
    return pd.Index(sorted(counts, key=lambda level: (-counts[level], str(level))), object)


def _refuse_other_than_categories(column: pd.Series, name: str) -> None:
    if any(isinstance(cell, list | np.ndarray | dict | set) for cell in column):
        raise ValueError(
            f"Column {name!r} of observed has several values in one cell. Give every row the same "
            "length, with NaN for missing values."
        )
    if len(column) > MOST_UNREPEATED and column.is_unique:
        raise ValueError(
            f"Column {name!r} of observed has another text in every row, such as "
            f"{column.iloc[0]!r}. If these are dates or names, drop it or make it the index. If "
            "they are categories, use .astype('category')."
        )


def _refuse_misread_numbers(column: pd.Series, name: str) -> None:
    """Text is a category, unless most of it is numbers that a comma or a stray word has spoilt."""
    text = column.astype(str)
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    if numbers.notna().mean() > 0.5 and (numbers.nunique() > 10 or text.str.contains(",").any()):
        cell = text[pd.to_numeric(text, errors="coerce").isna()]
        raise ValueError(
            f"observed has the text {cell.iloc[0]!r} in column {name!r}, row {cell.index[0]}. Read "
            "the file with decimal=',' or na_values=. If these are categories, use "
            ".astype('category')."
        )
