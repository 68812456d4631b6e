"""Named parameters with bounds, fixed values and log scales."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base.checks import quoted
from .._base.input import as_range, read_free
from .._base.typing import Array
from ._constraint import Constraint

N_TRIED, FEWEST_ALLOWED = 2**15, 16  # a thinner region takes too long to sample by rejection


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """A box of parameters. Searches see only the free ones, mapped to the unit cube."""

    names: list[str]
    lower: Array
    upper: Array
    log: Array
    integer: tuple[str, ...] = ()
    constraint: Constraint | None = None

    @classmethod
    def from_bounds(
        cls, bounds: Any, log_scale: Any = (), integer: Any = (), constraint: Any = None
    ) -> Self:
        """Read {name: (low, high)} or a list of pairs."""
        if isinstance(bounds, pd.Series):
            bounds = bounds.to_dict()
        if isinstance(bounds, list | tuple | np.ndarray):
            bounds = {f"theta{i}": pair for i, pair in enumerate(bounds)}
        if not isinstance(bounds, Mapping) or not bounds:
            raise ValueError(f"bounds must be a dict such as {{'mu': (0, 5)}}; got {bounds!r}.")
        names = [str(name) for name in bounds]
        lower, upper = np.transpose([as_range(*item) for item in bounds.items()])
        log, whole = _mask(log_scale, names, "log_scale"), _mask(integer, names, "integer")
        lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
        if bad := np.array(names)[lower > upper].tolist():
            raise ValueError(f"The bounds of {quoted(bad)} hold no whole number; widen them.")
        if bad := np.array(names)[log & (lower <= 0)].tolist():
            raise ValueError(f"A log scale needs positive bounds; raise those of {quoted(bad)}.")
        if (lower == upper).all():
            raise ValueError("Every parameter is fixed (low == high); give at least one a range.")
        rule = None if constraint is None else Constraint(constraint, names)
        space = cls(names, lower, upper, log, tuple(np.array(names)[whole].tolist()), rule)
        if rule is not None:
            _check_room(space)
        return space

    @property
    def free(self) -> Array:
        return self.lower < self.upper

    @property
    def free_names(self) -> list[str]:
        return [name for name, free in zip(self.names, self.free) if free]

    @property
    def free_bounds(self) -> Array:
        """A row (low, high) per free parameter."""
        return np.column_stack([self.lower, self.upper])[self.free]

    @property
    def fixed(self) -> dict[str, float]:
        values = zip(self.names, self.lower, self.free)
        return {name: float(value) for name, value, free in values if not free}

    @property
    def n_free(self) -> int:
        return int(self.free.sum())

    @cached_property
    def whole(self) -> Array:
        """Mask of the parameters that are whole numbers."""
        return np.isin(self.names, self.integer)

    def rounded(self, theta: Array) -> Array:
        return np.where(self.whole, np.round(theta) + 0.0, theta)

    def snap(self, unit: Array, shift: Array | float = 0.0) -> Array:
        """Points of the cube at the nearest whole values, after a `shift` in steps."""
        if not self.whole[self.free].any():
            return unit
        values = np.round(self.to_free(unit.clip(0, 1)) + shift).clip(*self.free_bounds.T)
        return np.where(self.whole[self.free], self.to_unit(self.with_fixed(values)), unit)

    def steps(self, unit: Array) -> Array:
        """The distance in the cube between whole numbers, and 0 for the other free parameters."""
        return self.whole[self.free] / self.stretch(unit)

    def allows(self, theta: Array) -> Array:
        """Mask of the rows at which the constraint holds."""
        if self.constraint is None:
            return np.ones(len(theta), dtype=bool)
        return self.constraint(self.rounded(theta))

    def allows_unit(self, unit: Array) -> Array:
        """As `allows`, for points of the unit cube."""
        return self.allows(unit if self.constraint is None else self.from_unit(unit))

    @cached_property
    def _corners(self) -> tuple[Array, Array]:
        return self.search_scale(self.lower), self.search_scale(self.upper)

    def to_unit(self, theta: Array) -> Array:
        """All parameters in the user's units to the free ones in the unit cube."""
        low, high = self._corners
        return (self.search_scale(theta) - low) / (high - low)

    def from_unit(self, unit: Array) -> Array:
        """The inverse of `to_unit`."""
        low, high = self._corners
        values = unlogged(low + unit * (high - low), self.log[self.free])
        lower, upper = self.lower[self.free], self.upper[self.free]
        # Rounding must not carry a point of the cube outside the bounds.
        values = np.where((unit >= 0) & (unit <= 1), np.clip(values, lower, upper), values)
        return self.with_fixed(np.where(unit == 0, lower, np.where(unit == 1, upper, values)))

    def to_free(self, unit: Array) -> Array:
        """As `from_unit`, without the fixed parameters."""
        return self.from_unit(unit)[..., self.free]

    def to_frame(self, unit: Array) -> pd.DataFrame:
        return pd.DataFrame(self.rounded(self.from_unit(unit)), columns=self.names)

    def with_fixed(self, free_values: Array) -> Array:
        theta = np.tile(self.lower, (*free_values.shape[:-1], 1))
        theta[..., self.free] = free_values
        return theta

    def contains(self, theta: Array) -> Array:
        return np.asarray(((theta >= self.lower) & (theta <= self.upper)).all(axis=1))

    def stretch(self, unit: Array) -> Array:
        """dθ/du of each free parameter."""
        width = self.search_scale(self.upper) - self.search_scale(self.lower)
        return width * np.where(self.log, self.from_unit(unit), 1.0)[..., self.free]

    def read(self, theta: Any, what: str) -> Array:
        """Rows of all parameters, from input that may leave the fixed ones out."""
        theta = self.with_fixed(read_free(theta, self.names, self.fixed, what))
        for row, column in np.argwhere((theta <= 0) & self.log)[:1]:
            raise ValueError(
                f"{self.names[column]!r} has a log scale, but is <= 0 in row {row} of {what}."
            )
        return theta

    def describe(self, theta: Array) -> str:
        return ", ".join(f"{name}={float(value)!r}" for name, value in zip(self.names, theta))

    def search_scale(self, theta: Array) -> Array:
        """The free parameters, as logarithms where they have a log scale."""
        return logged(theta[..., self.free], self.log[self.free])


