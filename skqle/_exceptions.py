"""The package's errors and warnings."""

import inspect
import warnings


class SkqleWarning(UserWarning):
    """Category of every warning that skqle gives."""


# Each error is both kinds: its cause may lie in the arguments, or only show while running.
class SimulationError(RuntimeError, ValueError):
    """The simulator raised, returned something unusable, or repeats itself."""


class StoreError(RuntimeError, ValueError):
    """A simulation store cannot be used. The file is left whole."""


def warn(*messages: str) -> None:
    """Give each message as a warning that points at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("skqle."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, SkqleWarning, stacklevel=level)
