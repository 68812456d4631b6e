"""The score test, its calibration by simulation, and the check of its coverage."""

from ._coverage import check_coverage
from ._replicates import simulate_replicates
from ._results import METHODS, ScoreResults
from ._statistic import is_rival

__all__ = ["METHODS", "ScoreResults", "check_coverage", "is_rival", "simulate_replicates"]
