"""Kernels, the kriging equations, the likelihood and its search, and what a fit takes and gives."""

from ._categories import Category, Encoder
from ._crossval import leave_folds_out, leave_one_out
from ._kernels import KERNELS, Kernel, length_derivatives, squared_distances
from ._knots import Basis, KnotFit, KnotKriging
from ._likelihood import LENGTHS, LOG_RATIO, LOG_VARIANCE, POWER, Likelihood, Model
from ._noise_shape import CLEAR_GAIN, Errors, NoiseShape
from ._output import Hyperparameters, Output
from ._predictor import Predictor
from ._search import (
    SMALLEST_NOISE,
    best_fit,
    candidate_models,
    climb,
    climb_from_best,
    refit,
    shows_noise,
)
from ._settings import MAX_SITES, Inputs, Settings
from ._sites import Sites
from ._system import KrigingSystem
from ._trend import DEGREES, Trend

__all__ = [
    "CLEAR_GAIN",
    "DEGREES",
    "KERNELS",
    "LENGTHS",
    "LOG_RATIO",
    "LOG_VARIANCE",
    "MAX_SITES",
    "POWER",
    "SMALLEST_NOISE",
    "Basis",
    "Category",
    "Encoder",
    "Errors",
    "Hyperparameters",
    "Inputs",
    "Kernel",
    "KnotFit",
    "KnotKriging",
    "KrigingSystem",
    "Likelihood",
    "Model",
    "NoiseShape",
    "Output",
    "Predictor",
    "Settings",
    "Sites",
    "Trend",
    "best_fit",
    "candidate_models",
    "climb",
    "climb_from_best",
    "leave_folds_out",
    "leave_one_out",
    "length_derivatives",
    "refit",
    "shows_noise",
    "squared_distances",
]
