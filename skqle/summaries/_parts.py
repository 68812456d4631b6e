"""Data in named parts of any shapes, such as weekly cases, a survey and one total."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base.checks import quoted
from .._base.labels import fields, index_names, numbered, positions
from .._base.tables import to_pandas
from .._base.typing import Array

MOST_CELLS = 500  # of a part that counts as statistics; no fit takes more
GIVE_A_KIND = "If it is raw data, name its kind in statistics, such as 'iid' or 'series'."


def split(data: Any, what: str) -> dict[str, Any]:
    """The parts by name. An xarray Dataset is a mapping of its variables."""
    record = data if isinstance(data, pd.DataFrame | pd.Series) else fields(data)
    if record is None:
        raise ValueError(
            f"{what} must be a dict of parts, or an xarray Dataset; got a {type(data).__name__}."
        )
    return {str(name): part for name, part in record.items()}


def has_parts(data: Any) -> bool:
    """Whether it is a record whose entries are neither all numbers nor columns of one length."""
    shapes = set()
    for entry in (fields(data) or {}).values():
        try:
            shape = (len(entry),) if isinstance(entry, Mapping) else np.shape(entry)
        except ValueError:  # rows of unequal length
            return True
        shapes.add(tuple(n for n in shape if n != 1))
    return len(shapes) > 1 or any(len(shape) > 1 for shape in shapes)


def check_same_parts(given: Mapping[str, Any], observed: Mapping[str, Any]) -> None:
    faults = [
        f"{fault} {quoted(names)}"
        for fault, names in [
            ("lacks the part", [name for name in observed if name not in given]),
            ("has the unknown part", [name for name in given if name not in observed]),
        ]
        if names
    ]
    if faults:
        raise ValueError(
            f"The data set {' and '.join(faults)}. The simulator must return the same parts as "
            f"the observed data: {quoted(observed)}."
        )


@contextmanager
def in_part(name: str) -> Iterator[None]:
    """Errors about the data say which part they concern."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In the part {name!r}: {error}") from error


@dataclass(frozen=True)
class Cells:
    """A part whose values are statistics already. Each axis is aligned by its labels, if any."""

    shape: tuple[int, ...]
    labels: list[list[str] | None]

    @classmethod
    def of(cls, observed: Any) -> Self:
        values, labels = _labelled(observed)
        if not 0 < values.size <= MOST_CELLS:
            raise ValueError(
                f"observed has {values.size:,} values, and only 1 to {MOST_CELLS} can count as "
                f"statistics. {GIVE_A_KIND}"
            )
        for axis in filter(None, labels):
            positions(axis, axis, "observed")
        return cls(values.shape, labels)

    def __call__(self, data: Any) -> dict[str, float]:
        values, labels = _labelled(data)
        if values.shape != self.shape:
            raise ValueError(
                f"The data set has the shape {values.shape}, but the observed data have "
                f"{self.shape}. Make the simulator return that. {GIVE_A_KIND}"
            )
        for i, (given, wanted) in enumerate(zip(labels, self.labels)):
            if given and wanted and given != wanted:
                values = values.take(positions(given, wanted, "The data set"), axis=i)
        axes = [axis or numbered("", n) for axis, n in zip(self.labels, self.shape)]
        return dict(zip(map(", ".join, product(*axes)), values.ravel().tolist()))


def _labelled(data: Any) -> tuple[Array, list[list[str] | None]]:
    """The values, and the labels along each axis. Axes of length 1 are left out."""
    data = to_pandas(data, "The part")
    try:
        if isinstance(data, pd.DataFrame | pd.Series):
            values = np.where(data.isna(), np.nan, data.to_numpy(object)).astype(float)
            labels = [index_names(axis) for axis in data.axes]
        else:
            values = np.asarray(data, dtype=float)
            indexes = getattr(data, "indexes", {})  # of xarray, beyond two dimensions
            dims = getattr(data, "dims", range(values.ndim))
            labels = [index_names(indexes[dim]) if dim in indexes else None for dim in dims]
    except (TypeError, ValueError) as error:
        raise ValueError(f"Statistics must be numbers ({error}). {GIVE_A_KIND}") from None
    return values.squeeze(), [axis for axis, n in zip(labels, values.shape) if n != 1]
