"""What the results of all four estimators share."""

from ._hypothesis import HypothesisTest
from ._hypothesis import Tests as Tests
from ._hypothesis import monte_carlo_pvalue as monte_carlo_pvalue
from ._hypothesis import wald_tests as wald_tests
from ._plot import get_axes as get_axes
from ._plot import plain as plain
from ._region import ConfidenceRegion
from ._results import Results as Results
from ._sets import merge_intervals as merge_intervals
from ._sets import whole_pieces as whole_pieces
from ._summary import Summary
from ._summary import format_number as format_number

# The other names are for skqle's own folders, and may change.
__all__ = ["ConfidenceRegion", "HypothesisTest", "Summary"]
