"""The forms that a problem takes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Model:
    """A simulator with a known truth and careless bounds."""

    name: str
    simulate: Callable
    truth: list  # a value for each parameter, or a range to draw it from for each data set
    bounds: list | dict
    statistics: Callable | str | None = None
    loglik: Callable | None = None  # exact, of the parameters and the data
    options: dict = field(default_factory=dict)  # further arguments of the estimator
    held_back: bool = False

    def observe(self, seed):
        """The true parameters and a data set."""
        rng, truth = np.random.default_rng([1, seed]), np.array(self.truth, dtype=float)
        if truth.ndim == 2:
            truth = rng.uniform(*truth.T)
        return truth, self.simulate(truth, rng)


@dataclass(frozen=True, eq=False)
class Recipe:
    """A problem that `make(rng)` draws anew for each replicate."""

    name: str
    make: Callable
    held_back: bool = False


def recipes(*makers, held_back=False):
    return [Recipe(make.__name__.replace("_", " "), make, held_back) for make in makers]
