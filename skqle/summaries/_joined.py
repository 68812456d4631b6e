"""The `statistics` argument of an estimator, as one function of a data set."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from .._base.checks import check_option, quoted
from .._base.input import labels, private_copy, read
from .._base.labels import numbered
from .._base.tables import to_pandas
from ._iid import IID
from ._image import Image
from ._parts import Cells, check_same_parts, has_parts, in_part, split
from ._points import PointPattern
from ._series import TimeSeries
from ._summary import BaseSummary

KINDS: dict[str, type[BaseSummary]] = {
    "iid": IID,
    "series": TimeSeries,
    "points": PointPattern,
    "image": Image,
}


@dataclass
class Length:
    """√(number of rows), whose variance is constant for a Poisson count, as of events in a log.

    It is `fixed` once the runs have shown that the simulator never changes it. It `matters` if
    the estimate depends on it.
    """

    summary: IID | TimeSeries
    fixed: float | None = None
    matters: bool = False
    name = "√ number of rows"

    def __call__(self, data: Any) -> dict[str, float]:
        if self.fixed is not None:
            return {self.name: self.fixed}
        return {self.name: len(self.summary._read(data, "The data set")) ** 0.5}


@dataclass(frozen=True)
class Joined:
    """Fitted summaries and the user's functions. A name that recurs gets its part's number."""

    parts: Sequence[BaseSummary | Callable[[Any], Any]]

    def __call__(self, data: Any) -> dict[str, float]:
        joined: dict[str, float] = {}
        for i, part in enumerate(self.parts):
            if isinstance(part, BaseSummary):
                names, values = part._index.tolist(), part._values(data).tolist()
            elif isinstance(part, Length | Cells):
                found = part(data)
                names, values = list(found), list(found.values())
            else:
                names, values = _named(part, private_copy(data))
            if joined.keys() & names:
                names = [f"{name} ({i})" if name in joined else name for name in names]
            joined.update(zip(names, values))
        return joined

    @property
    def summaries(self) -> list[BaseSummary]:
        return [part for part in self.parts if isinstance(part, BaseSummary)]

    @property
    def lengths(self) -> dict[str, Length]:
        return {part.name: part for part in self.parts if isinstance(part, Length)}

    @property
    def automatic_names(self) -> list[str]:
        """Each with and without the number that it gets if it recurs."""
        return [
            name + number
            for i, part in enumerate(self.parts)
            if isinstance(part, BaseSummary)
            for name in part._index
            for number in ("", f" ({i})")
        ] + list(self.lengths)

    @property
    def digests(self) -> list[str]:
        """They identify the data that the summaries were fitted to."""
        return [summary._digest for summary in self.summaries]

    def with_lengths(self) -> "Joined":
        """The number of rows joins, unless the user has chosen the number of statistics."""
        tables = [part for part in self.summaries if isinstance(part, IID | TimeSeries)]
        is_open = any(table.max_statistics is None for table in tables)
        # Any other summary is of data whose size is given, as by covariates, or is counted.
        if not is_open or len(tables) < len(self.summaries) or len in self.parts:
            return self
        return Joined([*self.parts, Length(tables[0])])

    def keeping(self, held: Collection[str]) -> "Joined":
        """With the automatic statistics that earlier runs have, in place of today's choice."""
        parts: list[Any] = []
        taken: set[str] = set()
        for i, part in enumerate(self.parts):
            if isinstance(part, BaseSummary):
                names = [f"{name} ({i})" if name in taken else name for name in part._candidates]
                part = part._keeping([name in held for name in names])
                taken.update(part._index)
            if not isinstance(part, Length) or part.name in held:
                parts.append(part)
        return Joined(parts)


