"""The raw data of a fit, for the questions that its statistics cannot answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from ..._base.typing import Array


class Covariates(NamedTuple):
    """A regressor's X and groups. `statistics_at(rows)` is the function for those rows of y."""

    table: pd.DataFrame
    groups: Array | None
    statistics_at: Callable[[Array], Callable[[Any], Any]]
    bind: Callable[[Any], list[Any]]  # turns statistics of (X, y) into those of y alone


class Observed(NamedTuple):
    """A copy of what `fit` was given, and the function that made statistics of it, if any."""

    data: Any
    statistics: Callable[[Any], Any] | None
    covariates: Covariates | None = None
