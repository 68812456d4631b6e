"""A user's truth function of the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import wrap_non_picklable_objects

from .._base.checks import can_pickle
from .._base.typing import Array

EXAMPLE = "such as lambda p: p['a'] < p['b']"


class _ByName:
    """Stands in for a Series where only p["a"] or p.a is asked of it, at a tenth of the cost."""

    def __getitem__(self, name: str) -> float:
        return self.__dict__[name]  # type: ignore[no-any-return]


class Constraint:
    """Calls the function with each row of parameters, and checks its answers."""

    def __init__(self, function: Any, names: list[str]) -> None:
        if not callable(function):
            raise ValueError(f"constraint must be a function, {EXAMPLE}; got {function!r}.")
        self._function: Callable[[Any], Any] | None = function
        self._names = names

    def __call__(self, theta: Array) -> Array:
        if (function := self._function) is None:
            raise ValueError(
                "This needs the constraint, which could not be pickled. Fit again; a store or "
                "fit(simulations=...) spares the earlier runs."
            )
        point, answers = _ByName(), []
        try:
            for row in theta.tolist():
                point.__dict__ = dict(zip(self._names, row))
                answers.append(function(point))
            if set(map(type, answers)) <= {bool, np.bool_}:
                return np.array(answers, dtype=bool)
        except Exception:  # it wants more of a Series, or has a fault that will show again
            pass
        index = pd.Index(self._names)
        return np.array([_ask(function, pd.Series(row, index, copy=True)) for row in theta], bool)

    def __getstate__(self) -> dict[str, Any]:
        """A lambda is pickled by value, since the answers of a fit depend on it."""
        for function in self._function, wrap_non_picklable_objects(self._function, False):
            if can_pickle(function):
                return {**self.__dict__, "_function": function}
        return {**self.__dict__, "_function": None}


def _ask(function: Callable[[Any], Any], point: pd.Series) -> bool:
    try:
        answer = function(point)
    except Exception as error:
        raise ValueError(
            f"constraint raised {error!r} at {point.to_dict()}. It must take all the parameters "
            f"as one argument, {EXAMPLE}, and answer everywhere within the bounds."
        ) from error
    if np.ndim(answer) or np.asarray(answer).dtype != bool:
        raise ValueError(
            f"constraint must return True or False, but gave {answer!r} at {point.to_dict()}. "
            f"Write a comparison, {EXAMPLE}, and join several with 'and'."
        )
    return bool(answer)
