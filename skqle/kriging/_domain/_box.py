"""The box of inputs over which a surrogate is searched or averaged."""

import ast
import math
from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..._base.checks import check_size, quoted
from ..._base.input import as_floats, as_range
from ..._base.labels import numbered, positions, respell
from ..._base.points import sobol
from ..._base.typing import Array
from ..._numerics import ParameterSpace
from ...exceptions import IdentificationWarning
from .._core import Category, Encoder, Inputs
from ._dependence import Relations, find_relations

SWITCH = Category(pd.Index([False, True]), np.eye(2))
MAX_NUMBERS = 1_000_000  # listed as the levels of one input
N_SAMPLED = 4096  # places that stand for the domain
MOSTLY = 0.8  # share of the domain that must obey the rows' relations


@dataclass(frozen=True)
class Domain:
    """A range for each input, or its allowed `levels`: numbers, or the codes of a category's.

    A place in it has three forms: `unit` in the unit cube, `codes` in the user's units with levels
    as numbers, and `points` as the process takes them.
    """

    encoder: Encoder
    labels: list[Any]  # of the user's columns
    low: Array
    high: Array
    levels: dict[int, Array]
    ranges: Array  # of the training rows, (d, 2)
    equations: Relations | None = None  # that its places obey

    @classmethod
    def of_data(cls, encoder: Encoder, ranges: Array, named: bool, by_text: bool) -> Self:
        """What the training rows span. Their columns may be `named`, and if so `by_text`."""
        labels = list(encoder.names if by_text else map(_label, encoder.names))
        levels = {j: np.arange(len(category.levels)) for j, category in encoder.categories.items()}
        levels |= {j: np.unique(ranges[j]).astype(int) for j in encoder.switches}
        low, high = ranges.T
        return cls(encoder, labels if named else [*range(len(labels))], low, high, levels, ranges)

    @classmethod
    def of_bounds(cls, bounds: Any) -> Self:
        """Without data, the bounds name the inputs, and a list of text makes a category."""
        entries = _entries(bounds)
        names = [str(label) for label in entries]
        names = numbered("x", len(names)) if names == numbered("", len(names)) else names
        categories = {
            j: Category(levels := pd.Index(_listed(entry)).unique(), np.eye(len(levels)))
            for j, entry in enumerate(entries.values())
            if all(isinstance(value, str | bool) for value in _listed(entry))
        }
        empty = cls.of_data(Encoder(names, categories), np.zeros((len(names), 2)), True, True)
        return replace(empty, labels=list(entries)).within(bounds)

    def within(self, bounds: Any) -> Self:
        """With the inputs that `bounds` names changed."""
        if bounds is None:
            return self
        entries, names = _entries(bounds), self.encoder.names
        if isinstance(bounds, Mapping | pd.Series):
            given = self.find(entries, "bounds")
        elif len(entries) == len(names):
            given = list(range(len(names)))
        else:
            raise ValueError(
                f"bounds has {len(entries)} entries, but needs a pair (low, high) for each of "
                f"{quoted(names)}. To give only some, use a dict by name."
            )
        low, high, levels = self.low.copy(), self.high.copy(), dict(self.levels)
        for j, entry in zip(given, entries.values()):
            if self.is_category(j):
                levels[j] = _read_levels(names[j], entry, self.category(j))
            elif _lists_numbers(entry):
                levels[j] = _read_numbers(names[j], entry)
            advice = "Give levels as a list of three or more numbers, or as a set."
            low[j], high[j] = (
                levels[j][[0, -1]] if j in levels else as_range(names[j], entry, advice)
            )
        return replace(self, low=low, high=high, levels=levels)

    def broken_relations(self, inputs: Inputs) -> Relations | None:
        """Relations among the inputs that all rows obey, if much of the domain does not."""
        relations = find_relations(self.runs(inputs), list(self.encoder.categories))
        if relations is None or relations.hold(self._sample()).mean() > MOSTLY:
            return None
        return relations

    def obeying(self, relations: Relations) -> Self:
        """The part that obeys the relations, if they are equations with solutions here."""
        part = replace(self, equations=relations)
        return part if relations.are_equations and relations.hold(part._sample()).any() else self

    def allows(self, unit: Array) -> Array:
        """Levels and narrow ranges can keep a place from solving the equations."""
        return self.equations.hold(self.codes(unit)) if self.equations else np.full(len(unit), True)

    def dependence(self, relations: Relations, consequence: str) -> IdentificationWarning:
        names = quoted([self.encoder.names[j] for j in relations.inputs])
        return IdentificationWarning(
            f"The inputs {names} depend on each other in X, so the rows fill only part of bounds."
            f" {consequence}"
        )

    def is_category(self, j: int) -> bool:
        return j in self.encoder.categories or j in self.encoder.switches

    def category(self, j: int) -> Category:
        return self.encoder.categories.get(j, SWITCH)

    def find(self, labels: Any, what: str) -> list[int]:
        """The positions of one or some of the inputs."""
        names = self.encoder.names
        given = respell([str(label) for label in _listed(labels)], names)
        positions(given + [name for name in names if name not in given], names, what)
        return [names.index(name) for name in given]

    @cached_property
    def _box(self) -> ParameterSpace:
        log = np.zeros(len(self.low), dtype=bool)
        return ParameterSpace(self.encoder.names, self.low, self.high, log)

    @property
    def free(self) -> Array:
        return self._box.free

    @property
    def unseen(self) -> Array:
        """The inputs that vary here, but did not in the data."""
        return self.free & (np.ptp(self.ranges, axis=1) == 0)

    def codes(self, unit: Array) -> Array:
        """Each level takes an equal part of its side of the cube."""
        codes = self._box.from_unit(unit[..., self.free])
        for j, allowed in self.levels.items():
            part = (unit[..., j] * len(allowed)).astype(int)
            codes[..., j] = allowed[part.clip(max=len(allowed) - 1)]
        if self.equations is None or not codes.size:
            return codes
        has_levels = np.isin(range(len(self.low)), list(self.levels))
        limits = (np.where(has_levels, codes, end) for end in (self.low, self.high))
        return self.equations.project(codes, *limits)

    def nearest_unit(self, codes: Array) -> Array:
        """The inverse of `codes`, for rows that are first moved into the domain."""
        unit = np.zeros(codes.shape)
        unit[:, self.free] = self._box.to_unit(codes).clip(0, 1)
        for j, allowed in self.levels.items():
            part = np.searchsorted(allowed[:-1] + np.diff(allowed) / 2, codes[:, j])
            unit[:, j] = (part + 0.5) / len(allowed)
        return unit

    def points(self, unit: Array, inputs: Inputs) -> Array:
        codes = self.codes(unit).reshape(-1, len(self.low))
        return inputs.standardise(self.encoder.encode(codes))

    def fill(self, n: int, rng: np.random.Generator) -> Array:
        """n evenly spread places in the cube. Levels alone repeat only when all have been used."""
        d = len(self.low)
        if any(j not in self.levels for j in np.flatnonzero(self.free)) and not self.equations:
            return sobol(n, d, rng)
        unit = sobol(max(4 * n, 1024), d, rng)
        sizes = [len(self.levels.get(j, [0])) for j in range(d)]
        if math.prod(sizes) <= 4 * len(unit):  # the sample alone may miss some combinations
            grid = np.array(list(product(*map(range, sizes))))
            unit = np.vstack([unit, rng.permutation(grid + 0.5) / sizes])
        if self.equations:
            unit = np.vstack([unit, self._sample_unit()])
            unit = unit[self.allows(unit)]
        distinct = np.sort(np.unique(self.codes(unit), axis=0, return_index=True)[1])
        return unit[np.resize(distinct, n)]

    def runs(self, inputs: Inputs) -> Array:
        """The codes of the training rows."""
        rows = np.repeat(self.encoder.encode(self.ranges.T[:1]), len(inputs.points), axis=0)
        rows[:, inputs.varying] = inputs.centre + inputs.width * inputs.points
        source = self.encoder.source
        codes = rows[:, np.searchsorted(source, range(len(self.low)))]
        for j, category in self.encoder.categories.items():
            codes[:, j] = KDTree(category.places).query(rows[:, source == j])[1]
        return codes.clip(*self.ranges.T)

    def table(self, unit: Array) -> pd.DataFrame:
        table = self.encoder.decode(self.codes(unit))
        for j, category in self.encoder.categories.items():
            # Levels that are numbers must stay levels when the table is joined to X.
            table.isetitem(j, pd.Categorical(table.iloc[:, j], category.levels))
        for j, allowed in self.levels.items():
            if not self.is_category(j):  # whole numbers stay whole
                table.isetitem(j, table.iloc[:, j].astype(allowed.dtype))
        return table.set_axis(self.labels, axis=1)

    def _sample_unit(self) -> Array:
        return sobol(N_SAMPLED, len(self.low), np.random.default_rng(0))

    def _sample(self) -> Array:
        return self.codes(self._sample_unit())