def logged(values: Array, log: Array) -> Array:
    """Values on the scale of the search: logarithms where `log` is true."""
    return np.where(log, np.log(np.maximum(values, np.finfo(float).tiny)), values)


def unlogged(values: Array, log: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.where(log, np.exp(values), values)


def logged_covariance(cov: Array, estimate: Array, log: Array) -> Array:
    stretch = np.where(log, estimate, 1)
    return cov / np.outer(stretch, stretch)


def _check_room(space: ParameterSpace) -> None:
    """Refuse a constraint that leaves too little of the box."""
    rng, n_allowed = np.random.default_rng(0), 0
    for _ in range(N_TRIED // 512):
        n_allowed += space.allows_unit(rng.random((512, space.n_free))).sum()
        if n_allowed >= FEWEST_ALLOWED:
            return
    raise ValueError(
        f"constraint holds at {n_allowed} of {N_TRIED} random points within the bounds, so its "
        f"region is {'' if n_allowed else 'empty or '}too thin to sample. Check it, or narrow the "
        "bounds. For an equality, drop a parameter and compute it in the simulator."
    )


def _mask(chosen: Any, names: list[str], what: str) -> Array:
    listed = [chosen] if isinstance(chosen, str) else [] if chosen is None else chosen
    if not isinstance(listed, Iterable):
        raise ValueError(f"{what} must be a list of names from {quoted(names)}; got {chosen!r}.")
    listed = [str(name) for name in listed]
    if unknown := [name for name in listed if name not in names]:
        raise ValueError(f"{what} names {quoted(unknown)}, but bounds has {quoted(names)}.")
    return np.array([name in listed for name in names])
