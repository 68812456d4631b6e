"""The one form in which the runner sees any simulator. Workers use this: NumPy only."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..._base.labels import fields
from ..._base.typing import Array
from ._rows import split_rows
from ._signature import check_plain, takes_rng


@dataclass(frozen=True)
class Caller:
    """A simulator that knows its parameters, with what the runner must know about it."""

    call: Callable[..., Any]  # of (theta, rng), or of (theta, X, rng)
    model: Any  # the user's own part, in which to look for changes and for generators
    rows_per_call: int = 0  # if it takes many rows of theta at once
    is_seeded: bool = False  # it gets an integer, so the state of rng says nothing about it
    ignores_seed: bool = False
    timeout: float | None = None  # to be enforced from outside
    is_program: bool = False  # it starts processes, and keeps its own time
    may_repeat: bool = False  # the noise is stated apart, so equal outputs are no fault

    @classmethod
    def plain(cls, function: Any) -> "Caller":
        return cls(function, function)

    def __call__(self, theta: Array, *args: Any) -> Any:
        """One run."""
        if self.rows_per_call:
            return split_rows(self.call(theta[None], *args), 1)[0]
        return self.call(theta, *args)


class Wrapper(ABC):
    """A simulator that needs the parameters' names before it can be called with an array."""

    @abstractmethod
    def _caller(
        self, names: Sequence[str], integer: Sequence[str], has_X: bool, needs_rng: bool = True
    ) -> Caller: ...


def as_caller(
    simulator: Any,
    names: Sequence[str],
    integer: Sequence[str] = (),
    *,
    has_X: bool = False,
    needs_rng: bool = True,
) -> Caller:
    """Any simulator as a `Caller`. One that cannot take these parameters is refused."""
    if isinstance(simulator, Caller):
        return simulator
    if isinstance(simulator, Wrapper):
        return replace(
            simulator._caller(names, integer, has_X, needs_rng), may_repeat=not needs_rng
        )
    has_rng = needs_rng or takes_rng(simulator, 1 + has_X)
    check_plain(simulator, names, has_X, has_rng)
    call = simulator if has_rng else partial(_without_rng, simulator)
    return Caller(call, simulator, ignores_seed=not has_rng, may_repeat=not needs_rng)


def _without_rng(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args[:-1])


def by_name(theta: Array, names: Sequence[str], integer: Sequence[str]) -> dict[str, Any]:
    """Python's floats and ints for one run, and a column of each parameter for many."""
    if theta.ndim == 1:
        return {k: round(v) if k in integer else v for k, v in zip(names, theta.tolist())}
    columns = zip(names, theta.T)
    return {k: v.round().astype(np.int64) if k in integer else v.copy() for k, v in columns}


def named(theta: Any) -> dict[str, Any] | None:
    """The values of a dict, Series or data frame by name; None for an array."""
    record = theta if hasattr(theta, "items") else fields(theta)
    if record is None:
        return None
    return {str(k): np.array(v) if np.ndim(v) else np.asarray(v).item() for k, v in record.items()}


def integer_seed(rng: Any) -> int:
    """It fits a signed 32-bit integer, and is never 0, which many programs take for the clock."""
    return int(np.random.default_rng(rng).integers(1, 2**31 - 1))


def check_timeout(timeout: Any) -> None:
    is_number = isinstance(timeout, Real) and not isinstance(timeout, bool)
    if timeout is not None and not (is_number and 0 < timeout < math.inf):
        raise ValueError(f"timeout must be a positive number of seconds or None; got {timeout!r}.")


def check_unreserved(names: Sequence[str], reserved: Sequence[str]) -> None:
    for name in set(names) & set(reserved):
        raise ValueError(
            f"The name {name!r} is taken: the simulator gets something other than a parameter by "
            "it. Rename the parameter in bounds."
        )
