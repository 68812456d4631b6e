"""The responses of a regression as numbers, and the general statistics of each."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..._base.input import as_floats, looks_numeric, read
from ..._base.typing import Array
from ...summaries import HUGE, Conditioned, Layout, Regression

MOST_LEVELS = 6  # of a response that get an indicator, beside its commonest
UNSEEN = "(not observed)"  # stands for every simulated level that the data lack


@dataclass(frozen=True)
class Responses:
    """One number for each row, or else the columns of a `layout`, among them categories."""

    layout: Layout | None
    is_vector: bool

    @classmethod
    def of(cls, y: Any) -> Self:
        data = read(y, "y")
        data = data if hasattr(data, "ndim") else np.asarray(data, dtype=object)
        if np.ndim(data) not in (1, 2) or not np.size(data):
            return cls(None, True)
        frame = pd.DataFrame(data)
        is_text = isinstance(frame.iloc[0, 0], str) and not looks_numeric(frame.iloc[:, 0])
        return cls(
            Layout.of(data, "auto") if is_text or frame.shape[1] > 1 else None, np.ndim(data) == 1
        )

    def encode(self, data: Any, what: str = "The simulated y") -> Array:
        """(n, columns), with a category as the number of its level."""
        if self.layout is None:
            return np.clip(np.asarray(data, dtype=float), -HUGE, HUGE).reshape(-1, 1)
        if isinstance(data, tuple) and not hasattr(data, "_fields"):
            data = side_by_side(data)
        if self.layout.is_named and (table := _read_plain(self.layout, data)) is not None:
            return table
        return as_floats(self.layout.read(data, what), what, self.layout.names)

    def decode(self, table: Array) -> Any:
        """The inverse of `encode`. A level that was not observed becomes `UNSEEN`."""
        if self.layout is None:
            return table[:, 0]
        columns = dict(zip(self.layout.names, table.T))
        for j, levels in self.layout.levels.items():
            columns[self.layout.names[j]] = np.array([*levels, UNSEEN], object)[
                table[:, j].astype(int)
            ]
        if self.layout.is_named:
            return pd.DataFrame(columns)
        return np.column_stack(list(columns.values()))[:, 0 if self.is_vector else slice(None)]

    @property
    def is_number(self) -> Array:
        levels, n = ({}, 1) if self.layout is None else (self.layout.levels, len(self.layout.names))
        return ~np.isin(np.arange(n), list(levels))

    def average(self, draws: Iterable[Array]) -> Any:
        """Of encoded draws: the mean of each number, and the commonest level of each category."""
        levels = {} if self.layout is None else self.layout.levels
        mean, votes = np.zeros(1), dict.fromkeys(levels, np.zeros(1))
        for count, draw in enumerate(draws, start=1):
            mean = mean + (draw.reshape(len(draw), -1) - mean) / count
            votes = {j: votes[j] + (draw[:, [j]] == np.arange(len(levels[j]))) for j in levels}
        for j in levels:
            mean[:, j] = votes[j].argmax(axis=1)
        return self.decode(mean)

    def raw(self, data: Any) -> Array:
        return self.encode(data).ravel()

    def columns(self, tables: Array) -> dict[tuple[int, str], Array]:
        """From encoded tables (..., n, columns): each number, and an indicator for each level."""
        if self.layout is None:
            return {(0, ""): tables[..., 0]}
        found = {}
        for j, name in enumerate(self.layout.names):
            if j not in self.layout.levels:
                found[j, f"{name}: "] = tables[..., j]
            for code, level in list(enumerate(self.layout.levels.get(j, [])))[1 : MOST_LEVELS + 1]:
                found[j, f"{name} = {level}: "] = 1.0 * (tables[..., j] == code)
        return found


def side_by_side(columns: tuple[Any, ...]) -> pd.DataFrame:
    """The table of `return a, b`. Each column keeps its own type."""
    return pd.DataFrame(dict(enumerate(map(np.asarray, columns))))


def _read_plain(layout: Layout, data: Any) -> Array | None:
    """A quick way for columns that are just like the observed ones, as in nearly every run."""
    if not isinstance(data, dict | pd.DataFrame) or list(data) != layout.names:
        return None
    if isinstance(data, dict) and not all(isinstance(v, np.ndarray) for v in data.values()):
        return None
    columns = [np.asarray(data[name]) for name in layout.names]
    for j, levels in layout.levels.items():
        matches = columns[j].astype(object) == levels.to_numpy().reshape(-1, *[1] * columns[j].ndim)
        columns[j] = np.where(matches.any(axis=0), matches.argmax(axis=0), np.nan)
    if any(
        c.ndim != 1 or c.shape != columns[0].shape or c.dtype.kind not in "biuf" for c in columns
    ):
        return None
    table = np.column_stack(columns).astype(float)
    return table if (np.abs(table) < HUGE).all() else None


class Rows(NamedTuple):
    """The data of a regression. `y` is encoded, and each grouping numbers the rows' groups."""

    table: pd.DataFrame
    y: Array
    responses: Responses
    groupings: dict[str, Array]

    @property
    def is_plain(self) -> bool:
        """Whether one `Regression` holds the general statistics."""
        return self.responses.layout is None and len(self.groupings) < 2

    def general(self, n_parameters: int) -> Regression:
        groups = next(iter(self.groupings.values()), None)
        return (
            Regression(self.table, groups, n_parameters)
            if self.is_plain
            else Several(self, n_parameters)
        )


