"""The warnings and errors of skqle. Filter warnings by these kinds, as their wording may change."""

from sklearn import exceptions

from ._base.exceptions import SimulationError, SkqleWarning, StoreError

__all__ = [
    "ConvergenceWarning",
    "IdentificationWarning",
    "InputWarning",
    "MisfitWarning",
    "SimulationError",
    "SimulatorWarning",
    "SkqleWarning",
    "StoreError",
]


class SimulatorWarning(SkqleWarning):
    """Runs failed, repeat themselves, or may come from another model."""

    _rank = 0


class MisfitWarning(SkqleWarning):
    """The model, or the prior, does not explain the data."""

    _rank = 1


class IdentificationWarning(SkqleWarning):
    """The data do not settle an answer: it is arbitrary, has a rival, or lies on a bound."""

    _rank = 2


class ConvergenceWarning(SkqleWarning, exceptions.ConvergenceWarning):
    """A search did not finish, or the runs are too few for what was asked."""

    _rank = 3


class InputWarning(SkqleWarning):
    """An argument was read in a way that you may not have meant, or part of it was dropped."""

    _rank = 4