def _label(name: str) -> Any:
    """The number or tuple that a name spells, or else the name."""
    try:
        return ast.literal_eval(name)
    except (ValueError, SyntaxError):
        return name


def _entries(bounds: Any) -> dict[Any, Any]:
    if isinstance(bounds, Mapping | pd.Series) and len(bounds):
        return dict(bounds.items())
    if isinstance(bounds, list | tuple | np.ndarray) and len(bounds):
        return dict(enumerate(bounds))
    raise ValueError(
        "bounds must be a dict such as {'speed': (0, 5), 'metal': ['tin', 'zinc']}, or a list of "
        f"pairs (low, high); got {bounds!r}."
    )


def _listed(entry: Any) -> list[Any]:
    if isinstance(entry, set | frozenset):
        return sorted(entry, key=str)
    if isinstance(entry, range):
        check_size("levels in bounds", len(entry), MAX_NUMBERS, 0, "Give a pair (low, high).")
    return list(entry) if pd.api.types.is_list_like(entry) else [entry]


def _lists_numbers(entry: Any) -> bool:
    """Whether a numeric input's entry is levels. Two numbers in order are a range."""
    if isinstance(entry, set | frozenset):
        return True
    return pd.api.types.is_list_like(entry) and isinstance(entry, Sized) and len(entry) != 2


def _read_numbers(name: str, entry: Any) -> Array:
    wanted = _listed(entry)
    numbers = as_floats(wanted, f"bounds[{name!r}]")
    # A tuple such as (0, 10, 2) was more likely meant as a range with a step.
    is_unordered = isinstance(entry, tuple) and (np.diff(numbers) < 0).any()
    if numbers.ndim != 1 or not wanted or is_unordered:
        raise ValueError(
            f"The bounds of {name!r} must be two finite numbers (low, high), or a list of the "
            f"numbers that it may take; got {entry!r}."
        )
    is_whole = pd.api.types.infer_dtype(wanted) == "integer"
    return np.unique(numbers).astype(int if is_whole else float)


def _read_levels(name: str, entry: Any, category: Category) -> Array:
    wanted = _listed(entry)
    codes = category.levels.get_indexer(pd.Index(wanted, dtype=object))
    if not wanted or (codes < 0).any():
        raise ValueError(
            f"The bounds of the category {name!r} must list some of its levels, "
            f"{quoted(category.levels)}; got {entry!r}."
        )
    return np.unique(codes)
