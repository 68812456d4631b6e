"""What the results of all four estimators share.

Everything rests on one test of the hypothesis that some parameters have given values. A confidence
set holds the values that it does not reject, so it may be skewed, unbounded or in pieces. A region
is the same for several parameters. A function of the parameters is tested by the smallest
statistic among the parameters that give its value, which for a ratio is Fieller's (1954) method.
Coverage is how often the test accepts the truth in simulated data.

`Results` uses Wald's test. An estimator with a better statistic subclasses `ProfileResults`, and
supplies the statistic with the other parameters at their best, its simulation error, and a mask of
the hypotheses that a constraint allows.
"""

from ._coverage import CoverageCheck as CoverageCheck
from ._coverage import coverage_of as coverage_of
from ._hypothesis import HypothesisTest
from ._hypothesis import Tests as Tests
from ._hypothesis import monte_carlo_pvalue as monte_carlo_pvalue
from ._hypothesis import quadratic_form_tests as quadratic_form_tests
from ._hypothesis import wald_tests as wald_tests
from ._plot import add_key as add_key
from ._plot import follow_scales as follow_scales
from ._plot import get_axes as get_axes
from ._plot import plain as plain
from ._profile import USUAL_LEVEL as USUAL_LEVEL
from ._profile import BoxResults as BoxResults
from ._profile import ProfileResults as ProfileResults
from ._profile import axis_sets as axis_sets
from ._progress import counted as counted
from ._region import ConfidenceRegion
from ._results import Results as Results
from ._sets import merge_intervals as merge_intervals
from ._sets import whole_pieces as whole_pieces
from ._summary import Summary
from ._summary import format_number as format_number

# The other names are for skqle's own folders, and may change.
__all__ = ["ConfidenceRegion", "HypothesisTest", "Summary"]
