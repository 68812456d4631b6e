"""Quasi-likelihood estimation from simulated statistics."""

from ._estimator import QuasiLikelihoodEstimator

__all__ = ["QuasiLikelihoodEstimator"]
