"""The classes of what skqle returns, for annotations and `isinstance`.

Their members are public, and their constructors are not.
"""

from .design._misspecification import Misspecification
from .design._results import DesignResults
from .inference import ConfidenceRegion, CoverageCheck, HypothesisTest, Results, Summary
from .inference._results import DerivedResults
from .kriging._results import KrigingResults
from .kriging._validation import LeaveOneOutTest
from .loglik._results import MetamodelResults
from .quasilik._comparison import Comparison
from .quasilik._inference import PredictiveCheck, QuasiLikelihoodResults, RobustResults
from .quasilik._noise import NoiseResults

__all__ = [
    "Comparison",
    "ConfidenceRegion",
    "CoverageCheck",
    "DerivedResults",
    "DesignResults",
    "HypothesisTest",
    "KrigingResults",
    "LeaveOneOutTest",
    "MetamodelResults",
    "Misspecification",
    "NoiseResults",
    "PredictiveCheck",
    "QuasiLikelihoodResults",
    "Results",
    "RobustResults",
    "Summary",
]