class Tied(Conditioned):
    """No statistics, only what ties simulations to these data."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows.table, rows.general(1).groups)
        self.rows = rows

    def _read(self, data: Any, what: str) -> Array:
        table = self.rows.responses.encode(data, what)
        return table[:, 0] if self.rows.responses.layout is None else table


class Several(Regression):
    """Those of a `Regression` for each response and grouping, and the responses' products."""

    def __init__(self, rows: Rows, n_parameters: int) -> None:
        groups = np.array(list(rows.groupings.values())).T if rows.groupings else None
        super().__init__(rows.table, groups, n_parameters)
        self.rows = rows

    def at_rows(self, rows: Array) -> Self:
        part = type(self).__new__(type(self))
        part.__dict__ = self.__dict__ | {
            "_parts": [(*rest, model.at_rows(rows)) for *rest, model in self._parts]
        }
        return part

    def _read(self, data: Any, what: str) -> Array:
        return self.rows.responses.encode(data, what)

    def _learn(self, observed: Any) -> dict[str, float]:
        rows, columns = self.rows, self.rows.responses.columns(self._read(observed, "y"))
        groupings: dict[str, Any] = {**rows.groupings} or {"": None}
        labels = [name for name in rows.groupings if name in rows.table]
        self._parts, ranks = list[tuple[Any, Array, Regression]](), dict[str, float]()
        for key, y in columns.items():
            for i, (name, groups) in enumerate(groupings.items()):
                model = Regression(rows.table.drop(columns=labels), groups, self.n_parameters)
                own = model._learn(y)
                kept = np.flatnonzero([not i or "group" in label for label in own])
                self._parts.append((key, kept, model))
                for label, rank in np.array(list(own.items()), dtype=object)[kept]:
                    ranks[key[1] + label.replace("group", f"{name} group")] = rank
        self._affordable = max(model._affordable for *_, model in self._parts) + 2 * len(
            self._parts
        )
        pairs = [(a, b) for a, b in combinations(columns, 2) if a[0] != b[0]]
        return ranks | {f"{a[1][:-2]} × {b[1][:-2]}": 0.5 for a, b in pairs}

    def _compute(self, floats: Array) -> Array:
        columns = self.rows.responses.columns(floats)
        found = [model._compute(columns[key])[kept] for key, kept, model in self._parts]
        errors = {
            key: np.tanh((columns[key] - m._model.mean) / m._model.std) for key, _, m in self._parts
        }
        pairs = [(a, b) for a, b in combinations(columns, 2) if a[0] != b[0]]
        return np.concatenate([*found, [np.mean(errors[a] * errors[b]) for a, b in pairs]])
