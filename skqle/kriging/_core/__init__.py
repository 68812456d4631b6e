"""Kernels, the kriging equations, the likelihood and its search, and what a fit takes and gives."""

from ._categories import Category, Encoder
from ._crossval import leave_folds_out, leave_one_out
from ._kernels import KERNELS, Kernel, Quadratic, length_derivatives, squared_distances
from ._knots import Basis, KnotFit, KnotKriging
from ._likelihood import LENGTHS, LOG_RATIO, LOG_VARIANCE, POWER, Likelihood, Model
from ._output import Hyperparameters, Output
from ._predictor import Predictor
from ._search import (
    SMALLEST_NOISE,
    best_fit,
    candidate_models,
    climb,
    climb_from_best,
    is_noise,
    reactivated,
    refit,
    shows_noise,
)
from ._settings import MAX_SITES, Inputs, Settings
from ._sites import Sites, sample
from ._solver import NO_VARIANCE, LeftOut, Solver
from ._system import KrigingSystem
from ._trend import DEGREES, Trend

__all__ = [
    "DEGREES",
    "KERNELS",
    "LENGTHS",
    "LOG_RATIO",
    "LOG_VARIANCE",
    "MAX_SITES",
    "NO_VARIANCE",
    "POWER",
    "SMALLEST_NOISE",
    "Basis",
    "Category",
    "Encoder",
    "Hyperparameters",
    "Inputs",
    "Kernel",
    "KnotFit",
    "KnotKriging",
    "KrigingSystem",
    "LeftOut",
    "Likelihood",
    "Model",
    "Output",
    "Predictor",
    "Quadratic",
    "Settings",
    "Sites",
    "Solver",
    "Trend",
    "best_fit",
    "candidate_models",
    "climb",
    "climb_from_best",
    "is_noise",
    "leave_folds_out",
    "leave_one_out",
    "length_derivatives",
    "reactivated",
    "refit",
    "sample",
    "shows_noise",
    "squared_distances",
]
