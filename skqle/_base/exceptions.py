"""The package's errors and warnings."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

Fit = TypeVar("Fit", bound=Callable[..., Any])


class SkqleWarning(UserWarning):
    """Category of every warning that skqle gives. `skqle.exceptions` has its kinds."""

    _rank = 5  # the most serious kind comes first


# Each error is both kinds: its cause may lie in the arguments, or only show while running.
class SimulationError(RuntimeError, ValueError):
    """The simulator raised, returned something unusable, or repeats itself."""


class StoreError(RuntimeError, ValueError):
    """A simulation store cannot be used. The file is left whole."""


class LostRun(Exception):
    """A call gave no answer: it timed out, or its process died. The message says which."""


_recorded: ContextVar[list[SkqleWarning]] = ContextVar("recorded")


def ranked(found: Iterable[SkqleWarning]) -> list[SkqleWarning]:
    """Each warning once, the most serious kind first."""
    distinct = {str(warning): warning for warning in found}
    return sorted(distinct.values(), key=lambda warning: warning._rank)


def warn(*found: SkqleWarning) -> None:
    """Give each warning, once in a fit, pointing at the first caller outside the package."""
    given = _recorded.get([])
    new = [warning for warning in ranked(found) if str(warning) not in map(str, given)]
    given.extend(new)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("skqle."):
        frame, level = frame.f_back, level + 1
    for warning in new:
        # A new instance, as one that a filter raises would keep its traceback in the results.
        warnings.warn(str(warning), type(warning), stacklevel=level)


def keeps_warnings(fit: Fit) -> Fit:
    """Let the summary repeat all that a fit warned of, also while it read its input."""

    @wraps(fit)
    def recording(estimator: Any, *args: Any, **kwargs: Any) -> Any:
        token = _recorded.set([])
        try:
            fit(estimator, *args, **kwargs).results_._add_warnings(_recorded.get())
        finally:
            _recorded.reset(token)
        return estimator

    return cast(Fit, recording)
