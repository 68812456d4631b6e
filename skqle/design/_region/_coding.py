"""Factors as users give them, and their coding to [−1, 1]."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._base.checks import check_size, quoted
from ..._base.columns import level_codes, unpadded
from ..._base.input import as_floats, as_rows, labels, looks_numeric, read
from ..._base.labels import positions
from ..._base.typing import Array
from ._constraints import Constraints

MAX_CANDIDATES = 100_000


@dataclass(frozen=True, eq=False)
class Factor:
    """A range, or a set of `levels`. Levels that are not numbers are coded by their position.

    With `log`, the coding is linear in the logarithm.
    """

    name: str
    low: float
    high: float
    levels: Array | None = None
    log: bool = False

    @classmethod
    def read(cls, name: str, spec: Any) -> Self:
        what = f"The factor {name!r}"
        invalid = f"{what} must be a range (low, high) or a list of levels; got {spec!r}."
        if isinstance(spec, tuple):
            if len(spec) != 2 or not all(isinstance(end, Real) for end in spec):
                raise ValueError(invalid)
            low, high = as_floats(spec, what)
            if low > high:
                raise ValueError(invalid)
            return cls(name, low, high, None if low < high else np.array([low]))
        if isinstance(spec, str) or not np.iterable(spec) or not list(spec):
            raise ValueError(invalid)
        levels = list(dict.fromkeys(read(spec, what)))
        if pd.isna(pd.Series(levels)).any():
            raise ValueError(f"{what} has a missing value among its levels; remove it.")
        if all(isinstance(level, Real) and not isinstance(level, bool) for level in levels):
            values = as_floats(levels, what)
            return cls(name, values.min(), values.max(), np.sort(levels))
        return cls(name, 0, len(levels) - 1, np.array(levels, dtype=object))

    def on_log_scale(self) -> Self:
        if self.categorical or self.low <= 0:
            raise ValueError(
                f"The factor {self.name!r} is in log_scale, so its values must be positive "
                "numbers. To allow 0, leave it out: the search still sees small values."
            )
        return replace(self, log=True)

    @property
    def categorical(self) -> bool:
        return self.levels is not None and self.levels.dtype == object

    @property
    def coded_levels(self) -> Array:
        """For a range, its ends and middle."""
        if self.levels is None:
            return np.array([-1.0, 0.0, 1.0])
        return self._code(np.arange(len(self.levels)) if self.categorical else self.levels)

    def encode(self, column: pd.Series, what: str) -> Array:
        if not self.categorical:
            numbers = _numbers(column, what)
            if self.log and (numbers <= 0).any():
                raise ValueError(
                    f"{what} has {numbers.min():g} in column {self.name!r}, which is in log_scale "
                    "and must be positive."
                )
            return self._code(numbers)
        codes = level_codes(column, self._levels)
        if (codes < 0).any():
            raise ValueError(
                f"{what} has {column.iloc[codes.argmin()]!r} in column {self.name!r}, row "
                f"{column.index[codes.argmin()]}, but the levels are {quoted(self._levels)}."
            )
        return self._code(codes)

    def values(self, coded: Array) -> Array:
        """In the user's units; for a categorical factor, the levels themselves."""
        if self.categorical:
            return self._levels[self.level_index(coded)]
        scaled = self.middle + self.half * coded
        return np.exp(scaled) if self.log else scaled

    def decode(self, coded: Array) -> Array:
        """As `values`, but exactly on the ends and levels."""
        if self.levels is not None:
            return self.levels[self.level_index(coded)]
        inside = self.values(coded).clip(self.low, self.high)
        return np.select([coded <= -1, coded >= 1], [self.low, self.high], inside)

    def level_index(self, coded: Array) -> Array:
        levels = self.coded_levels
        return np.searchsorted((levels[1:] + levels[:-1]) / 2, coded)

    @property
    def _levels(self) -> Array:
        assert self.levels is not None
        return self.levels

    @property
    def middle(self) -> float:
        return (self._scaled(self.low) + self._scaled(self.high)) / 2

    @property
    def half(self) -> float:
        return (self._scaled(self.high) - self._scaled(self.low)) / 2 or 1.0

    def _scaled(self, values: Any) -> Any:
        return np.log(values) if self.log else values

    def _code(self, values: Array) -> Array:
        return (self._scaled(values) - self.middle) / self.half


