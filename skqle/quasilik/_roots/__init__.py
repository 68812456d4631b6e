"""The quasi-score, its solver, and the choice among its roots."""

from ._resampling import recycled_data, recycled_noise, reestimate, relative_difference
from ._root import BOX_PRECISION, Root, near_bound, near_edge, noise_shares, widened
from ._score import Score, Surrogate, Target, floored
from ._solver import SOLVED, against_edge, find_roots, quadratic, score_blocks
from ._survey import HOPELESS, PLAUSIBLE, excess, follow, noise_scale, survey

__all__ = [
    "BOX_PRECISION",
    "HOPELESS",
    "PLAUSIBLE",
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
    "near_bound",
    "near_edge",
    "noise_scale",
    "noise_shares",
    "quadratic",
    "recycled_data",
    "recycled_noise",
    "reestimate",
    "relative_difference",
    "score_blocks",
    "survey",
    "widened",
]
