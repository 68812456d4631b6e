"""What a fit tells the user: results, intervals, tests of fit and plots."""

from ._observed import Covariates, Observed
from ._predict import estimate_rows, expected_statistics
from ._results import QuasiLikelihoodResults
from ._rows import read_groups, take

__all__ = [
    "Covariates",
    "Observed",
    "QuasiLikelihoodResults",
    "estimate_rows",
    "expected_statistics",
    "read_groups",
    "take",
]