@dataclass(frozen=True)
class Parts(Joined):
    """The statistics of each part of the data, under that part's name."""

    by_name: Mapping[str, Joined]

    @classmethod
    def of(cls, by_name: Mapping[str, Joined]) -> Self:
        return cls([part for joined in by_name.values() for part in joined.parts], by_name)

    def __call__(self, data: Any) -> dict[str, float]:
        data = split(data, "Like the observed data, the data set")
        check_same_parts(data, self.by_name)
        found: dict[str, float] = {}
        for part, joined in self.by_name.items():
            with in_part(part):
                values = {self._label(part, name): x for name, x in joined(data[part]).items()}
                if repeated := sorted(found.keys() & values):
                    raise ValueError(f"Another part has the name {quoted(repeated)}; rename it.")
            found |= values
        return found

    @property
    def lengths(self) -> dict[str, Length]:
        return {
            self._label(part, name): length
            for part, joined in self.by_name.items()
            for name, length in joined.lengths.items()
        }

    @property
    def automatic_names(self) -> list[str]:
        return [
            self._label(part, name)
            for part, joined in self.by_name.items()
            for name in joined.automatic_names
        ]

    def with_lengths(self) -> "Parts":
        return Parts.of({part: joined.with_lengths() for part, joined in self.by_name.items()})

    def keeping(self, held: Collection[str]) -> "Parts":
        kept = {}
        for part, joined in self.by_name.items():
            inner = [
                name.removeprefix(f"{part}: ") for name in held if name.startswith(f"{part}: ")
            ]
            kept[part] = joined.keeping({*inner, *(self._column(part) + name for name in inner)})
        return Parts.of(kept)

    def _label(self, part: str, name: str) -> str:
        return f"{part}: {name.removeprefix(self._column(part))}" if name else part

    def _column(self, part: str) -> str:
        """What a summary puts before the statistics of a lone column. The part's name says more."""
        for summary in self.by_name[part].summaries:
            if isinstance(summary, IID | TimeSeries) and len(summary._layout.names) == 1:
                return f"{summary._layout.names[0]}: "
        return ""


def fit_statistics(statistics: Any, observed: Any, fewest: int, most: int) -> Any:
    """None and a plain function stay as they are. Summaries are copied, and share the `most`."""
    if statistics is None or (callable(statistics) and not isinstance(statistics, type)):
        return statistics
    if isinstance(statistics, Mapping):
        return _fit_parts(
            statistics, split(observed, "With a dict as statistics, observed"), fewest, most
        )
    joined = _joined(statistics)
    if joined.summaries and has_parts(observed) and not _is_table(observed):
        names = list(split(observed, "observed"))
        raise ValueError(
            f"The parts of observed, {quoted(names)}, differ in shape. Give a kind for each that "
            f"is raw data, as in statistics={{{names[0]!r}: 'iid'}}."
        )
    for summary in joined.summaries:
        summary._fit(observed, fewest, most // len(joined.summaries))
    return joined


def _fit_parts(
    statistics: Mapping[Any, Any], data: dict[str, Any], fewest: int, most: int
) -> Parts:
    listed = {str(name): entry for name, entry in statistics.items() if entry is not None}
    if unknown := [str(name) for name in statistics if str(name) not in data]:
        raise ValueError(
            f"statistics names {quoted(unknown)}, but the parts of observed are {quoted(data)}."
        )
    by_name = {}
    for name, part in data.items():
        with in_part(name):
            by_name[name] = _joined(listed[name]) if name in listed else Joined([Cells.of(part)])
    parts = Parts.of(by_name)
    for name, joined in by_name.items():
        with in_part(name):
            for summary in joined.summaries:
                summary._fit(data[name], fewest, most // len(parts.summaries))
    return parts


def _joined(statistics: Any) -> Joined:
    entries = statistics if isinstance(statistics, list | tuple) else [statistics]
    if not entries:
        raise ValueError("statistics is an empty list; give a function, or a kind such as 'iid'.")
    return Joined([_part(entry) for entry in entries])


def _is_table(record: Any) -> bool:
    """As columns of one length are, also beside single values."""
    try:
        to_pandas(record, "observed")
    except ValueError:
        return False
    return True


def _part(entry: Any) -> BaseSummary | Callable[[Any], Any]:
    if isinstance(entry, str):
        entry = KINDS[check_option("statistics", entry, KINDS)]
    if isinstance(entry, type) and issubclass(entry, BaseSummary):
        return entry()
    if isinstance(entry, BaseSummary):
        return clone(entry)
    if not callable(entry):
        raise ValueError(
            "statistics must be a function, a kind of data such as 'iid', a summary from "
            f"skqle.summaries, or a list of those; got {entry!r}."
        )
    return entry


def _named(function: Callable[[Any], Any], data: Any) -> tuple[list[str], list[float]]:
    """Unnamed values are called after their function."""
    name = getattr(function, "__name__", "s").strip("<>")
    output = read(function(data), f"The output of {name}")
    values = np.ravel(np.asarray(output, dtype=float)).tolist()
    return labels(output) or (
        [name] if len(values) == 1 else numbered(f"{name} ", len(values))
    ), values
