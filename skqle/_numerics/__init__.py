"""Numerical jobs that several estimators share, each written once.

Searches see the free parameters as a point of the unit cube, which `ParameterSpace` maps to the
user's units. They work on m points at once, in an array of shape (m, q). A mask `held` of that
shape marks the coordinates that stay as they are, so that one call can profile every parameter.

`newton` finds the best point given the held coordinates. `move_inside` and `nearest_whole` project
a point on a constraint and on whole numbers. A test statistic at such best points is a `Profile`,
and `invert` turns it into confidence sets.
"""

from ._held import along_ridge, restricted, solve_free
from ._inversion import Profile, invert
from ._newton import FIRST_DAMPING, MOST_STEPS, Quadratic, Solution, bounded_step, newton, open_step
from ._projection import Allows, last_allowed, move_inside, nearest_allowed
from ._space import ParameterSpace, logged, logged_covariance, unlogged
from ._whole import nearest_whole

__all__ = [
    "FIRST_DAMPING",
    "MOST_STEPS",
    "Allows",
    "ParameterSpace",
    "Profile",
    "Quadratic",
    "Solution",
    "along_ridge",
    "bounded_step",
    "invert",
    "last_allowed",
    "logged",
    "logged_covariance",
    "move_inside",
    "nearest_allowed",
    "nearest_whole",
    "newton",
    "open_step",
    "restricted",
    "solve_free",
    "unlogged",
]
