"""Inference from noisy log-likelihoods (Park, *On simulation-based inference for implicitly
defined models*)."""

from ._estimator import SimLogLikMetamodel
from ._filter import particle_filter
from ._scl import scl

__all__ = ["SimLogLikMetamodel", "particle_filter", "scl"]
