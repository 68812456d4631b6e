"""The score test: its intervals, their calibration, and the check of their coverage."""

from ._coverage import CoverageCheck, check_coverage
from ._intervals import is_rival
from ._replicates import simulate_replicates
from ._results import METHODS, ScoreResults

__all__ = [
    "METHODS",
    "CoverageCheck",
    "ScoreResults",
    "check_coverage",
    "is_rival",
    "simulate_replicates",
]
