"""A user's function of the parameters: calling it on many draws at once, and differentiating it."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._base.checks import quoted
from ..._base.typing import Array
from .._region import known_name

Batched = Callable[[Array], Array]  # from (draws, parameters) to (draws, outputs)

# The steps to choose from, each an absolute part and a share of the parameter's size.
STEPS = np.array(
    [(0, 10.0**k) for k in range(-13, -1)] + [(10.0**k, 0) for k in range(-30, 21)], dtype=float
)
ACCURATE = 1e-10  # relative error of a derivative; a longer step might pass over a feature


class Named:
    """Values that can be had by name, attribute or position, or be unpacked."""

    def __init__(self, names: Sequence[str], values: Any) -> None:
        self._values = dict(zip(names, values))

    def __getitem__(self, key: Any) -> Any:
        return self._values[key] if isinstance(key, str) else list(self)[key]

    def __getattr__(self, name: str) -> Any:
        known = vars(self).get("_values", ())
        if (name := known_name(name, known)) not in known:  # Python respells some attributes
            raise AttributeError(name)
        return self._values[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values.values())

    def __len__(self) -> int:
        return len(self._values)

    def keys(self) -> list[str]:
        return list(self._values)


def explained(call: Callable[[], Any], what: str, given: Sequence[str]) -> Any:
    """The result of a first call of the user's function, or an error that says what it gets."""
    try:
        with np.errstate(all="ignore"):
            return call()
    except (LookupError, AttributeError) as error:
        raise ValueError(f"{what} failed with {error!r}. It is given {quoted(given)}.") from error


def agrees(call: Callable[[], Array], expected: Array, tolerance: float = 1e-12) -> bool:
    """Whether another way to call the user's function works, and gives the same."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = call()
    except Exception:
        return False
    sizes = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(axis=1, keepdims=True)
    return found.shape == expected.shape and np.allclose(
        found, expected, tolerance, tolerance * sizes, equal_nan=True
    )


@dataclass(frozen=True)
class Differences:
    """Central differences, with a row of `STEPS` for each parameter.

    A parameter's size does not tell its step: it may be zero, or a date that matters to the day.
    """

    steps: Array

    @classmethod
    def tuned(cls, function: Batched, theta: Array) -> Self:
        """The shortest steps whose results hold when they are lengthened, at the draws `theta`."""
        return cls(np.array([_best_step(function, theta, j) for j in range(theta.shape[1])]))

    def __call__(self, function: Batched, theta: Array) -> tuple[Array, Array]:
        """The values (draws, outputs), and their gradients (draws, outputs, parameters)."""
        m, d = theta.shape
        shifts = np.eye(d)[:, None] * (self.steps[:, 0] + self.steps[:, 1] * np.abs(theta))
        above, below = theta + shifts, theta - shifts
        values = function(np.vstack([theta, *above, *below])).reshape(2 * d + 1, m, -1)
        spans = (above - below).sum(axis=2, keepdims=True)
        slopes = (values[1 : d + 1] - values[d + 1 :]) / np.where(spans > 0, spans, 1)
        return values[0], np.moveaxis(slopes, 0, -1)


def _best_step(function: Batched, theta: Array, j: int) -> Array:
    """From short to long, until one is accurate or they are far longer than a good one.

    A step that passes over every feature of the function can agree with a longer one too.
    """
    meets_zero = theta[:, j].min() <= 0 <= theta[:, j].max()  # a share of which is no step
    steps = STEPS[STEPS[:, 0] > 0] if meets_zero else STEPS
    sizes = steps[:, :1] + steps[:, 1:] * np.abs(theta[:, j])
    typical = np.median(sizes, axis=1)
    best, least, longest = np.array([1e-5 * meets_zero, 1e-5]), 1.0, np.inf
    for i in np.argsort(typical):
        if least < ACCURATE or typical[i] > longest:
            break
        if (error := _step_error(function, theta, j, sizes[i])) < least:
            best, least = steps[i], error
            longest = 1e3 * typical[i] if error < 1e-4 else np.inf
    return best


def _step_error(function: Batched, theta: Array, j: int, sizes: Array) -> float:
    """The mean over the draws of a derivative's relative error, each at most 1."""
    moved = np.tile(theta, (4, 1, 1))
    moved[..., j] += np.outer([1, 1.7, -1, -1.7], sizes)
    if not (spans := (moved[:2] - moved[2:])[..., j, None]).all():
        return 1.0
    try:
        values = function(moved.reshape(-1, theta.shape[1])).reshape(4, len(theta), -1)
    except (ArithmeticError, ValueError):  # the step left the function's domain
        return 1.0
    short, long = (values[:2] - values[2:]) / spans
    # Rounding can agree with itself by chance, so its size counts too.
    errors = np.abs(short - long) + 1e-16 * np.abs(values[0]) / spans[0]
    return float(np.fmin(errors.max(axis=1) / np.abs(short).max(axis=1), 1).mean())
