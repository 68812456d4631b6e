"""What the results of all four estimators share."""

from ._hypothesis import HypothesisTest
from ._region import ConfidenceRegion
from ._summary import Summary

__all__ = ["ConfidenceRegion", "HypothesisTest", "Summary"]
