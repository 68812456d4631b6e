"""Data of any shape as one vector, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._base.columns import has_default_index, in_row_order, row_order
from ..._base.input import labels, read, with_missing
from ..._base.labels import fields, index_names, positions
from ..._base.tables import to_pandas
from ..._base.typing import Array

WHOLE = "data"  # the name of data that are not in parts
MOST_NAMED = 1000  # values; more go by position, in stores too
SAME_TIME = 0.01  # of the least step; numbers that label rows may be rounded by so much


@dataclass(frozen=True)
class Layout:
    """The observed data: a Series, DataFrame or array for each part, with NaN where missing."""

    blocks: dict[str, Any]
    in_parts: bool

    @classmethod
    def of(cls, data: Any) -> Self:
        record = _record(data)
        if record is None or not any(np.ndim(to_pandas(v, "observed")) for v in record.values()):
            return cls({WHOLE: _block(data if record is None else record, "observed")}, False)
        return cls({str(k): _block(v, f"observed {k!r}") for k, v in record.items()}, True)

    @cached_property
    def values(self) -> Array:
        return np.concatenate([np.ravel(block) for block in self.blocks.values()])

    @cached_property
    def names(self) -> list[str] | None:
        """Of the values, if they are few and have labels."""
        is_labelled = self.in_parts or labels(self.blocks[WHOLE])
        if not is_labelled or len(self.values) > MOST_NAMED:
            return None
        names = [" ".join(map(str, self._place(cell))) for cell in range(len(self.values))]
        return names if len(set(names)) == len(names) else None

    def describe(self, cell: int) -> str:
        place = self._place(cell)
        words = [f"part {place.pop(0)!r}"] if self.in_parts else []
        kinds = ["column", "row"][2 - len(place) :]
        return ", ".join(words + [f"{kind} {label!r}" for kind, label in zip(kinds, place)])

    def cells(self) -> dict[str, Array]:
        """The places in the vector, in the shape of each part."""
        return self._split(np.arange(len(self.values)))

    def divide(self) -> dict[str, tuple["Layout", Array]]:
        """The parts, or else the named columns or values, each with its cells."""
        cells, data = self.cells(), self.blocks
        if not self.in_parts:
            block, names = data[WHOLE], labels(data[WHOLE]) or []
            cells = dict(zip(names, cells[WHOLE].T))
            data = {
                name: block.iloc[:, j] if block.ndim == 2 else np.array(block.iloc[j])
                for j, name in enumerate(names)
            }
        return {k: (Layout({WHOLE: data[k]}, False), np.ravel(cells[k])) for k in cells}

    def series(self) -> list[Array]:
        """The cells of each column of each part, in the order of the rows."""
        cells = self.cells().values()
        return [column for c in cells for column in np.reshape(c, (len(np.atleast_1d(c)), -1)).T]

    def flatten(self, data: Any, what: str, *, spread: bool = False) -> Array:
        """Values like the observed ones, by label where both have labels.

        With `spread`, one number may stand for a part or a column.
        """
        if not self.in_parts:
            return _align(self.blocks[WHOLE], data, what, spread)
        record = data if isinstance(data, pd.DataFrame | pd.Series) else _record(data)
        if record is None and labels(table := to_pandas(data, what)):
            record = table
        if record is None or not labels(record):
            parts = data if isinstance(data, tuple | list) and len(data) == len(self.blocks) else ()
            if not parts:
                return _align(self.values, data, what, spread)
            record = dict(zip(self.blocks, parts))
        given = [value for _, value in record.items()]
        order = positions(labels(record) or [], list(self.blocks), what)
        return np.concatenate(
            [
                _align(block, given[j], f"{what} for {name!r}", spread)
                for (name, block), j in zip(self.blocks.items(), order)
            ]
        )

    def data_sets(self, data: Any) -> list[Any]:
        """From one data set like the observed one, a list of them, or a table with one a row."""
        if isinstance(data, list) and all(_record(one) or hasattr(one, "columns") for one in data):
            return data
        if self.in_parts or np.ndim(data := read(data, "rows")) <= self.blocks[WHOLE].ndim:
            return [data]
        return [row for _, row in data.iterrows()] if hasattr(data, "iterrows") else list(data)

    def restore(self, values: Array) -> Any:
        """A vector in the shape of the data, with their labels."""
        blocks = {}
        for (name, block), part in zip(self.blocks.items(), self._split(values).values()):
            is_labelled = isinstance(block, pd.DataFrame | pd.Series)
            blocks[name] = type(block)(part, *block.axes) if is_labelled else part[()]
        return blocks if self.in_parts else blocks[WHOLE]

    def _split(self, values: Array) -> dict[str, Array]:
        ends = np.cumsum([block.size for block in self.blocks.values()])
        parts = zip(self.blocks.items(), np.split(values.copy(), ends[:-1]))
        return {name: part.reshape(block.shape) for (name, block), part in parts}

    def _place(self, cell: int) -> list[Any]:
        """The part if there are several, the column if there are any, and the row."""
        for name, block in self.blocks.items():  # noqa: B007
            if cell < block.size:
                break
            cell -= block.size
        shape = (len(block), block.size // len(block)) if block.ndim > 1 else block.shape
        axes = getattr(block, "axes", [pd.RangeIndex(n) for n in shape])
        place = [axis[[i]].tolist()[0] for axis, i in zip(axes, np.unravel_index(cell, shape))]
        return [name] * self.in_parts + place[::-1]


def _record(data: Any) -> Mapping[Any, Any] | None:
    """An xarray Dataset is a mapping too."""
    return None if isinstance(data, np.ndarray) and data.ndim else fields(data)


def _block(data: Any, what: str) -> Any:
    """Floats with the data's labels. Only what is missing may be other than a finite number."""
    data = read(data, what)
    if data is None or not np.size(data):
        raise ValueError(f"{what} is empty; give the values that the model is to match.")
    values = with_missing(data, what)
    return type(data)(values, *data.axes) if isinstance(data, pd.DataFrame | pd.Series) else values


