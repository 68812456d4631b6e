"""Categorical inputs, as points in a few numeric columns."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._base.checks import quoted
from ..._base.columns import level_codes, unpadded
from ..._base.input import as_floats, as_point, labels, looks_numeric, read
from ..._base.typing import Array

MAX_LEVELS = 50


@dataclass(frozen=True)
class Category:
    """A row of `places` per level. At first each level has a column of its own."""

    levels: pd.Index
    places: Array

    @classmethod
    def read(cls, column: pd.Series, name: str) -> Self:
        levels = pd.Categorical(unpadded(column)).remove_unused_categories().categories
        if len(levels) > MAX_LEVELS:
            raise ValueError(
                f"The column {name!r} of X has {len(levels)} levels, and the limit is "
                f"{MAX_LEVELS}. Drop it if it only names the rows, or merge its rare levels."
            )
        # Two levels have a single distance between them, and so need a single column.
        return cls(levels, np.eye(len(levels))[:, len(levels) == 2 :])

    def codes(self, column: pd.Series, name: str) -> Array:
        codes = level_codes(column, self.levels)
        for row in np.flatnonzero(codes < 0)[:1]:
            value = column.iloc[row]
            fault = "a missing value" if pd.isna(value) else f"the unseen level {value!r}"
            raise ValueError(
                f"X has {fault} in column {name!r}, row {column.index[row]}. The fitted levels "
                f"are {quoted(self.levels)}."
            )
        return codes

    def column_names(self, name: str) -> list[str]:
        return [f"{name}[{level}]" for level in self.levels[-self.places.shape[1] :]]


@dataclass(frozen=True)
class Encoder:
    """From the user's columns `names` to numeric ones. `categories` goes by position."""

    names: list[str]
    categories: dict[int, Category] = field(default_factory=dict)
    switches: tuple[int, ...] = ()  # Boolean columns, which are kriged as the numbers 0 and 1
    n_placed: int = 0  # coordinates of levels that were estimated

    @classmethod
    def read(cls, X: Any, names: list[str]) -> Self:
        if not isinstance(X, pd.DataFrame):
            return cls(names)
        columns = [(j, X.iloc[:, j]) for j in range(len(names))]
        categories = {j: Category.read(c, names[j]) for j, c in columns if _is_category(c)}
        switches = [j for j, c in columns if pd.api.types.infer_dtype(c) == "boolean"]
        return cls(names, categories, tuple(switches))

    @property
    def source(self) -> Array:
        """For each numeric column, the position of the input that it comes from."""
        widths = {j: category.places.shape[1] for j, category in self.categories.items()}
        return np.repeat(range(len(self.names)), [widths.get(j, 1) for j in range(len(self.names))])

    @property
    def column_names(self) -> list[str]:
        return [
            column
            for j, name in enumerate(self.names)
            for column in (
                self.categories[j].column_names(name) if j in self.categories else [name]
            )
        ]

    @property
    def level_names(self) -> tuple[str, ...]:
        return tuple(
            name for name, j in zip(self.column_names, self.source) if j in self.categories
        )

    def codes(self, X: Any) -> Array:
        """The user's columns as floats, with each level as its number."""
        if not self.categories:
            return as_floats(X, "X")
        table = X.copy() if isinstance(X, pd.DataFrame) else pd.DataFrame(np.asarray(X, object))
        if table.shape[1] != len(self.names):
            raise ValueError(f"X has {table.shape[1]} columns, but needs {quoted(self.names)}.")
        for j, category in self.categories.items():
            table.isetitem(j, category.codes(table.iloc[:, j], self.names[j]))
        return as_floats(table, "X")

    def encode(self, codes: Array) -> Array:
        if not self.categories:
            return codes
        columns = [
            self.categories[j].places[column.astype(int)] if j in self.categories else column
            for j, column in enumerate(codes.T)
        ]
        return np.column_stack(columns)

    def decode(self, codes: Array) -> pd.DataFrame:
        """The inverse of `codes`."""
        table = pd.DataFrame(codes, columns=self.names)
        for j, category in self.categories.items():
            table.isetitem(j, category.levels[codes[:, j].astype(int)])
        return table.astype({self.names[j]: bool for j in self.switches})

    def with_places(self, places: dict[int, Array]) -> Self:
        moved = {j: replace(self.categories[j], places=new) for j, new in places.items()}
        # A shift and a turn of the plane change nothing.
        n_placed = sum(new.size - 3 for new in places.values())
        return replace(self, categories=self.categories | moved, n_placed=n_placed)

    def numeric_only(self, values: Array) -> Array:
        """(m, columns) to (m, inputs), with NaN for the categories."""
        values = values[:, self._first]
        values[:, list(self.categories)] = np.nan
        return values

    def per_column(self, length_scale: Any) -> Any:
        """The user's length scales, with a category's repeated for each of its columns."""
        if length_scale is None or not self.categories:
            return length_scale
        if np.size(length_scale) > 1 or labels(length_scale):
            length_scale = as_point(read(length_scale, "length_scale"), self.names, "length_scale")
        # Levels with a column each lie √2 apart, and should lie 1 apart.
        sizes = np.bincount(self.source)[self.source]
        return np.broadcast_to(length_scale, len(self.names))[self.source] * np.sqrt(
            sizes.clip(1, 2)
        )

    @property
    def _first(self) -> Array:
        return np.unique(self.source, return_index=True)[1]

    def per_input(self, length_scale: Array) -> Array:
        """A category gets the length scale at which its levels would lie 1 apart on average."""
        found = length_scale[self._first]
        for j, category in self.categories.items():
            scaled = category.places / length_scale[self.source == j]
            squares = 2 * scaled.var(axis=0, ddof=1).sum() if len(scaled) > 1 else 0
            found[j] = squares**-0.5 if squares else np.inf
        return found


def _is_category(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    is_text = pd.api.types.infer_dtype(column, skipna=True) == "string"
    return is_text and not looks_numeric(column.dropna())
