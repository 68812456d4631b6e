"""The searches for exact and weighted designs, and the certificate."""

from ._peaks import highest_points
from ._refine import refine
from ._search import Search
from ._weighted import efficient_rounding, rounded_points, weighted_design

__all__ = [
    "Search",
    "efficient_rounding",
    "highest_points",
    "refine",
    "rounded_points",
    "weighted_design",
]
