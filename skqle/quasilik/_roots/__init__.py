"""The quasi-score, its solver, and the choice among its roots."""

from ..._numerics import last_allowed, move_inside
from ._resampling import recycled_data, recycled_noise, reestimate, relative_difference
from ._score import Score, Surrogate, Target, floored
from ._solver import SOLVED, against_edge, find_roots
from ._survey import HOPELESS, Root, excess, follow, noise_scale, survey

__all__ = [
    "HOPELESS",
    "SOLVED",
    "Root",
    "Score",
    "Surrogate",
    "Target",
    "against_edge",
    "excess",
    "find_roots",
    "floored",
    "follow",
    "last_allowed",
    "move_inside",
    "noise_scale",
    "recycled_data",
    "recycled_noise",
    "reestimate",
    "relative_difference",
    "survey",
]