def _align(block: Any, data: Any, what: str, spread: bool) -> Array:
    """The values of `data` in the order of the cells of `block`."""
    data = to_pandas(data, what)
    if isinstance(data, pd.DataFrame | pd.Series) and isinstance(block, pd.DataFrame | pd.Series):
        data = _by_label(block, data, what, spread)
    try:
        values = np.asarray(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be numbers ({error}).") from None
    if spread and values.shape in ((), block.shape[1:]):
        values = np.broadcast_to(values, block.shape)
    shape, wanted = values.squeeze().shape, np.squeeze(np.asarray(block)).shape
    if shape not in (wanted, (block.size,)):
        advice = " Transpose it with .T." * (shape[::-1] == wanted)
        raise ValueError(
            f"{what} has the shape {values.shape}, but the data have {block.shape}.{advice}"
        )
    return values.ravel()


def _by_label(block: Any, data: Any, what: str, spread: bool) -> Any:
    """A Series stands for the only column of a table, or with `spread` for each of its rows."""
    if block.ndim == 1 and data.ndim == 2 and 1 in data.shape:
        data = data.iloc[:, 0] if data.shape[1] == 1 else data.iloc[0]
    if block.ndim == 2 and data.ndim == 1 and block.shape[1] == 1 and len(data) > 1:
        block = block.iloc[:, 0]
    if block.ndim == 2 and (spread or data.ndim == 2 or len(block) == 1):
        names, given = labels(block), labels(data)
        if names and given and given != names:
            data = data.take(positions(given, names, what), axis=data.ndim - 1)
    if block.ndim != data.ndim:
        return data
    if has_default_index(data):  # fresh from a model, but a column of the data's table otherwise
        return in_row_order(data, block, what) if spread else data
    if (order := row_order(data, block, what)) is not None:
        return data.iloc[order]
    rows, given = index_names(block.index), [str(row) for row in data.index]
    if not rows or given == rows or _are_same_times(data.index, block.index):
        return data
    return data.iloc[positions(given, rows, what)]


def _are_same_times(given: pd.Index, wanted: pd.Index) -> bool:
    """Times that were computed differ in their last digits from those that were printed."""
    if len(given) != len(wanted) or not {given.dtype.kind, wanted.dtype.kind} <= {*"iuf"}:
        return False
    steps = np.diff(np.unique(wanted))
    return bool(len(steps) and np.allclose(given, wanted, rtol=0, atol=SAME_TIME * steps.min()))
