"""What a fit tells the user: results, intervals, tests of fit and plots."""

from ._diagnostics import POOR_FIT, not_identified, on_bound, on_edge, rival_root
from ._envelope import PredictiveCheck, envelope_test
from ._goodness import outcome
from ._observed import Covariates, Observed
from ._posterior import draw_independent
from ._predictive import REMOVED
from ._results import QuasiLikelihoodResults
from ._robust import RobustResults, influences
from ._rows import Rows, read_groups, take
from ._shared import FitResults, plot_convergence, plot_deviance, plot_residuals
from ._units import Units, plan_deletions, read_units

__all__ = [
    "POOR_FIT",
    "REMOVED",
    "Covariates",
    "FitResults",
    "Observed",
    "PredictiveCheck",
    "QuasiLikelihoodResults",
    "RobustResults",
    "Rows",
    "Units",
    "draw_independent",
    "envelope_test",
    "influences",
    "not_identified",
    "on_bound",
    "on_edge",
    "outcome",
    "plan_deletions",
    "plot_convergence",
    "plot_deviance",
    "plot_residuals",
    "read_groups",
    "read_units",
    "rival_root",
    "take",
]
