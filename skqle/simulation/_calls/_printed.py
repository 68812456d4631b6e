"""Reading the numbers, JSON or table that a program printed."""

import csv
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO
from typing import Any

import numpy as np

from ..._base.labels import as_numbers, numbered
from ..._base.typing import Array

MISSING = ("", "NA")  # as CSV and R write it; Python reads "nan" itself
MOST_COLUMNS = 10_000  # of a table with a header; pandas takes a kilobyte or two for each
ASSIGNMENT = re.compile(r"^[ \t]*([^\W\d][\w.]*)[ \t]*=", re.MULTILINE)
QUOTED = re.compile(r'"[^"]*"')


def read_printed(text: str) -> Any:
    """Bare numbers give an array. Under a header, one row gives a dict and more a data frame."""
    if not text.strip():
        raise ValueError("it printed nothing")
    if text.lstrip()[0] in "[{":
        return _with_arrays(json.loads(text))
    if ASSIGNMENT.match(text.lstrip()):
        return _assignments(text)
    if not _is_headed(text):
        with suppress(ValueError):
            return _numbers(text)
    return _table(text)


def _lines(text: str) -> Iterator[str]:
    """Those that are not blank, one at a time."""
    return filter(str.strip, (found[0].strip(" ") for found in re.finditer(r"[^\r\n]+", text)))


def _separator(*lines: str) -> str | None:
    """One that all the lines have; None for spaces."""
    bare = [QUOTED.sub("", line) for line in lines]
    return next((mark for mark in ";,\t" if all(mark in line for line in bare)), None)


def _numbers(text: str) -> Array:
    if not (first := next(_lines(text), "").strip()):
        raise ValueError("a name has no value")
    if (separator := _separator(first)) == ";":
        text = text.replace(",", ".")
    lines = _lines(text)
    values = np.loadtxt(lines, delimiter=separator, converters=_value, comments=None, quotechar='"')
    return np.atleast_1d(values)


def _value(cell: str) -> float:
    return np.nan if cell.strip() in MISSING else float(cell)


def _assignments(text: str) -> Array | dict[str, Any]:
    """``name = numbers``, as MATLAB and Octave show a value. A lone array loses its name."""
    parts = ASSIGNMENT.split(text)
    try:
        names, arrays = parts[1::2], [_numbers(part) for part in parts[2::2]]
    except ValueError:
        raise ValueError("each = must be followed by numbers alone, with no scale factor") from None
    if len(set(names)) < len(names):
        raise ValueError("it repeats a name")
    if len(names) == 1 and (names == ["ans"] or arrays[0].size > 1):
        return arrays[0]
    return {name: x.item() if x.size == 1 else x for name, x in zip(names, arrays)}


def _is_headed(text: str) -> bool:
    """Whether the first line is a header, even if of numbers, in the way of R or pandas."""
    lines = _lines(text)
    first, second = next(lines), next(lines, "")
    if first.startswith('"'):
        return bool(second) and (first.startswith('""') or not second.endswith('"'))
    is_numbered = first.split(",", 2)[1:2] == ["0"] or second.startswith("0,")  # columns, or rows
    return first.startswith(",") and bool(second) and is_numbered


def _table(text: str) -> Any:
    import pandas as pd

    from ..._base.csv import data_columns

    separator, has_labels = _layout(text)
    # Later versions keep every digit by default.
    exact = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}
    frame = pd.read_csv(
        BytesIO(text.encode()),
        sep=r"\s+" if separator == " " else separator,
        decimal="," if separator == ";" and re.search(r"\d,\d", text) else ".",
        index_col=0 if has_labels else None,
        skipinitialspace=True,
        low_memory=False,  # a column has one type, however long it is
        **exact,
    )
    frame = data_columns(frame).rename(columns=str.strip)
    if not frame.index.is_unique and separator == " ":
        raise ValueError("its lines have more values than its header has names")
    if frame.index.equals(pd.RangeIndex(1, len(frame) + 1)):  # as R counts rows
        frame = frame.reset_index(drop=True)
    is_labelled = frame.index.dtype.kind not in "iu"
    if list(frame) == numbered("", frame.shape[1]):  # as pandas heads columns without names
        frame.columns = pd.RangeIndex(frame.shape[1])
        if frame.index.equals(pd.RangeIndex(len(frame))):
            return np.atleast_1d(frame.to_numpy().squeeze())
    if frame.shape[1] == 1 and is_labelled:
        return frame.iloc[:, 0]
    if len(frame) > 1:
        return frame
    if frame.select_dtypes(["number", "bool"]).empty:
        raise ValueError("it is neither numbers nor a table with a name for each column")
    return frame.to_dict("records")[0]


def _layout(text: str) -> tuple[str, bool]:
    """A table's separator, and whether its rows have labels.

    pandas would fill up short lines, and take any first line for a header.
    """
    lines = _lines(text)
    first, second = next(lines), next(lines, "")
    # Spaces part the columns only if they also part the values: "mean wait" may be one heading.
    is_spaced = " " in QUOTED.sub("", second) and (
        " " in QUOTED.sub("", first)
        or second.startswith('"')
        or as_numbers([second.rpartition(" ")[2]])
    )
    separator = _separator(first, second) or _separator(first) or (" " if is_spaced else ",")
    if len(re.split(f"{separator}+", first, maxsplit=MOST_COLUMNS)) > MOST_COLUMNS:
        raise ValueError(f"it is not all numbers, and has over {MOST_COLUMNS:,} columns")
    rows = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    header = [cell.strip() for cell in next(rows)]
    widths = set(map(len, rows))
    # R's write.table leaves out the heading of the labels. So would a decimal comma seem to.
    may_lack_heading = bool(re.match(r'"|[01]\s', second))
    lacks_heading = may_lack_heading and widths == {len(header) + 1}
    if widths and widths != {len(header)} and not lacks_heading:
        raise ValueError("its lines differ in their number of values")
    names = [name for name in header if name]
    # Names such as 0, 1, 2+ may head numbers, but "mean,2" over "sd,3" is no header.
    is_number = [bool(as_numbers(name.split())) for name in names]
    is_data = all(is_number) or (any(is_number) and not as_numbers(second.split(separator)[:1]))
    if not widths or (is_data and not _is_headed(text)) or len(set(names)) < len(names):
        raise ValueError("it is neither numbers nor a table with a name for each column")
    return separator, lacks_heading or not header[0]


def _with_arrays(value: Any) -> Any:
    """Lists of numbers become arrays, as statistics expect them."""
    if isinstance(value, dict):
        return {key: _with_arrays(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        return [_with_arrays(item) for item in value]
