"""What runs say about the parameters, and the criterion that sums it up."""

from ._blocks import (
    check_made,
    check_total,
    check_whole_plots,
    fill_blocks,
    first_in_block,
    hard_factors,
    match,
    tied_cells,
)
from ._information import (
    CORRELATIONS,
    Blocked,
    Correlated,
    Design,
    Independent,
    Streams,
    block_sums,
    ridged,
)
from ._interest import Derived, Quantities
from ._means import pilot_draws
from ._nonlinear import NonlinearResponse
from ._objective import Objective, Sensitivity
from ._problem import Problem
from ._response import Response, Variance
from ._terms import Terms

__all__ = [
    "CORRELATIONS",
    "Blocked",
    "Correlated",
    "Derived",
    "Design",
    "Independent",
    "NonlinearResponse",
    "Objective",
    "Problem",
    "Quantities",
    "Response",
    "Sensitivity",
    "Streams",
    "Terms",
    "Variance",
    "block_sums",
    "check_made",
    "check_total",
    "check_whole_plots",
    "fill_blocks",
    "first_in_block",
    "hard_factors",
    "match",
    "pilot_draws",
    "ridged",
    "tied_cells",
]
