"""Kriging: kernels, trends, likelihood, predictor and cross-validation."""

from ._estimator import KrigingSurrogate

__all__ = ["KrigingSurrogate"]
