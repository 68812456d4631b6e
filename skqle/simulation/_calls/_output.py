"""What a simulator returned, as a vector with names. Workers use this: NumPy only.

A Series with the default index gets the names s0, s1, ... of unnamed statistics. Those stand for
the labels 0, 1, ... where the other side has these labels, and otherwise for positions.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.labels import (
    as_numbers,
    fields,
    index_names,
    is_numbering,
    numbered,
    positions,
    unmasked,
)
from ..._base.typing import Array

MOST_VALUES = 100_000  # a longer output is refused before it is named, sent and stored


class UnusableOutput(ValueError):
    """The simulator returned, but not numbers."""


def as_vector(output: Any) -> tuple[Array, list[str] | None]:
    """The values of a vector, scalar, record or one-row table, and their names if it has any."""
    if output is None:
        raise UnusableOutput(
            "it returned None. If part of the box is invalid, say which with constraint=, or "
            "narrow the bounds"
        )
    if (
        isinstance(shape := getattr(output, "shape", None), tuple)
        and math.prod(shape) > MOST_VALUES
    ):
        raise UnusableOutput(
            f"its output has {math.prod(shape):,} values, far too many for statistics. For raw "
            "data, pass statistics="
        )
    try:
        output, names = _split(output)
        values = np.asarray(unmasked(output))
        if values.dtype.kind == "c":
            raise TypeError("complex values")
        values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise UnusableOutput(
            f"its output is no vector of real numbers ({error}). For raw data, pass statistics="
        ) from None
    if not values.size or values.squeeze().ndim > 1 or (names and len(names) != values.size):
        raise UnusableOutput(
            f"its output has the shape {values.shape}. Return a vector, or one number per name. "
            "For raw data, pass statistics="
        )
    return values.ravel(), names


def _split(output: Any) -> tuple[Any, list[str] | None]:
    if (record := fields(output)) is not None:
        return list(record.values()), [str(key) for key in record]
    if isinstance(output, np.ndarray | float | int | np.generic):
        return output, None
    if isinstance(output, list | tuple) and (len(output) != 1 or fields(output[0]) is None):
        return output, None
    from ..._base.tables import to_pandas

    table = to_pandas(output, "its output")
    if not hasattr(table, "iloc"):
        return table, None
    index = table.columns if table.ndim == 2 and len(table) == 1 else table.index
    names = index_names(index) or (numbered("s", len(index)) if len(index) > 1 else None)
    values = table.to_numpy()
    if values.dtype == object:
        values = np.where(table.isna(), np.nan, values)
    return values, names


def is_default(names: list[str]) -> bool:
    return names[:1] == ["s0"] and names == numbered("s", len(names))


def pair(given: list[str], expected: list[str], what: str) -> list[int] | None:
    """Where each expected statistic stands among the given ones; None to go by position."""
    if set(given).isdisjoint(expected):
        if is_default(given):
            return positions(_as_labels(given), expected, what) if is_numbering(expected) else None
        if is_default(expected) and not is_numbering(given):
            return None
    return positions(given, expected, what)


def names_to_log(names: list[str] | None, observed: list[str] | None) -> list[str] | None:
    """Outputs that go by position take the observed statistics' names, unless those could clash."""
    if not names or not observed:
        return names or observed
    borrows = is_default(names) and set(names).isdisjoint(observed) and not as_numbers(observed)
    return observed if borrows else names


@dataclass
class Aligner:
    """Puts a simulator's outputs in one order, though its labels may come in any."""

    first: list[str] | None = None

    def align(
        self, values: Array, names: list[str] | None, logged: list[str] | None
    ) -> tuple[Array, list[str] | None]:
        """Values and names in the `logged` order, or in the first call's if there is none."""
        if not names:
            return values, None
        first = self.first or names
        if names != first and as_numbers(_as_labels(names) + _as_labels(first)):
            # Among counts, a call whose labels happen to be 0, 1, ... must not go by position.
            values = values[positions(_as_labels(names), _as_labels(first), "its output")]
            names = first
        expected = logged or first
        if names != expected and (order := pair(names, expected, "its output")):
            values, names = values[order], expected
        self.first = first
        return values, names


def _as_labels(names: list[str]) -> list[str]:
    return numbered("", len(names)) if is_default(names) else names
