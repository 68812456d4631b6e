"""What a CSV file leaves in a frame: columns that are no data, and the signs of a misreading."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from .checks import warn_of_input

HEAD = 20  # rows in which to look for the real header
SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
LARGE_SEED = 2**32  # ours have 53 bits, so no table of them stays below this

# How pandas, polars and Arrow call a column without a heading.
_NAMELESS = re.compile(r"Unnamed: \d+(\.\d+)?|(_duplicated_\d+)?|__index_level_\d+__")
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*")


def tidy(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """The frame's columns of data. If its file was misread, an error says how to read it."""
    if frame.empty:
        return frame
    _check_separator(frame, what)
    _check_header(frame, what)
    frame = data_columns(frame)
    _check_last_column(frame, what)
    if _has_split_numbers(frame):
        warn_of_split_numbers(frame, what)
        frame = frame.reset_index(drop=True)  # so that it is said once
    return frame


def apply_to_raw(function: Callable[[Any], Any], frame: pd.DataFrame, what: str) -> Any:
    """`function(frame)`. Raw data may hold anything, so a misreading only gets a warning."""
    if _has_split_numbers(frame):
        warn_of_split_numbers(frame, what)
    try:
        result = function(frame)
    except Exception:
        _check_separator(frame, what)
        raise
    if _is_nameless(label := frame.columns[0]):
        without = result
        with suppress(Exception):  # the function needs the column, so it is meant to be there
            without = function(frame.iloc[:, 1:])
        if str(without) != str(result):
            warn_of_input(
                f"{what} has the column {label!r}, which looks like saved row labels, and the "
                "statistics depend on it. Read the file with index_col=0."
            )
    return result


def may_be_split(frame: pd.DataFrame) -> bool:
    """Whether decimal commas could have made this frame.

    pandas reads "1,5" under one heading as the row label 1 and the value 5. That leaves whole
    numbers only, under an index that has no name.
    """
    index = frame.index
    # pandas makes a range of one selected row, but not of one label that it read.
    if isinstance(index, pd.RangeIndex) and (
        len(index) == 1 or (index.start, index.step) == (0, 1)
    ):
        return False
    if any(name is not None for name in index.names):
        return False
    levels = index.dtypes if isinstance(index, pd.MultiIndex) else [index.dtype]
    whole = all(map(is_integer_dtype, [*levels, *frame.dtypes]))
    return whole and bool((frame.iloc[:, -1] >= 0).all())


def warn_of_split_numbers(frame: pd.DataFrame, what: str) -> None:
    """Only a warning, since a selection of rows from a table of counts looks the same."""
    line = ",".join(map(str, _lines(frame)[0]))
    warn_of_input(
        f"{what} may come from a file with decimal commas: pandas splits a line such as {line!r} "
        "at each comma, and takes the first fields for row labels. If so, save the file with "
        "semicolons and read it with sep=';', decimal=','. If not, pass .reset_index(drop=True)."
    )


def _has_split_numbers(frame: pd.DataFrame) -> bool:
    """Whether, besides, no filtering, resampling or concatenation explains the row labels."""
    if not may_be_split(frame):
        return False
    labels = frame.index.get_level_values(-1).to_numpy()
    if (labels[1:] == labels[:-1] + 1)[labels[1:] != 0].all() and labels[0] == 0 and labels.any():
        return False
    if len(frame) == 1 or frame.index.nlevels > 1 or labels.min() < 0:
        return True
    return len(np.unique(np.column_stack([labels, frame]), axis=0)) > len(set(labels))


def data_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Without saved row labels, ours included, and what trailing separators leave."""
    nameless = np.array([_is_nameless(label) for label in frame.columns])
    is_data = ~np.logical_and.accumulate(nameless)
    for j in np.flatnonzero(nameless):
        is_arrow_index = str(frame.columns[j]).startswith("__")
        is_data[j] &= not is_arrow_index and frame.iloc[:, j].notna().any()
    names = [str(label).strip() for label in frame.columns]
    if "batch" in [*names, *frame.index.names] and "seed" in names:
        seeds = pd.to_numeric(frame.iloc[:, names.index("seed")], errors="coerce")
        if (seeds > LARGE_SEED).any() or (seeds == -1).all():
            is_data &= ~np.isin(names, ["batch", "seed"])
    return frame.loc[:, is_data] if is_data.any() and not is_data.all() else frame


def _check_separator(frame: pd.DataFrame, what: str) -> None:
    if frame.shape[1] > 1:
        return
    heading, line = str(frame.columns[0]), ",".join(map(str, _lines(frame)[-1]))
    for separator, argument in SEPARATORS.items():
        parts = [part.strip('"') for part in line.strip().split(separator)]
        is_inside = separator != "," or isinstance(frame.iloc[-1, 0], str)
        has_fields = len(parts) > 1 and any(map(_NUMBER.fullmatch, parts))
        # A space or a comma is also usual within one heading and one value.
        is_clear = separator not in " ," or all(map(_NUMBER.fullmatch, filter(None, parts)))
        if separator in heading.strip() and is_inside and has_fields and is_clear:
            if separator == "," and len(parts) != heading.count(",") + 1:
                continue
            decimal = ", decimal=','" * (separator != "," and any("," in part for part in parts))
            skip = ", skiprows=1" * heading.startswith("sep=")
            raise ValueError(
                f"{what} has the single column {heading!r}: its file has another separator. Read "
                f"it with sep={argument}{decimal}{skip}."
            )


def _check_header(frame: pd.DataFrame, what: str) -> None:
    """A title is shorter than the lines below it, which leaves columns nameless or in the index."""
    is_short = _is_nameless(frame.columns[-1]) or not is_numeric_dtype(frame.index)
    if not is_short or is_numeric_dtype(frame.dtypes.iloc[-1]):
        return
    *lines, last = _lines(frame)
    if not any(
        _is_number(cell) for cell in (last if _is_nameless(frame.columns[-1]) else last[:1])
    ):
        return
    for line in lines:
        if any(map(_is_number, line)):
            return
        if all(isinstance(cell, str) for cell in line[1:]):
            raise ValueError(
                f"{what} has the title {str(frame.columns[0])!r} for a header, and the headings "
                f"{', '.join(map(str, line))} in a row. Skip the lines above those with skiprows=."
            )


def _check_last_column(frame: pd.DataFrame, what: str) -> None:
    if frame.iloc[:, -1].isna().all():
        raise ValueError(
            f"{what} has only NaN or masked cells in column {str(frame.columns[-1])!r}. If the "
            "lines of its file end in a separator, pandas has shifted the columns: read it with "
            "index_col=False. Otherwise fill in the column."
        )


def _lines(frame: pd.DataFrame) -> list[list[Any]]:
    """The first rows, with the fields that pandas may have moved into the index."""
    head = frame.iloc[:HEAD]
    is_default = isinstance(frame.index, pd.RangeIndex) and frame.index[:2].tolist() in (
        [0],
        [0, 1],
    )
    labels = head.index.to_frame().to_numpy(object)[:, : 0 if is_default else None]
    return np.hstack([labels, head.to_numpy(object)]).tolist()


def _is_nameless(label: Any) -> bool:
    return isinstance(label, str) and bool(_NAMELESS.fullmatch(label.strip()))


def _is_number(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(str(cell)))
