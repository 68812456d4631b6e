"""Checks of single arguments and of problem sizes."""

import math
import pickle
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from .exceptions import warn
from .typing import Seed

MAX_DRAWN = 2e7  # values in one request for points or draws


def quoted(names: Iterable[Any]) -> str:
    """Names for a message, cut short after ten."""
    listed = [repr(str(name)) for name in names]
    return ", ".join(listed[:10]) + (f" and {len(listed) - 10} more" if len(listed) > 10 else "")


def warn_of_input(message: str) -> None:
    from ..exceptions import InputWarning  # it loads scikit-learn, which workers can do without

    warn(InputWarning(message))


def check_option(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {quoted(options)}; got {value!r}.")
    return value


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    number = float(value) if isinstance(value, Real) else math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        wanted = "zero or more" if or_zero else "above zero"
        raise ValueError(f"{name} must be a finite number, {wanted}; got {value!r}.")
    return number


def check_alpha(alpha: Any) -> float:
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05 for 95%; got {alpha!r}.")
    return float(alpha)


def check_size(what: str, size: float, limit: float, n_bytes: float, remedy: str) -> None:
    """Refuse a problem that is past a limit of the manual, before anything is allocated."""
    if size > limit:
        memory = f", and would need about {n_bytes / 1e9:,.1f} GB of memory" * (n_bytes >= 5e8)
        raise ValueError(
            f"{size:,.0f} {what} are too many{memory}; the limit is {limit:,.0f}. {remedy}"
        )


def check_draws(name: str, value: Any, width: int, minimum: int = 1) -> int:
    """A number of points or draws to make at once, each of `width` values."""
    n, width = check_count(name, value, minimum), max(width, 10)
    check_size(f"draws ({name})", n, MAX_DRAWN // width, 50 * n * width, "Take them in parts.")
    return n


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or not n_jobs):
        raise ValueError(
            f"n_jobs must be a number of workers, -1 for all, or None; got {n_jobs!r}."
        )


def can_pickle(value: Any) -> bool:
    """False for a lambda, a local function, or anything that holds one."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def as_generator(random_state: Seed) -> np.random.Generator:
    """A generator that never touches global random state."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    if isinstance(random_state, Integral) and random_state >= 0:
        return np.random.default_rng(int(random_state))
    raise ValueError(
        "random_state must be a non-negative int, a Generator, a RandomState or None; "
        f"got {random_state!r}."
    )


def draw_seed(random_state: Seed) -> int:
    """One integer from which later random numbers can be reproduced."""
    return int(as_generator(random_state).integers(2**63))