def read_candidates(candidates: Any, given: list[Factor]) -> tuple[list[Factor], pd.DataFrame]:
    candidates = read(candidates, "candidates")
    n = len(candidates)
    check_size("candidates", n, MAX_CANDIDATES, 8e3 * n, "Use a coarser grid, or a sample.")
    table = as_table(candidates, [f.name for f in given] or labels(candidates), "candidates")
    known = {factor.name: factor for factor in given}
    return [_from_column(table[name], known.get(name)) for name in table], table


def with_log_scales(factors: list[Factor], log_scale: Any) -> list[Factor]:
    log_scale = () if log_scale is None else log_scale
    many = np.iterable(log_scale) and not isinstance(log_scale, str)
    chosen, names = set(map(str, log_scale if many else [log_scale])), [f.name for f in factors]
    if unknown := sorted(chosen - set(names)):
        raise ValueError(f"log_scale names {quoted(unknown)}, but the factors are {quoted(names)}.")
    return [factor.on_log_scale() if factor.name in chosen else factor for factor in factors]


def read_constraints(texts: Any, factors: list[Factor]) -> Constraints:
    unusable = {f.name: "is categorical, so it has no arithmetic" for f in factors if f.categorical}
    logged = "is in log_scale; take it out of there, for the search still sees small values"
    unusable |= {f.name: logged for f in factors if f.log}
    found = Constraints.read(texts, [f.name for f in factors], unusable)
    middles, halves = np.array([(f.middle, f.half) for f in factors]).T
    return found.coded(middles, halves).closed(np.array([f.levels is None for f in factors]))


def as_table(runs: Any, names: list[str] | None, what: str) -> pd.DataFrame:
    """Runs with the columns `names`, which may hold text."""
    if names is None:
        raise ValueError(f"{what} must be a DataFrame with a named column per factor.")
    runs = read(runs, what)
    if not (given := labels(runs, names)):
        cells = np.asarray(runs, dtype=object)
        has_rows = cells.ndim == 2 and cells.shape[1] == len(names) and len(cells)
        return pd.DataFrame(cells if has_rows else as_rows(runs, names, what), columns=names)
    if isinstance(runs, pd.Series):
        runs = runs.to_frame().T.infer_objects()
    if not len(runs):
        raise ValueError(f"{what} has no rows; give at least one.")
    return runs.iloc[:, positions(given, names, what)].set_axis(names, axis=1)


def _numbers(column: pd.Series, what: str) -> Array:
    return as_floats(column.to_frame(), what)[:, 0]


def _from_column(column: pd.Series, declared: Factor | None) -> Factor:
    """A factor whose levels are the values in a column of candidates."""
    if declared is not None and declared.categorical:
        return declared
    name = str(column.name)
    if column.isna().any():
        raise ValueError(
            f"candidates has NaN in column {name!r}, row {column.index[column.isna()][0]}."
        )
    if declared is None and isinstance(column.dtype, pd.CategoricalDtype):
        levels = np.array(column.cat.remove_unused_categories().cat.categories, dtype=object)
        return Factor(name, 0, len(levels) - 1, levels)
    if declared is None and not looks_numeric(column):
        return Factor.read(name, list(unpadded(column)))
    found = Factor.read(name, _numbers(column, "candidates").tolist())
    if declared is not None and not declared.low <= found.low <= found.high <= declared.high:
        raise ValueError(
            f"candidates has values of {name!r} outside its range in factors; drop them."
        )
    return found
