"""The loop of a fit: when to stop, and where to simulate next."""

from ._fit import ONE_COLUMN, Fit, fewest_runs
from ._modes import UNEVEN, Posterior, on_lattice
from ._particles import Mixture, Population, probit
from ._prior import CubePrior
from ._sampling import SETTLED

__all__ = [
    "ONE_COLUMN",
    "SETTLED",
    "UNEVEN",
    "CubePrior",
    "Fit",
    "Mixture",
    "Population",
    "Posterior",
    "fewest_runs",
    "on_lattice",
    "probit",
]
