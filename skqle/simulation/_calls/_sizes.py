"""The size of raw data. Standard errors hold only if simulated data are as large as observed."""

import math
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

Sizes = dict[str, int]  # by what is counted, such as "rows" or "rows in 'x'"
Ranges = dict[str, list[int]]  # the least and the most of each

MAX_FIELDS = 20  # a longer tuple or dict holds observations, not named parts
MAX_DEPTH = 3


def sizes_of(data: Any, depth: int = MAX_DEPTH) -> Sizes:
    """Counts of the rows and values in an array, frame or list, or in each part of a record.

    Empty and masked cells are no observations, and do not count.
    """
    if isinstance(shape := getattr(data, "shape", None), tuple):
        if not shape or not all(isinstance(n, int) for n in shape):
            return {}
        if hasattr(data, "columns"):  # the statistics may well ignore some of them
            gaps = data.isna().to_numpy().sum(axis=0) if hasattr(data, "notna") else []
            return {"rows": shape[0] - int(min(gaps, default=0))}
        size, rows = math.prod(shape), next((n for n in shape if n != 1), 1)
        values = size - _n_missing(data)
        return {"rows": values if rows == size else rows, "values": values}
    sizes = {
        f"{what} in {name!r}": n
        for name, field in (_fields(data) if depth else {}).items()
        for what, n in sizes_of(field, depth - 1).items()
    }
    if isinstance(data, list | tuple):
        is_nested = bool(data) and isinstance(data[0], Sized)
        return sizes | {
            "rows": len(data),
            "values": sum(map(_length, data)) if is_nested else len(data),
        }
    if rows := [n for what, n in sizes.items() if what.startswith("rows")]:
        return sizes | {"rows": max(rows)}
    return {"rows": len(data)} if isinstance(data, Mapping) else {}


def widened(ranges: Ranges, sizes: Sizes) -> Ranges:
    """The ranges, stretched to hold `sizes`."""
    for what, n in sizes.items():
        low, high = ranges.get(what, (n + 1, n - 1))
        if not low <= n <= high:
            ranges = ranges | {what: [min(low, n), max(high, n)]}
    return ranges


def _n_missing(data: Any) -> int:
    if isinstance(data, np.ma.MaskedArray):
        return int(np.ma.count_masked(data))
    if isinstance(data, np.ndarray):
        return int(np.count_nonzero(np.isnan(data))) if data.dtype.kind == "f" else 0
    return int(np.count_nonzero(data.isna())) if hasattr(data, "notna") else 0


def _fields(data: Any) -> Mapping[Any, Any]:
    fields = data if isinstance(data, Mapping | tuple) else getattr(data, "__dict__", {})
    if len(fields) > MAX_FIELDS:
        return {}
    return dict(enumerate(fields)) if isinstance(fields, tuple) else fields


def _length(item: Any) -> int:
    is_sequence = isinstance(item, list | tuple) or getattr(item, "shape", ()) != ()
    return len(item) if is_sequence else 1
